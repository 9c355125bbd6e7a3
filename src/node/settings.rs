//! What a driver chooses for a node.

use std::time::Duration;

use crate::replication::Goal;
use crate::replication::watermarks::Watermarks;
use crate::ring::Timing;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// Mean hops per lookup that replication aims for. Lower costs memory and update traffic.
    pub target_hops: f64,
    /// Queries a second, for each node of the ring, at which a name goes everywhere whatever its
    /// rank. Zero leaves every decision to the solver.
    pub hot_rate: f64,
    /// Nodes beside the home that hold every object, and so the failures that lose nothing.
    pub backups: usize,
    /// The round trip within which this node wants a copy of what it keeps asking for.
    pub latency_bound: Option<Duration>,
    /// Nodes that may have this one as their source or parent.
    pub capacity: usize,
    pub watermarks: Option<Watermarks>,
    /// How often counts and totals are exchanged. Shorter follows demand sooner, at more traffic.
    pub round: Duration,
    pub timing: Timing,
    /// Bytes for cached answers.
    pub cache_size: usize,
    /// Fetches under way at once. Each holds a socket for every upstream that it has tried.
    pub max_fetches: usize,
    /// Threads that read the store.
    pub readers: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            target_hops: 0.2,
            hot_rate: 0.5,
            backups: 2,
            latency_bound: None,
            capacity: 32,
            watermarks: None,
            round: Duration::from_secs(1),
            timing: Timing::default(),
            cache_size: 256 << 20,
            max_fetches: 4_096,
            readers: 1,
        }
    }
}

impl Settings {
    pub fn goal(&self) -> Goal {
        Goal { target_hops: self.target_hops, round: self.round, backups: self.backups }
    }

    /// The work allowed in one round, given a limit for each second.
    pub(super) fn per_round(&self, per_second: usize) -> usize {
        per_second.saturating_mul(self.round.as_secs().max(1) as usize)
    }
}
