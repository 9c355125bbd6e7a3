//! A run recorded hour by hour.

use std::time::Duration;

use serde::Serialize;

use crate::lab::sim::run::{HOUR, Progress, Run, Tally};

/// How far above the target an hour's mean may lie and still count as meeting it.
const TOLERANCE: f64 = 0.05;

#[derive(Clone, Debug, Serialize)]
pub struct Hour {
    /// The end of this hour, in hours since the start of the run.
    pub hour: f64,
    pub hops: f64,
    pub objects_per_node: f64,
    /// The nodes' mean estimate of the Zipf exponent.
    pub alpha: f64,
    /// The mean number of copies that a node has received since the start.
    pub copies_taken: f64,
}

pub(super) struct Timeline<'a> {
    pub hours: Vec<Hour>,
    elapsed: Duration,
    this_hour: Tally,
    total: Duration,
    progress: Progress<'a>,
}

impl<'a> Timeline<'a> {
    pub fn new(total: Duration, progress: Progress<'a>) -> Self {
        Self {
            hours: Vec::new(),
            elapsed: Duration::ZERO,
            this_hour: Tally::default(),
            total,
            progress,
        }
    }

    /// Plays until `share` of the whole run has passed, and returns the tally of that stretch.
    pub fn play_to(&mut self, run: &mut Run, share: f64) -> Tally {
        let end = if share < 1.0 { self.total.mul_f64(share) } else { self.total };
        let mut stretch = Tally::default();
        while self.elapsed < end {
            let hour_end = self.total.min(HOUR * (self.hours.len() as u32 + 1));
            let until =
                hour_end.min(end).min(self.elapsed + self.total / 100 + Duration::from_secs(1));
            let tally = run.play(until - std::mem::replace(&mut self.elapsed, until));
            stretch.add(tally);
            self.this_hour.add(tally);
            if until == hour_end {
                self.hours.push(Hour {
                    hour: until.div_duration_f64(HOUR),
                    hops: std::mem::take(&mut self.this_hour).mean_hops(),
                    objects_per_node: run.objects_per_node(),
                    alpha: run.alpha(),
                    copies_taken: run.copies_taken(),
                });
            }
            (self.progress)(until.div_duration_f64(self.total));
        }
        stretch
    }

    /// The hour from which every hourly mean meets `target`, or `None` if the last hour misses it.
    pub fn converged(&self, target: f64) -> Option<f64> {
        match self
            .hours
            .iter()
            .rposition(|hour| hour.hops.is_nan() || hour.hops >= target + TOLERANCE)
        {
            Some(last) => (last + 1 < self.hours.len()).then_some(self.hours[last].hour),
            None => Some(0.0),
        }
    }
}
