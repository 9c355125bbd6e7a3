//! The periodic exchange.
//!
//! Rounds follow the wall clock, and their stages are staggered. So counts reach the homes, totals
//! reach every node and levels are decided within one round, however deep the ring. A node whose
//! clock is off merely contributes a round late.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::{Node, Timer};
use crate::replication::{RingShape, Summary};
use crate::ring::{Peer, Prefix};
use crate::time::{Time, micros};
use crate::wire::Message;

/// A round has room for this many stages. Counts are relayed once in each.
const STAGES: u32 = 16;
/// Any reply arrives within this. Longer stages would only put off acting on the counts.
const LONGEST_STAGE: Duration = Duration::from_secs(1);
/// Rows beyond this one are polled together with it.
const DEEPEST_ROW: u8 = 5;
/// A branch that has not reported for this many rounds is left out of the totals.
const MAX_SILENT_ROUNDS: u32 = 3;
/// A poll asks for a branch's totals in each of this many rounds, and is renewed just before.
const SUBSCRIPTION_ROUNDS: u32 = 10;
const MAX_SUBSCRIBERS: usize = 4_096;
/// What an object is assumed to cost while the store is empty.
const TYPICAL_COST: usize = 256;

#[derive(Clone, Copy, Debug)]
enum Stage {
    /// Hits go toward the homes.
    Report,
    /// The node sums up what it is home to.
    Count,
    /// It trades totals with the branches in this row.
    Poll(u8),
    /// It plans, and changes levels.
    Decide,
}

impl Stage {
    /// Stage lengths into the round.
    fn offset(self) -> u32 {
        match self {
            Self::Report => 0,
            Self::Count => 5,
            Self::Poll(row) => 11 - u32::from(row),
            Self::Decide => 13,
        }
    }
}

pub(super) struct Round {
    stage: Stage,
    began: Time,
    /// When scores last decayed.
    decayed: Time,
    /// This node's lookups that found a copy in the last round, and their hops.
    lookups: (u64, u64),
    /// The nodes that the last census counted.
    counted: u32,
    /// Who has asked for this node's totals over so many digits, and until when.
    subscribers: BTreeMap<(u8, Peer), Time>,
}

impl Round {
    pub fn new(now: Time) -> Self {
        Self {
            stage: Stage::Report,
            began: now,
            decayed: now,
            lookups: (0, 0),
            counted: 0,
            subscribers: BTreeMap::new(),
        }
    }
}

impl Node {
    pub(super) fn stage_length(&self) -> Duration {
        LONGEST_STAGE.min(self.settings.round / STAGES)
    }

    /// Live nodes: those of the leaf set if it spans the ring, else the census's count, or an
    /// estimate from the density of the leaves until there is one.
    pub(super) fn ring_size(&self) -> f64 {
        let leaves = self.ring.leaves();
        let complete = self.round.counted as usize > leaves.others().count();
        if !leaves.spans_ring() && complete {
            self.round.counted.into()
        } else {
            leaves.ring_size()
        }
    }

    pub(super) fn schedule_round(&mut self) {
        let length = micros(self.settings.round).max(1);
        self.round.began = self.now + Duration::from_micros(length - self.unix_micros() % length);
        self.schedule_stage(Stage::Report);
    }

    fn schedule_stage(&mut self, stage: Stage) {
        self.round.stage = stage;
        self.timers.set(self.round.began + self.stage_length() * stage.offset(), Timer::Round);
    }

    pub(super) fn run_stage(&mut self) {
        let poll_below = |row: u8| row.checked_sub(1).map_or(Stage::Decide, Stage::Poll);
        match self.round.stage {
            _ if self.handoff.is_leaving() => {}
            Stage::Report => {
                let elapsed = self.now - std::mem::replace(&mut self.round.decayed, self.now);
                self.demand.decay.advance(elapsed, self.planner.window());
                self.round.lookups = self.demand.take_lookups(self.store.reader_hits());
                self.begin_report();
                self.audit();
                self.tend_own();
                self.tend_profiles();
                self.tend_near(elapsed);
                self.schedule_stage(Stage::Count);
            }
            Stage::Count => {
                self.count_own();
                self.schedule_stage(poll_below(self.ring.depth().min(DEEPEST_ROW + 1)));
            }
            Stage::Poll(row) => {
                self.poll_rows(row, if row == DEEPEST_ROW { u8::MAX } else { row });
                self.schedule_stage(poll_below(row));
            }
            Stage::Decide => {
                self.decide();
                self.schedule_round();
            }
        }
    }

    fn count_own(&mut self) {
        let cost = self.store.bytes().checked_div(self.store.len()).unwrap_or(TYPICAL_COST);
        self.census.set_own(Summary {
            nodes: 1,
            objects: self.demand.index.objects(),
            scores: self.demand.index.histogram(&self.demand.decay),
            lookups: self.round.lookups.0,
            hops: self.round.lookups.1,
            trim: self.planner.trim() as f32,
            exposure: self.demand.decay.exposure() as f32,
            capacity: (self.settings.cache_size / cost) as u64,
        });
        let (ring, oldest) = (&self.ring, self.now - self.settings.round * MAX_SILENT_ROUNDS);
        self.census
            .retain(|branch, reported| reported >= oldest && ring.delegate(branch).is_some());
    }

    fn poll_rows(&mut self, first: u8, last: u8) {
        let (now, round) = (self.now, self.settings.round);
        self.round.subscribers.retain(|_, until| now < *until);
        let due = self
            .round
            .subscribers
            .keys()
            .filter(|(digits, _)| (first..=last).contains(&(digits - 1)));
        for (digits, peer) in due.copied().collect::<Vec<_>>() {
            self.send_summary(peer, digits);
        }
        let renew = (self.unix_micros() / micros(round).max(1))
            .is_multiple_of((SUBSCRIPTION_ROUNDS - 1).into());
        let silent = |branch: &Prefix| {
            self.census.reported(*branch).is_none_or(|at| now - at > round + round / 2)
        };
        let branches = self.ring.branches(first).take_while(|branch| branch.digits() - 1 <= last);
        let polled = branches.filter(|branch| renew || silent(branch));
        for (delegate, branch) in polled
            .filter_map(|branch| Some((self.ring.delegate(branch)?, branch)))
            .collect::<Vec<_>>()
        {
            self.send(delegate, Message::Poll { digits: branch.digits() });
        }
    }

    pub(super) fn on_poll(&mut self, from: Peer, digits: u8) {
        let (until, subscribers) =
            (self.now + self.settings.round * SUBSCRIPTION_ROUNDS, &mut self.round.subscribers);
        if digits > 0
            && (subscribers.len() >= MAX_SUBSCRIBERS
                || subscribers.insert((digits, from), until).is_none())
        {
            self.send_summary(from, digits);
        }
    }

    fn send_summary(&mut self, to: Peer, digits: u8) {
        let summary = self.census.sum(digits);
        // Before its first round a node has nothing to say, not even that it exists.
        if summary.nodes > 0 {
            self.send(to, Message::Summary { digits, summary });
        }
    }

    pub(super) fn unsubscribe(&mut self, gone: Peer) {
        self.round.subscribers.retain(|(_, peer), _| *peer != gone);
    }

    pub(super) fn on_summary(&mut self, from: Peer, digits: u8, summary: Arc<Summary>) {
        if digits == self.ring.me().id.shared_digits(from.id) + 1 {
            self.census.set_branch(self.now, Prefix::of(from.id, digits), summary);
        }
    }

    fn decide(&mut self) {
        let totals = self.census.sum(0);
        self.round.counted = totals.nodes;
        self.demand.decay.catch_up(totals.exposure.into());
        let shape = RingShape { nodes: self.ring_size(), direct: self.ring.leaves().spans_ring() };
        self.planner.update(&totals, shape);
        self.planner.ration(&totals, self.demand.index.objects(), self.demand.spread);
        for slot in std::mem::take(&mut self.demand.asked) {
            self.decide_level(slot);
        }
        self.demand.hot.end_round();
        self.review();
    }
}
