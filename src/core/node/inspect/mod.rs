//! What a node shows to operators. Nothing here changes how a query is answered.

mod explain;
mod gather;
mod profile;
mod status;
mod survey;
#[cfg(test)]
mod tests;
mod walk;

pub use self::explain::{Explanation, Traces};
pub use self::gather::{Gathered, Gatherings};
pub use self::profile::{NAME as PROFILE_NAME, Profiles};
pub use self::status::{PeerStatus, Status};
pub use self::survey::{Survey, Surveyor};
