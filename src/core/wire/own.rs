//! Messages about own records.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{EditResult, Reach, Ticket};
use crate::core::ring::{Id, Peer};
use crate::core::zones::{Chunk, ChunkId, Comparison, Edit, Item, ItemId, Rank, Seen, Span};
use crate::dns::Name;
use crate::util::time::Time;

/// Encoded by position: a later release may only add variants at the end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum OwnMessage {
    Command(Box<Command>),
    /// The home has the command, so it must not be sent again.
    Started {
        ticket: Ticket,
    },
    /// The result of a command. `None` means that the home has not caught up, so the origin must
    /// execute the command itself.
    Done {
        ticket: Ticket,
        result: Option<Box<EditResult>>,
    },
    Broadcast(Broadcast),
    BroadcastAck {
        ticket: Ticket,
        reach: Box<Reach>,
    },
    /// A digest of all the sender's items. A receiver whose digest differs fetches the items that
    /// it lacks.
    Digest(u64),
    Compare {
        ticket: Ticket,
        spans: Vec<Span>,
        /// Asks for [`Self::Checked`] instead.
        #[serde(skip)]
        check: Option<Arc<Check>>,
    },
    Compared {
        ticket: Ticket,
        comparisons: Vec<Comparison>,
        /// The writes that the sender has seen, if the request was about all ids.
        #[serde(skip)]
        seen: Option<Arc<Seen>>,
    },
    WantItems {
        ticket: Ticket,
        ids: Vec<ItemId>,
    },
    Items {
        ticket: Ticket,
        items: Vec<Item>,
    },
    WantChunks {
        ticket: Ticket,
        ids: Vec<ChunkId>,
    },
    Chunks {
        ticket: Ticket,
        chunks: Vec<Chunk>,
    },
    /// The sender has caught up with the peers that a [`Check`] left to it, and now has this digest.
    Checked {
        ticket: Ticket,
        digest: u64,
    },
}

/// Says which peers a node is catching up with. The receiver catches up with any others that it can
/// reach before it answers, so that their writes get through too.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Check {
    /// The node that is catching up, and the ticket of its attempt.
    pub origin: (Id, Ticket),
    /// The nodes that have been asked already.
    pub asked: Vec<Id>,
}

impl OwnMessage {
    pub fn is_bulk(&self) -> bool {
        matches!(self, Self::Compared { .. } | Self::Items { .. } | Self::Chunks { .. })
    }
}

/// An edit on its way to its home.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Command {
    /// The node whose client made the edit, or `None` if that node is the sender.
    pub origin: Option<Peer>,
    pub ticket: Ticket,
    /// The command is dropped after this time. The origin may have retried elsewhere by then, so
    /// executing it could undo a later write.
    pub expires: Time,
    pub hops: u8,
    /// The zone that contains the edit, according to the origin.
    pub zone: Option<(Name, Rank)>,
    /// No node reads it, but the encoding has a place for it.
    pub digest: u64,
    pub edit: Edit,
}

/// Items for the receiver, and for all nodes in `row` of its table and beyond.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Broadcast {
    pub ticket: Ticket,
    pub row: u8,
    /// The id whose home and backups must have the items on disk.
    pub about: Id,
    /// The time within which the sender needs the acknowledgement.
    pub millis: u32,
    pub items: Arc<[Item]>,
}
