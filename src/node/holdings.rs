//! What this node holds and why. Every change to the store passes through here, which keeps the
//! home's index of heats and its refresh timers in step with it.

use super::Node;
use crate::dns::Key;
use crate::replication::{Heat, Level};
use crate::ring::{Id, Peer};
use crate::store::{Object, Slot};
use crate::wire::{Lease, Replica};

impl Node {
    /// The home and then the backups, as far as this node can tell: for a distant id, nobody.
    pub(super) fn custodians(&self, id: Id) -> impl Iterator<Item = Peer> {
        let leaves = self.ring.leaves();
        let count = if leaves.covers(id) { 1 + self.settings.backups } else { 0 };
        leaves.closest(id).take(count).map(|member| member.peer)
    }

    pub fn is_home(&self, id: Id) -> bool {
        self.custodians(id).next() == Some(self.ring.me())
    }

    /// The next node on the way to the home of `key`. An unshared name's home is wherever it is asked.
    pub(super) fn toward_home(&self, key: &Key) -> Option<Peer> {
        if key.scope().unshared { None } else { self.ring.next_hop(Id::of(key)) }
    }

    fn is_home_of(&self, object: &Object) -> bool {
        object.answer().is_unshared() || self.is_home(object.id())
    }

    pub(super) fn is_custodian(&self, id: Id) -> bool {
        self.custodians(id).any(|peer| peer == self.ring.me())
    }

    pub(super) fn should_hold(&self, key: &Key, level: Level) -> bool {
        let id = Id::of(key);
        level.reaches(self.ring.me().id, id) || self.is_custodian(id) || self.near.holds(key)
    }

    pub(super) fn replica(&self, object: &Object) -> Replica {
        let Object { stamp, purged, level, lifetime, heat, .. } = *object;
        let score = self.demand.decay.score(heat) as f32;
        let lease = Lease { stamp, purged, level, expires: object.expires(), lifetime, score };
        Replica { answer: object.answer().clone(), lease }
    }

    /// An answer for `key` that may be served if nothing fresh can be had.
    pub(super) fn stale(&self, key: &Key) -> Option<Replica> {
        let checked = key.to_buf().checked().map(|checked| checked.to_key());
        (checked.iter().chain([key]))
            .filter_map(|key| self.store.find(key))
            .find(|(_, object)| {
                object.is_usable(self.now) && !self.is_purged(object.answer(), object.purged)
            })
            .map(|(_, object)| self.replica(object))
    }

    /// Stores `object` in place of any older state of it, and evicts what no longer fits. Returns
    /// its slot, unless that was itself.
    pub(super) fn keep(&mut self, mut object: Object) -> Option<Slot> {
        if let Some((slot, old)) = self.store.find(&object.key()) {
            self.unindex(slot, &old.clone());
        }
        object.homed = self.is_home_of(&object);
        object.reached =
            object.level != Level::HOME && object.level.reaches(self.ring.me().id, object.id());
        *self.by_level.entry(object.level).or_default() += 1;
        if object.homed {
            self.demand.index.insert(object.heat);
            self.demand.spread += usize::from(object.level == Level::EVERYWHERE);
        }
        let slot = self.store.put(object);
        while let Some((slot, evicted)) = self.store.evict() {
            self.forget(slot, &evicted);
        }
        self.plan_refresh(slot);
        self.pass_down(slot);
        self.store.get(slot).map(|_| slot)
    }

    /// Removes an object, and refuses older states of it from now on.
    pub(super) fn discard(&mut self, slot: Slot) {
        if let Some(object) = self.remove(slot) {
            self.graves.insert(object.key().compact(), object.stamp);
        }
    }

    pub(super) fn remove(&mut self, slot: Slot) -> Option<Object> {
        self.store.remove(slot).inspect(|object| self.forget(slot, object))
    }

    fn forget(&mut self, slot: Slot, object: &Object) {
        self.unindex(slot, object);
        self.demand.hot.remove(&slot);
    }

    fn unindex(&mut self, slot: Slot, object: &Object) {
        *self.by_level.entry(object.level).or_default() -= 1;
        if object.homed {
            self.demand.index.remove(object.heat);
            self.demand.spread -= usize::from(object.level == Level::EVERYWHERE);
            self.cancel_refresh(slot, object);
        }
    }

    pub(super) fn set_heat(&mut self, slot: Slot, heat: Heat) {
        let Some(object) = self.store.get_mut(slot) else { return };
        if object.homed {
            self.demand.index.remove(object.heat);
            self.demand.index.insert(heat);
        }
        object.heat = heat;
    }

    /// Takes up or lays down the home's duties for an object, after the leaf set has changed.
    pub(super) fn update_home(&mut self, slot: Slot) {
        let Some(object) = self.store.get(slot) else { return };
        if object.homed == self.is_home_of(object) {
            return;
        }
        let mut object = object.clone();
        // A backup hears of demand only now and then. The level is evidence of it too, and taking
        // it so keeps a popular object from being withdrawn just because its home has died.
        let earned = object
            .level
            .digits()
            .and_then(|level| self.planner.thresholds().get(usize::from(level)));
        if let Some(&earned) = earned.filter(|earned| earned.is_finite()) {
            object.heat = self.demand.decay.heat(earned.max(self.demand.decay.score(object.heat)));
        }
        self.keep(object);
    }
}
