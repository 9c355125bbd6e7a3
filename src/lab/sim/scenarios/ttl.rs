//! Compares a ring with the same number of independent caches, using realistic TTLs and the
//! daemon's defaults.
//!
//! Every configuration starts with empty caches and gets the same queries at the same times. The
//! first half of the run warms the caches, and the second half is measured.

use std::time::Duration;

use foldhash::{HashMap, HashSet};
use serde::Serialize;

use crate::core::node::Settings;
use crate::lab::sim::authority::Authority;
use crate::lab::sim::network::Topology;
use crate::lab::sim::run::{Progress, Run, Setup, Tally};
use crate::lab::sim::workload::mixed_ttl;
use crate::lab::sim::world::World;
use crate::util::time::Time;

const STEPS: u32 = 50;
/// Unbound refetches an answer that is queried in the last `1 / PREFETCH_PART` of its TTL.
const PREFETCH_PART: u32 = 10;

#[derive(Debug, Serialize)]
pub struct RealisticTtls {
    pub results: Vec<Contender>,
}

#[derive(Debug, Serialize)]
pub struct Budgets {
    pub results: Vec<Spending>,
    pub first_ever_percent: f64,
}

#[derive(Debug, Serialize)]
pub struct Spending {
    pub caches: &'static str,
    pub budget: Option<f64>,
    pub waiting_percent: f64,
    pub upstream_per_second: f64,
    /// Refreshes for each other fetch.
    pub spent: Option<f64>,
}

#[derive(Debug, Serialize)]
pub struct Contender {
    pub nodes: usize,
    pub caches: &'static str,
    /// The percentage of queries that waited for an upstream.
    pub waiting_percent: f64,
    pub mean_ms: f64,
    /// The mean hops of the queries that did not wait for an upstream.
    pub hops: f64,
    /// The mean number of upstream fetches a second for one node.
    pub upstream_per_second: f64,
    pub background_bytes_per_second: f64,
    /// The percentage of queries for a name that no node had been asked for, which must wait.
    pub first_ever_percent: f64,
    #[serde(skip)]
    refreshes_per_fetch: f64,
}

/// Runs the comparison for each ring size. Here `setup.rate` is the query rate at each node.
pub fn realistic_ttls(
    setup: &Setup,
    sizes: &[usize],
    settings: Settings,
    progress: Progress,
) -> RealisticTtls {
    let total = sizes.iter().sum::<usize>() as f64;
    let mut done = 0.0;
    let mut results = Vec::new();
    for &nodes in sizes {
        let setup = Setup { nodes, rate: setup.rate * nodes as f64, ..setup.clone() };
        let part = |from: f64, weight: f64| {
            move |share: f64| progress((done + (from + share * weight) * nodes as f64) / total)
        };
        let plain = prefetching_caches(&setup, settings.serve_expired);
        let first_ever_percent = plain.first_ever_percent;
        let beehives =
            [ring(&setup, settings, &part(0.0, 0.8)), lone(&setup, settings, &part(0.8, 0.2))];
        results.extend(beehives.map(|it| Contender { first_ever_percent, ..it }));
        results.push(plain);
        done += nodes as f64;
    }
    RealisticTtls { results }
}

/// Runs a ring, and as many lone nodes, with each refresh budget.
pub fn budgets(setup: &Setup, budgets: &[f64], progress: Progress) -> Budgets {
    let setup = &Setup { rate: setup.rate * setup.nodes as f64, ..setup.clone() };
    let spending = |budget: Option<f64>, result: Contender| Spending {
        caches: result.caches,
        budget,
        waiting_percent: result.waiting_percent,
        upstream_per_second: result.upstream_per_second,
        spent: budget.map(|_| result.refreshes_per_fetch),
    };
    let mut results = Vec::new();
    for run in [ring, lone] {
        for &refresh_budget in budgets {
            let done = results.len() as f64;
            let part = |share: f64| progress((done + share) / (2 * budgets.len()) as f64);
            let settings = Settings { refresh_budget, ..Settings::default() };
            results.push(spending(Some(refresh_budget), run(setup, settings, &part)));
        }
    }
    let plain = prefetching_caches(setup, Duration::ZERO);
    let first_ever_percent = plain.first_ever_percent;
    results.push(spending(None, plain));
    Budgets { results, first_ever_percent }
}

pub(super) fn authority(setup: &Setup) -> Authority {
    let mut rng = setup.rng(2);
    setup.authority(|_| mixed_ttl(&mut rng))
}

fn world(setup: &Setup, settings: Settings) -> World {
    let settings = Settings { target_hops: setup.target_hops, ..settings };
    World::new(setup.seed, Topology::Lan, settings, authority(setup))
}

fn ring(setup: &Setup, settings: Settings, progress: Progress) -> Contender {
    measure("one ring", setup, Run::joined(setup, world(setup, settings)), progress)
}

fn lone(setup: &Setup, settings: Settings, progress: Progress) -> Contender {
    measure("lone beehives", setup, Run::apart(setup, world(setup, settings)), progress)
}

fn measure(caches: &'static str, setup: &Setup, mut run: Run, progress: Progress) -> Contender {
    let refreshes = |run: &Run| run.world.nodes().map(|it| it.counters().refreshes).sum::<u64>();
    let mut tally = Tally::default();
    let mut before = (0, 0);
    for step in 0..STEPS {
        if step == STEPS / 2 {
            tally = Tally::default();
            before = (run.world.authority.fetches, refreshes(&run));
            run.take_traffic();
        }
        tally.add(run.play(setup.span() / STEPS));
        progress(f64::from(step + 1) / f64::from(STEPS));
    }
    let fetches = run.world.authority.fetches - before.0;
    let refreshed = (refreshes(&run) - before.1) as f64;
    Contender {
        refreshes_per_fetch: refreshed / (fetches as f64 - refreshed),
        ..contender(caches, setup, tally, fetches, run.take_traffic().background_bytes)
    }
}

/// Models independent caches of unlimited size that behave like Unbound with `prefetch: yes`, and with
/// `serve-expired-ttl` set to `serve_expired`.
fn prefetching_caches(setup: &Setup, serve_expired: Duration) -> Contender {
    #[derive(Default)]
    struct Entry {
        ttl: Duration,
        /// When the latest fetch completes. Until then, the previous answer is served unless it has
        /// expired.
        fetched: Time,
        old_expires: Time,
    }
    let mut authority = authority(setup);
    let mut clients = setup.clients();
    let mut entries = HashMap::<(usize, usize), Entry>::default();
    let mut now = Time::ZERO;
    let mut step = 0;
    let mut tally = Tally::default();
    let mut fetches = 0;
    let mut known = HashSet::default();
    let mut first_ever = 0;
    while step < STEPS {
        let (at, host, name) = clients.next(now);
        // As in `Run::play`, a query whose time falls after the end of the step is dropped.
        let step_end = Time::ZERO + setup.span() / STEPS * (step + 1);
        now = at.min(step_end);
        if at >= step_end {
            step += 1;
            continue;
        }
        let measured = step >= STEPS / 2;
        first_ever += u64::from(known.insert(name) && measured);
        let entry = entries.entry((host, name)).or_default();
        let expires = entry.fetched + entry.ttl;
        if now >= entry.fetched && expires - now <= entry.ttl / PREFETCH_PART {
            let ttl = Duration::from_secs(authority.fetch(now, name).ttl.into());
            let old_expires = if entry.ttl.is_zero() { expires } else { expires + serve_expired };
            *entry = Entry { ttl, fetched: now + authority.delay, old_expires };
            fetches += u64::from(measured);
        }
        let latency = if now < entry.old_expires { Duration::ZERO } else { entry.fetched - now };
        if measured {
            tally.add(Tally {
                queries: 1,
                found: latency.is_zero().into(),
                latency,
                ..Tally::default()
            });
        }
    }
    let first_ever_percent = 100.0 * first_ever as f64 / tally.queries.max(1) as f64;
    Contender { first_ever_percent, ..contender("prefetching caches", setup, tally, fetches, 0) }
}

fn contender(
    caches: &'static str,
    setup: &Setup,
    tally: Tally,
    fetches: u64,
    bytes: u64,
) -> Contender {
    let queries = tally.queries.max(1) as f64;
    let node_seconds = setup.nodes as f64 * setup.span().as_secs_f64() / 2.0;
    Contender {
        nodes: setup.nodes,
        caches,
        waiting_percent: 100.0 * (tally.queries - tally.found - tally.stale) as f64 / queries,
        mean_ms: 1e3 * tally.latency.as_secs_f64() / queries,
        hops: tally.mean_hops(),
        upstream_per_second: fetches as f64 / node_seconds,
        background_bytes_per_second: bytes as f64 / node_seconds,
        first_ever_percent: f64::NAN,
        refreshes_per_fetch: f64::NAN,
    }
}
