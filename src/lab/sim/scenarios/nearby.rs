//! Compares the placement of near copies under a latency bound with baseline methods.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::{IteratorRandom, SliceRandom};
use rand::{RngExt, SeedableRng};
use serde::Serialize;

use super::overload::{self, Marks, Overload};
use crate::core::node::{Outcome, Settings};
use crate::core::ring::{Id, Timing};
use crate::core::wire::Update;
use crate::lab::plan::topology::{domain_of, transit_stub};
use crate::lab::sim::authority::Authority;
use crate::lab::sim::baselines::{Baseline, Method, Placement};
use crate::lab::sim::host::host_at;
use crate::lab::sim::network::Topology;
use crate::lab::sim::run::{Progress, join};
use crate::lab::sim::world::{Answered, World};

/// The number of names. Every second name is queried from only one transit domain.
const NAMES: usize = 8;
/// The fraction of eligible nodes that query a name. Each of them does so once a round.
const ASKING_SHARE: f64 = 0.25;
const ROUND: Duration = Duration::from_secs(5);
/// The number of rounds. Askers start one by one during the first half.
const ROUNDS: u32 = 24;
/// The TTL expires just after the last round, so that the home then refetches changed data.
const TTL: u32 = (ROUNDS + 4) * ROUND.as_secs() as u32;

#[derive(Clone, Copy)]
pub struct NearbySetup {
    pub nodes: usize,
    pub bound: Duration,
    pub capacity: usize,
    pub seed: u64,
}

#[derive(Debug, Serialize)]
pub struct Nearby {
    pub methods: Vec<Row>,
    pub weak_nodes: Vec<Overload>,
    pub nodes: usize,
    pub steady_askers: usize,
    /// The number of copies that each method makes over all names, excluding those at the homes.
    pub copies: BTreeMap<&'static str, usize>,
    /// The fraction of steady askers whose last lookup finished within the latency bound.
    pub within_bound: f64,
    pub capacity: usize,
    /// The most dependants that any node had at the end of any round.
    pub most_dependants: usize,
    pub copies_updated: usize,
    /// The messages that maintain the trees of near copies, per asker and round.
    pub upkeep_messages: f64,
}

#[derive(Debug, Serialize)]
pub struct Row {
    pub method: &'static str,
    pub copies: usize,
    /// The mean number of askers that a holder serves, including those whose route passes through
    /// it.
    pub mean_load: f64,
    pub most_load: usize,
    /// The median ratio of an update's delay in reaching a copy to that of a direct message from
    /// the home.
    pub median_delay_ratio: f64,
    pub within_4x: f64,
    /// The mean number of messages needed to find a copy for an asker.
    pub messages: Option<f64>,
}

impl NearbySetup {
    /// Builds a ring with replication by level turned off, so that the only extra copies are
    /// backups and near copies.
    pub(super) fn ring(
        &self,
        topology: &Topology,
        settings: Settings,
        authority: Authority,
        tune: impl Fn(usize, &mut Settings),
    ) -> World {
        let timing = Timing { heartbeat: 12 * ROUND, ..Timing::default() };
        let settings = Settings {
            target_hops: f64::INFINITY,
            hot_rate: 0.0,
            fetch_at_home: true,
            capacity: self.capacity,
            timing,
            ..settings
        };
        let mut world = World::new(self.seed, topology.clone(), settings, authority);
        join(&mut world, self.nodes, tune);
        (0..world.authority.len()).for_each(|name| world.ask(world.closest(name)[0], name));
        world.run_for(Duration::from_secs(1));
        world.answered.clear();
        world
    }
}

pub fn nearby(setup: NearbySetup, progress: Progress) -> Nearby {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(setup.seed);
    let topology = &Topology::Graph(Arc::new(transit_stub(setup.nodes, &mut rng)));
    std::thread::scope(|scope| {
        let runs = [Marks::None, Marks::OutOfReach, Marks::Set]
            .map(|marked| scope.spawn(move || overload::run(&setup, topology, marked)));
        let report = place(setup, topology, rng, progress);
        let weak_nodes = runs
            .map(|run| run.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
            .into();
        Nearby { weak_nodes, ..report }
    })
}

fn place(
    setup: NearbySetup,
    topology: &Topology,
    mut rng: Xoshiro256PlusPlus,
    progress: Progress,
) -> Nearby {
    let settings = Settings {
        latency_bound: Some(setup.bound),
        backups: 0,
        round: ROUND,
        ..Settings::default()
    };
    let mut world = setup.ring(topology, settings, Authority::numbered(NAMES, |_| TTL), |_, _| ());
    let askers: Vec<Vec<usize>> = (0..NAMES)
        .map(|name| {
            let hosts = (0..setup.nodes)
                .filter(|host| name % 2 == 0 || domain_of(*host) == domain_of(name / 2));
            let mut chosen = hosts
                .clone()
                .sample(&mut rng, (hosts.count() as f64 * ASKING_SHARE).ceil() as usize);
            chosen.shuffle(&mut rng);
            chosen
        })
        .collect();
    // Each entry is an offset within the round, the asker, the name, and the asker's first round.
    let mut turns = Vec::new();
    for (name, hosts) in askers.iter().enumerate() {
        for (place, host) in hosts.iter().enumerate() {
            turns.push((
                ROUND.mul_f64(rng.random()),
                *host,
                name,
                (place * ROUNDS as usize / 2 / hosts.len()) as u32,
            ));
        }
    }
    turns.sort();
    let play = |world: &mut World, round: u32| {
        let began = world.now;
        for (offset, host, name, _) in turns.iter().filter(|(.., first)| *first <= round) {
            world.run_until(began + *offset);
            world.ask(*host, *name);
        }
        world.run_until(began + ROUND);
    };

    let mut most_dependants = 0;
    for round in 0..ROUNDS {
        world.answered.clear();
        world.hosts.iter_mut().for_each(|host| host.sent.tie_messages = 0);
        play(&mut world, round);
        most_dependants = world
            .nodes()
            .map(|node| node.status().near.dependants)
            .fold(most_dependants, usize::max);
        progress(0.9 * f64::from(round) / f64::from(ROUNDS));
    }
    let last_round = world.now - ROUND;
    world.run_for(setup.bound);
    let is_within = |answered: &&Answered| {
        matches!(answered.outcome, Outcome::Fresh { .. })
            && answered.at - answered.query.at <= setup.bound
            && answered.query.at >= last_round
    };
    let within_bound = world.answered.iter().filter(is_within).count() as f64 / turns.len() as f64;
    let messages = world.hosts.iter().map(|host| host.sent.search_messages).sum();
    let upkeep: u64 = world.hosts.iter().map(|host| host.sent.tie_messages).sum();

    (0..NAMES).for_each(|name| world.authority.change(name));
    world.batches = Some(Vec::new());
    (ROUNDS..ROUNDS + 6).for_each(|round| play(&mut world, round));
    let mut smart: Vec<_> =
        askers.iter().enumerate().map(|(name, askers)| observe(&world, name, askers)).collect();
    smart[0].messages = messages;
    let current = |name: usize, host: usize| {
        world.copy(host, name).is_some_and(|copy| world.authority.is_current(name, copy.answer()))
    };
    let updated = (0..NAMES)
        .map(|name| world.holders(name).into_iter().filter(|host| current(name, *host)).count());

    let mut methods = vec![row("smart", &world, &smart)];
    for (label, method) in [
        ("naive", Method::Naive),
        ("naive_next_hop", Method::NaiveNextHop),
        ("every_asker", Method::EveryAsker),
        ("greedy", Method::Greedy),
        ("greedy_unlimited", Method::GreedyUnlimited),
    ] {
        let mut baseline = Baseline::new(&world, setup.bound);
        let placements: Vec<_> = askers
            .iter()
            .enumerate()
            .map(|(name, askers)| baseline.place(method, name, askers))
            .collect();
        methods.push(row(label, &world, &placements));
    }
    Nearby {
        copies: methods.iter().map(|row| (row.method, row.copies)).collect(),
        methods,
        weak_nodes: Vec::new(),
        upkeep_messages: upkeep as f64 / turns.len() as f64,
        nodes: setup.nodes,
        steady_askers: turns.len(),
        within_bound,
        capacity: setup.capacity,
        most_dependants,
        copies_updated: updated.sum::<usize>().saturating_sub(NAMES),
    }
}

/// Returns the copies that the ring has made, with the time that the last update took to reach
/// each.
fn observe(world: &World, name: usize, askers: &[usize]) -> Placement {
    let key = world.authority.key(name);
    let holders = BTreeSet::from_iter(world.holders(name));
    let mut lags: BTreeMap<_, _> = holders.iter().map(|host| (*host, Duration::MAX)).collect();
    for (at, host, updates) in world.batches.iter().flatten() {
        let is_news = |update: &Update| matches!(update, Update::Copy(copy) if world.authority.is_current(name, &copy.answer));
        if let Some(lag) = lags.get_mut(host)
            && updates.iter().any(is_news)
        {
            *lag = (*lag).min(*at - world.authority.fetched_at(name));
        }
    }
    let server = |asker: &usize| {
        let source =
            world.hosts[*asker].node()?.ties(&key).and_then(|ties| host_at(ties.source?.addr));
        let first =
            world.route(*asker, Id::of(&key)).into_iter().find(|host| holders.contains(host));
        Some((*asker, source.or(first)?))
    };
    Placement { lags, servers: askers.iter().filter_map(server).collect(), messages: 0 }
}

fn row(method: &'static str, world: &World, placements: &[Placement]) -> Row {
    let mut ratios = Vec::new();
    let mut loads = BTreeMap::<usize, usize>::new();
    for (name, placement) in placements.iter().enumerate() {
        let home = world.closest(name)[0];
        let copies = placement.lags.iter().filter(|(host, _)| **host != home);
        ratios.extend(
            copies.map(|(host, lag)| lag.div_duration_f64(world.network.delay(home, *host))),
        );
        placement.servers.values().for_each(|server| *loads.entry(*server).or_default() += 1);
    }
    ratios.sort_by(f64::total_cmp);
    let askers = loads.values().sum::<usize>() as f64;
    let messages = placements.iter().map(|each| each.messages).sum::<u64>();
    Row {
        method,
        copies: ratios.len(),
        mean_load: askers / loads.len() as f64,
        most_load: loads.into_values().max().unwrap_or(0),
        median_delay_ratio: ratios.get(ratios.len() / 2).copied().unwrap_or(f64::NAN),
        within_4x: ratios.partition_point(|ratio| *ratio <= 4.0) as f64 / ratios.len() as f64,
        messages: (messages > 0).then_some(messages as f64 / askers),
    }
}
