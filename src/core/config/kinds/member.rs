//! What an operator has said about a member of the ring.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use super::NodeName;
use crate::core::config::Kind;
use crate::core::ring::Id;
use crate::core::zones::EntryKey;

/// The node gives up its floating addresses, and is not ready for clients.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Drain {
    pub node: NodeName,
}

/// The node has gone for good, so nobody is to miss it. If it comes back, it is a member like any other.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Retirement {
    pub node: NodeName,
    /// Its cluster address, if that is known.
    pub addr: Option<SocketAddr>,
    /// The ring's time, in seconds since 1970.
    pub at: u64,
}

impl Drain {
    pub fn key_for(node: Id) -> EntryKey {
        EntryKey::new(Self::NAME, &node.0.to_be_bytes())
    }
}

impl Kind for Drain {
    const NAME: &'static str = "drain";

    fn key(&self) -> EntryKey {
        Self::key_for(self.node.id)
    }

    fn describe(&self) -> String {
        format!("the drain of {}", self.node)
    }
}

impl Kind for Retirement {
    const NAME: &'static str = "retirement";
    const IS_AUTOMATIC: bool = true;

    fn key(&self) -> EntryKey {
        EntryKey::new(Self::NAME, &self.node.id.0.to_be_bytes())
    }

    fn describe(&self) -> String {
        format!("the retirement of {}", self.node)
    }
}
