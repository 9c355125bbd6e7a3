//! Finding a source within the latency bound, a place for a new copy, or a parent for an orphan.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::dns::Key;
use crate::node::{Node, Timer};
use crate::recent::Recent;
use crate::ring::{Id, MAX_HOPS, Peer};
use crate::time::Time;
use crate::wire::{NearMessage, Terms};

/// A node keeps asking for an object if this many lookups are over its bound
const SLOW_LOOKUPS: u8 = 3;
/// within this many rounds.
const WATCH_ROUNDS: u32 = 30;
/// After asking others to hold a copy this often in vain, it holds one itself.
const MAX_PLACEMENTS: u8 = 3;
const MAX_WATCHED: usize = 16_384;
const MAX_SEARCHES: usize = 256;
const MAX_CANDIDATES: usize = 128;
/// For each step of a search.
const PATIENCE: Duration = Duration::from_millis(1_500);
/// A first round trip may include a handshake: two more, and this for its arithmetic.
const HANDSHAKE: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Default)]
struct Watch {
    since: Time,
    slow: u8,
    placements: u8,
}

#[derive(Default)]
struct Candidate {
    /// With the round trip.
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

    /// The holder with room through which an update would come soonest.
    fn parent(&self) -> Option<Peer> {
        let fit = self.offers().filter(|(.., terms)| {
            terms.takes_child && terms.place.as_ref().is_some_and(|place| !place.adrift)
        });
        let delays = fit.filter_map(|(peer, rtt, terms)| {
            Some((terms.place.as_ref()?.lag.saturating_add(rtt / 2), peer))
        });
        delays.min().map(|(_, peer)| peer)
    }

    /// The furthest node of the path that is within `bound`, and so of use to the most neighbours.
    fn site(&self, bound: Duration) -> Option<Peer> {
        let (_, path) = self.route.as_ref()?;
        let fit = self
            .offers()
            .filter(|(peer, rtt, terms)| path.contains(peer) && *rtt <= bound && terms.takes_asker);
        fit.max_by_key(|(_, rtt, _)| *rtt).map(|(peer, ..)| peer)
    }

    /// With every holder full: the kin of the nearest one that has any yet to be asked.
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

impl Node {
    /// A lookup for this node's clients has found a copy after `took`.
    pub(in crate::node) fn note_distance(&mut self, key: &Key, took: Duration) {
        if self.settings.latency_bound.is_none_or(|bound| took <= bound) || self.near.holds(key) {
            return;
        }
        let recent = |watch: &Watch| self.now - watch.since <= self.rounds(WATCH_ROUNDS);
        let watched = self.near.searches.watched.get(key).copied().filter(recent);
        let mut watch = watched.unwrap_or(Watch { since: self.now, ..Watch::default() });
        watch.slow += u8::from(watch.since <= self.now);
        if watch.slow >= SLOW_LOOKUPS {
            // What the search brings about gets a round to take effect.
            (watch.slow, watch.since) = (0, self.now + self.settings.round);
            self.search(key);
        }
        self.near.searches.watched.insert(key.compact(), watch);
    }

    pub(super) fn search(&mut self, key: &Key) {
        let open = &self.near.searches.open;
        let next = self.ring.next_hop(Id::of(key));
        if let Some(next) = next.filter(|_| open.len() < MAX_SEARCHES && !open.contains_key(key)) {
            let search = Search { route: None, candidates: BTreeMap::new(), wake: Time::NEVER };
            self.near.searches.open.insert(key.compact(), search);
            self.send_near(next, NearMessage::Seek { key: key.clone(), path: Vec::new() });
            self.wait_for_terms(key);
        }
    }

    fn wait_for_terms(&mut self, key: &Key) {
        let Some(search) = self.near.searches.open.get_mut(key) else { return };
        self.timers.cancel(search.wake, Timer::Search(key.clone()));
        search.wake = self.now + PATIENCE;
        self.timers.set(search.wake, Timer::Search(key.clone()));
    }

    pub(super) fn on_seek(&mut self, from: Peer, key: Key, mut path: Vec<Peer>) {
        path.push(from);
        let next =
            self.ring.next_hop(Id::of(&key)).filter(|_| self.place_for(path[0], &key).is_none());
        match next {
            Some(next) if path.len() < MAX_HOPS.into() => {
                self.send_near(next, NearMessage::Seek { key, path })
            }
            Some(_) => {}
            None => self.send_near(path.remove(0), NearMessage::Route { key, path }),
        }
    }

    pub(super) fn on_route(&mut self, holder: Peer, key: &Key, path: Vec<Peer>) {
        if let Some(search) =
            self.near.searches.open.get_mut(key).filter(|search| search.route.is_none())
        {
            search.route = Some((holder, path.clone()));
            self.probe(key, [holder].into_iter().chain(path));
        }
    }

    /// Returns whether any of them was new.
    fn probe(&mut self, key: &Key, peers: impl IntoIterator<Item = Peer>) -> bool {
        let (me, mut any) = (self.ring.me().id, false);
        for peer in peers {
            let Some(Search { candidates, .. }) = self.near.searches.open.get_mut(key) else {
                break;
            };
            if candidates.len() < MAX_CANDIDATES && !candidates.contains_key(&peer) {
                let waiting = peer.id != me;
                candidates.insert(peer, Candidate { terms: None, probes: 1, waiting });
                if waiting {
                    self.send_near(peer, NearMessage::Probe { key: key.clone(), sent: self.now });
                    any = true;
                }
            }
        }
        if any {
            self.wait_for_terms(key);
        }
        any
    }

    pub(super) fn on_terms(&mut self, from: Peer, key: &Key, sent: Time, terms: Terms) {
        let known = self.ring.contact(from.id).map(|contact| contact.rtt());
        let Some(search) = self.near.searches.open.get_mut(key) else { return };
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
        let rtt = [known, earlier].into_iter().flatten().fold(self.now - sent, Duration::min);
        let in_doubt =
            |bound: Duration| known.is_none() && rtt > bound && rtt <= 3 * bound + HANDSHAKE;
        candidate.waiting =
            candidate.probes == 1 && self.settings.latency_bound.is_some_and(in_doubt);
        candidate.probes += 1;
        // The holder's parent and children, and through the parent its siblings.
        let mut kin =
            if [holder, its_parent].contains(&Some(from)) { terms.kin.clone() } else { Vec::new() };
        kin.extend(terms.parent.filter(|_| holder == Some(from)));
        candidate.terms = Some((rtt, terms));
        if candidate.waiting {
            self.send_near(from, NearMessage::Probe { key: key.clone(), sent: self.now });
        }
        self.probe(key, kin);
        if self.near.searches.open[key].candidates.values().all(|candidate| !candidate.waiting) {
            self.conclude_search(key);
        }
    }

    /// All candidates have answered, or had their time.
    pub(in crate::node) fn conclude_search(&mut self, key: &Key) {
        let Some(search) = self.near.searches.open.get_mut(key) else { return };
        search.candidates.values_mut().for_each(|candidate| candidate.waiting = false);
        // An orphan keeps its copy, and wants only a parent.
        let bound = self.settings.latency_bound.filter(|_| !self.near.trees.contains_key(key));
        let (source, parent) = (bound.and_then(|bound| search.source(bound)), search.parent());
        if source.or(parent).is_none() && search.further().is_some_and(|kin| self.probe(key, kin)) {
            return;
        }
        let Some(search) = self.near.searches.open.remove(key) else { return };
        self.timers.cancel(search.wake, Timer::Search(key.clone()));
        match (source, parent) {
            (Some(source), _) => self.set_source(key, source),
            (None, Some(parent)) => match bound
                .and_then(|bound| search.site(bound))
                .filter(|_| self.may_place(key))
            {
                Some(site) => self
                    .send_near(site, NearMessage::Host { key: key.clone(), parent: Some(parent) }),
                None if bound.is_some() || self.near.trees.contains_key(key) => {
                    self.host(key, parent)
                }
                None => {}
            },
            // Other objects have filled the holders. A copy on a node that one serves already opens a way.
            (None, None) => {
                let holders = search.offers().filter(|(.., terms)| terms.place.is_some());
                let relays: Vec<_> = holders
                    .flat_map(|(holder, _, terms)| {
                        terms.relays.iter().map(move |relay| (holder, *relay))
                    })
                    .collect();
                if let Some(&(holder, relay)) =
                    relays.get((self.near.loads.next_point() * relays.len() as f64) as usize)
                {
                    self.send_near(
                        relay,
                        NearMessage::Host { key: key.clone(), parent: Some(holder) },
                    );
                }
            }
        }
    }

    fn may_place(&mut self, key: &Key) -> bool {
        self.near.searches.watched.get_mut(key).is_some_and(|watch| {
            watch.placements = watch.placements.saturating_add(1);
            watch.placements <= MAX_PLACEMENTS
        })
    }
}
