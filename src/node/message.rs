//! The peer messages.
//!
//! They are encoded by position, and nodes of consecutive releases share a ring. So a release may
//! add variants at the end of an enum, which an older node skips, and change nothing else.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::near::NearMessage;
use super::own::OwnMessage;
use super::survey::Site;
use super::transit::Shift;
use super::{Failure, Profile, Step};
use crate::dns::{Answer, Key};
use crate::replication::{Level, Stamp, Summary, Version};
use crate::ring::{Peer, RingMessage};
use crate::time::Time;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Envelope {
    /// The sender's monotonic clock. Every time in the message is read relative to this one.
    pub sent: Time,
    pub message: Message,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Ring(RingMessage),
    Lookup(Lookup),
    Reply {
        ticket: Ticket,
        reply: Reply,
    },
    /// With `spread`, the receiver passes the updates down that row of its table and beyond.
    Parcel {
        ticket: Ticket,
        spread: Option<u8>,
        updates: Arc<[Update]>,
    },
    Receipt {
        ticket: Ticket,
    },
    /// Queries served from copies, on their way to the objects' homes.
    Counts(Vec<Count>),
    /// What `holder`, or else the sender, has. Routed toward the homes until someone can tell
    /// whether it is current.
    Audit {
        holder: Option<Peer>,
        hops: u8,
        claims: Vec<Claim>,
    },
    /// Asks for copies.
    Want(Vec<Key>),
    /// Asks for the totals over the nodes that share `digits` digits with the receiver, now and
    /// in the next rounds.
    Poll {
        digits: u8,
    },
    Summary {
        digits: u8,
        summary: Arc<Summary>,
    },
    /// Follows the route to an object's home, for `beehive explain`.
    Trace {
        ticket: Ticket,
        key: Key,
        steps: Vec<Step>,
    },
    Traced {
        ticket: Ticket,
        steps: Vec<Step>,
    },
    Own(OwnMessage),
    /// The sender's ring-wide settings.
    Profile(Arc<Profile>),
    Near(NearMessage),
    /// Asks what the receiver has measured, for `beehive survey`.
    Survey {
        ticket: Ticket,
    },
    Site {
        ticket: Ticket,
        site: Box<Site>,
    },
}

/// What a message is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Lookup,
    Ring,
    Replication,
    Own,
    Nearby,
}

impl Purpose {
    pub const LABELS: [&str; 5] = ["lookup", "ring", "replication", "own", "nearby"];
}

impl Message {
    pub fn purpose(&self) -> Purpose {
        match self {
            Self::Lookup(_) | Self::Reply { .. } | Self::Trace { .. } | Self::Traced { .. } => {
                Purpose::Lookup
            }
            Self::Ring(_) | Self::Profile(_) | Self::Survey { .. } | Self::Site { .. } => {
                Purpose::Ring
            }
            Self::Own(_) => Purpose::Own,
            Self::Near(_) => Purpose::Nearby,
            _ => Purpose::Replication,
        }
    }

    /// Whether a client or a liveness check waits for it, so that it should overtake bulk traffic.
    pub fn is_urgent(&self) -> bool {
        match self {
            Self::Parcel { .. } | Self::Counts(_) | Self::Audit { .. } | Self::Want(_) => false,
            Self::Own(message) => !message.is_bulk(),
            _ => true,
        }
    }
}

/// Matches a reply to its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ticket(u64);

impl Ticket {
    /// Each run starts elsewhere, so a reply meant for an earlier one matches nothing.
    pub(super) fn first(me: Peer) -> Self {
        Self(u64::from(me.run) << 16)
    }

    pub(super) fn next(self) -> Self {
        Self(self.0 + 1)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lookup {
    pub ticket: Ticket,
    pub key: Key,
    /// Hops so far, this one included.
    pub hops: u8,
    pub errand: Errand,
}

/// What the receiver of a lookup is to do if it has no live copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Errand {
    /// Pass the lookup on toward the home, or fetch if it is the home.
    Route,
    /// Say so.
    Peek,
    /// Fetch, since the sender is the home and cannot.
    Fetch,
}

/// Replies go back along the lookup's path, over links that are already open.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    /// The lookup has arrived and is being worked on.
    Taken,
    /// `hops` is how far away the copy was, or `None` if it had to be fetched.
    Found {
        replica: Replica,
        hops: Option<u8>,
    },
    /// The home is still waiting for legacy DNS. The asker may want to try its own upstreams.
    Slow {
        stale: Option<Replica>,
    },
    Failed {
        failure: Failure,
        stale: Option<Replica>,
    },
}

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
    pub(super) fn size(&self) -> usize {
        const LEASE: usize = 40;
        LEASE
            + match self {
                Self::Copy(replica) | Self::Custody(replica) | Self::Offer { replica, .. } => {
                    replica.answer.size()
                }
                Self::Renewal { key, .. } => key.bytes().len(),
            }
    }

    /// The same update with its expiry on the receiver's clock.
    pub(super) fn shifted(&self, shift: Shift) -> Self {
        let mut update = self.clone();
        let lease = match &mut update {
            Self::Copy(replica) | Self::Custody(replica) | Self::Offer { replica, .. } => {
                &mut replica.lease
            }
            Self::Renewal { lease, .. } => lease,
        };
        shift.apply(lease);
        update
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
