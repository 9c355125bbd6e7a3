//! A node's report of its own state.

use std::time::Duration;

use super::profile::Disagreement;
use crate::core::node::{Counters, NearStatus, Node, Popularity, Ties};
use crate::core::replication::Level;
use crate::core::ring::Peer;
use crate::core::wire::Profile;
use crate::core::zones::Span;
use crate::dns::Key;

const SHOWN_TIES: usize = 32;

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
    pub trim_hops: f64,
    pub window: Duration,
    pub upstream_time: Option<Duration>,
    /// The queries per TTL from which answers are refreshed. `None` if refreshing is off.
    pub refresh_cutoff: Option<f64>,
    pub waiting_clients: usize,
    pub open_fetches: usize,
    pub zones: usize,
    /// Equal on nodes that hold the same own records and purges.
    pub own_digest: u64,
    pub own_markers: usize,
    /// What is added to this node's wall clock to give the ring's time.
    pub clock_correction_seconds: f64,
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
    /// How far its wall clock is ahead of this node's, if it has said.
    pub clock_skew_seconds: Option<f64>,
}

impl Node {
    /// The fitted Zipf exponent, or `None` while the status still shows the assumed default.
    pub fn fitted_alpha(&self) -> Option<f64> {
        self.replication.controller().fitted_alpha()
    }

    /// Returns the popularity figures, and the ties of some near copies, which the web page
    /// shows beside them.
    pub fn popularity(&mut self) -> (Popularity, Vec<Ties>) {
        (self.replication.popularity(&self.cx, &self.cache), self.near.some_ties(SHOWN_TIES))
    }

    pub fn ties(&self, key: &Key) -> Option<Ties> {
        self.near.ties(key)
    }

    /// Each other member of the leaf set, with its profile if that has arrived.
    pub fn leaf_profiles(&self) -> impl Iterator<Item = (Peer, Option<&Profile>)> {
        self.profiles.leaf_profiles(&self.cx)
    }

    /// How far each contact's wall clock is ahead of this node's, in seconds.
    pub fn clock_skews(&self) -> impl Iterator<Item = (Peer, f64)> {
        let contacts = self.cx.ring.contacts();
        contacts.filter_map(|it| Some((it.peer, self.cx.wall_clock.skew_seconds(it)?)))
    }

    pub fn counters(&self) -> &Counters {
        &self.cx.counters
    }

    pub fn status(&self) -> Status {
        let store = self.cache.store();
        let controller = self.replication.controller();
        let leaves = self.cx.ring.leaves();
        let peers = self.cx.ring.contacts().map(|contact| PeerStatus {
            peer: contact.peer,
            rtt: contact.rtt(),
            leaf: leaves.covers(contact.peer.id),
            suspect: contact.is_suspect(),
            clock_skew_seconds: self.cx.wall_clock.skew_seconds(contact),
        });
        Status {
            me: self.cx.ring.me(),
            ring_size: self.replication.ring_size(&self.cx).round() as u64,
            ring_size_exact: leaves.spans_ring(),
            objects: store.len(),
            home_objects: self.cache.homed().objects(),
            cache_bytes: store.bytes(),
            cache_size: self.cx.settings.cache_size,
            evictions: store.evictions(),
            hits: store.reader_hits(),
            alpha: controller.alpha(),
            mean_hops: controller.mean_hops(),
            target_hops: self.cx.settings.target_hops,
            trim_hops: controller.trim(),
            window: controller.window(),
            upstream_time: self.cx.upstream_times.mean(),
            refresh_cutoff: (!self.cache.budget().is_off()).then(|| self.cache.budget().cutoff()),
            waiting_clients: self.resolver.waiting_clients(),
            open_fetches: self.resolver.open_fetches(),
            zones: self.catalog().read().zone_count(),
            own_digest: self
                .own_records()
                .digest_of(Span::ALL, self.cx.older_peers.common_selection()),
            own_markers: self.own_records().markers(),
            clock_correction_seconds: self.cx.wall_clock.correction_seconds(),
            disk_fault: self.disk_fault(),
            objects_by_level: self
                .cache
                .by_level()
                .iter()
                .map(|(level, count)| (*level, *count))
                .collect(),
            disagreements: self.profiles.disagreements(&self.cx),
            near: self.near.status(&self.cx),
            counters: self.cx.counters,
            peers: peers.collect(),
        }
    }
}
