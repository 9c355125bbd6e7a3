//! What the parts of a node count, for `status` and the metrics.

/// Running totals since the node started.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    /// Questions put to an upstream, refreshes included.
    pub fetches: u64,
    pub refreshes: u64,
    /// Lookups that were routed around a silent peer.
    pub reroutes: u64,
    /// Copies taken on from peers, not counting new states of ones already held.
    pub copies_taken: u64,
    pub promotions: u64,
    pub demotions: u64,
    /// Copies that an audit found missing or outdated.
    pub repairs: u64,
    /// Updates given up on, because a peer did not take them or too many were waiting.
    pub dropped_updates: u64,
    /// Lookups that passed over the nearest holder for its load.
    pub diverted: u64,
    /// Copies that were given away for this node's own.
    pub shed: u64,
}
