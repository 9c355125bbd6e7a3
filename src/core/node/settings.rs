//! The settings that a driver passes to a node.

use std::time::Duration;

use crate::core::replication::Goal;
use crate::core::replication::watermarks::Watermarks;
use crate::core::ring::Timing;

#[derive(Clone, Copy, Debug)]
pub struct Settings {
    /// Mean hops per lookup that replication aims for. Lower costs memory and update traffic.
    pub target_hops: f64,
    /// Whether the solver's target is corrected by the hops that are measured. Without that, the
    /// ring follows the Beehive paper's formula alone.
    pub trim: bool,
    /// A name is copied to every node, whatever its rank, once it gets this many queries a second
    /// for each node of the ring. Zero leaves every decision to the solver.
    pub hot_rate: f64,
    /// The refreshes allowed for each fetch that clients cause. Zero turns refreshing off.
    pub refresh_budget: f64,
    /// An answer that expired at most this long ago is served at once, while it is fetched again.
    pub serve_expired: Duration,
    /// Leave every fetch to the name's home, even where this node's own upstream would be quicker.
    pub fetch_at_home: bool,
    /// The number of nodes besides the home that hold each object, and so the number that can fail
    /// without losing it.
    pub backups: usize,
    /// If set, this node seeks a copy within this round-trip time of each object that it keeps
    /// asking for.
    pub latency_bound: Option<Duration>,
    /// The most nodes that may use this one as their source or parent for near copies.
    pub capacity: usize,
    pub watermarks: Option<Watermarks>,
    /// How often counts and totals are exchanged. Shorter follows demand sooner, at more traffic.
    pub round: Duration,
    pub timing: Timing,
    /// How long the marker of a deleted record set is kept. While it is, catching up on the delete
    /// needs no comparison of what each node has seen.
    pub marker_lifetime: Duration,
    /// Bytes for cached answers.
    pub cache_size: usize,
    /// The most fetches in flight at once. Each holds a socket for every upstream that it has
    /// tried.
    pub max_fetches: usize,
    /// Threads that read the store.
    pub readers: usize,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            target_hops: 0.2,
            trim: true,
            hot_rate: 0.5,
            refresh_budget: 1.0,
            serve_expired: Duration::ZERO,
            fetch_at_home: false,
            backups: 2,
            latency_bound: None,
            capacity: 32,
            watermarks: None,
            round: Duration::from_secs(1),
            timing: Timing::default(),
            marker_lifetime: Duration::from_secs(86_400),
            cache_size: 256 << 20,
            max_fetches: 4_096,
            readers: 1,
        }
    }
}

impl Settings {
    pub fn goal(&self) -> Goal {
        Goal {
            target_hops: self.target_hops,
            round: self.round,
            backups: self.backups,
            trim: self.trim,
        }
    }

    /// The work allowed in one round, given a limit for each second.
    pub(super) fn per_round(&self, per_second: usize) -> usize {
        per_second.saturating_mul(self.round.as_secs().max(1) as usize)
    }
}
