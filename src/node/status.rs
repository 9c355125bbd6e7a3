//! What a node can say about itself.

use std::time::Duration;

use super::profile::Disagreement;
use super::{NearStatus, Node};
use crate::replication::Level;
use crate::ring::Peer;
use crate::zones::Span;

/// Running totals since the node started.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    /// Questions put to legacy DNS, refreshes included.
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

#[derive(Clone, Debug)]
pub struct Status {
    pub me: Peer,
    pub ring_size: u64,
    /// The leaf set spans the ring, so `ring_size` is a count of known nodes.
    pub ring_size_exact: bool,
    pub objects: usize,
    pub objects_by_level: Vec<(Level, usize)>,
    pub home_objects: u64,
    pub cache_bytes: usize,
    pub cache_size: usize,
    pub evictions: u64,
    /// Queries answered on the listeners' own threads.
    pub hits: u64,
    pub alpha: f64,
    pub mean_hops: f64,
    pub target_hops: f64,
    pub window: Duration,
    pub waiting_clients: usize,
    pub open_fetches: usize,
    pub zones: usize,
    /// Equal on nodes that hold the same own records and purges.
    pub own_digest: u64,
    pub disk_fault: Option<String>,
    pub disagreements: Vec<Disagreement>,
    pub near: NearStatus,
    pub counters: Counters,
    pub peers: Vec<PeerStatus>,
}

#[derive(Clone, Copy, Debug)]
pub struct PeerStatus {
    pub peer: Peer,
    pub rtt: Duration,
    pub leaf: bool,
    pub suspect: bool,
}

impl Node {
    /// `None` while the status still shows the prior.
    pub fn fitted_alpha(&self) -> Option<f64> {
        self.planner.fitted_alpha()
    }

    pub fn status(&self) -> Status {
        let leaves = self.ring.leaves();
        let peers = self.ring.contacts().map(|contact| PeerStatus {
            peer: contact.peer,
            rtt: contact.rtt(),
            leaf: leaves.covers(contact.peer.id),
            suspect: contact.is_suspect(),
        });
        Status {
            me: self.ring.me(),
            ring_size: self.ring_size().round() as u64,
            ring_size_exact: leaves.spans_ring(),
            objects: self.store.len(),
            home_objects: self.demand.index.objects(),
            cache_bytes: self.store.bytes(),
            cache_size: self.settings.cache_size,
            evictions: self.store.evictions(),
            hits: self.store.reader_hits(),
            alpha: self.planner.alpha(),
            mean_hops: self.planner.mean_hops(),
            target_hops: self.settings.target_hops,
            window: self.planner.window(),
            waiting_clients: self.inquiries.waiting(),
            open_fetches: self.fetches.len(),
            zones: self.catalog().read().zone_count(),
            own_digest: self.ledger().digest(Span::ALL),
            disk_fault: self.disk_fault(),
            objects_by_level: self.by_level.iter().map(|(level, count)| (*level, *count)).collect(),
            disagreements: self.disagreements(),
            near: self.near_status(),
            counters: self.counters,
            peers: peers.collect(),
        }
    }
}
