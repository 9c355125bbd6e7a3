//! What the parts of a node count, for `status` and the metrics.

use std::time::Duration;

/// Running totals since the node started.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    /// Questions put to an upstream, refreshes included.
    pub fetches: u64,
    pub refreshes: u64,
    /// Lookups that were routed around a silent peer.
    pub reroutes: u64,
    /// New copies received from peers. Updates to copies that were already held are not counted.
    pub copies_taken: u64,
    pub promotions: u64,
    pub demotions: u64,
    /// Copies that an audit found missing or outdated.
    pub repairs: u64,
    /// Updates that were dropped because a peer did not acknowledge them or too many were queued.
    pub dropped_updates: u64,
    /// Lookups that were sent to another holder because the nearest one was too busy.
    pub diverted: u64,
    /// Copies that this node asked peers to hold in order to reduce its own load.
    pub shed: u64,
    /// Time that passed while this machine was paused, and that its own clock did not count.
    pub paused: Duration,
    /// The waiting that the ring has spared this node's clients, and the waiting that it has added,
    /// against a plain cache with this node's upstreams.
    pub ring_saved: Duration,
    pub ring_cost: Duration,
    /// Misses that this node fetched itself because the home, or the home's upstream, was slower.
    pub shortcuts: u64,
}
