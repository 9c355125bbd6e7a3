//! Demand whose Zipf exponent changes from one phase to the next.

use serde::Serialize;

use super::timeline::{Hour, Timeline};
use crate::lab::sim::run::{LONG_TTL, Policy, Progress, Run, Setup};
use crate::lab::sim::workload::Workload;

#[derive(Debug, Serialize)]
pub struct ChangingAlpha {
    pub phases: Vec<Phase>,
    pub hourly: Vec<Hour>,
}

/// The state at the end of a phase. `hops` is the mean over the phase's last quarter.
#[derive(Debug, Serialize)]
pub struct Phase {
    pub true_alpha: f64,
    pub alpha: f64,
    pub hops: f64,
    pub objects_per_node: f64,
}

pub fn changing_alpha(setup: &Setup, alphas: &[f64], progress: Progress) -> ChangingAlpha {
    let mut run = Run::placed(setup, Policy::Beehive, |_| LONG_TTL);
    let mut timeline = Timeline::new(setup.span(), progress);
    let phase = |(index, &true_alpha): (usize, &f64)| {
        run.clients.workload = Workload::zipf(setup.objects, true_alpha, false);
        timeline.play_to(&mut run, (index as f64 + 0.75) / alphas.len() as f64);
        let hops =
            timeline.play_to(&mut run, (index as f64 + 1.0) / alphas.len() as f64).mean_hops();
        Phase { true_alpha, alpha: run.alpha(), hops, objects_per_node: run.objects_per_node() }
    };
    ChangingAlpha { phases: alphas.iter().enumerate().map(phase).collect(), hourly: timeline.hours }
}
