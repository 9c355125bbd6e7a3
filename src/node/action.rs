//! What a node asks of its driver.

use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{EditResult, Envelope, Explanation, Survey};
use crate::dns::{Answer, Ede, Key};
use crate::ring::Change;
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
    /// Ask legacy DNS, and call `fetched` with the result.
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
    Fresh { answer: Answer, ttl: u32, source: Source },
    Stale(Answer),
    Failed(Failure),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    /// A copy this many hops away.
    Copy { hops: u8 },
    /// No node had a live copy, so the client waited for legacy DNS.
    Legacy,
}

/// Why there is no answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Failure {
    Silence,
    Network,
    /// An upstream answered with an error, or with something unusable.
    Upstream(Option<Ede>),
    Loop,
    Overload,
    /// The same question failed a moment ago (RFC 9520), with this extended error.
    Cached(Option<Ede>),
    /// The name is in own records, which had not reached this node when it was asked.
    Own,
    /// The node that was to fetch forwards or validates the name by other rules than the one that was asked.
    OtherRules,
    /// The answer failed DNSSEC validation, in this way.
    Bogus(Ede),
}

impl Failure {
    pub fn explain(self) -> (Ede, &'static str) {
        match self {
            Self::Silence => (Ede::NO_REACHABLE_AUTHORITY, "no upstream answered in time"),
            Self::Network => (Ede::NETWORK_ERROR, "no upstream could be reached"),
            Self::Upstream(ede) => {
                (ede.unwrap_or(Ede::NO_REACHABLE_AUTHORITY), "the upstream failed")
            }
            Self::Loop => (Ede::OTHER, "forwarding loop: the upstream sends queries back here"),
            Self::Own => (Ede::NOT_READY, "this name's zone is on its way to this node"),
            Self::OtherRules => (Ede::OTHER, "the rules for this name have just changed"),
            Self::Bogus(ede) => (ede, "DNSSEC validation failed"),
            Self::Overload => (Ede::OTHER, "too many queries are waiting for an upstream"),
            Self::Cached(ede) => {
                (ede.unwrap_or(Ede::CACHED_ERROR), "this query failed a moment ago")
            }
        }
    }
}
