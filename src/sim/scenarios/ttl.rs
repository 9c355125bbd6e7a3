//! Compares a ring with the same number of independent caches, using realistic TTLs and the
//! daemon's defaults.
//!
//! Every configuration starts with empty caches and gets the same queries at the same times. The
//! first half of the run warms the caches, and the second half is measured.

use std::time::Duration;

use foldhash::HashMap;
use serde::Serialize;

use crate::node::Settings;
use crate::sim::authority::Authority;
use crate::sim::network::Topology;
use crate::sim::run::{Progress, Run, Setup, Tally};
use crate::sim::workload::mixed_ttl;
use crate::sim::world::World;
use crate::time::Time;

const STEPS: u32 = 50;
/// Unbound refetches an answer that is queried in the last `1 / PREFETCH_PART` of its TTL.
const PREFETCH_PART: u32 = 10;

#[derive(Debug, Serialize)]
pub struct RealisticTtls {
    pub results: Vec<Contender>,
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
}

/// Runs the comparison for each ring size. Here `setup.rate` is the query rate at each node.
pub fn realistic_ttls(setup: &Setup, sizes: &[usize], progress: Progress) -> RealisticTtls {
    let total = sizes.iter().sum::<usize>() as f64;
    let mut done = 0.0;
    let mut results = Vec::new();
    for &nodes in sizes {
        let setup = Setup { nodes, rate: setup.rate * nodes as f64, ..setup.clone() };
        let part = |from: f64, weight: f64| {
            move |share: f64| progress((done + (from + share * weight) * nodes as f64) / total)
        };
        let world = || {
            let settings = Settings { target_hops: setup.target_hops, ..Settings::default() };
            World::new(setup.seed, Topology::Lan, settings, authority(&setup))
        };
        results.push(measure("one ring", &setup, Run::joined(&setup, world()), &part(0.0, 0.8)));
        let mut apart = Run { world: world(), clients: setup.clients() };
        (0..nodes).for_each(|_| _ = apart.world.add(&[]));
        results.push(measure("lone beehives", &setup, apart, &part(0.8, 0.2)));
        results.push(prefetching_caches(&setup));
        done += nodes as f64;
    }
    RealisticTtls { results }
}

fn authority(setup: &Setup) -> Authority {
    let mut rng = setup.rng(2);
    setup.authority(|_| mixed_ttl(&mut rng))
}

fn measure(caches: &'static str, setup: &Setup, mut run: Run, progress: Progress) -> Contender {
    let mut tally = Tally::default();
    let mut fetches = 0;
    for step in 0..STEPS {
        if step == STEPS / 2 {
            tally = Tally::default();
            fetches = run.world.authority.fetches;
            run.take_traffic();
        }
        tally.add(run.play(setup.span() / STEPS));
        progress(f64::from(step + 1) / f64::from(STEPS));
    }
    contender(
        caches,
        setup,
        tally,
        run.world.authority.fetches - fetches,
        run.take_traffic().background_bytes,
    )
}

/// Models independent caches of unlimited size that behave like Unbound with `prefetch: yes`.
fn prefetching_caches(setup: &Setup) -> Contender {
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
        let entry = entries.entry((host, name)).or_default();
        let expires = entry.fetched + entry.ttl;
        if now >= entry.fetched && expires - now <= entry.ttl / PREFETCH_PART {
            let ttl = Duration::from_secs(authority.fetch(now, name).ttl.into());
            *entry = Entry { ttl, fetched: now + authority.delay, old_expires: expires };
            fetches += u64::from(measured);
        }
        let latency = if now < entry.old_expires { Duration::ZERO } else { entry.fetched - now };
        if measured {
            tally.add(Tally { queries: 1, found: latency.is_zero().into(), hops: 0, latency });
        }
    }
    contender("prefetching caches", setup, tally, fetches, 0)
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
        waiting_percent: 100.0 * (tally.queries - tally.found) as f64 / queries,
        mean_ms: 1e3 * tally.latency.as_secs_f64() / queries,
        hops: tally.mean_hops(),
        upstream_per_second: fetches as f64 / node_seconds,
        background_bytes_per_second: bytes as f64 / node_seconds,
    }
}
