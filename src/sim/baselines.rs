//! Other ways to place copies under a latency bound, worked out on the ring's real routes.
//!
//! The product has none of them. Each gives every new copy a parent as the product would, so that
//! update delays can be compared.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::world::World;
use crate::ring::Id;

/// One object's copies, and who is served by which.
#[derive(Default)]
pub struct Placement {
    /// By holder, the home included: the time that an update takes from the home.
    pub lags: BTreeMap<usize, Duration>,
    /// By asker.
    pub servers: BTreeMap<usize, usize>,
    pub messages: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Method {
    /// The first holder if it is near enough, else a copy on the asker.
    Naive,
    /// The same, but the copy goes on the next node of the route if that is near enough.
    NaiveNextHop,
    EveryAsker,
    /// Again and again, the node of the whole ring that is near the most askers still unserved.
    Greedy,
}

pub struct Baseline<'a> {
    world: &'a World,
    bound: Duration,
    /// By host, over all objects.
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
        if let Some((_, lag, parent)) =
            placement.lags.iter().map(lag).min().filter(|_| !placement.lags.contains_key(&host))
        {
            self.dependants[parent].insert(host);
            placement.lags.insert(host, lag);
        }
    }

    /// `askers` come in this order.
    pub fn place(&mut self, method: Method, name: usize, askers: &[usize]) -> Placement {
        let (id, home) = (Id::of(&self.world.authority.key(name)), self.world.closest(name)[0]);
        let mut placement =
            Placement { lags: [(home, Duration::ZERO)].into(), ..Placement::default() };
        if method == Method::Greedy {
            self.cover(&mut placement, home, askers);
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
                    && self.has_room(*host, asker)
            };
            let next = route.get(1).filter(|_| method == Method::NaiveNextHop);
            let server =
                [&route[hops]].into_iter().chain(next).copied().find(serves).unwrap_or(asker);
            self.add_copy(&mut placement, server);
            self.dependants[server].extend((server != asker).then_some(asker));
            placement.servers.insert(asker, server);
            // The request along the route, its reply, and a tie with its confirmation.
            placement.messages += hops as u64 + 3;
        }
        placement
    }

    /// No capacity limits it, so it is a hard mark to reach.
    fn cover(&mut self, placement: &mut Placement, home: usize, askers: &[usize]) {
        let (mut unserved, mut next) = (askers.to_vec(), Some(home));
        while let Some(host) = next {
            self.add_copy(placement, host);
            placement.servers.extend(
                unserved
                    .extract_if(.., |asker| self.is_near(*asker, host))
                    .map(|asker| (asker, host)),
            );
            let reach =
                |host: &usize| unserved.iter().filter(|asker| self.is_near(**asker, *host)).count();
            next = (0..self.world.hosts.len()).max_by_key(reach).filter(|_| !unserved.is_empty());
        }
    }
}
