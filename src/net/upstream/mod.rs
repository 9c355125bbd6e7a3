//! The upstream resolvers, ranked by health, and the race between them for one answer. With
//! `--recurse`, `iterate` takes the place of the default upstreams.
//!
//! This folder opens sockets and reads the clock. It caches nothing: the node ensures that each
//! question is fetched once, and limits the number of fetches in progress.

mod address;
mod bootstrap;
mod connections;
mod datagram;
mod dial;
mod fetch;
mod health;
mod https;
mod iterate;
mod node_access;
mod probe;
mod resolv_conf;
mod resolver;
mod roster;
mod rules;
mod session;
mod socket;
mod stream;
mod trace;
mod trial;

pub use self::address::UpstreamAddr;
pub use self::fetch::Overdue;
pub use self::health::{UpstreamStatus, Watch};
pub use self::node_access::{NodeAccess, RingRequest};
pub use self::probe::UpstreamProbes;
pub use self::resolv_conf::system_upstreams;
pub use self::resolver::leads_back;
pub use self::rules::{Forward, MAX_UPSTREAMS, Rules, Upstreams, parse_suffix};
pub use self::trace::Trace;
pub use self::trial::{Findings, ServerFinding, Trial};
