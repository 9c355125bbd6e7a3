//! What a node asks of its driver.

use std::net::SocketAddr;
use std::sync::Arc;

use super::{Explanation, Survey};
use crate::dns::{Answer, Key};
use crate::ring::Change;
use crate::wire::{EditResult, Envelope, Failure};
use crate::zones::Writes;

/// The driver's name for someone who waits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ClientId(pub usize);

#[derive(Debug)]
pub enum Action {
    /// Delivery may fail, repeat or be out of order.
    Send {
        to: SocketAddr,
        envelope: Envelope,
    },
    /// Given exactly once for each query.
    Answer {
        client: ClientId,
        outcome: Outcome,
    },
    /// Ask an upstream, and call `fetched` with the result.
    Fetch(Key),
    Explained {
        client: ClientId,
        explanation: Explanation,
    },
    Surveyed(Survey),
    /// Given exactly once for each edit or import.
    Edited {
        client: ClientId,
        result: EditResult,
    },
    /// Store these in one synced transaction, and call `saved` with the result.
    Save(Arc<Writes>),
    /// For the log, and to let go of the link to a peer that has gone.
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
    /// A copy this many hops away.
    Copy { hops: u8 },
    /// No node had a live copy, so the client waited for an upstream.
    Upstream,
}
