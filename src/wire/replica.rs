//! Copies of cached answers, and what nodes tell each other about them.

use serde::{Deserialize, Serialize};

use crate::dns::{Answer, Key};
use crate::replication::{Level, Stamp, Version};
use crate::time::Time;

/// Everything about a copy but its data.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Lease {
    pub stamp: Stamp,
    pub purged: Version,
    pub level: Level,
    pub expires: Time,
    pub lifetime: u32,
    /// The ring-wide total of its queries, which so travels back to the holders.
    pub score: f32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Replica {
    pub answer: Answer,
    pub lease: Lease,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Update {
    /// To be kept if its level or its id says so, and otherwise to end any older copy.
    Copy(Replica),
    /// To be kept in any case: the sender takes the receiver for its home or a backup.
    Custody(Replica),
    /// Fetched by a node that is not its home, and on its way there.
    Offer { replica: Replica, hops: u8 },
    /// The same data has a new expiry or level.
    Renewal { key: Key, lease: Lease },
}

impl Update {
    /// About the bytes that it takes to send.
    pub fn size(&self) -> usize {
        const LEASE: usize = 40;
        LEASE
            + match self {
                Self::Copy(replica) | Self::Custody(replica) | Self::Offer { replica, .. } => {
                    replica.answer.size()
                }
                Self::Renewal { key, .. } => key.bytes().len(),
            }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Count {
    pub key: Key,
    pub queries: u32,
    /// The stamp of the sender's copy, if it counted these queries itself.
    pub stamp: Option<Stamp>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Claim {
    pub key: Key,
    pub stamp: Stamp,
}
