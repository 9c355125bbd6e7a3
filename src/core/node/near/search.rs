//! Finding a source within the latency bound, a place for a new copy, or a parent for an orphan.

use std::collections::BTreeMap;
use std::time::Duration;

use super::Near;
use crate::core::node::cache::Cache;
use crate::core::node::context::Context;
use crate::core::node::near_seam::NearSeam;
use crate::core::node::timer::Timer;
use crate::core::ring::{Id, MAX_HOPS, Peer};
use crate::core::wire::{NearMessage, Terms};
use crate::dns::Key;
use crate::util::recent::Recent;
use crate::util::time::Time;

/// A search starts when this many lookups for an object exceed the latency bound within
/// `WATCH_ROUNDS`.
const SLOW_LOOKUPS: u8 = 3;
/// The number of rounds over which slow lookups are counted.
const WATCH_ROUNDS: u32 = 30;
/// If a node has asked others to hold a copy this many times and its lookups are still slow, it
/// holds a copy itself.
const MAX_PLACEMENTS: u8 = 3;
const MAX_WATCHED: usize = 16_384;
const MAX_SEARCHES: usize = 256;
const MAX_CANDIDATES: usize = 128;
/// How long each step of a search waits for replies.
const PATIENCE: Duration = Duration::from_millis(1_500);
/// The first probe of a peer may include a handshake, which adds two round trips and this much
/// computation.
const HANDSHAKE: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Default)]
struct Watch {
    since: Time,
    slow: u8,
    placements: u8,
}

#[derive(Default)]
struct Candidate {
    /// The measured round trip to the candidate, and the terms that it replied with.
    terms: Option<(Duration, Terms)>,
    probes: u8,
    waiting: bool,
}

struct Search {
    /// The first holder on the route, and the nodes between this one and it.
    route: Option<(Peer, Vec<Peer>)>,
    candidates: BTreeMap<Peer, Candidate>,
    wake: Time,
}

pub(super) struct Searches {
    watched: Recent<Key, Watch>,
    open: BTreeMap<Key, Search>,
}

impl Searches {
    pub fn new() -> Self {
        Self { watched: Recent::new(MAX_WATCHED), open: BTreeMap::new() }
    }
}

impl Search {
    fn offers(&self) -> impl Iterator<Item = (Peer, Duration, &Terms)> {
        let answered = self
            .candidates
            .iter()
            .filter_map(|(peer, candidate)| Some((peer, candidate.terms.as_ref()?)));
        answered.map(|(peer, (rtt, terms))| (*peer, *rtt, terms))
    }

    /// The least loaded holder within `bound` that has room.
    fn source(&self, bound: Duration) -> Option<Peer> {
        let fit = self
            .offers()
            .filter(|(_, rtt, terms)| *rtt <= bound && terms.place.is_some() && terms.takes_asker);
        fit.min_by(|a, b| a.2.load.total_cmp(&b.2.load).then(a.1.cmp(&b.1))).map(|(peer, ..)| peer)
    }

    /// The holder with room for a child through which updates would arrive soonest.
    fn parent(&self) -> Option<Peer> {
        let fit = self.offers().filter(|(.., terms)| {
            terms.takes_child && terms.place.as_ref().is_some_and(|place| !place.adrift)
        });
        let delays = fit.filter_map(|(peer, rtt, terms)| {
            Some((terms.place.as_ref()?.lag.saturating_add(rtt / 2), peer))
        });
        delays.min().map(|(_, peer)| peer)
    }

    /// Chooses where to place a new copy: the furthest node on the route that is within `bound`,
    /// since a copy there is useful to the most neighbours.
    fn site(&self, bound: Duration) -> Option<Peer> {
        let (_, path) = self.route.as_ref()?;
        let fit = self
            .offers()
            .filter(|(peer, rtt, terms)| path.contains(peer) && *rtt <= bound && terms.takes_asker);
        fit.max_by_key(|(_, rtt, _)| *rtt).map(|(peer, ..)| peer)
    }

    /// Returns more candidates for when every holder is full: the unprobed parent and `kin` of the
    /// nearest candidate that has any.
    fn further(&self) -> Option<Vec<Peer>> {
        let unasked = |terms: &Terms| -> Vec<_> {
            terms
                .kin
                .iter()
                .chain(&terms.parent)
                .copied()
                .filter(|peer| !self.candidates.contains_key(peer))
                .collect()
        };
        let families = self.offers().map(|(_, rtt, terms)| (rtt, unasked(terms)));
        families.filter(|(_, kin)| !kin.is_empty()).min().map(|(_, kin)| kin)
    }
}

impl Near {
    /// Records that a lookup for this node's clients found a copy after `took`, and starts a search
    /// if too many lookups have been slow.
    pub(super) fn note_distance(&mut self, cx: &mut Context, key: &Key, took: Duration) {
        if cx.settings.latency_bound.is_none_or(|bound| took <= bound) || self.holds(key) {
            return;
        }
        let recent = |watch: &Watch| cx.now - watch.since <= cx.rounds(WATCH_ROUNDS);
        let watched = self.searches.watched.get(key).copied().filter(recent);
        let mut watch = watched.unwrap_or(Watch { since: cx.now, ..Watch::default() });
        watch.slow += u8::from(watch.since <= cx.now);
        if watch.slow >= SLOW_LOOKUPS {
            // Allow a round for the search's result to take effect before counting again.
            watch.slow = 0;
            watch.since = cx.now + cx.settings.round;
            self.search(cx, key);
        }
        self.searches.watched.insert(key.compact(), watch);
    }

    pub(super) fn search(&mut self, cx: &mut Context, key: &Key) {
        let open = &self.searches.open;
        if open.len() < MAX_SEARCHES
            && !open.contains_key(key)
            && let Some(next) = cx.ring.next_hop(Id::of(key))
        {
            let search = Search { route: None, candidates: BTreeMap::new(), wake: Time::NEVER };
            self.searches.open.insert(key.compact(), search);
            cx.send(next, NearMessage::Seek { key: key.clone(), path: Vec::new() });
            self.wait_for_terms(cx, key);
        }
    }

    fn wait_for_terms(&mut self, cx: &mut Context, key: &Key) {
        let Some(search) = self.searches.open.get_mut(key) else { return };
        cx.timers.cancel(search.wake, Timer::Search(key.clone()));
        search.wake = cx.now + PATIENCE;
        cx.timers.set(search.wake, Timer::Search(key.clone()));
    }

    pub(super) fn on_seek(
        &mut self,
        cx: &mut Context,
        cache: &Cache,
        from: Peer,
        key: Key,
        mut path: Vec<Peer>,
    ) {
        path.push(from);
        let is_holder = self.place_for(cx, cache, path[0], &key).is_some();
        let next = if is_holder { None } else { cx.ring.next_hop(Id::of(&key)) };
        match next {
            Some(next) if path.len() < MAX_HOPS.into() => {
                cx.send(next, NearMessage::Seek { key, path })
            }
            Some(_) => {}
            None => cx.send(path.remove(0), NearMessage::Route { key, path }),
        }
    }

    pub(super) fn on_route(&mut self, cx: &mut Context, holder: Peer, key: &Key, path: Vec<Peer>) {
        if let Some(search) =
            self.searches.open.get_mut(key).filter(|search| search.route.is_none())
        {
            search.route = Some((holder, path.clone()));
            self.probe(cx, key, [holder].into_iter().chain(path));
        }
    }

    /// Probes each of `peers` that is not yet a candidate. Returns whether any probe was sent.
    fn probe(
        &mut self,
        cx: &mut Context,
        key: &Key,
        peers: impl IntoIterator<Item = Peer>,
    ) -> bool {
        let me = cx.ring.me().id;
        let mut any = false;
        for peer in peers {
            let Some(Search { candidates, .. }) = self.searches.open.get_mut(key) else {
                break;
            };
            if candidates.len() < MAX_CANDIDATES && !candidates.contains_key(&peer) {
                let waiting = peer.id != me;
                candidates.insert(peer, Candidate { terms: None, probes: 1, waiting });
                if waiting {
                    cx.send(peer, NearMessage::Probe { key: key.clone(), sent: cx.now });
                    any = true;
                }
            }
        }
        if any {
            self.wait_for_terms(cx, key);
        }
        any
    }

    pub(super) fn on_terms(
        &mut self,
        cx: &mut Context,
        cache: &Cache,
        from: Peer,
        key: &Key,
        sent: Time,
        terms: Terms,
    ) {
        let known = cx.ring.contact(from.id).map(|contact| contact.rtt());
        let Some(search) = self.searches.open.get_mut(key) else { return };
        let holder = search.route.as_ref().map(|(holder, _)| *holder);
        let its_parent = search
            .offers()
            .find(|(peer, ..)| Some(*peer) == holder)
            .and_then(|(.., terms)| terms.parent);
        let Some(candidate) =
            search.candidates.get_mut(&from).filter(|candidate| candidate.waiting)
        else {
            return;
        };
        let earlier = candidate.terms.as_ref().map(|(rtt, _)| *rtt);
        let rtt = [known, earlier].into_iter().flatten().fold(cx.now - sent, Duration::min);
        let in_doubt =
            |bound: Duration| known.is_none() && rtt > bound && rtt <= 3 * bound + HANDSHAKE;
        candidate.waiting =
            candidate.probes == 1 && cx.settings.latency_bound.is_some_and(in_doubt);
        candidate.probes += 1;
        // Also probe the first holder's parent and children, and its siblings when the parent
        // replies.
        let mut kin =
            if [holder, its_parent].contains(&Some(from)) { terms.kin.clone() } else { Vec::new() };
        if holder == Some(from) {
            kin.extend(terms.parent);
        }
        candidate.terms = Some((rtt, terms));
        if candidate.waiting {
            cx.send(from, NearMessage::Probe { key: key.clone(), sent: cx.now });
        }
        self.probe(cx, key, kin);
        if self.searches.open[key].candidates.values().all(|candidate| !candidate.waiting) {
            self.conclude_search(cx, cache, key);
        }
    }

    /// Picks a source or a parent, once every candidate has answered or timed out.
    pub fn conclude_search(&mut self, cx: &mut Context, cache: &Cache, key: &Key) {
        let Some(search) = self.searches.open.get_mut(key) else { return };
        search.candidates.values_mut().for_each(|candidate| candidate.waiting = false);
        // An orphan already has a copy and needs only a parent, so the bound does not apply.
        let bound = if self.trees.contains_key(key) { None } else { cx.settings.latency_bound };
        let source = bound.and_then(|bound| search.source(bound));
        let parent = search.parent();
        if source.or(parent).is_none()
            && search.further().is_some_and(|kin| self.probe(cx, key, kin))
        {
            return;
        }
        let Some(search) = self.searches.open.remove(key) else { return };
        cx.timers.cancel(search.wake, Timer::Search(key.clone()));
        match (source, parent) {
            (Some(source), _) => self.set_source(cx, key, source),
            (None, Some(parent)) => match bound.and_then(|bound| search.site(bound)) {
                Some(site) if self.may_place(key) => {
                    cx.send(site, NearMessage::Host { key: key.clone(), parent: Some(parent) })
                }
                _ if bound.is_some() || self.trees.contains_key(key) => {
                    self.host(cx, cache, key, parent)
                }
                _ => {}
            },
            // Every holder is at capacity because of other objects. Place a copy on a node that a
            // holder already serves, which uses no more of that holder's capacity.
            (None, None) => {
                let holders = search.offers().filter(|(.., terms)| terms.place.is_some());
                let relays: Vec<_> = holders
                    .flat_map(|(holder, _, terms)| {
                        terms.relays.iter().map(move |relay| (holder, *relay))
                    })
                    .collect();
                if let Some(&(holder, relay)) =
                    relays.get((self.loads.next_point() * relays.len() as f64) as usize)
                {
                    cx.send(relay, NearMessage::Host { key: key.clone(), parent: Some(holder) });
                }
            }
        }
    }

    fn may_place(&mut self, key: &Key) -> bool {
        self.searches.watched.get_mut(key).is_some_and(|watch| {
            watch.placements = watch.placements.saturating_add(1);
            watch.placements <= MAX_PLACEMENTS
        })
    }
}
