//! Versioned multicast: how a home sends a new state of an object to its holders.
//!
//! Only the home sets an object's level, so the holders are exactly the backups and the nodes whose
//! ids share a prefix with the object. An update at level i goes down rows i and beyond of the
//! routing table, and reaches each holder once.

use super::delivery::Target;
use super::{Env, Replication};
use crate::core::node::context::Context;
use crate::core::replication::Level;
use crate::core::ring::{Id, Peer, Prefix};
use crate::core::store::{Object, Slot, Tenure};
use crate::core::wire::{Replica, Update};
use crate::dns::{Fetched, Key};

/// What the holders of an object already have.
#[derive(Clone, Copy)]
pub(super) enum Known {
    Nothing,
    /// The holders at this level have different data.
    Outdated(Level),
    /// The holders at this level have the same data.
    Data(Level),
}

impl Replication {
    /// Gives a fetched answer its version, stores it and tells the holders.
    pub fn publish_fetched(&mut self, env: &mut Env, fetched: Fetched) -> Replica {
        let key = fetched.answer.key();
        let revision = env.cx.next_version();
        let mut object = env.cache.object_from_fetch(env.cx, fetched, revision);
        let old = env.cache.find(&key);
        let next = env.cx.toward_home(&key);
        let mut known = Known::Nothing;
        if let Some((slot, old)) = old {
            let earned = if next.is_none() && old.homed {
                self.level_for(env, slot, old)
            } else {
                old.level
            };
            object.level = self.controller.grant(earned, old.level);
            let same_data = old.answer() == object.answer();
            known = if same_data { Known::Data(old.level) } else { Known::Outdated(old.level) };
        }
        let replica = env.cache.replica(&object);
        // An answer with TTL 0 is stored and multicast only if it replaces one with a non-zero TTL.
        let news = object.lifetime > 0 || old.is_some_and(|(_, old)| old.lifetime > 0);
        if next.is_some() && env.cx.keeps_own_copy(&key) {
            object.tenure = Tenure::Own;
        }
        let holds = next.is_none()
            || object.tenure == Tenure::Own
            || old.is_some()
            || env.should_hold(&key, Level::HOME);
        if let Some(next) = next {
            self.delivery.post(
                env.cx,
                Target::Peer(next),
                Update::Offer { replica: replica.clone(), hops: 1 },
            );
        } else if news && !key.scope().unshared && !env.cx.is_alone() {
            self.multicast(env.cx, &replica, known);
        }
        if news && holds {
            self.keep(env, object);
        }
        replica
    }

    /// Stops the answer for `key` from being served once it has expired, on every holder if this node
    /// is its home.
    pub fn withdraw_stale(&mut self, env: &mut Env, key: &Key) {
        let Some((_, object)) = env.cache.find(key).filter(|(_, it)| it.lifetime > 0) else {
            return;
        };
        let mut object = object.clone();
        object.lifetime = 0;
        let (level, is_shared) = (object.level, object.homed && !key.scope().unshared);
        if let Some(slot) = env.cache.keep(env.cx, object).filter(|_| is_shared) {
            self.republish(env, slot, level, Known::Data(level));
        }
    }

    /// Moves an object whose home is this node to the level that its popularity calls for.
    pub(super) fn decide_level(&mut self, env: &mut Env, slot: Slot) {
        let live = |object: &&Object| object.homed && object.is_live(env.cx.now);
        let Some(object) = env.cache.get(slot).filter(live) else { return };
        let old = object.level;
        let earned = self.level_for(env, slot, object);
        let level = self.controller.grant(earned, old);
        if level != old {
            env.cx.counters.promotions += u64::from(level < old);
            env.cx.counters.demotions += u64::from(level > old);
            self.republish(env, slot, level, Known::Data(old));
        }
    }

    fn level_for(&self, env: &Env, slot: Slot, object: &Object) -> Level {
        if object.answer().is_unshared() {
            return Level::HOME;
        }
        let score = env.cache.decay().score(object.heat);
        self.controller.level(score, env.cache.is_hot(slot), object.level)
    }

    /// Gives an object a new revision at `level`, and tells the holders.
    pub(super) fn republish(&mut self, env: &mut Env, slot: Slot, level: Level, known: Known) {
        let revision = env.cx.next_version();
        env.cache.set_level(env.cx, slot, level, revision);
        if let Some(replica) = env.cache.get(slot).map(|object| env.cache.replica(object)) {
            self.multicast(env.cx, &replica, known);
        }
        self.tell_near_copies(env, slot);
    }

    fn multicast(&mut self, cx: &mut Context, replica: &Replica, known: Known) {
        let key = replica.answer.key();
        let lease = &replica.lease;
        let me = cx.ring.me();
        let id = Id::of(&key);
        let renewal = Update::Renewal { key, lease: lease.clone() };
        // Nodes that must drop their copies need the update too, so use the wider of the old and
        // new levels.
        let scope = match known {
            Known::Nothing => lease.level,
            Known::Outdated(old) | Known::Data(old) => old.min(lease.level),
        };
        if let Some(digits) = scope.digits() {
            let all_have_data = matches!(known, Known::Data(old) if old <= lease.level);
            let update =
                if all_have_data { renewal.clone() } else { Update::Copy(replica.clone()) };
            if scope.reaches(me.id, id) {
                self.spread(cx, digits, &update);
            } else {
                // The home's id lies just outside the prefix, so send the update through a leaf
                // that is inside it.
                self.delivery.post(cx, Target::Branch(Prefix::of(id, digits)), update);
            }
        }
        let missed = |peer: &Peer| *peer != me && !scope.reaches(peer.id, id);
        for backup in cx.custodians(id).filter(missed).collect::<Vec<_>>() {
            let has_data = matches!(known, Known::Data(_));
            self.delivery.post(
                cx,
                Target::Peer(backup),
                if has_data { renewal.clone() } else { Update::Custody(replica.clone()) },
            );
        }
        // Nodes that are far apart keep copies for their own clients, whatever the level. A large
        // ring tells them only when an answer must no longer be served.
        let is_affordable = lease.lifetime == 0 || cx.ring.leaves().spans_ring();
        let is_news = !matches!(known, Known::Nothing) && scope != Level::EVERYWHERE;
        if is_news && is_affordable && cx.may_have_own_copies() {
            self.spread(cx, 0, &renewal);
        }
    }

    pub(super) fn spread(&mut self, cx: &mut Context, row: u8, update: &Update) {
        for branch in cx.ring.branches(row).collect::<Vec<_>>() {
            self.delivery.post(cx, Target::Branch(branch), update.clone());
        }
    }
}
