//! What nodes say about own records.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{EditResult, Reach, Ticket};
use crate::dns::Name;
use crate::ring::{Id, Peer};
use crate::time::Time;
use crate::zones::{Chunk, ChunkId, Comparison, Edit, Item, ItemId, Rank, Span};

/// Encoded by position: a later release may only add variants at the end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum OwnMessage {
    Command(Box<Command>),
    /// The home has the command, so it must not be sent again.
    Started {
        ticket: Ticket,
    },
    /// `None` means that the home has not caught up, and leaves the command to its origin.
    Done {
        ticket: Ticket,
        result: Option<Box<EditResult>>,
    },
    Broadcast(Broadcast),
    BroadcastAck {
        ticket: Ticket,
        reach: Box<Reach>,
    },
    /// Of all the sender's items. A receiver with another fetches what it lacks.
    Digest(u64),
    Compare {
        ticket: Ticket,
        spans: Vec<Span>,
    },
    Compared {
        ticket: Ticket,
        comparisons: Vec<Comparison>,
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
}

impl OwnMessage {
    pub fn is_bulk(&self) -> bool {
        matches!(self, Self::Compared { .. } | Self::Items { .. } | Self::Chunks { .. })
    }
}

/// An edit on its way to its home.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Command {
    /// Left out when it is the sender.
    pub origin: Option<Peer>,
    pub ticket: Ticket,
    /// After this the origin may have tried elsewhere, and acting on it could undo a later write.
    pub expires: Time,
    pub hops: u8,
    /// The zone that the origin takes the edit to be in.
    pub zone: Option<(Name, Rank)>,
    /// Of the origin's items.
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
