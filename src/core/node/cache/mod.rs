//! The answers that this node holds. [`Cache`] is the only writer of the store.
//!
//! It keeps everything that refers to an object in step with the store: the counts by level, the
//! index of popularity, the refresh timers and the tombstones. It also refuses answers that a purge
//! has invalidated. It sends nothing, and does not decide which objects this node should hold.

mod ageing;
mod purge;
mod refresh;
mod savings;
mod snapshot;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use self::ageing::Ageing;
use self::purge::Sweep;
use self::refresh::{NEVER_ASKED, Refresh, cancel_refresh};
use self::savings::unused_after;
pub use self::snapshot::{Downtime, Save, SavedBatch};
use super::Settings;
use super::context::Context;
use crate::core::replication::{Decay, HeatIndex, HotSet, Level, Provenance, Stamp, Version};
use crate::core::store::{Countdown, Object, Origin, Slot, Store, Tenure};
use crate::core::wire::{Lease, Replica};
use crate::core::zones::SharedPurges;
use crate::dns::{Fetched, Key};
use crate::util::recent::Recent;
use crate::util::time::Time;

const MAX_ORIGINS: usize = 4_096;
const MAX_DRIFT: Duration = Duration::from_secs(1);
const MAX_TOMBSTONES: usize = 4_096;

pub struct Cache {
    store: Store,
    /// The stamps and purge marks of dropped objects, so that a late message cannot bring one back.
    tombstones: Recent<Key, (Stamp, Version)>,
    by_level: BTreeMap<Level, usize>,
    /// Turns an object's heat into a count of recent queries.
    decay: Decay,
    /// The heats of the objects whose home is this node.
    homed: HeatIndex,
    /// The number of objects at level 0 whose home is this node.
    homed_everywhere: usize,
    /// The objects whose home is this node and whose query rate has reached `Settings::hot_rate`.
    hot: HotSet<Slot>,
    refresh: Refresh,
    purges: SharedPurges,
    sweep: Sweep,
    ageing: Ageing,
    /// Lets all the objects that have one origin share it.
    origins: Recent<Origin, Arc<Origin>>,
}

impl Cache {
    pub fn new(settings: &Settings, purges: SharedPurges) -> Self {
        Self {
            store: Store::new(settings.cache_size, settings.readers),
            tombstones: Recent::new(MAX_TOMBSTONES),
            by_level: BTreeMap::new(),
            decay: Decay::default(),
            homed: HeatIndex::default(),
            homed_everywhere: 0,
            hot: HotSet::new(),
            refresh: Refresh::new(settings.refresh_budget),
            purges,
            sweep: Sweep::default(),
            ageing: Ageing::default(),
            origins: Recent::new(MAX_ORIGINS),
        }
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    pub fn find(&self, key: &Key) -> Option<(Slot, &Object)> {
        self.store.find(key)
    }

    pub fn get(&self, slot: Slot) -> Option<&Object> {
        self.store.get(slot)
    }

    pub fn by_level(&self) -> &BTreeMap<Level, usize> {
        &self.by_level
    }

    pub fn homed(&self) -> &HeatIndex {
        &self.homed
    }

    pub fn homed_everywhere(&self) -> usize {
        self.homed_everywhere
    }

    pub fn decay(&self) -> &Decay {
        &self.decay
    }

    pub fn decay_mut(&mut self) -> &mut Decay {
        &mut self.decay
    }

    pub fn is_hot(&self, slot: Slot) -> bool {
        self.hot.contains(&slot)
    }

    pub fn hot_mut(&mut self) -> &mut HotSet<Slot> {
        &mut self.hot
    }

    /// An object in the form in which it is sent to a peer.
    pub fn replica(&self, object: &Object) -> Replica {
        let lease = Lease {
            stamp: object.stamp,
            purged: object.purged(),
            level: object.level,
            expires: object.expires(),
            lifetime: object.lifetime,
            score: self.decay.score(object.heat) as f32,
            provenance: object.provenance().cloned(),
            demand: self.budget().score(object.demand) as f32,
            is_doubted: object.is_doubted(),
        };
        Replica { answer: object.answer().clone(), lease }
    }

    /// Returns the unexpired answer for `key`, if there is one, and counts a hit on it.
    pub fn hit(&self, now: Time, key: &Key) -> Option<Replica> {
        self.store.hit(now, key).map(|object| self.replica(object))
    }

    /// Returns an answer for `key` that may be served stale if no fresh one is available.
    pub fn stale(&self, now: Time, key: &Key) -> Option<Replica> {
        let checked = key.to_buf().checked().map(|checked| checked.to_key());
        (checked.iter().chain([key]))
            .filter_map(|key| self.store.find(key))
            .map(|(_, object)| object)
            .find(|object| object.is_usable(now) && !self.covers(object.answer(), object.purged()))
            .map(|object| self.replica(object))
    }

    /// Whether the answer for `key` may no longer be served.
    pub fn is_withdrawn(&self, key: &Key) -> bool {
        self.store.find(key).is_some_and(|(_, object)| object.lifetime == 0)
    }

    /// Builds the object for an answer that has just been fetched. It inherits the popularity of
    /// the object that it replaces, and also the version if the data is unchanged.
    pub fn object_from_fetch(
        &mut self,
        cx: &Context,
        mut fetched: Fetched,
        revision: Version,
    ) -> Object {
        let now = cx.now;
        let node = cx.ring.me().id;
        let provenance =
            fetched.upstream.take().map(|upstream| Arc::new(Provenance { node, upstream }));
        let old = self.store.find(&fetched.answer.key()).map(|(_, old)| old);
        let countdown =
            old.map_or(Countdown::None, |old| self.detect_countdown(cx, old, &mut fetched));
        let Fetched { answer, ttl, .. } = fetched;
        let expires = now + Duration::from_secs(ttl.into());
        let mut object = Object::new(answer, expires, ttl, Stamp { version: revision, revision });
        let mut purged = self.purges.read().mark(object.answer());
        object.countdown = countdown;
        object.unused = (!cx.is_alone()).into();
        if let Some(old) = old {
            object.heat = old.heat;
            object.demand = old.demand;
            object.idle = if old.asked == 0 { old.idle.min(NEVER_ASKED - 2) + 1 } else { 0 };
            object.tenure = if old.tenure == Tenure::Own { Tenure::Own } else { Tenure::Usual };
            if old.answer() == object.answer() {
                object.stamp.version = old.stamp.version;
                purged = purged.max(old.purged());
            }
        }
        if countdown != Countdown::None {
            self.note_countdown(now);
        }
        object.origin = Some(self.share(Origin { purged, provenance, is_doubted: false }));
        object
    }

    /// Builds the object for a copy received from a peer. `held` is the local object that it
    /// replaces.
    pub fn object_from_peer(&mut self, replica: Replica, held: Option<&Object>) -> Object {
        let Replica { answer, lease } = replica;
        let same = held.filter(|held| held.stamp.version == lease.stamp.version);
        // Each transfer adds its link's delay to the expiry, which must not build up while an answer
        // goes back and forth between homes. A refresh adds much more.
        let drift = MAX_DRIFT.min(Duration::from_secs(lease.lifetime.into()) / 100);
        let known = same.map(Object::expires).filter(|known| lease.expires - *known < drift);
        let expires = known.map_or(lease.expires, |known| known.min(lease.expires));
        let mut object = Object::new(answer, expires, lease.lifetime, lease.stamp);
        let own_score = held.filter(|held| held.homed).map(|held| self.decay.score(held.heat));
        object.heat = self.decay.heat(own_score.unwrap_or(0.0).max(lease.score.into()));
        // Not every message carries the demand. The recent score is a part of it.
        let budget = self.budget();
        let own_demand = held.map_or(0.0, |held| budget.score(held.demand));
        let theirs = if lease.demand > 0.0 { lease.demand } else { lease.score };
        object.demand = budget.demand(own_demand.max(theirs.into()));
        object.unused = unused_after(held, lease.expires);
        if held.is_some_and(|held| held.tenure == Tenure::Own) {
            object.tenure = Tenure::Own;
        }
        // Data that was fetched after a purge stays valid when a node that missed the purge renews
        // it.
        let purged = same.map_or(lease.purged, |held| held.purged().max(lease.purged));
        object.level = lease.level;
        let origin = Origin { purged, provenance: lease.provenance, is_doubted: lease.is_doubted };
        object.origin = Some(self.share(origin));
        object
    }

    fn share(&mut self, origin: Origin) -> Arc<Origin> {
        self.origins.get(&origin).cloned().unwrap_or_else(|| {
            let shared = Arc::new(origin.clone());
            self.origins.insert(origin, Arc::clone(&shared));
            shared
        })
    }

    /// Stores `object` in place of any older state of it, and evicts what no longer fits. Returns
    /// its slot, unless it was evicted itself.
    pub fn keep(&mut self, cx: &mut Context, mut object: Object) -> Option<Slot> {
        if let Some((slot, old)) = self.store.find(&object.key()) {
            self.unindex(cx, slot, &old.clone());
        }
        object.homed = is_home_of(cx, &object);
        object.reached =
            object.level != Level::HOME && object.level.reaches(cx.ring.me().id, object.id());
        *self.by_level.entry(object.level).or_default() += 1;
        if object.homed {
            self.homed.insert(object.heat);
            self.refresh.budget.insert(object.demand, object.lifetime);
            self.homed_everywhere += usize::from(object.level == Level::EVERYWHERE);
        }
        let slot = self.store.put(object);
        while let Some((slot, evicted)) = self.store.evict() {
            self.forget(cx, slot, &evicted);
        }
        self.schedule_refresh(cx, slot);
        self.store.get(slot).map(|_| slot)
    }

    pub fn set_level(&mut self, cx: &Context, slot: Slot, level: Level, revision: Version) {
        let Some(object) = self.store.get_mut(slot) else { return };
        *self.by_level.entry(object.level).or_default() -= 1;
        *self.by_level.entry(level).or_default() += 1;
        if object.homed {
            self.homed_everywhere += usize::from(level == Level::EVERYWHERE);
            self.homed_everywhere -= usize::from(object.level == Level::EVERYWHERE);
        }
        object.level = level;
        object.stamp.revision = revision;
        object.reached = level.reaches(cx.ring.me().id, object.id());
    }

    pub fn set_stray(&mut self, slot: Slot, stray: bool) {
        if let Some(object) = self.store.get_mut(slot).filter(|it| it.tenure != Tenure::Own) {
            object.tenure = if stray { Tenure::Stray } else { Tenure::Usual };
        }
    }

    /// Makes an object less likely to be evicted.
    pub fn touch(&mut self, slot: Slot) {
        self.store.touch(slot);
    }

    /// Adds `queries`, which any node of the ring may have served, to an object's popularity.
    pub fn add_queries(&mut self, cx: &mut Context, slot: Slot, queries: u32) {
        let Some(object) = self.store.get_mut(slot) else { return };
        object.asked = object.asked.saturating_add(queries.try_into().unwrap_or(u8::MAX));
        let heat = self.decay.heat(self.decay.score(object.heat) + f64::from(queries));
        if object.homed {
            self.homed.remove(object.heat);
            self.homed.insert(heat);
        }
        object.heat = heat;
        self.refresh.add_queries(cx.now, object, queries);
        self.store.touch(slot);
        self.schedule_refresh(cx, slot);
    }

    /// Removes an object, and leaves a tombstone.
    pub fn discard(&mut self, cx: &mut Context, slot: Slot) {
        if let Some(object) = self.remove(cx, slot) {
            self.tombstones.insert(object.key().compact(), (object.stamp, object.purged()));
        }
    }

    /// Removes any copy of `key`, and leaves a tombstone for states older than `lease`.
    pub fn bury(&mut self, cx: &mut Context, key: &Key, lease: &Lease) {
        if let Some((slot, _)) = self.store.find(key) {
            self.discard(cx, slot);
        }
        let (stamp, purged) = self.tombstones.get(key).copied().unwrap_or_default();
        if stamp < lease.stamp {
            self.tombstones.insert(key.compact(), (lease.stamp, lease.purged.max(purged)));
        }
    }

    /// Whether `key` has a tombstone that is newer than `stamp`. One from before the purge `purged`
    /// does not count, since its stamp may come from a fast clock.
    pub fn is_buried(&self, key: &Key, stamp: Stamp, purged: Version) -> bool {
        self.tombstones.get(key).is_some_and(|buried| buried.0 > stamp && buried.1 >= purged)
    }

    fn remove(&mut self, cx: &mut Context, slot: Slot) -> Option<Object> {
        self.store.remove(slot).inspect(|object| self.forget(cx, slot, object))
    }

    fn forget(&mut self, cx: &mut Context, slot: Slot, object: &Object) {
        self.unindex(cx, slot, object);
        self.hot.remove(&slot);
    }

    fn unindex(&mut self, cx: &mut Context, slot: Slot, object: &Object) {
        *self.by_level.entry(object.level).or_default() -= 1;
        if object.homed {
            self.homed.remove(object.heat);
            self.refresh.budget.remove(object.demand, object.lifetime);
            self.homed_everywhere -= usize::from(object.level == Level::EVERYWHERE);
            cancel_refresh(cx, slot, object);
        }
    }
}

/// Whether this node is the object's home according to the current leaf set.
pub fn is_home_of(cx: &Context, object: &Object) -> bool {
    cx.is_alone() || object.answer().is_unshared() || cx.is_home(object.id())
}
