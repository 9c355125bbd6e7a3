//! The site planner: where to put K nodes so that clients wait least, which is the K-median problem
//! (Qiu, Padmanabhan and Voelker, "On the Placement of Web Server Replicas").
//!
//! `input`, `latency` and `sheet` read files. The other modules refer to sites by index, and do no
//! I/O.

mod bound;
mod distances;
mod input;
mod latency;
mod methods;
mod number;
mod problem;
mod report;
mod sheet;
mod swap;
#[cfg(test)]
mod tests;
pub mod topology;
mod tree;

pub use self::bound::lower_bound;
pub use self::distances::Distances;
pub use self::input::{Sites, site_key};
pub use self::methods::Method;
pub use self::number::DecimalMark;
pub use self::problem::Problem;
pub use self::report::{Plan, Request, plan};
