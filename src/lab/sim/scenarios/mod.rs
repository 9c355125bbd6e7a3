//! The experiments behind `beehive sim`. Each returns a report whose fields are its JSON.

mod alpha;
mod churn;
mod distance;
mod faults;
mod flash;
mod lookup;
mod nearby;
mod overload;
mod planning;
mod pools;
mod scale;
mod timeline;
mod ttl;
mod updates;

pub use self::alpha::changing_alpha;
pub use self::churn::churn;
pub use self::distance::distances;
pub use self::faults::faults;
pub use self::flash::flash_crowd;
pub use self::lookup::lookup;
pub use self::nearby::{NearbySetup, nearby};
pub use self::planning::planning;
pub use self::pools::{PoolSetup, pools};
pub use self::scale::scale;
pub use self::ttl::{budgets, realistic_ttls};
pub use self::updates::updates;
