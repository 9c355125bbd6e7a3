//! Keeps the standing of every pool's members up to date.
//!
//! For each pool, a node picks three checkers among itself and the leaves that it can hear, asks them
//! to check the members, and goes by their majority. All nodes rank checkers alike, so those that hear
//! each other pick the same three. A checker that falls silent, or cannot make a check, is replaced by
//! the next, and each side of a partition ends up with checkers of its own.

mod checks;
mod distances;
mod neighbours;
mod tally;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use self::checks::Checks;
use self::distances::Distances;
use self::neighbours::Neighbours;
pub use self::tally::MemberChange;
use self::tally::{Ballot, Tally, enough_of};
use super::context::Context;
use super::timer::Timer;
use crate::core::pools::{Check, PoolId, Pools};
use crate::core::ring::{Id, Peer};
use crate::core::wire::{Health, Message, Ticket};
use crate::util::time::Time;

const BEAT: Duration = Duration::from_secs(1);
/// Members that fail together then share one message.
const NEWS_DELAY: Duration = Duration::from_millis(20);

/// One check for the driver to make.
#[derive(Clone, Debug)]
pub struct Probe {
    pub to: SocketAddr,
    pub check: Check,
    pub timeout: Duration,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Probed {
    Up {
        round_trip: Duration,
        load: Option<f64>,
    },
    Down(String),
    /// This node could not make the check, which says nothing about the member.
    NotMade,
}

#[derive(Default)]
pub struct PoolWatch {
    neighbours: Neighbours,
    checks: Checks,
    distances: Distances,
    tally: Tally,
    /// When the next regular round of messages is due, and when this part next needs its timer.
    beat: Option<Time>,
    wake: Option<Time>,
    has_news: bool,
}

impl PoolWatch {
    /// Called when the policy has changed.
    pub fn review(&mut self, cx: &mut Context, pools: &Pools) {
        if !pools.is_empty() {
            self.note_news(cx);
        }
    }

    pub fn on_health(&mut self, cx: &mut Context, pools: &Pools, from: Peer, health: Health) {
        if !pools.is_empty() && self.neighbours.hear(cx.now, from, health) {
            self.note_news(cx);
        }
    }

    pub fn probed(&mut self, cx: &mut Context, ticket: Ticket, result: &Probed) {
        if self.checks.record(cx.now, ticket, result) | self.distances.record(ticket, result) {
            self.note_news(cx);
        }
    }

    fn note_news(&mut self, cx: &mut Context) {
        self.has_news = true;
        self.wake_by(cx, cx.now + NEWS_DELAY);
    }

    fn wake_by(&mut self, cx: &mut Context, at: Time) {
        if self.wake.is_none_or(|wake| at < wake) {
            if let Some(later) = self.wake.replace(at) {
                cx.timers.cancel(later, Timer::Pools);
            }
            cx.timers.set(at, Timer::Pools);
        }
    }

    pub fn on_timer(&mut self, cx: &mut Context, pools: &Pools) {
        self.wake = None;
        if pools.is_empty() {
            *self = Self::default();
            return;
        }
        let is_beat = self.beat.is_none_or(|beat| beat <= cx.now);
        let beat = if is_beat { cx.now + BEAT } else { self.beat.unwrap_or(cx.now) };
        self.beat = Some(beat);
        if std::mem::take(&mut self.has_news) || is_beat {
            self.confer(cx, pools, if is_beat { BEAT } else { Duration::ZERO });
        }
        let due = self.checks.start_due(cx).min(self.distances.start_due(cx, pools));
        self.wake_by(cx, beat.min(due));
    }

    /// Picks the checkers, counts their votes, and tells the leaves what this node wants and has found.
    fn confer(&mut self, cx: &mut Context, pools: &Pools, elapsed: Duration) {
        self.neighbours.follow_leaves(cx);
        let me = cx.ring.me().id;
        let mut wanted = BTreeSet::<(Id, PoolId)>::new();
        self.tally.forget_others(pools);
        for served in pools.iter() {
            let ballot = |checker: Id| {
                self.neighbours.ballot(checker, served.id).unwrap_or_else(|| Ballot {
                    checker,
                    node: Arc::clone(&cx.name),
                    findings: self.checks.findings(cx.now, served.id).collect(),
                })
            };
            let candidates = self.neighbours.candidates(cx, served.id).into_iter().map(ballot);
            let ballots = enough_of(candidates, &served.pool);
            wanted.extend(ballots.iter().map(|ballot| (ballot.checker, served.id)));
            if wanted.contains(&(me, served.id)) || self.neighbours.any_wants(cx.now, served.id) {
                self.checks.want(cx.now, served);
            }
            self.tally.count(cx, served, &ballots, &self.distances, elapsed);
            self.checks.backdate(cx, served);
        }
        self.checks.drop_unwanted(cx.now, pools);
        for (peer, theirs) in self.neighbours.all() {
            let ours = wanted.range((peer.id, PoolId(0))..=(peer.id, PoolId(u64::MAX)));
            let health = Health {
                node: Arc::clone(&cx.name),
                wanted: ours.map(|(_, pool)| *pool).collect(),
                findings: theirs.iter().flat_map(|it| self.checks.findings(cx.now, *it)).collect(),
            };
            cx.send(peer, Message::Health(Box::new(health)));
        }
    }
}
