//! Popularity aggregation: holders count queries, and the counts merge on their way to the home.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{Env, Replication};
use crate::core::node::context::Context;
use crate::core::node::timer::Timer;
use crate::core::ring::Peer;
use crate::core::store::Slot;
use crate::core::wire::{Claim, Count, Message};
use crate::dns::Key;

/// The most objects whose hits are collected in a second from each of the store's two lanes (its
/// queues of objects with hits).
const COLLECT_PER_SECOND: usize = 2_048;
/// Hits are collected for this many objects at a time, with a pause in between so that cache misses
/// can be handled.
const COLLECT_AT_ONCE: usize = 256;
const COLLECT_PAUSE: Duration = Duration::from_millis(1);
/// The limit on the objects that wait for their counts to be forwarded, and on those that wait for
/// a decision on their level.
const MAX_PENDING: usize = 1 << 17;

#[derive(Default)]
pub(super) struct Demand {
    /// The objects whose home is this node and that were queried in this round.
    pub asked: Vec<Slot>,
    /// Counts that wait to be passed on toward their homes.
    relayed: BTreeMap<Key, u32>,
    /// The lookups for this node's own clients that found a copy in this round, and their total
    /// hops.
    lookups: u64,
    hops: u64,
    reader_hits: u64,
}

impl Demand {
    /// Returns the number of lookups since the last call, and the sum of their hops. `reader_hits` is
    /// the workers' total of local hits since the start, each of which counts as a lookup of no hops.
    pub fn take_lookups(&mut self, reader_hits: u64) -> (u64, u64) {
        let local = reader_hits - std::mem::replace(&mut self.reader_hits, reader_hits);
        (std::mem::take(&mut self.lookups) + local, std::mem::take(&mut self.hops))
    }
}

impl Replication {
    /// Records that `lookups` queries from this node's own clients found a copy `hops` hops away.
    pub fn found(&mut self, lookups: u64, hops: u8) {
        self.demand.lookups += lookups;
        self.demand.hops += lookups * u64::from(hops);
    }

    /// Called once a round, to start collecting and reporting hits.
    pub(super) fn begin_report(&mut self, env: &mut Env) {
        self.trends.end_round(self.controller.mean_hops());
        self.report_hits(
            env,
            env.cache.store().uncollected().min(env.cx.settings.per_round(COLLECT_PER_SECOND)),
        );
    }

    /// Collects the hits on up to `objects` local copies and sends the counts toward their homes,
    /// each with the copy's stamp.
    pub fn report_hits(&mut self, env: &mut Env, objects: usize) {
        if objects > COLLECT_AT_ONCE {
            env.cx.timers.set(env.cx.now + COLLECT_PAUSE, Timer::Report(objects - COLLECT_AT_ONCE));
        }
        let mut counts = BTreeMap::<Peer, Vec<Count>>::new();
        let mut hits = env.cache.collect_hits(env.cx, objects.min(COLLECT_AT_ONCE));
        self.trends.note_hits(env.cache.store(), &mut hits);
        for (slot, queries) in hits {
            env.near.on_used(env.cx, env.cache, slot);
            let Some(object) = env.cache.get(slot) else { continue };
            match if object.homed { None } else { env.cx.ring.next_hop(object.id()) } {
                Some(next) => {
                    let count = Count { key: object.key(), queries, stamp: Some(object.stamp) };
                    counts.entry(next).or_default().push(count);
                }
                None => self.add_demand(env, slot, queries),
            }
        }
        env.cx.send_batches(counts, Message::Counts);
    }

    pub fn on_counts(&mut self, env: &mut Env, from: Peer, counts: Vec<Count>) {
        let mut claims = Vec::new();
        for Count { key, queries, stamp } in counts {
            let held =
                env.cache.find(&key).map(|(slot, object)| (slot, object.stamp, object.homed));
            match held {
                Some((slot, _, true)) => self.add_demand(env, slot, queries),
                _ => self.count(env.cx, &key, queries),
            }
            let differs = |stamp: &_| held.is_none_or(|(_, own, _)| own != *stamp);
            claims.extend(stamp.filter(differs).map(|stamp| Claim { key, stamp }));
        }
        self.verify(env, from, 1, claims);
    }

    /// Queues a count of queries that the local store did not record, to be relayed to the home of
    /// `key`.
    pub fn count(&mut self, cx: &mut Context, key: &Key, queries: u32) {
        if self.demand.relayed.is_empty() {
            cx.timers.set(cx.now + self.stage_length(cx), Timer::Relay);
        }
        if self.demand.relayed.len() < MAX_PENDING {
            let sum = self.demand.relayed.entry(key.clone()).or_default();
            *sum = sum.saturating_add(queries);
        }
    }

    /// Counts a query for an expired object. The very first query for a name is not counted as
    /// demand, since no copy could have served it.
    pub fn count_miss(&mut self, env: &mut Env, key: &Key) {
        if let Some((slot, _)) = env.cache.find(key).filter(|(_, object)| object.homed) {
            self.add_demand(env, slot, 1);
        }
    }

    pub fn relay_counts(&mut self, env: &mut Env) {
        let mut counts = BTreeMap::<Peer, Vec<Count>>::new();
        for (key, queries) in std::mem::take(&mut self.demand.relayed) {
            if let Some(next) = env.cx.toward_home(&key) {
                counts.entry(next).or_default().push(Count { key, queries, stamp: None });
            } else if let Some((slot, _)) = env.cache.find(&key) {
                self.add_demand(env, slot, queries);
            }
        }
        env.cx.send_batches(counts, Message::Counts);
    }

    fn add_demand(&mut self, env: &mut Env, slot: Slot, queries: u32) {
        env.cache.add_queries(env.cx, slot, queries);
        if env.cache.get(slot).is_none() || !self.is_short_of_copies(env.cx) {
            return;
        }
        let per_round =
            env.cx.settings.hot_rate * self.ring_size(env.cx) * env.cx.settings.round.as_secs_f64();
        if per_round > 0.0 {
            env.cache.hot_mut().add(slot, queries, per_round as f32);
        }
        if self.demand.asked.len() < MAX_PENDING {
            self.demand.asked.push(slot);
        }
    }

    /// Whether the ring has nodes beyond an object's home and backups.
    fn is_short_of_copies(&self, cx: &Context) -> bool {
        self.ring_size(cx) > (1 + cx.settings.backups) as f64
    }
}
