//! A flash crowd: halfway through the run, the names' order of popularity is reversed.

use serde::Serialize;

use super::timeline::{Hour, Timeline};
use crate::lab::sim::run::{LONG_TTL, Policy, Progress, Run, Setup};
use crate::lab::sim::workload::Workload;

#[derive(Debug, Serialize)]
pub struct FlashCrowd {
    pub reversed_at_hours: f64,
    /// The worst hourly mean after the reversal.
    pub peak_hops: f64,
    pub recovered_hours: Option<f64>,
    /// The mean number of copies that a node received between the reversal and the recovery.
    pub moved_to_recover: Option<f64>,
    /// The mean number of copies that a node received between the reversal and the end of the run.
    pub moved_in_all: f64,
    pub peak_objects_per_node: f64,
    /// The mean hops over the last 5% of the run.
    pub hops: f64,
    pub objects_per_node: f64,
    pub hourly: Vec<Hour>,
}

pub fn flash_crowd(setup: &Setup, progress: Progress) -> FlashCrowd {
    let mut run = Run::placed(setup, Policy::Beehive, |_| LONG_TTL);
    let mut timeline = Timeline::new(setup.span(), progress);
    timeline.play_to(&mut run, 0.5);
    let reversal = setup.hours / 2.0;
    let calm_hours = timeline.hours.len();
    let copies = run.copies_taken();
    run.clients.workload = Workload::zipf(setup.objects, setup.alpha, true);
    timeline.play_to(&mut run, 0.95);
    let hops = timeline.play_to(&mut run, 1.0).mean_hops();

    let after = &timeline.hours[calm_hours..];
    let peak = |of: fn(&Hour) -> f64| after.iter().map(of).fold(0.0, f64::max);
    let recovered = timeline.converged(setup.target_hops).map(|hour| hour.max(reversal));
    let moved_by = |end: f64| {
        after.iter().rfind(|hour| hour.hour <= end).map_or(0.0, |hour| hour.copies_taken - copies)
    };
    FlashCrowd {
        reversed_at_hours: reversal,
        peak_hops: peak(|hour| hour.hops),
        recovered_hours: recovered.map(|hour| hour - reversal),
        moved_to_recover: recovered.map(moved_by),
        moved_in_all: run.copies_taken() - copies,
        peak_objects_per_node: peak(|hour| hour.objects_per_node),
        hops,
        objects_per_node: run.objects_per_node(),
        hourly: timeline.hours,
    }
}
