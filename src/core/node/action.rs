//! What a node asks of its driver.

use std::net::SocketAddr;
use std::sync::Arc;

use super::{AddressAction, Explanation, Gathered, MemberChange, MemberProbe, Survey};
use crate::core::config::{ConfigError, Definition, NodeName};
use crate::core::ring::{Change, Peer};
use crate::core::wire::{EditReport, EditResult, Envelope, Failure, Ticket};
use crate::core::zones::Writes;
use crate::dns::{Answer, Fetched, Key, Name};

pub type BatchResult = Result<EditReport, ConfigError>;

/// An id that the driver gives to a client that is waiting for a result.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(pub usize);

#[derive(Debug)]
pub enum Action {
    /// Send a message to a peer. It may be lost, duplicated or reordered.
    Send {
        to: SocketAddr,
        envelope: Envelope,
    },
    /// Answer a client. This is emitted exactly once for each query.
    Answer {
        client: ClientId,
        outcome: Outcome,
    },
    /// Ask an upstream, and call `fetched` with the result.
    Fetch(Key),
    /// Report what the ring holds. This is emitted exactly once for each `find`.
    Found {
        client: ClientId,
        fetched: Option<Fetched>,
    },
    Explained {
        client: ClientId,
        explanation: Explanation,
    },
    Surveyed(Survey),
    /// Make the report that a node, perhaps this one, has asked for, and call `report` with it.
    WantReport {
        from: Peer,
        ticket: Ticket,
        question: Arc<str>,
    },
    /// Pass on the ring's reports. This is emitted exactly once for each `gather`.
    Gathered {
        client: ClientId,
        nodes: Gathered,
    },
    /// Check a member of a pool, and call `probed` with the result by the probe's timeout.
    Probe {
        ticket: Ticket,
        probe: MemberProbe,
    },
    /// A member of a pool has gone down or come up. The driver logs this.
    Member(Box<MemberChange>),
    Address(AddressAction),
    /// An operator has retired this node. The driver stops reporting it as absent.
    Retired(NodeName),
    /// Report the result of an edit. This is emitted exactly once for each.
    Edited {
        client: ClientId,
        result: EditResult,
    },
    /// The same for a batch.
    Applied {
        client: ClientId,
        result: BatchResult,
    },
    /// One write has had to give way to another. The driver logs this.
    GaveWay(String),
    /// A change has been made on this node or another. The driver logs this.
    Changed(String),
    /// Download a list, apply what comes of that, and then call `download_ended`.
    Download(Box<Definition>),
    /// Send NOTIFY to the secondaries of this zone.
    Notify(Name),
    /// Store these writes in one synced transaction, and call `saved` with the result.
    Save(Arc<Writes>),
    /// A peer's state has changed. The driver logs this, and drops the link to a peer that has
    /// gone.
    Peer(Change),
}

#[derive(Clone, Debug)]
pub enum Outcome {
    Fresh { answer: Answer, ttl: u32, source: AnswerSource },
    Stale(Answer),
    Failed(Failure),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AnswerSource {
    /// The answer came from a copy this many hops away.
    Copy { hops: u8 },
    /// No node had a live copy, so the client waited for an upstream.
    Upstream,
}

/// Why an [`Action::Save`] has failed.
#[derive(Clone, Debug)]
pub struct SaveFault {
    pub cause: String,
    /// What was saved before is gone too, so the next save must have everything.
    pub is_lost: bool,
    /// A smaller save may succeed.
    pub lacks_room: bool,
}
