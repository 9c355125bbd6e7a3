//! Compares each node of a ring with the same node on its own, for many mixes of near and far peers
//! and upstreams. Both get the same queries, and the second half of each run is measured.

use std::time::Duration;

use serde::Serialize;

use super::ttl::authority;
use crate::core::node::Settings;
use crate::lab::sim::network::Topology;
use crate::lab::sim::run::{Progress, Run, Setup};
use crate::lab::sim::world::World;

/// Each is a number of sites, and the round trip between them in milliseconds. Zero sites stands for
/// one for each node.
const NETWORKS: [(usize, u64); 7] = [(1, 0), (0, 2), (0, 10), (0, 80), (0, 250), (2, 10), (2, 80)];
/// The mean times of the nodes' upstreams in milliseconds. They are dealt out in turn.
const UPSTREAMS: [&[u64]; 7] =
    [&[1], &[5], &[30], &[150], &[300, 5, 5, 5, 5], &[5, 30], &[1, 5, 20, 60, 150]];
/// A node in a ring may be slower than alone by this share, or else by this many milliseconds.
const TOLERANCE: (f64, f64) = (0.1, 1.0);

#[derive(Debug, Serialize)]
pub struct Distances {
    pub mixes: Vec<Mix>,
    /// The number of mixes in which some node's mean or 95th percentile is beyond the tolerance.
    pub slower: usize,
}

/// The times are those of the node that the ring serves worst, against its time alone.
#[derive(Debug, Serialize)]
pub struct Mix {
    pub sites: usize,
    pub peer_ms: u64,
    pub upstream_ms: &'static [u64],
    pub mean_ms: f64,
    pub lone_mean_ms: f64,
    pub p95_ms: f64,
    pub lone_p95_ms: f64,
    /// The ring's upstream queries for each that the lone nodes send.
    pub upstream_ratio: f64,
    pub slower: bool,
}

/// Here `setup.rate` is the query rate at each node.
pub fn distances(setup: &Setup, settings: Settings, progress: Progress) -> Distances {
    let setup = &Setup { rate: setup.rate * setup.nodes as f64, ..setup.clone() };
    let mut mixes = Vec::new();
    for upstream_ms in UPSTREAMS {
        let world = |topology| World::new(setup.seed, topology, settings, authority(setup));
        let (alone, lone_fetches) =
            measure(setup, Run::apart(setup, world(Topology::Lan)), upstream_ms);
        for (sites, peer_ms) in NETWORKS {
            let sites = if sites == 0 { setup.nodes } else { sites };
            let topology = Topology::Sites(sites, Duration::from_millis(peer_ms));
            let (together, fetches) =
                measure(setup, Run::joined(setup, world(topology)), upstream_ms);
            let excess =
                |(ring, lone): &(f64, f64)| (ring - lone) / (TOLERANCE.0 * lone).max(TOLERANCE.1);
            let [mean, p95] = [0, 1].map(|figure| {
                let pairs =
                    together.iter().zip(&alone).map(|(ring, lone)| (ring[figure], lone[figure]));
                pairs.max_by(|a, b| excess(a).total_cmp(&excess(b))).unwrap_or_default()
            });
            mixes.push(Mix {
                sites,
                peer_ms,
                upstream_ms,
                mean_ms: mean.0,
                lone_mean_ms: mean.1,
                p95_ms: p95.0,
                lone_p95_ms: p95.1,
                upstream_ratio: fetches as f64 / lone_fetches as f64,
                slower: excess(&mean).max(excess(&p95)) > 1.0,
            });
            progress(mixes.len() as f64 / (UPSTREAMS.len() * NETWORKS.len()) as f64);
        }
    }
    Distances { slower: mixes.iter().filter(|mix| mix.slower).count(), mixes }
}

/// Returns each node's mean and 95th percentile, and the fetches of all.
fn measure(setup: &Setup, mut run: Run, upstream_ms: &[u64]) -> (Vec<[f64; 2]>, u64) {
    for (host, millis) in run.world.hosts.iter_mut().zip(upstream_ms.iter().cycle()) {
        host.upstream_time = Some(Duration::from_millis(*millis));
    }
    run.play(setup.span() / 2);
    let before = run.world.authority.fetches;
    let mut times = vec![Vec::new(); setup.nodes];
    run.play_watching(setup.span() / 2, |answered| {
        times[answered.query.host].push(1e3 * (answered.at - answered.query.at).as_secs_f64());
    });
    let figures = |mut times: Vec<f64>| {
        times.sort_by(f64::total_cmp);
        let mean = times.iter().sum::<f64>() / times.len().max(1) as f64;
        [mean, times.get(times.len() * 95 / 100).copied().unwrap_or_default()]
    };
    (times.into_iter().map(figures).collect(), run.world.authority.fetches - before)
}
