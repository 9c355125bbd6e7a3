//! Copies of cached answers, and what nodes tell each other about them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::core::replication::{Level, Provenance, Stamp, Version};
use crate::dns::{Answer, Key};
use crate::util::time::Time;

/// The metadata of a copy: everything except the answer itself.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lease {
    pub stamp: Stamp,
    pub purged: Version,
    pub level: Level,
    pub expires: Time,
    pub lifetime: u32,
    /// The object's ring-wide popularity score. Sending it here is how the holders learn it.
    pub score: f32,
    /// `None` if it is not known.
    #[serde(skip)]
    pub provenance: Option<Arc<Provenance>>,
    /// The object's queries over the last hours, so that a new home goes on refreshing it.
    #[serde(skip)]
    pub demand: f32,
    /// See [`Origin::is_doubted`](crate::core::store::Origin::is_doubted).
    #[serde(skip)]
    pub is_doubted: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Replica {
    pub answer: Answer,
    pub lease: Lease,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Update {
    /// A copy that the receiver stores if it should hold the object. Otherwise the receiver drops
    /// any older copy.
    Copy(Replica),
    /// A copy that the receiver always stores, because the sender regards it as the home or a
    /// backup.
    Custody(Replica),
    /// An answer from a node that is not its home, which is being routed to the home.
    Offer { replica: Replica, hops: u8 },
    /// The same data has a new expiry or level.
    Renewal { key: Key, lease: Lease },
}

impl Update {
    pub fn lease(&self) -> &Lease {
        match self {
            Self::Copy(replica) | Self::Custody(replica) | Self::Offer { replica, .. } => {
                &replica.lease
            }
            Self::Renewal { lease, .. } => lease,
        }
    }

    pub fn lease_mut(&mut self) -> &mut Lease {
        match self {
            Self::Copy(replica) | Self::Custody(replica) | Self::Offer { replica, .. } => {
                &mut replica.lease
            }
            Self::Renewal { lease, .. } => lease,
        }
    }

    /// The approximate size of the update on the wire, in bytes.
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
