//! A lookup between nodes, and the replies to it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Failure, Replica, Ticket};
use crate::dns::Key;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Lookup {
    pub ticket: Ticket,
    pub key: Key,
    /// Hops so far, this one included.
    pub hops: u8,
    pub on_miss: OnMiss,
    /// With `OnMiss::Peek`, pass the lookup on toward the home all the same. Nobody fetches for it.
    #[serde(skip)]
    pub onward: bool,
    #[serde(skip)]
    pub patience: Patience,
}

/// How long the node that started a lookup is willing to wait. The default is as long as it takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Patience {
    /// If the home's upstream takes longer than this, the asker would rather use its own.
    pub fetch: Option<Duration>,
    /// Whether that is a guess, because the asker has not timed its upstream yet.
    pub is_guess: bool,
    /// It would also rather use its own if the round trip of a further hop takes longer than this.
    pub hop: Option<Duration>,
    /// It takes an answer that expired at most this long ago, in place of waiting for a fetch.
    pub expired: Duration,
}

/// What the receiver of a lookup is to do if it has no live copy.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum OnMiss {
    /// Pass the lookup on toward the home, or fetch if it is the home.
    Route,
    /// Reply with a failure, and neither forward the lookup nor fetch.
    Peek,
    /// Fetch from an upstream, since the sender's own upstreams are slow or have failed.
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
    /// The home is still waiting for an upstream. The asker may want to try its own upstreams.
    Slow {
        stale: Option<Replica>,
    },
    Failed {
        failure: Failure,
        stale: Option<Replica>,
    },
}
