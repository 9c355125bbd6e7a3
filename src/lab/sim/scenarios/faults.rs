//! Fault campaigns over a range of seeds.

use std::ops::Range;

use serde::Serialize;

use crate::lab::sim::campaign::{Campaign, Features};
use crate::lab::sim::run::Progress;

#[derive(Debug, Default, Serialize)]
pub struct Faults {
    pub seeds: u64,
    pub faults: usize,
    pub queries: u64,
    pub expired_answers: u64,
    pub confirmed_updates: usize,
    pub confirmed_policy_changes: usize,
    pub list_downloads: u64,
    /// The peak number of near copies in each campaign, summed over the seeds.
    pub near_copies: usize,
    pub name_server_queries: u64,
    pub address_moves: u64,
    pub failed: usize,
    pub failures: Vec<Failure>,
}

#[derive(Debug, Serialize)]
pub struct Failure {
    pub seed: u64,
    pub violation: String,
    /// The faults that were injected, in order.
    #[serde(skip)]
    pub story: Vec<String>,
}

pub fn faults(seeds: Range<u64>, features: Features, progress: Progress) -> Faults {
    let mut report = Faults::default();
    for seed in seeds.clone() {
        let mut campaign = Campaign::new(seed, features);
        let verdict = campaign.run();
        report.seeds += 1;
        report.faults += campaign.story.len();
        report.queries += campaign.watch.queries;
        report.expired_answers += campaign.watch.expired_answers;
        report.confirmed_updates += campaign.updater.confirmed();
        report.confirmed_policy_changes += campaign.blocker.map_or(0, |it| it.confirmed());
        report.list_downloads += campaign.world.downloads;
        report.address_moves += campaign.world.subnet.moves;
        report.near_copies += campaign.near_copies;
        report.name_server_queries += campaign.world.hierarchy.map_or(0, |it| it.queries);
        report.failures.extend(verdict.err().map(|violation| Failure {
            seed,
            violation,
            story: campaign.story,
        }));
        progress(report.seeds as f64 / (seeds.end - seeds.start) as f64);
    }
    Faults { failed: report.failures.len(), ..report }
}
