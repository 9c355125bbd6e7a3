//! The envelope, and the kinds of message that it can hold.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{
    Beat, Claim, Count, Health, Lookup, NearMessage, OwnMessage, Profile, Reply, Site, Step, Update,
};
use crate::core::config::Signature;
use crate::core::replication::Summary;
use crate::core::ring::{Peer, RingMessage};
use crate::dns::Key;
use crate::util::tagged;
use crate::util::time::Time;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Envelope {
    /// The sender's monotonic clock. Every time in the message is read relative to this one.
    pub sent: Time,
    pub message: Message,
    /// The sender's wall clock, in microseconds since 1970. Only a pong has it.
    #[serde(skip)]
    pub wall_clock: Option<u64>,
    #[serde(skip)]
    pub trailer: Trailer,
    /// Its sender runs the release before. This does not travel: the link knows it from the greeting.
    #[serde(skip)]
    pub is_from_older: bool,
}

/// The place for new fields of existing messages. It is tagged, and comes last in the frame.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Trailer {
    /// On a reply in a comparison: a number that rises whenever the sender merges a part of a batch.
    pub batch_revision: u64,
    /// On a broadcast: it may lack some of its batch, so the receiver must pull from the sender.
    pub must_pull: bool,
    /// On a reply that a fetch is slow: the fetch has got further, so it is worth waiting longer.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub has_progressed: bool,
    /// On the acknowledgement of a broadcast: some node is still saving it, so it is worth asking again.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_saving: bool,
    /// On a command: who has asked for it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub by: Option<Arc<Signature>>,
}

impl Envelope {
    pub fn new(sent: Time, message: Message) -> Self {
        Self { sent, message, wall_clock: None, trailer: Trailer::default(), is_from_older: false }
    }
}

/// Add variants only at the end, here and in every enum within. An older node that meets one drops
/// the whole frame, with everything else that it holds. Give a new variant one field, marked
/// `serde(with = "tagged::nested")`, so that it can grow.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Message {
    Ring(RingMessage),
    Lookup(Lookup),
    Reply {
        ticket: Ticket,
        reply: Reply,
    },
    /// A batch of updates. If `spread` is set, the receiver forwards them down that row of its
    /// routing table and all later rows.
    Batch {
        ticket: Ticket,
        spread: Option<u8>,
        updates: Arc<[Update]>,
    },
    Ack {
        ticket: Ticket,
    },
    /// Queries served from copies, on their way to the objects' homes.
    Counts(Vec<Count>),
    /// The stamps of the copies on `holder`, or on the sender if that is `None`. Each claim is
    /// routed toward its home until a node can tell whether the copy is current.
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
    /// Asks for a report, such as the recent queries. The question and the report are JSON that only
    /// the admin API reads, so either can gain fields.
    WantReport {
        ticket: Ticket,
        question: Arc<str>,
    },
    Report {
        ticket: Ticket,
        contacts: Vec<Peer>,
        report: Box<str>,
    },
    Health(Box<Health>),
    Beat(#[serde(with = "tagged::nested")] Arc<Beat>),
}

impl From<OwnMessage> for Message {
    fn from(message: OwnMessage) -> Self {
        Self::Own(message)
    }
}

impl From<NearMessage> for Message {
    fn from(message: NearMessage) -> Self {
        Self::Near(message)
    }
}

/// What a message is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Lookup,
    Ring,
    Replication,
    Own,
    Nearby,
    Address,
}

impl Purpose {
    pub const LABELS: [&str; 6] = ["lookup", "ring", "replication", "own", "nearby", "address"];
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
            Self::WantReport { .. } | Self::Report { .. } => Purpose::Ring,
            Self::Own(_) | Self::Health(_) => Purpose::Own,
            Self::Near(_) => Purpose::Nearby,
            Self::Beat(_) => Purpose::Address,
            _ => Purpose::Replication,
        }
    }

    pub fn lane(&self) -> Lane {
        match self {
            Self::Ring(RingMessage::Ping { .. } | RingMessage::Pong { .. }) => Lane::Liveness,
            Self::Beat(_) => Lane::Liveness,
            Self::Batch { .. } | Self::Counts(_) | Self::Audit { .. } | Self::Want(_) => Lane::Bulk,
            Self::Report { .. } => Lane::Bulk,
            Self::Own(message) if message.is_bulk() => Lane::Bulk,
            _ => Lane::Urgent,
        }
    }
}

/// A message overtakes those of the lanes that are listed before its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    Bulk,
    /// A client or an operator waits for it.
    Urgent,
    /// It shows that a node is alive, which must not depend on how much work the node has.
    Liveness,
}

/// Matches a reply to its request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Ticket(u64);

impl Ticket {
    /// Each run of a node starts from a different ticket, so a reply meant for an earlier run
    /// matches no request.
    pub fn first(me: Peer) -> Self {
        Self(u64::from(me.run) << 16)
    }

    pub fn next(self) -> Self {
        Self(self.0 + 1)
    }
}
