//! What nodes tell each other about the members of pools.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::core::pools::PoolId;

/// While the ring has pools, each node sends this to each of its leaves every second, and sooner if
/// it has news. Each one replaces the last.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Health {
    /// The sender's name.
    pub node: Arc<str>,
    /// The pools that the sender wants the receiver to check.
    pub wanted: Vec<PoolId>,
    /// The sender's results for the pools that the receiver wants.
    pub findings: Vec<Finding>,
}

/// What one node's checks of one member amount to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Finding {
    pub pool: PoolId,
    pub member: IpAddr,
    /// Why the member is down, or `None` if it is up.
    pub fault: Option<Arc<str>>,
    /// For how long it has been so.
    pub age: Duration,
    pub load: Option<f64>,
    /// The sender cannot make the check, so the fields above say nothing.
    pub abstains: bool,
}
