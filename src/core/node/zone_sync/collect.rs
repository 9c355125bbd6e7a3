//! When the markers of deleted sets are collected, and dropping what peers have collected.
//!
//! Both are done in steps, so that neither the node's thread nor its disk is held up.

use std::sync::Arc;
use std::time::Duration;

use super::ZoneSync;
use super::disk::SLOW_AFTER;
use crate::core::node::context::Context;
use crate::core::node::timer::{SyncTimer, Timer};
use crate::core::zones::{Collection, ItemId, Seen};
use crate::util::time::{Time, micros};

/// Collections start this many times in a marker's lifetime, on every node at the same time.
const RUNS_PER_LIFETIME: u32 = 8;
/// With more markers than this, they are collected whatever their age.
const MAX_MARKERS: usize = 250_000;
const ROUNDS_BETWEEN_EARLY_RUNS: u32 = 10;
const STEP_ABSENCES: usize = 2_048;
const STEP_PAUSE: Duration = Duration::from_millis(2);

#[derive(Default)]
pub(super) struct Collector {
    run: Option<Collection>,
    /// The period of the ring's time in which the last run began, and when that was.
    last_run: (u64, Time),
    /// Items that a peer lacks, with what that peer had seen.
    absences: Option<(Vec<ItemId>, Arc<Seen>)>,
}

impl Collector {
    /// A comparison would only find the same items again.
    pub fn has_absences(&self) -> bool {
        self.absences.is_some()
    }
}

impl ZoneSync {
    /// Starts a collection if one is due. Called once a round.
    pub(super) fn collect_if_due(&mut self, cx: &mut Context) {
        let collector = &mut self.collector;
        let lifetime = cx.settings.marker_lifetime;
        let period = cx.unix_micros() / micros(lifetime / RUNS_PER_LIFETIME).max(1);
        let (last_period, last_time) = collector.last_run;
        let markers = self.own_records.markers();
        let is_early =
            markers > MAX_MARKERS && cx.now - last_time >= cx.rounds(ROUNDS_BETWEEN_EARLY_RUNS);
        let is_due = is_early || (markers > 0 && period != last_period);
        if collector.run.is_none() && (is_due || self.own_records.has_orphans()) {
            let age = if is_early { Duration::ZERO } else { lifetime };
            collector.run = Some(self.own_records.start_collection(cx.unix_micros(), age));
            collector.last_run = (period, cx.now);
            cx.timers.set(cx.now, Timer::ZoneSync(SyncTimer::Collect));
        }
    }

    /// A peer that had seen `theirs` lacks these items. That has been adopted already.
    pub(super) fn merge_absences(&mut self, cx: &mut Context, ids: Vec<ItemId>, theirs: Arc<Seen>) {
        if !ids.is_empty() && *theirs != *Seen::NOTHING {
            self.collector.absences = Some((ids, theirs));
            self.merge_some_absences(cx);
        }
    }

    pub(super) fn on_collect_timer(&mut self, cx: &mut Context) {
        if self.disk.is_idle() || self.disk.waited(cx) >= SLOW_AFTER {
            let run = self.collector.run.take();
            self.collector.run = run.and_then(|run| self.own_records.continue_collection(run));
            self.merge_some_absences(cx);
        }
        self.schedule_collection(cx);
    }

    fn merge_some_absences(&mut self, cx: &mut Context) {
        if let Some((ids, theirs)) = &mut self.collector.absences {
            for id in ids.split_off(ids.len().saturating_sub(STEP_ABSENCES)) {
                self.own_records.merge_absence(id, theirs);
            }
        }
        self.collector.absences.take_if(|(ids, _)| ids.is_empty());
        self.save(cx);
        self.schedule_collection(cx);
    }

    fn schedule_collection(&mut self, cx: &mut Context) {
        if self.collector.run.is_some() || self.collector.has_absences() {
            cx.timers
                .set((cx.now + STEP_PAUSE).floor(STEP_PAUSE), Timer::ZoneSync(SyncTimer::Collect));
        }
    }
}
