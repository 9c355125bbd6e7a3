//! One cached answer with its protocol state.

use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::core::replication::{Demand, Heat, Level, Provenance, Stamp, Version};
use crate::core::ring::Id;
use crate::dns::{Answer, Key};
use crate::util::time::Time;

/// How long past its TTL an answer may be served when upstreams fail (RFC 8767 §5).
pub const MAX_STALE: Duration = Duration::from_secs(86_400);
/// Memory that an object takes beside its answer's bytes: this struct, its queue links, a slot of
/// a map that is two thirds full, and the allocator's and the reference counts' headers.
const OVERHEAD: usize = 176;

#[derive(Clone, Debug)]
pub struct Object {
    // The readers' map also holds `answer` and `expires`, so they change only through `Store::put`.
    answer: Answer,
    expires: Time,
    /// The TTL with which the answer was fetched. An object with lifetime zero is never served from
    /// the cache: it is a placeholder that keeps the level and popularity of the answer that it
    /// replaced.
    pub lifetime: u32,
    pub stamp: Stamp,
    pub level: Level,
    /// Ring-wide demand. The home keeps it current; other holders know what they were last told.
    pub heat: Heat,
    /// The same over hours, which decides whether it is refreshed.
    pub demand: Demand,
    /// The number of queries since the last fetch that have been reported to the home.
    pub asked: u8,
    /// The number of fetches in a row between which there was no query. It is the maximum for an
    /// answer that was fetched before its very first query.
    pub idle: u8,
    /// Zero once a client of this node has had this fetch of the answer, or has waited for it. Until
    /// then, one more than the uncollected hits that came from peers.
    pub unused: u8,
    /// This node is the home, and counts the object in its census.
    pub homed: bool,
    /// This node's id matches the prefix that the object is copied to.
    pub reached: bool,
    pub tenure: Tenure,
    pub countdown: Countdown,
    /// `None` stands for the default.
    pub origin: Option<Arc<Origin>>,
}

/// What many objects have in common about their fetch, and so share. The cache file stores it by
/// position.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Origin {
    /// The highest purge marker that was known for the answer's names when it was fetched.
    pub purged: Version,
    pub provenance: Option<Arc<Provenance>>,
    /// It was loaded from disk, and may be older than it seems or have been found bogus since. Once it
    /// has expired, it is served only when upstreams fail.
    pub is_doubted: bool,
}

/// Whether a node keeps an object for reasons other than its level and its place in the ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Tenure {
    Usual,
    /// The last periodic review found that this node need not hold the object.
    Stray,
    /// It is kept for this node's own clients, because the other holders are far away.
    Own,
}

/// Whether refetches show that the upstream is itself a cache, whose TTL is counting down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Countdown {
    /// No countdown was detected in the last fetch.
    None,
    /// The last fetch returned a smaller TTL, and hardly moved the expiry.
    Running,
    /// The last fetch returned TTL 0, which from a cache means that less than a second remains.
    LastSecond,
}

// `OVERHEAD` depends on this.
const _: () = assert!(size_of::<Object>() <= 64);

impl Object {
    pub fn new(answer: Answer, expires: Time, lifetime: u32, stamp: Stamp) -> Self {
        Self {
            answer,
            expires,
            lifetime,
            stamp,
            level: Level::HOME,
            heat: Heat::NONE,
            demand: Demand::NONE,
            asked: 0,
            idle: 0,
            unused: 0,
            homed: false,
            reached: false,
            tenure: Tenure::Usual,
            countdown: Countdown::None,
            origin: None,
        }
    }

    pub fn answer(&self) -> &Answer {
        &self.answer
    }

    pub fn key(&self) -> Key {
        self.answer.key()
    }

    pub fn id(&self) -> Id {
        Id::of_name(self.answer.name_wire())
    }

    pub fn purged(&self) -> Version {
        self.origin.as_ref().map_or(Version::default(), |origin| origin.purged)
    }

    pub fn is_doubted(&self) -> bool {
        self.origin.as_ref().is_some_and(|origin| origin.is_doubted)
    }

    pub fn provenance(&self) -> Option<&Arc<Provenance>> {
        self.origin.as_ref()?.provenance.as_ref()
    }

    pub fn expires(&self) -> Time {
        self.expires
    }

    pub fn aged_by(&self, span: Duration) -> Self {
        Self { expires: self.expires - span, ..self.clone() }
    }

    pub fn with_demand(&self, demand: Demand) -> Self {
        Self { demand, ..self.clone() }
    }

    pub fn is_live(&self, now: Time) -> bool {
        now < self.expires
    }

    /// Whether the answer may still be served, as stale data if need be.
    pub fn is_usable(&self, now: Time) -> bool {
        self.lifetime > 0 && !self.is_spent(now)
    }

    pub fn is_spent(&self, now: Time) -> bool {
        now >= self.expires + MAX_STALE
    }

    /// The bytes that this object counts for in the memory budget.
    pub fn cost(&self) -> usize {
        self.answer.size() + OVERHEAD
    }
}
