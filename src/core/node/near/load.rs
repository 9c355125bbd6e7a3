//! Load balancing: a node reports its load to peers, steers its lookups by their reports, and
//! places copies on other nodes when it is overloaded.

use std::collections::BTreeMap;
use std::time::Duration;

use super::{IDLE_ROUNDS, Near, REFRESH_ROUNDS};
use crate::core::node::cache::Cache;
use crate::core::node::context::Context;
use crate::core::replication::watermarks::{self, Gauge, Load, Watermarks};
use crate::core::ring::{Id, Peer};
use crate::core::store::Object;
use crate::core::wire::NearMessage;
use crate::dns::Key;
use crate::util::time::Time;

/// A peer's load report is valid for this many rounds.
const REPORT_ROUNDS: u32 = 2;
const MAX_PEERS: usize = 1_024;
const MAX_FLOWS: usize = 16_384;
const MAX_NEIGHBOURS: usize = 16;
const COPIES_PER_ROUND: usize = 32;
/// Holders whose round trips fall in the same step of this size count as equally near.
const RTT_STEP: Duration = Duration::from_millis(5);
/// The approximate size of a message in bytes, excluding the object that it carries.
const MESSAGE_BYTES: f64 = 80.0;

struct Report {
    load: Load,
    neighbours: Vec<Peer>,
    at: Time,
}

pub(super) struct Loads {
    gauge: Option<Gauge>,
    /// Queries a second in the last round.
    rate: f64,
    /// The lookups received from peers in this round. `misses` counts the queries from this node's
    /// own clients that no reader could answer.
    lookups: u64,
    misses: u64,
    reader_hits: u64,
    /// The peers that have sent lookups to this node, each with the time of its latest.
    callers: BTreeMap<Peer, Time>,
    /// This round's lookups by object and sender, counted only above the low watermark.
    flows: BTreeMap<(Key, Peer), u32>,
    reports: BTreeMap<Peer, Report>,
    point: f64,
}

impl Loads {
    pub fn new(marks: Option<Watermarks>) -> Self {
        let (callers, flows, reports) = Default::default();
        Self {
            gauge: marks.map(Gauge::new),
            rate: 0.0,
            lookups: 0,
            misses: 0,
            reader_hits: 0,
            callers,
            flows,
            reports,
            point: 0.0,
        }
    }

    /// Returns this node's query rate, and the fraction of offered lookups that it is willing to
    /// take.
    pub fn own(&self) -> (f64, f64) {
        (self.rate, self.gauge.as_ref().and_then(Gauge::load).map_or(1.0, |load| load.part()))
    }

    /// Returns the next number in a sequence between 0 and 1. Steps of the golden ratio spread more
    /// evenly than random draws.
    pub fn next_point(&mut self) -> f64 {
        self.point = (self.point + 0.618_033_988_749_895).fract();
        self.point
    }

    /// Removes `peer` from the neighbours listed in load reports, so that those reports no longer
    /// steer lookups to it.
    pub fn forget(&mut self, peer: Peer) {
        self.reports
            .values_mut()
            .for_each(|report| report.neighbours.retain(|known| *known != peer));
    }
}

impl Near {
    pub(super) fn note_miss(&mut self) {
        self.loads.misses += 1;
    }

    pub(super) fn note_lookup(&mut self, cx: &Context, from: Peer, key: &Key) {
        let loads = &mut self.loads;
        loads.lookups += 1;
        let Some(gauge) = &loads.gauge else { return };
        if loads.callers.len() < MAX_PEERS || loads.callers.contains_key(&from) {
            loads.callers.insert(from, cx.now);
        }
        if gauge.load().is_some() && loads.flows.len() < MAX_FLOWS {
            *loads.flows.entry((key.clone(), from)).or_default() += 1;
        }
    }

    /// Chooses where to send a lookup, by distance and reported load. The candidates are the near
    /// `source`, the ring's `next` hop, and the other holders around `next`.
    pub(super) fn steer(
        &mut self,
        cx: &mut Context,
        key: &Key,
        source: Option<Peer>,
        next: Peer,
    ) -> Peer {
        let loads = &self.loads;
        if loads.gauge.is_none() && loads.reports.is_empty() {
            return source.unwrap_or(next);
        }
        let mut holders = self.holders_around(cx, Id::of(key), next);
        if loads.gauge.is_some() {
            let distance = |peer: &Peer| {
                cx.ring
                    .contact(peer.id)
                    .map_or(u128::MAX, |known| known.rtt().as_micros() / RTT_STEP.as_micros())
            };
            holders.sort_by_key(distance);
        }
        holders.retain(|peer| Some(*peer) != source);
        holders.splice(..0, source);
        let reported: Vec<_> =
            holders.iter().map(|peer| loads.reports.get(peer).map(|report| report.load)).collect();
        let chosen = watermarks::choose(&reported, self.loads.next_point());
        cx.counters.diverted += u64::from(chosen > 0);
        holders[chosen]
    }

    /// Returns the home and the backups of `id` if `next` is one of them, and otherwise only
    /// `next`.
    fn holders_around(&self, cx: &Context, id: Id, next: Peer) -> Vec<Peer> {
        let mut holders: Vec<_> = cx.custodians(id).collect();
        if holders.is_empty()
            && let Some(report) = self.loads.reports.get(&next)
        {
            holders.extend(report.neighbours.iter().chain([&next]));
            holders.sort_by_key(|peer| id.closeness(peer.id));
            holders.truncate(1 + cx.settings.backups);
        }
        // A holder without a live copy always forwards toward the home, so that lookups cannot
        // loop.
        if !holders.contains(&next) || holders.iter().any(|peer| peer.id == cx.ring.me().id) {
            return vec![next];
        }
        holders.retain(|peer| {
            *peer == next || cx.ring.contact(peer.id).is_none_or(|known| !known.is_suspect())
        });
        holders
    }

    pub(super) fn on_load(
        &mut self,
        cx: &Context,
        from: Peer,
        load: Load,
        mut neighbours: Vec<Peer>,
    ) {
        let reports = &mut self.loads.reports;
        neighbours.truncate(MAX_NEIGHBOURS);
        if reports.len() < MAX_PEERS || reports.contains_key(&from) {
            reports.insert(from, Report { load, neighbours, at: cx.now });
        }
    }

    pub(super) fn tend_load(&mut self, cx: &mut Context, cache: &Cache, elapsed: Duration) {
        let now = cx.now;
        let life = cx.rounds(REPORT_ROUNDS);
        let loads = &mut self.loads;
        loads.reports.retain(|_, report| now - report.at <= life);
        let hits = cache.store().reader_hits();
        let queries = hits - std::mem::replace(&mut loads.reader_hits, hits)
            + std::mem::take(&mut loads.misses);
        let seconds = elapsed.max(cx.settings.round / 2).as_secs_f64();
        let [own, lookups] =
            [queries, std::mem::take(&mut loads.lookups)].map(|count| count as f64 / seconds);
        loads.rate = own + lookups;
        let Some(gauge) = &mut loads.gauge else { return };
        gauge.measured(own, lookups);
        let load = gauge.load();
        let overloaded = gauge.take_overload();
        let flows = std::mem::take(&mut loads.flows);
        // Keep reporting load to the peers that it diverts, though they send no lookups.
        loads.callers.retain(|_, at| now - *at <= cx.settings.round * IDLE_ROUNDS);
        let Some(load) = load else { return };
        let callers = Vec::from_iter(loads.callers.keys().copied());
        let me = cx.ring.me();
        let nearest = cx.ring.leaves().closest(me.id).skip(1).map(|leaf| leaf.peer);
        let neighbours: Vec<_> = nearest.take(2 * cx.settings.backups + 2).collect();
        for peer in callers {
            cx.send(peer, NearMessage::Load { load, neighbours: neighbours.clone() });
        }
        if overloaded {
            self.shed(
                cx,
                cache,
                flows,
                (self.loads.rate - load.marks.high) * cx.settings.round.as_secs_f64(),
            );
        }
    }

    /// Asks the peers that send the most lookups for an object to hold a copy of it, until the
    /// lookups so removed add up to `excess`.
    fn shed(
        &mut self,
        cx: &mut Context,
        cache: &Cache,
        flows: BTreeMap<(Key, Peer), u32>,
        mut excess: f64,
    ) {
        let mut flows = Vec::from_iter(flows);
        flows.sort_by_key(|(_, lookups)| std::cmp::Reverse(*lookups));
        flows.retain(|((key, _), lookups)| {
            cache.find(key).is_some_and(|(_, object)| self.copy_pays(cx, object, *lookups))
        });
        for ((key, sender), lookups) in flows.into_iter().take(COPIES_PER_ROUND) {
            if excess > 0.0 && self.place_for(cx, cache, sender, &key).is_some() {
                excess -= f64::from(lookups);
                cx.counters.shed += 1;
                cx.send(sender, NearMessage::Host { key, parent: None });
            }
        }
    }

    /// Whether serving `lookups` in each round costs more bytes than maintaining a copy would, over
    /// the minimum lifetime of a copy.
    fn copy_pays(&self, cx: &Context, object: &Object, lookups: u32) -> bool {
        let exchange = object.answer().size() as f64 + 2.0 * MESSAGE_BYTES;
        let updates = cx.rounds(IDLE_ROUNDS).as_secs_f64() / f64::from(object.lifetime);
        // A copy also sends a count to the home in each round, and periodically refreshes its tie.
        let upkeep =
            f64::from(IDLE_ROUNDS) * MESSAGE_BYTES * (1.0 + 2.0 / f64::from(REFRESH_ROUNDS));
        object.is_live(cx.now)
            && f64::from(lookups) * f64::from(IDLE_ROUNDS) * exchange
                > (1.0 + updates) * exchange + upkeep
    }
}
