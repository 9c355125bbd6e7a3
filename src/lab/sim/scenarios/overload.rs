//! A ring in which every tenth node is ten times weaker, with and without watermarks.

use std::time::Duration;

use rand::RngExt;
use serde::Serialize;

use super::nearby::NearbySetup;
use crate::core::node::{Outcome, Settings};
use crate::core::replication::watermarks::Watermarks;
use crate::lab::sim::authority::Authority;
use crate::lab::sim::network::Topology;
use crate::lab::sim::run::LONG_TTL;

/// Lookups a second that a strong node can handle.
const STRENGTH: f64 = 500.0;
/// Queries a second for each name. This is a light load for a strong home, and overloads a weak
/// one.
const NAME_RATE: f64 = 75.0;
const NODES_PER_NAME: usize = 32;
/// The watermarks, as fractions of the lookup rate that a node can handle.
const MARKS: Watermarks = Watermarks { low: 0.4, high: 0.7 };
const ROUND: Duration = Duration::from_secs(2);
/// The number of rounds, of which only the last third are measured.
const ROUNDS: u32 = 24;
/// Long enough for every outstanding query to finish.
const LAST_REPLIES: Duration = Duration::from_secs(4);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Marks {
    None,
    /// The watermarks are too high to be reached. Lookups go to the nearest holder, as they do with
    /// any watermarks, but load never diverts them.
    OutOfReach,
    Set,
}

#[derive(Debug, Serialize)]
pub struct Overload {
    pub watermarks: Marks,
    /// The busiest node's lookup rate as a fraction of what it can handle, in the worst round.
    /// `lowest_peak` is the same for the best round.
    pub peak_load: f64,
    pub lowest_peak: f64,
    pub median_ms: f64,
    pub p99_ms: f64,
    pub failed: usize,
}

fn strength(host: usize) -> f64 {
    if host % 10 == 9 { STRENGTH / 10.0 } else { STRENGTH }
}

pub(super) fn run(setup: &NearbySetup, topology: &Topology, watermarks: Marks) -> Overload {
    let names = setup.nodes.div_ceil(NODES_PER_NAME);
    let mark = |host: usize, settings: &mut Settings| {
        let scale = if watermarks == Marks::Set { strength(host) } else { 1e9 };
        let scaled = Watermarks { low: MARKS.low * scale, high: MARKS.high * scale };
        settings.watermarks = (watermarks != Marks::None).then_some(scaled);
    };
    let settings = Settings { round: ROUND, ..Settings::default() };
    let mut world = setup.ring(topology, settings, Authority::numbered(names, |_| LONG_TTL), mark);
    for (index, host) in world.hosts.iter_mut().enumerate() {
        host.service = Duration::from_secs_f64(1.0 / strength(index));
    }
    let mut peaks = Vec::new();
    for round in 0..ROUNDS {
        let end = world.now + ROUND;
        while world.now < end {
            let host = world.rng.random_range(0..setup.nodes);
            let name = world.rng.random_range(0..names);
            world.ask(host, name);
            let pause = -(1.0 - world.rng.random::<f64>()).ln() / (NAME_RATE * names as f64);
            world.run_for(Duration::from_secs_f64(pause));
        }
        let loads = world
            .hosts
            .iter_mut()
            .enumerate()
            .map(|(index, host)| std::mem::take(&mut host.lookups) as f64 / strength(index));
        peaks.push(loads.fold(0.0, f64::max) / ROUND.as_secs_f64());
        if round < 2 * ROUNDS / 3 {
            (peaks, world.answered) = Default::default();
        }
    }
    world.run_for(LAST_REPLIES);
    let failed = world
        .answered
        .iter()
        .filter(|answered| !matches!(answered.outcome, Outcome::Fresh { .. }))
        .count();
    let mut times: Vec<_> =
        world.answered.iter().map(|answered| answered.at - answered.query.at).collect();
    times.sort();
    let quantile = |share: f64| {
        times
            .get((share * times.len() as f64) as usize)
            .map_or(f64::NAN, |time| time.as_secs_f64() * 1e3)
    };
    Overload {
        watermarks,
        peak_load: peaks.iter().copied().fold(0.0, f64::max),
        lowest_peak: peaks.iter().copied().fold(f64::INFINITY, f64::min),
        median_ms: quantile(0.5),
        p99_ms: quantile(0.99),
        failed,
    }
}
