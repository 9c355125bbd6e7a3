//! Deciding how widely each answer is copied, and keeping the copies the same.
//!
//! | File | Its job |
//! |---|---|
//! | `demand` | Counts of queries travel to each object's home |
//! | `round` | Nodes trade totals, and each home sets its objects' levels |
//! | `publish`, `receive` | A home sends out each new state, and holders take it in |
//! | `delivery` | Updates are batched, acknowledged and sent again |
//! | `handoff` | Objects move when the leaf set changes |
//! | `audit` | Holders compare a few copies each round, and repair any that missed an update |
//! | `trends` | A history for the web page |
//!
//! The arithmetic is in `crate::core::replication`. This folder changes the store only through [`Cache`].

mod audit;
mod delivery;
mod demand;
mod handoff;
mod publish;
mod receive;
mod round;
#[cfg(test)]
mod tests;
mod trends;

use self::audit::Cursor;
use self::delivery::{Delivery, Target};
use self::demand::Demand;
use self::handoff::Handoff;
use self::receive::Corrections;
pub use self::receive::Hold;
use self::round::Round;
pub use self::trends::Popularity;
use self::trends::Trends;
use super::cache::Cache;
use super::context::Context;
use super::near_seam::NearSeam;
use crate::core::replication::{Census, Level, LevelController};
use crate::core::ring::{Change, Id, Peer};
use crate::core::store::{Object, Slot, Tenure};
use crate::core::wire::{Ticket, Update};
use crate::dns::Key;

pub struct Replication {
    demand: Demand,
    census: Census,
    controller: LevelController,
    round: Round,
    delivery: Delivery,
    corrections: Corrections,
    handoff: Handoff,
    review_cursor: Cursor,
    audit_cursor: Cursor,
    trends: Trends,
}

/// The other parts of the node that replication may use while it handles an event.
pub struct Env<'a> {
    pub cx: &'a mut Context,
    pub cache: &'a mut Cache,
    pub near: &'a mut dyn NearSeam,
}

impl Env<'_> {
    fn should_hold(&self, key: &Key, level: Level) -> bool {
        let id = Id::of(key);
        level.reaches(self.cx.ring.me().id, id)
            || self.cx.is_custodian(id)
            || self.near.holds(key)
            || self.cache.find(key).is_some_and(|(_, object)| object.tenure == Tenure::Own)
    }
}

impl Replication {
    pub fn new(cx: &mut Context) -> Self {
        let mut replication = Self {
            demand: Demand::default(),
            census: Census::default(),
            controller: LevelController::new(cx.settings.goal()),
            round: Round::new(cx.now),
            delivery: Delivery::default(),
            corrections: Corrections::new(),
            handoff: Handoff::new(&cx.ring),
            review_cursor: Cursor::default(),
            audit_cursor: Cursor::default(),
            trends: Trends::default(),
        };
        replication.schedule_round(cx);
        replication
    }

    pub fn set_goal(&mut self, goal: crate::core::replication::Goal) {
        self.controller.set_goal(goal);
    }

    pub fn controller(&self) -> &LevelController {
        &self.controller
    }

    /// Whether every object has been handed over, and every update acknowledged.
    pub fn is_idle(&self) -> bool {
        self.handoff.is_idle() && self.delivery.backlog() == 0
    }

    pub fn on_peer_change(&mut self, cx: &mut Context, change: Change) {
        match change {
            Change::Suspected(peer) => self.delivery.reroute(cx, peer),
            Change::Failed(peer) | Change::Left(peer) => {
                self.delivery.give_up_on(cx, peer);
                self.unsubscribe(peer);
            }
            Change::Joined(_) => {}
        }
        self.notice_leaves(cx);
    }

    /// Delivers updates that go to single peers.
    pub fn deliver(&mut self, cx: &mut Context, updates: Vec<(Peer, Update)>) {
        for (peer, update) in updates {
            self.delivery.post(cx, Target::Peer(peer), update);
        }
    }

    /// The machine was paused for this long with its clock stopped.
    pub fn on_pause(&mut self, missed: std::time::Duration) {
        self.delivery.age_by(missed);
    }

    pub fn on_ack(&mut self, cx: &mut Context, from: Peer, ticket: Ticket) {
        self.delivery.on_ack(cx, from, ticket);
    }

    pub fn on_flush_timer(&mut self, cx: &mut Context) {
        self.delivery.flush(cx);
    }

    pub fn on_resend_timer(&mut self, cx: &mut Context, ticket: Ticket) {
        self.delivery.resend(cx, ticket);
    }

    /// Stores `object` and updates any near copies. Returns its slot, unless it was evicted at
    /// once.
    fn keep(&mut self, env: &mut Env, object: Object) -> Option<Slot> {
        let slot = env.cache.keep(env.cx, object)?;
        self.tell_near_copies(env, slot);
        Some(slot)
    }

    fn tell_near_copies(&mut self, env: &mut Env, slot: Slot) {
        let updates = env.near.on_stored(env.cx, env.cache, slot);
        self.deliver(env.cx, updates);
    }
}
