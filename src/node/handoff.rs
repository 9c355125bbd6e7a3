//! Keeping the cache through joins, failures and leaves.
//!
//! When the leaf set changes, a node walks its store and gives each object to the nodes that
//! should hold it now and did not before. The walk is paced by the receivers' receipts.

use std::time::Duration;

use super::courier::Target;
use super::{Node, Timer};
use crate::ring::{Id, Leaves, Member, Peer, Ring};
use crate::store::Slot;
use crate::time::Time;
use crate::wire::{Replica, Update};

/// Lets the rest of a burst of changes arrive before a walk starts.
const SETTLE: Duration = Duration::from_millis(20);
const STEP_SLOTS: usize = 512;
const STEP_PAUSE: Duration = Duration::from_millis(2);
/// The walk waits while this many bytes are unacknowledged.
const WINDOW: usize = 1 << 20;
/// How long after joining, or after the last object handed to it, a node doubts its own store.
const WARM_UP: Duration = Duration::from_secs(2);

/// A walk that brings the store from one leaf set to the next.
struct Walk {
    to: Leaves,
    leaving: bool,
    cursor: u32,
}

pub(super) struct Handoff {
    /// The leaf set for which every object is where it should be.
    settled: Leaves,
    walk: Option<Walk>,
    scheduled: bool,
    leaving: bool,
    warm_at: Time,
}

impl Handoff {
    pub fn new(ring: &Ring) -> Self {
        Self {
            settled: ring.leaves().clone(),
            walk: None,
            scheduled: false,
            leaving: false,
            warm_at: Time::ZERO,
        }
    }

    pub fn is_idle(&self) -> bool {
        !self.scheduled
    }

    pub fn is_leaving(&self) -> bool {
        self.leaving
    }
}

impl Node {
    /// Starts to leave the ring. The driver keeps the node running until it [`has_left`](Self::has_left).
    pub fn leave(&mut self, now: Time) {
        self.set_time(now);
        self.ring.leave();
        self.follow_ring();
        self.handoff.leaving = true;
        self.handoff.walk = Some(Walk { to: self.ring.leaves().clone(), leaving: true, cursor: 0 });
        self.schedule_handoff(Duration::ZERO);
    }

    /// Whether everything has been handed on, and every client answered.
    pub fn has_left(&self) -> bool {
        self.handoff.leaving
            && self.handoff.is_idle()
            && self.own.is_idle()
            && self.courier.backlog() + self.inquiries.waiting() == 0
    }

    pub(super) fn notice_leaves(&mut self) {
        if *self.ring.leaves() != self.handoff.settled && !self.handoff.leaving {
            if self.handoff.settled.others().next().is_none() {
                self.handoff.warm_at = self.now + WARM_UP;
            }
            self.schedule_handoff(SETTLE);
        }
    }

    /// A new home is not warm while the former one is still handing objects over.
    pub(super) fn notice_custody(&mut self, replica: &Replica) {
        if self.now < self.handoff.warm_at && self.is_home(Id::of(&replica.answer.key())) {
            self.handoff.warm_at = self.now + WARM_UP;
        }
    }

    /// While this node warms up, the node that would be the home of `id` without it.
    pub(super) fn former_home(&self, id: Id) -> Option<Peer> {
        (self.now < self.handoff.warm_at && self.is_home(id)).then(|| self.deputy(id))?
    }

    /// The closest other node to `id` that is answering.
    pub(super) fn deputy(&self, id: Id) -> Option<Peer> {
        let others =
            self.ring.leaves().closest(id).filter_map(|member| self.ring.contact(member.peer.id));
        others.filter(|contact| !contact.is_suspect()).map(|contact| contact.peer).next()
    }

    fn schedule_handoff(&mut self, after: Duration) {
        if !std::mem::replace(&mut self.handoff.scheduled, true) {
            self.timers.set(self.now + after, Timer::Handoff);
        }
    }

    pub(super) fn continue_handoff(&mut self) {
        self.handoff.scheduled = false;
        let start = || Walk { to: self.ring.leaves().clone(), leaving: false, cursor: 0 };
        let mut walk = self.handoff.walk.take().unwrap_or_else(start);
        for _ in 0..STEP_SLOTS {
            if self.courier.backlog() > WINDOW {
                break;
            }
            let Some(slot) = self.store.slot_at(walk.cursor) else {
                self.handoff.settled = walk.to;
                return self.notice_leaves();
            };
            self.hand_over(slot, &walk);
            walk.cursor += 1;
        }
        self.handoff.walk = Some(walk);
        self.schedule_handoff(STEP_PAUSE);
    }

    fn hand_over(&mut self, slot: Slot, walk: &Walk) {
        self.update_home(slot);
        let Some(object) = self
            .store
            .get(slot)
            .filter(|object| object.is_usable(self.now) && !object.answer().is_unshared())
        else {
            return;
        };
        let (id, me, before) = (object.id(), self.ring.me(), &self.handoff.settled);
        let custodians = |leaves: &Leaves, without_me: bool| -> Vec<Member> {
            let count = if leaves.covers(id) { 1 + self.settings.backups } else { 0 };
            leaves
                .closest(id)
                .filter(|member| !without_me || member.peer != me)
                .take(count)
                .copied()
                .collect()
        };
        let (old, new) = (custodians(before, false), custodians(&walk.to, walk.leaving));
        let mut updates = Vec::new();
        // Every custodian sends, so that it is enough for one of them to have the object.
        if old.iter().any(|member| member.peer == me) {
            let heirs = new.iter().filter(|member| member.peer != me && !old.contains(member));
            updates.extend(heirs.map(|heir| (heir.peer, Update::Custody(self.replica(object)))));
            // After so many joins that the object is out of sight, it is routed to its home.
            if let Some(next) =
                self.ring.next_hop(id).filter(|_| new.is_empty() && object.is_live(self.now))
            {
                updates.push((next, Update::Offer { replica: self.replica(object), hops: 1 }));
            }
        }
        if object.level.digits().is_some() && object.is_live(self.now) {
            // The home covers a small ring. In a large one, a newcomer's neighbours have what it needs.
            let was_home = old.first().is_some_and(|member| member.peer == me);
            let mine_to_warm =
                |member: &&Member| was_home || walk.to.adjacent().any(|next| next == *member);
            let newcomers =
                walk.to.others().filter(|member| !before.contains(member) && !new.contains(member));
            let holders = newcomers
                .filter(mine_to_warm)
                .filter(|member| object.level.reaches(member.peer.id, id));
            updates.extend(holders.map(|holder| (holder.peer, Update::Copy(self.replica(object)))));
        }
        for (peer, update) in updates {
            if self.ring.contact(peer.id).is_some_and(|contact| contact.peer == peer) {
                self.post(Target::Peer(peer), update);
            }
        }
    }
}
