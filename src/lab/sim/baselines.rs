//! Baseline methods for placing copies under a latency bound, computed on the ring's real routes.
//!
//! These methods exist only for comparison. Each gives a new copy a parent in the same way as the
//! daemon, so that update delays are comparable. As in the daemon, an asker (a node that looks the
//! name up) does not count as a dependant if its next hop has the copy.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::world::World;
use crate::core::ring::Id;

/// The copies of one object, and which copy serves each asker.
#[derive(Default)]
pub struct Placement {
    /// The time that an update takes from the home to each holder, including the home itself.
    pub lags: BTreeMap<usize, Duration>,
    /// The holder that serves each asker, keyed by asker.
    pub servers: BTreeMap<usize, usize>,
    pub messages: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Method {
    /// Use the first holder on the route if it is near enough. Otherwise put a copy on the asker.
    Naive,
    /// Like `Naive`, but put the new copy on the asker's next hop if that is near enough.
    NaiveNextHop,
    EveryAsker,
    /// Repeatedly put a copy on whichever node in the ring is near the most unserved askers.
    Greedy,
    /// Like `Greedy`, but ignore the capacity limit.
    GreedyUnlimited,
}

pub struct Baseline<'a> {
    world: &'a World,
    bound: Duration,
    /// Each host's dependants, across all objects.
    dependants: Vec<BTreeSet<usize>>,
}

impl<'a> Baseline<'a> {
    pub fn new(world: &'a World, bound: Duration) -> Self {
        Self { world, bound, dependants: vec![BTreeSet::new(); world.hosts.len()] }
    }

    fn is_near(&self, a: usize, b: usize) -> bool {
        2 * self.world.network.delay(a, b) <= self.bound
    }

    fn has_room(&self, host: usize, peer: usize) -> bool {
        self.dependants[host].len() < self.world.settings.capacity
            || self.dependants[host].contains(&peer)
    }

    fn add_copy(&mut self, placement: &mut Placement, host: usize) {
        let lag = |(parent, lag): (&usize, &Duration)| {
            (!self.has_room(*parent, host), *lag + self.world.network.delay(*parent, host), *parent)
        };
        if let Some((_, lag, parent)) = placement.lags.iter().map(lag).min()
            && !placement.lags.contains_key(&host)
        {
            self.dependants[parent].insert(host);
            placement.lags.insert(host, lag);
        }
    }

    /// Places the copies of `name`, handling `askers` in the given order.
    pub fn place(&mut self, method: Method, name: usize, askers: &[usize]) -> Placement {
        let id = Id::of(&self.world.authority.key(name));
        let home = self.world.closest(name)[0];
        let mut placement =
            Placement { lags: [(home, Duration::ZERO)].into(), ..Placement::default() };
        if matches!(method, Method::Greedy | Method::GreedyUnlimited) {
            self.cover(&mut placement, id, askers, method == Method::Greedy);
            return placement;
        }
        for &asker in askers {
            let route = self.world.route(asker, id);
            let hops = route
                .iter()
                .position(|host| placement.lags.contains_key(host))
                .unwrap_or(route.len() - 1);
            let serves = |host: &usize| {
                method != Method::EveryAsker
                    && self.is_near(asker, *host)
                    && (route.get(1) == Some(host) || self.has_room(*host, asker))
            };
            let next = if method == Method::NaiveNextHop { route.get(1) } else { None };
            let server =
                [&route[hops]].into_iter().chain(next).copied().find(serves).unwrap_or(asker);
            self.add_copy(&mut placement, server);
            self.dependants[server]
                .extend((!route.iter().take(2).any(|host| *host == server)).then_some(asker));
            placement.servers.insert(asker, server);
            // Count one message for each hop of the request, and one for the reply.
            placement.messages += hops as u64 + 1;
        }
        placement
    }

    fn cover(&mut self, placement: &mut Placement, id: Id, askers: &[usize], limited: bool) {
        let next_hop = |asker: &usize| (*asker, self.world.route(*asker, id).get(1).copied());
        let mut unserved = Vec::from_iter(askers.iter().map(next_hop));
        let mut next = placement.lags.keys().next().copied();
        while let Some(host) = next {
            self.add_copy(placement, host);
            let (free, tied) = self.reach(host, &unserved, limited);
            if limited {
                self.dependants[host].extend(&tied);
            }
            placement.servers.extend(free.into_iter().chain(tied).map(|asker| (asker, host)));
            unserved.retain(|(asker, _)| !placement.servers.contains_key(asker));
            let gain =
                |host: &usize| <[_; 2]>::from(self.reach(*host, &unserved, limited)).concat().len();
            next = if unserved.is_empty() {
                None
            } else {
                (0..self.world.hosts.len()).max_by_key(gain)
            };
        }
    }

    /// Returns two lists of the askers that a copy on `host` could serve: those that use none of
    /// its capacity, and those that would become new dependants. Each of `askers` comes with its
    /// next hop.
    fn reach(
        &self,
        host: usize,
        askers: &[(usize, Option<usize>)],
        limited: bool,
    ) -> (Vec<usize>, Vec<usize>) {
        let mut free = Vec::new();
        let mut tied = Vec::new();
        let room = if limited {
            self.world.settings.capacity.saturating_sub(self.dependants[host].len())
        } else {
            usize::MAX
        };
        for &(asker, next) in askers.iter().filter(|(asker, _)| self.is_near(*asker, host)) {
            if asker == host || next == Some(host) || self.dependants[host].contains(&asker) {
                free.push(asker);
            } else if tied.len() < room {
                tied.push(asker);
            }
        }
        (free, tied)
    }
}
