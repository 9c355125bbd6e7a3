//! Keeping the cache through joins, failures and leaves.
//!
//! When the leaf set changes, a node walks its store and gives each object to the nodes that
//! should hold it now and did not before. The walk is paced by the receivers' acknowledgements.

use std::time::Duration;

use super::delivery::Target;
use super::{Env, Replication};
use crate::core::node::cache::is_home_of;
use crate::core::node::context::Context;
use crate::core::node::timer::Timer;
use crate::core::ring::{Id, Leaves, Member, Peer, Ring};
use crate::core::store::Slot;
use crate::core::wire::{Replica, Update};
use crate::dns::Key;
use crate::util::time::Time;

/// The delay before a walk starts, so that one walk covers a burst of changes to the leaf set.
const SETTLE: Duration = Duration::from_millis(20);
const STEP_SLOTS: usize = 512;
const STEP_PAUSE: Duration = Duration::from_millis(2);
/// The walk waits while this many bytes are unacknowledged.
const WINDOW: usize = 1 << 20;
/// For this long after joining, or after the last object was handed to it, a node assumes that its
/// store is incomplete.
const WARM_UP: Duration = Duration::from_secs(2);

/// A scan of the store that hands objects over as the change to the leaf set `to` requires.
struct Walk {
    to: Leaves,
    leaving: bool,
    cursor: u32,
}

pub(super) struct Handoff {
    /// The last leaf set for which the handoff was completed.
    settled: Leaves,
    walk: Option<Walk>,
    scheduled: bool,
    warm_at: Time,
}

impl Handoff {
    pub fn new(ring: &Ring) -> Self {
        Self { settled: ring.leaves().clone(), walk: None, scheduled: false, warm_at: Time::ZERO }
    }

    pub fn is_idle(&self) -> bool {
        !self.scheduled
    }
}

impl Replication {
    /// Starts to hand every object to the nodes that will hold it once this node has left.
    pub fn hand_over_all(&mut self, cx: &mut Context) {
        if cx.is_alone() {
            return;
        }
        self.handoff.walk = Some(Walk { to: cx.ring.leaves().clone(), leaving: true, cursor: 0 });
        self.schedule_handoff(cx, Duration::ZERO);
    }

    pub(super) fn notice_leaves(&mut self, cx: &mut Context) {
        if *cx.ring.leaves() != self.handoff.settled && !cx.leaving {
            if self.handoff.settled.others().next().is_none() {
                self.handoff.warm_at = cx.now + WARM_UP;
            }
            self.schedule_handoff(cx, SETTLE);
        }
    }

    /// Extends a new home's warm-up for as long as the former home is still handing objects over.
    pub(super) fn notice_custody(&mut self, cx: &Context, replica: &Replica) {
        if cx.now < self.handoff.warm_at && cx.is_home(Id::of(&replica.answer.key())) {
            self.handoff.warm_at = cx.now + WARM_UP;
        }
    }

    /// Returns the node that was the home of `key` before this one joined, but only while this node
    /// is the home and is warming up.
    pub fn former_home(&self, cx: &Context, key: &Key) -> Option<Peer> {
        let id = (cx.now < self.handoff.warm_at).then(|| Id::of(key))?;
        cx.is_home(id).then(|| cx.nearest_neighbour(id))?
    }

    fn schedule_handoff(&mut self, cx: &mut Context, after: Duration) {
        if !std::mem::replace(&mut self.handoff.scheduled, true) {
            cx.timers.set(cx.now + after, Timer::Handoff);
        }
    }

    pub fn continue_handoff(&mut self, env: &mut Env) {
        self.handoff.scheduled = false;
        let start = || Walk { to: env.cx.ring.leaves().clone(), leaving: false, cursor: 0 };
        let mut walk = self.handoff.walk.take().unwrap_or_else(start);
        for _ in 0..STEP_SLOTS {
            if self.delivery.backlog() > WINDOW {
                break;
            }
            let Some(slot) = env.cache.store().slot_at(walk.cursor) else {
                self.handoff.settled = walk.to;
                return self.notice_leaves(env.cx);
            };
            self.hand_over(env, slot, &walk);
            walk.cursor += 1;
        }
        self.handoff.walk = Some(walk);
        self.schedule_handoff(env.cx, STEP_PAUSE);
    }

    /// Updates whether this node acts as the object's home, after the leaf set has changed.
    fn update_home(&mut self, env: &mut Env, slot: Slot) {
        let Some(object) = env.cache.get(slot) else { return };
        if object.homed == is_home_of(env.cx, object) {
            return;
        }
        let mut object = object.clone();
        // A backup is told an object's demand only occasionally. On becoming the home, it raises
        // the score to what the current level requires, so that a popular object does not lose its
        // copies just because its home has failed.
        let needed = |digits| self.controller.thresholds().get(usize::from(digits));
        if let Some(&score) = object.level.digits().and_then(needed)
            && score.is_finite()
        {
            let decay = env.cache.decay();
            object.heat = decay.heat(score.max(decay.score(object.heat)));
        }
        self.keep(env, object);
    }

    fn hand_over(&mut self, env: &mut Env, slot: Slot, walk: &Walk) {
        self.update_home(env, slot);
        let Some(object) = env
            .cache
            .get(slot)
            .filter(|object| !object.is_spent(env.cx.now) && !object.answer().is_unshared())
        else {
            return;
        };
        let id = object.id();
        let me = env.cx.ring.me();
        let before = &self.handoff.settled;
        let custodians = |leaves: &Leaves, without_me: bool| -> Vec<Member> {
            let count = if leaves.covers(id) { 1 + env.cx.settings.backups } else { 0 };
            leaves
                .closest(id)
                .filter(|member| !without_me || member.peer != me)
                .take(count)
                .copied()
                .collect()
        };
        let old = custodians(before, false);
        let new = custodians(&walk.to, walk.leaving);
        let mut updates = Vec::new();
        // The former home and backups all send the object, so it is enough for one of them to have
        // it.
        if old.iter().any(|member| member.peer == me) {
            let heirs = new.iter().filter(|member| member.peer != me && !old.contains(member));
            updates
                .extend(heirs.map(|heir| (heir.peer, Update::Custody(env.cache.replica(object)))));
            // After many joins, the object's home may lie outside the leaf set, so route the object
            // to it.
            if new.is_empty()
                && object.is_live(env.cx.now)
                && let Some(next) = env.cx.ring.next_hop(id)
            {
                updates.push((next, Update::Offer { replica: env.cache.replica(object), hops: 1 }));
            }
        }
        if object.level.digits().is_some() && object.is_live(env.cx.now) {
            // The home sends copies to new nodes in its leaf set, which is enough in a small ring.
            // In a large ring, a new node gets them from the nodes adjacent to it.
            let was_home = old.first().is_some_and(|member| member.peer == me);
            let mine_to_warm =
                |member: &&Member| was_home || walk.to.adjacent().any(|next| next == *member);
            let newcomers =
                walk.to.others().filter(|member| !before.contains(member) && !new.contains(member));
            let holders = newcomers
                .filter(mine_to_warm)
                .filter(|member| object.level.reaches(member.peer.id, id));
            updates.extend(
                holders.map(|holder| (holder.peer, Update::Copy(env.cache.replica(object)))),
            );
        }
        for (peer, update) in updates {
            if env.cx.ring.contact(peer.id).is_some_and(|contact| contact.peer == peer) {
                self.delivery.post(env.cx, Target::Peer(peer), update);
            }
        }
    }
}
