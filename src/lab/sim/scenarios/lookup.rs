//! The Beehive paper's main experiment: hops and storage under steady demand.

use serde::Serialize;

use super::timeline::{Hour, Timeline};
use crate::lab::sim::run::{LONG_TTL, Policy, Progress, Run, Setup};

#[derive(Debug, Serialize)]
pub struct Lookup {
    pub policy: Policy,
    pub nodes: usize,
    pub objects: usize,
    pub target_hops: f64,
    /// The mean over the last tenth of the run.
    pub hops: f64,
    pub objects_per_node: f64,
    pub alpha: f64,
    pub converged_hours: Option<f64>,
    /// The mean number of leaves and routing table entries on a node.
    pub peers_per_node: f64,
    /// The mean for one node, over the last tenth of the run.
    pub messages_per_hour: f64,
    pub background_bytes_per_hour: f64,
    pub hourly: Vec<Hour>,
}

/// Runs the experiment. `mixed_ttls` gives passive copies realistic TTLs; without it they never
/// expire.
pub fn lookup(setup: &Setup, policy: Policy, mixed_ttls: bool, progress: Progress) -> Lookup {
    let mut run = Run::placed(setup, policy, |_| LONG_TTL);
    if policy == Policy::Passive {
        run.cache_passively(setup, mixed_ttls);
    }
    let mut timeline = Timeline::new(setup.span(), progress);
    timeline.play_to(&mut run, 0.9);
    run.take_traffic();
    let last_tenth = timeline.play_to(&mut run, 1.0);
    let traffic = run.take_traffic();
    let node_hours = setup.nodes as f64 * setup.hours / 10.0;
    Lookup {
        policy,
        nodes: setup.nodes,
        objects: run.world.authority.len(),
        target_hops: setup.target_hops,
        hops: last_tenth.mean_hops(),
        objects_per_node: run.objects_per_node(),
        alpha: run.alpha(),
        converged_hours: timeline.converged(setup.target_hops),
        peers_per_node: run.mean(|node| node.ring().contacts().count() as f64),
        messages_per_hour: traffic.messages as f64 / node_hours,
        background_bytes_per_hour: traffic.background_bytes as f64 / node_hours,
        hourly: timeline.hours,
    }
}
