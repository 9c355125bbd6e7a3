//! Rounds: the periodic exchange of query counts and ring-wide totals.
//!
//! Rounds are aligned to the wall clock, and their stages are staggered. As a result, counts reach
//! the homes, totals reach every node and levels are decided within one round, however deep the
//! routing table is. If a node's clock is wrong, its figures are merely counted a round late.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::{Env, Replication};
use crate::core::node::context::Context;
use crate::core::node::timer::Timer;
use crate::core::replication::{RingShape, Summary};
use crate::core::ring::{Peer, Prefix};
use crate::core::wire::Message;
use crate::util::time::{Time, micros};

/// A round has room for this many stages. Counts are relayed once in each.
const STAGES: u32 = 16;
/// The longest that a stage lasts. Any reply arrives within this time, so longer stages would only
/// delay acting on the counts.
const LONGEST_STAGE: Duration = Duration::from_secs(1);
/// Rows beyond this one are polled together with it.
const DEEPEST_ROW: u8 = 5;
/// A branch that has not reported for this many rounds is left out of the totals.
const MAX_SILENT_ROUNDS: u32 = 3;
/// A poll subscribes to a branch's totals for this many rounds, and is renewed just before it
/// expires.
const SUBSCRIPTION_ROUNDS: u32 = 10;
const MAX_SUBSCRIBERS: usize = 4_096;
/// The assumed size of an object in bytes while the store is empty.
const TYPICAL_COST: usize = 256;

#[derive(Clone, Copy, Debug)]
enum Stage {
    /// The node sends its hit counts toward the objects' homes.
    Report,
    /// The node computes its own totals, over the objects whose home it is.
    Count,
    /// The node exchanges totals with the branches in this row of the routing table.
    Poll(u8),
    /// The node computes the thresholds for levels, and changes its objects' levels.
    Decide,
}

impl Stage {
    /// The start of this stage, in stage lengths from the start of the round.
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
    /// The number of nodes that the last census counted.
    counted: u32,
    /// The subscriptions to this node's totals, by prefix length and peer, each with its expiry.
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

impl Replication {
    pub(super) fn stage_length(&self, cx: &Context) -> Duration {
        LONGEST_STAGE.min(cx.settings.round / STAGES)
    }

    /// The number of live nodes. It comes from the leaf set if that spans the ring, and otherwise
    /// from the census. Until the census has a count, it is estimated from the density of the
    /// leaves.
    pub fn ring_size(&self, cx: &Context) -> f64 {
        let leaves = cx.ring.leaves();
        let complete = self.round.counted as usize > leaves.others().count();
        if !leaves.spans_ring() && complete {
            self.round.counted.into()
        } else {
            leaves.ring_size()
        }
    }

    pub(super) fn schedule_round(&mut self, cx: &mut Context) {
        self.round.began = cx.next_round(cx.now);
        self.schedule_stage(cx, Stage::Report);
    }

    fn schedule_stage(&mut self, cx: &mut Context, stage: Stage) {
        self.round.stage = stage;
        cx.timers.set(self.round.began + self.stage_length(cx) * stage.offset(), Timer::Round);
    }

    pub fn on_round_timer(&mut self, env: &mut Env) {
        let poll_below = |row: u8| row.checked_sub(1).map_or(Stage::Decide, Stage::Poll);
        match self.round.stage {
            _ if env.cx.leaving => {}
            Stage::Report => {
                let elapsed = env.cx.now - std::mem::replace(&mut self.round.decayed, env.cx.now);
                env.cache.decay_mut().advance(elapsed, self.controller.window());
                env.cache.budget_mut().advance(elapsed);
                self.round.lookups = self.demand.take_lookups(env.cache.store().reader_hits());
                self.begin_report(env);
                self.audit(env);
                self.schedule_stage(env.cx, Stage::Count);
            }
            Stage::Count => {
                self.count_own(env);
                self.schedule_stage(env.cx, poll_below(env.cx.ring.depth().min(DEEPEST_ROW + 1)));
            }
            Stage::Poll(row) => {
                self.poll_rows(env.cx, row, if row == DEEPEST_ROW { u8::MAX } else { row });
                self.schedule_stage(env.cx, poll_below(row));
            }
            Stage::Decide => {
                self.decide(env);
                self.schedule_round(env.cx);
            }
        }
    }

    fn count_own(&mut self, env: &Env) {
        let cost =
            env.cache.store().bytes().checked_div(env.cache.store().len()).unwrap_or(TYPICAL_COST);
        self.census.set_own(Summary {
            nodes: 1,
            objects: env.cache.homed().objects(),
            scores: env.cache.homed().histogram(env.cache.decay()),
            lookups: self.round.lookups.0,
            hops: self.round.lookups.1,
            trim: self.controller.trim() as f32,
            observed_secs: env.cache.decay().observed_secs() as f32,
            capacity: (env.cx.settings.cache_size / cost) as u64,
            refresh: env.cache.budget().totals(),
        });
        let ring = &env.cx.ring;
        let oldest = env.cx.now - env.cx.settings.round * MAX_SILENT_ROUNDS;
        self.census
            .retain(|branch, reported| reported >= oldest && ring.delegate(branch).is_some());
    }

    fn poll_rows(&mut self, cx: &mut Context, first: u8, last: u8) {
        let now = cx.now;
        let round = cx.settings.round;
        self.round.subscribers.retain(|_, until| now < *until);
        let due = self
            .round
            .subscribers
            .keys()
            .filter(|(digits, _)| (first..=last).contains(&(digits - 1)));
        for (digits, peer) in due.copied().collect::<Vec<_>>() {
            self.send_summary(cx, peer, digits);
        }
        let renew = (cx.unix_micros() / micros(round).max(1))
            .is_multiple_of((SUBSCRIPTION_ROUNDS - 1).into());
        let silent = |branch: &Prefix| {
            self.census.reported(*branch).is_none_or(|at| now - at > round + round / 2)
        };
        let branches = cx.ring.branches(first).take_while(|branch| branch.digits() - 1 <= last);
        let polled = branches.filter(|branch| renew || silent(branch));
        for (delegate, branch) in polled
            .filter_map(|branch| Some((cx.ring.delegate(branch)?, branch)))
            .collect::<Vec<_>>()
        {
            cx.send(delegate, Message::Poll { digits: branch.digits() });
        }
    }

    pub fn on_poll(&mut self, cx: &mut Context, from: Peer, digits: u8) {
        let until = cx.now + cx.settings.round * SUBSCRIPTION_ROUNDS;
        let subscribers = &mut self.round.subscribers;
        if digits > 0
            && (subscribers.len() >= MAX_SUBSCRIBERS
                || subscribers.insert((digits, from), until).is_none())
        {
            self.send_summary(cx, from, digits);
        }
    }

    fn send_summary(&mut self, cx: &mut Context, to: Peer, digits: u8) {
        let summary = self.census.sum(digits);
        // Before its first round a node has no totals and has not counted itself, so it sends
        // nothing.
        if summary.nodes > 0 {
            cx.send(to, Message::Summary { digits, summary });
        }
    }

    pub(super) fn unsubscribe(&mut self, gone: Peer) {
        self.round.subscribers.retain(|(_, peer), _| *peer != gone);
    }

    pub fn on_summary(&mut self, cx: &Context, from: Peer, digits: u8, summary: Arc<Summary>) {
        if digits == cx.ring.me().id.shared_digits(from.id) + 1 {
            self.census.set_branch(cx.now, Prefix::of(from.id, digits), summary);
        }
    }

    fn decide(&mut self, env: &mut Env) {
        let totals = self.census.sum(0);
        self.round.counted = totals.nodes;
        env.cache.decay_mut().raise_observed_secs(totals.observed_secs.into());
        env.cache.update_cutoff(totals.refresh.as_ref());
        let shape =
            RingShape { nodes: self.ring_size(env.cx), direct: env.cx.ring.leaves().spans_ring() };
        self.controller.update(&totals, shape);
        self.controller.ration(&totals, env.cache.homed().objects(), env.cache.homed_everywhere());
        for slot in std::mem::take(&mut self.demand.asked) {
            self.decide_level(env, slot);
        }
        env.cache.hot_mut().end_round();
        self.review(env);
    }
}
