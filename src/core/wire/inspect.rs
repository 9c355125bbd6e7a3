//! What a node tells others about itself, for `explain`, `survey` and `status`.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::core::replication::{Level, Provenance, Version};
use crate::core::ring::Peer;
use crate::dns::Rcode;

/// One node on the route to an object's home.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Step {
    pub peer: Peer,
    pub holding: Option<Holding>,
}

/// One node's copy of an object.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Holding {
    pub rcode: Rcode,
    pub version: Version,
    pub level: Level,
    /// Seconds left, or `None` once it has expired.
    pub ttl: Option<u32>,
    /// Seconds since it was fetched from an upstream.
    pub age: u32,
    /// Queries a second in the whole ring, as far as this node knows.
    pub rate: f32,
    /// `None` if it is not known.
    #[serde(skip)]
    pub provenance: Option<Arc<Provenance>>,
}

/// One node's reply to a survey: its query rate and its round trips to its contacts.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Site {
    pub name: String,
    /// The rate of queries from the node's own clients.
    pub queries_per_second: f64,
    pub contacts: Vec<(Peer, Duration)>,
}

/// The settings that should be the same on every node: values by name.
pub type Profile = BTreeMap<String, String>;
