//! Counts of what the listeners have answered. Each thread has its own, summed when they are read.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crate::core::node::{AnswerSource, Outcome};
use crate::dns::Rcode;

/// Upper bounds of the latency buckets, in microseconds.
pub const LATENCY_BOUNDS: [u64; 14] = [
    50, 100, 250, 500, 1_000, 2_500, 10_000, 25_000, 50_000, 100_000, 250_000, 1_000_000,
    2_000_000, 4_000_000,
];
/// Lookups of this many hops or more are counted together.
pub const MAX_HOPS: usize = 6;
const RCODES: usize = Rcode::BADCOOKIE.0 as usize + 1;

/// Where a reply came from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    Own,
    BuiltIn,
    Cache,
    Peer,
    Upstream,
    Stale,
    /// The reply is an error, or the reply to an update.
    None,
    Blocked,
}

impl Origin {
    pub const ALL: [Self; 8] = [
        Self::Own,
        Self::BuiltIn,
        Self::Cache,
        Self::Peer,
        Self::Upstream,
        Self::Stale,
        Self::None,
        Self::Blocked,
    ];

    pub(super) fn of(outcome: &Outcome) -> Self {
        match outcome {
            Outcome::Fresh { source: AnswerSource::Copy { hops: 0 }, .. } => Self::Cache,
            Outcome::Fresh { source: AnswerSource::Copy { .. }, .. } => Self::Peer,
            Outcome::Fresh { source: AnswerSource::Upstream, .. } => Self::Upstream,
            Outcome::Stale(_) => Self::Stale,
            Outcome::Failed(_) => Self::None,
        }
    }

    pub fn label(self) -> &'static str {
        ["own", "builtin", "cache", "peer", "legacy", "stale", "none", "blocked"][self as usize]
    }
}

/// Why a message, a connection or a query log line was dropped or refused.
#[derive(Clone, Copy, Debug)]
pub enum Dropped {
    NotAQuery,
    MissQueue,
    Connection,
    QueryLog,
    OverRate,
    /// There were too many fetches, waiting clients or unsent replies.
    Overload,
    /// The system had no room for a datagram.
    Socket,
    /// The query came faster than the history could be written.
    History,
}

impl Dropped {
    pub const ALL: [Self; 8] = [
        Self::NotAQuery,
        Self::MissQueue,
        Self::Connection,
        Self::QueryLog,
        Self::OverRate,
        Self::Overload,
        Self::Socket,
        Self::History,
    ];

    pub fn label(self) -> &'static str {
        [
            "not_a_query",
            "miss_queue",
            "connection",
            "query_log",
            "over_rate",
            "overload",
            "socket",
            "history",
        ][self as usize]
    }
}

#[derive(Default)]
pub struct Counts<T> {
    /// Replies, indexed by [`Origin`] and then by rcode.
    pub replies: [[T; RCODES]; Origin::ALL.len()],
    /// Replies in each bucket of [`LATENCY_BOUNDS`], with a last bucket for slower ones.
    pub latency: [T; LATENCY_BOUNDS.len() + 1],
    pub latency_micros: T,
    /// Replies from a peer's copy, by hops, and the sum of their hops.
    pub hops: [T; MAX_HOPS + 1],
    pub hops_sum: T,
    pub dropped: [T; Dropped::ALL.len()],
}

impl Counts<u64> {
    pub fn queries(&self) -> u64 {
        self.replies.as_flattened().iter().sum()
    }
}

pub(super) type Stats = Counts<AtomicU64>;

impl Stats {
    pub(super) fn replied(&self, origin: Origin, rcode: Rcode) {
        self.replies[origin as usize][usize::from(rcode.0).min(RCODES - 1)].fetch_add(1, Relaxed);
    }

    /// Records that this many `replies` were sent together, `latency` after their queries were
    /// read.
    pub(super) fn took(&self, latency: Duration, replies: u64) {
        let micros = crate::util::time::micros(latency);
        self.latency[LATENCY_BOUNDS.partition_point(|bound| *bound < micros)]
            .fetch_add(replies, Relaxed);
        self.latency_micros.fetch_add(micros * replies, Relaxed);
    }

    pub(super) fn hopped(&self, hops: u8) {
        self.hops[MAX_HOPS.min(hops.into())].fetch_add(1, Relaxed);
        self.hops_sum.fetch_add(hops.into(), Relaxed);
    }

    pub(super) fn dropped(&self, why: Dropped) {
        self.dropped[why as usize].fetch_add(1, Relaxed);
    }

    pub(super) fn add_to(&self, total: &mut Counts<u64>) {
        let add = |sums: &mut [u64], counts: &[AtomicU64]| {
            sums.iter_mut().zip(counts).for_each(|(sum, count)| *sum += count.load(Relaxed))
        };
        add(total.replies.as_flattened_mut(), self.replies.as_flattened());
        add(&mut total.latency, &self.latency);
        add(&mut total.hops, &self.hops);
        add(&mut total.dropped, &self.dropped);
        total.latency_micros += self.latency_micros.load(Relaxed);
        total.hops_sum += self.hops_sum.load(Relaxed);
    }
}
