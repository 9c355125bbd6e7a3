//! Finds out which members of each pool are up.
//!
//! For each pool, a node picks three *checkers* among itself and the leaves that it hears from, asks
//! them to check the members, and goes by their majority. All nodes rank checkers alike (`duty`), so those that
//! hear each other pick the same three. A checker that falls silent, or cannot make a check, is replaced
//! by the next, and each side of a partition ends up with checkers of its own.
//!
//! `checks` makes this node's own checks, `neighbours` keeps what the leaves have reported, and `tally`
//! counts the votes. `distances` measures round trips for the pools that answer with the nearest member.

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
use self::tally::{Ballot, Tally, take_enough};
use super::context::Context;
use super::timer::Timer;
use crate::core::pools::{Check, PoolId, Pools};
use crate::core::ring::{Id, Peer};
use crate::core::wire::{Health, Message, Ticket};
use crate::util::time::Time;

/// How often a node counts the votes and writes to its leaves, even if nothing has changed.
const HEARTBEAT: Duration = Duration::from_secs(1);
/// A change is reported after this delay, so that members that fail together share one message.
const CHANGE_DELAY: Duration = Duration::from_millis(20);

/// One check for the driver to make.
#[derive(Clone, Debug)]
pub struct MemberProbe {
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
    next_heartbeat: Option<Time>,
    /// The time for which this part's timer is set.
    wake: Option<Time>,
    /// Something has changed that should not wait for the next heartbeat.
    has_change: bool,
}

impl PoolWatch {
    /// Called when the policy has changed.
    pub fn review(&mut self, cx: &mut Context, pools: &Pools) {
        if !pools.is_empty() {
            self.note_change(cx);
        }
    }

    pub fn on_health(&mut self, cx: &mut Context, pools: &Pools, from: Peer, health: Health) {
        if !pools.is_empty() && self.neighbours.on_health(cx.now, from, health) {
            self.note_change(cx);
        }
    }

    pub fn probed(&mut self, cx: &mut Context, ticket: Ticket, result: &Probed) {
        if self.checks.record(cx.now, ticket, result) | self.distances.record(ticket, result) {
            self.note_change(cx);
        }
    }

    fn note_change(&mut self, cx: &mut Context) {
        self.has_change = true;
        self.wake_by(cx, cx.now + CHANGE_DELAY);
    }

    /// Brings the timer forward to `at`, unless it is set for an earlier time.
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
        let is_heartbeat = self.next_heartbeat.is_none_or(|beat| beat <= cx.now);
        let beat =
            if is_heartbeat { cx.now + HEARTBEAT } else { self.next_heartbeat.unwrap_or(cx.now) };
        self.next_heartbeat = Some(beat);
        if std::mem::take(&mut self.has_change) || is_heartbeat {
            self.count_and_report(cx, pools, if is_heartbeat { HEARTBEAT } else { Duration::ZERO });
        }
        let due = self.checks.start_due(cx).min(self.distances.start_due(cx, pools));
        self.wake_by(cx, beat.min(due));
    }

    /// Picks the checkers, counts their votes, and tells the leaves which pools this node wants
    /// them to check, and what it has found for the pools that they want.
    fn count_and_report(&mut self, cx: &mut Context, pools: &Pools, elapsed: Duration) {
        self.neighbours.follow_leaves(cx);
        let me = cx.ring.me().id;
        let mut wanted = BTreeSet::<(Id, PoolId)>::new();
        self.tally.forget_removed_pools(pools);
        for served in pools.iter() {
            // The only candidate that is not a neighbour is this node.
            let ballot = |checker: Id| {
                self.neighbours.ballot(checker, served.id).unwrap_or_else(|| Ballot {
                    checker,
                    node: Arc::clone(&cx.name),
                    findings: self.checks.findings(cx.now, served.id).collect(),
                })
            };
            let candidates = self.neighbours.candidates(cx, served.id).into_iter().map(ballot);
            let ballots = take_enough(candidates, &served.pool);
            wanted.extend(ballots.iter().map(|ballot| (ballot.checker, served.id)));
            if wanted.contains(&(me, served.id)) || self.neighbours.any_wants(cx.now, served.id) {
                self.checks.keep_checking(cx.now, served);
            }
            self.tally.count(cx, served, &ballots, &self.distances, elapsed);
            self.checks.sync_down_times(cx, served);
        }
        self.checks.drop_unwanted(cx.now, pools);
        for (peer, they_want) in self.neighbours.all() {
            let we_want = wanted.range((peer.id, PoolId(0))..=(peer.id, PoolId(u64::MAX)));
            let health = Health {
                node: Arc::clone(&cx.name),
                wanted: we_want.map(|(_, pool)| *pool).collect(),
                findings: they_want
                    .iter()
                    .flat_map(|it| self.checks.findings(cx.now, *it))
                    .collect(),
            };
            cx.send(peer, Message::Health(Box::new(health)));
        }
    }
}
