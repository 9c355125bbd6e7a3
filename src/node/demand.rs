//! Popularity aggregation: holders count queries, and the counts merge on their way to the home.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Node, Timer};
use crate::dns::Key;
use crate::replication::{Decay, HeatIndex, HotSet};
use crate::ring::Peer;
use crate::store::Slot;
use crate::wire::{Claim, Count, Message};

/// Objects whose hits are collected in a second, from each of the store's two lanes.
const COLLECT_PER_SECOND: usize = 2_048;
/// They are taken this many at a time, with a pause in which misses get their turn.
const COLLECT_AT_ONCE: usize = 256;
const COLLECT_PAUSE: Duration = Duration::from_millis(1);
/// Objects whose counts may wait to be passed on, or to be judged.
const MAX_PENDING: usize = 1 << 17;
/// Keeps a message of counts or claims under 128 KiB.
const KEYS_PER_MESSAGE: usize = 400;

pub(super) struct Demand {
    pub decay: Decay,
    /// The heats of the objects that this node is home to.
    pub index: HeatIndex,
    /// Those of them that are at level 0.
    pub spread: usize,
    pub hot: HotSet<Slot>,
    /// Objects of this home that were asked for in this round.
    pub asked: Vec<Slot>,
    relayed: BTreeMap<Key, u32>,
    /// This round's lookups by own clients that found a copy, and their hops.
    lookups: u64,
    hops: u64,
    reader_hits: u64,
}

impl Demand {
    pub fn new() -> Self {
        Self {
            decay: Decay::default(),
            index: HeatIndex::default(),
            spread: 0,
            hot: HotSet::new(),
            asked: Vec::new(),
            relayed: BTreeMap::new(),
            lookups: 0,
            hops: 0,
            reader_hits: 0,
        }
    }

    pub fn found(&mut self, lookups: u64, hops: u8) {
        self.lookups += lookups;
        self.hops += lookups * u64::from(hops);
    }

    /// The lookups and hops since the last call, given the readers' running total of hits.
    pub fn take_lookups(&mut self, reader_hits: u64) -> (u64, u64) {
        let local = reader_hits - std::mem::replace(&mut self.reader_hits, reader_hits);
        (std::mem::take(&mut self.lookups) + local, std::mem::take(&mut self.hops))
    }
}

impl Node {
    /// Once a round.
    pub(super) fn begin_report(&mut self) {
        self.age_trends();
        self.report_hits(self.store.uncollected().min(self.settings.per_round(COLLECT_PER_SECOND)));
    }

    /// Sends the hits on so many of this node's copies toward their homes, each with the copy's stamp.
    pub(super) fn report_hits(&mut self, objects: usize) {
        if objects > COLLECT_AT_ONCE {
            self.timers.set(self.now + COLLECT_PAUSE, Timer::Report(objects - COLLECT_AT_ONCE));
        }
        let mut counts = BTreeMap::<Peer, Vec<Count>>::new();
        let mut hits = self.store.collect_hits(objects.min(COLLECT_AT_ONCE));
        self.note_busiest(&mut hits);
        for (slot, queries) in hits {
            self.note_use(slot);
            let Some(object) = self.store.get(slot) else { continue };
            match if object.homed { None } else { self.ring.next_hop(object.id()) } {
                Some(next) => {
                    let count = Count { key: object.key(), queries, stamp: Some(object.stamp) };
                    counts.entry(next).or_default().push(count);
                }
                None => self.add_demand(slot, queries),
            }
        }
        self.send_batches(counts, Message::Counts);
    }

    pub(super) fn on_counts(&mut self, from: Peer, counts: Vec<Count>) {
        let mut claims = Vec::new();
        for Count { key, queries, stamp } in counts {
            let held =
                self.store.find(&key).map(|(slot, object)| (slot, object.stamp, object.homed));
            match held {
                Some((slot, _, true)) => self.add_demand(slot, queries),
                _ => self.count(&key, queries),
            }
            let differs = |stamp: &_| held.is_none_or(|(_, own, _)| own != *stamp);
            claims.extend(stamp.filter(differs).map(|stamp| Claim { key, stamp }));
        }
        self.verify(from, 1, claims);
    }

    /// Counts queries that the store did not see, for whichever node is the home of `key`.
    pub(super) fn count(&mut self, key: &Key, queries: u32) {
        if self.demand.relayed.is_empty() {
            self.timers.set(self.now + self.stage_length(), Timer::Relay);
        }
        if self.demand.relayed.len() < MAX_PENDING {
            let sum = self.demand.relayed.entry(key.clone()).or_default();
            *sum = sum.saturating_add(queries);
        }
    }

    /// Counts a query for an expired object. The very first query for a name is not demand for a
    /// copy, since no copy could have served it.
    pub(super) fn count_miss(&mut self, key: &Key) {
        if let Some((slot, _)) = self.store.find(key).filter(|(_, object)| object.homed) {
            self.add_demand(slot, 1);
        }
    }

    pub(super) fn relay_counts(&mut self) {
        let mut counts = BTreeMap::<Peer, Vec<Count>>::new();
        for (key, queries) in std::mem::take(&mut self.demand.relayed) {
            if let Some(next) = self.toward_home(&key) {
                counts.entry(next).or_default().push(Count { key, queries, stamp: None });
            } else if let Some((slot, _)) = self.store.find(&key) {
                self.add_demand(slot, queries);
            }
        }
        self.send_batches(counts, Message::Counts);
    }

    fn add_demand(&mut self, slot: Slot, queries: u32) {
        let Some(object) = self.store.get_mut(slot) else { return };
        object.asked = object.asked.saturating_add(queries.try_into().unwrap_or(u8::MAX));
        let score = self.demand.decay.score(object.heat) + f64::from(queries);
        self.set_heat(slot, self.demand.decay.heat(score));
        self.store.touch(slot);
        self.plan_refresh(slot);
        if !self.is_short_of_copies() {
            return;
        }
        let per_round =
            self.settings.hot_rate * self.ring_size() * self.settings.round.as_secs_f64();
        if per_round > 0.0 {
            self.demand.hot.add(slot, queries, per_round as f32);
        }
        if self.demand.asked.len() < MAX_PENDING {
            self.demand.asked.push(slot);
        }
    }

    /// Whether the ring has nodes beyond an object's home and backups.
    fn is_short_of_copies(&self) -> bool {
        self.ring_size() > (1 + self.settings.backups) as f64
    }

    pub(super) fn send_batches<T>(
        &mut self,
        items: BTreeMap<Peer, Vec<T>>,
        wrap: impl Fn(Vec<T>) -> Message,
    ) {
        for (peer, mut items) in items {
            while items.len() > KEYS_PER_MESSAGE {
                self.send(peer, wrap(items.split_off(items.len() - KEYS_PER_MESSAGE)));
            }
            self.send(peer, wrap(items));
        }
    }
}
