//! The bounded store of answers.
//!
//! It has two interfaces. Worker threads use a [`Reader`], which finds a live answer in a
//! concurrent map and counts the hit. Only the node uses the [`Store`], which holds each object's
//! protocol state, is the map's only writer, and enforces the memory budget. The order of iteration
//! and eviction never depends on a hash, so a simulation replays exactly.

mod cache;
mod object;
mod queues;
mod reader;
#[cfg(test)]
mod tests;

use std::sync::Arc;

use slab::Slab;

use self::cache::Cache;
pub use self::object::{Countdown, Object, Origin, Tenure};
use self::queues::{Queue, Queues};
pub use self::reader::Reader;
use crate::dns::Key;
use crate::util::time::Time;

/// An object's index in the store. A slot may be reused for another object after its object is
/// removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Slot(u32);

impl Slot {
    fn index(self) -> usize {
        self.0 as usize
    }
}

/// The most objects that one call of `evict` may skip because they were used recently. This bounds
/// the time of an insertion.
const MAX_REPRIEVES: usize = 256;
/// Eviction starts when less than one part in this many of the budget is free. An insertion that
/// meets a long run of popular objects can then leave the search to the next insertion.
const SLACK: usize = 64;

pub struct Store {
    cache: Arc<Cache>,
    objects: Slab<Object>,
    queues: Queues,
    /// One past the highest slot ever used.
    extent: u32,
    budget: usize,
    evictions: u64,
}

impl Store {
    /// `readers` is the number of threads that will read at once.
    pub fn new(budget: usize, readers: usize) -> Self {
        let cache = Arc::new(Cache::new(readers));
        let queues = Queues::default();
        Self { cache, objects: Slab::new(), queues, extent: 0, budget, evictions: 0 }
    }

    /// Tells readers that the answers which the first `count` purge markers cover have been removed.
    pub fn note_purges_cleared(&self, count: u64) {
        self.cache.purges_cleared.store(count, std::sync::atomic::Ordering::Release);
    }

    /// A handle for the thread with this index.
    pub fn reader(&self, index: usize) -> Reader {
        Reader::new(Arc::clone(&self.cache), index)
    }

    pub fn len(&self) -> usize {
        self.objects.len()
    }

    pub fn bytes(&self) -> usize {
        self.queues.bytes(Queue::Trial) + self.queues.bytes(Queue::Main)
    }

    pub fn evictions(&self) -> u64 {
        self.evictions
    }

    /// Hits that readers have served so far.
    pub fn reader_hits(&self) -> u64 {
        self.cache.reader_hits()
    }

    pub fn find(&self, key: &Key) -> Option<(Slot, &Object)> {
        let slot = self.cache.slot(key.bytes())?;
        Some((slot, self.get(slot)?))
    }

    pub fn get(&self, slot: Slot) -> Option<&Object> {
        self.objects.get(slot.index())
    }

    pub fn get_mut(&mut self, slot: Slot) -> Option<&mut Object> {
        self.objects.get_mut(slot.index())
    }

    /// The live object that answers `key`, counted as a hit.
    pub fn hit(&self, now: Time, key: &Key) -> Option<&Object> {
        self.get(self.cache.hit(now, &key.to_buf(), 1, |hit| hit.slot)?)
    }

    /// The slot at `cursor`, which may be empty, for walking the store a part at a time.
    pub fn slot_at(&self, cursor: u32) -> Option<Slot> {
        (cursor < self.extent).then_some(Slot(cursor))
    }

    /// The number of slots, empty ones included.
    pub fn extent(&self) -> usize {
        self.extent as usize
    }

    pub fn iter(&self) -> impl Iterator<Item = &Object> {
        self.objects.iter().map(|(_, object)| object)
    }

    /// Adds `object`, or puts it in the slot of the one with the same key. Call [`Self::evict`]
    /// next.
    pub fn put(&mut self, object: Object) -> Slot {
        let key = object.answer().key();
        let known = self.cache.slot(key.bytes());
        let slot = known.unwrap_or(Slot(self.objects.vacant_key() as u32));
        if known.is_some() {
            self.cache.replace(object.answer(), object.expires(), slot);
            let cost = object.cost();
            let old = std::mem::replace(&mut self.objects[slot.index()], object);
            self.queues.resize(slot, old.cost(), cost);
        } else {
            self.cache.insert(object.answer(), object.expires(), slot, Default::default());
            self.queues.admit(slot, key.bytes(), object.cost());
            self.objects.insert(object);
            self.extent = self.extent.max(slot.0 + 1);
        }
        slot
    }

    pub fn remove(&mut self, slot: Slot) -> Option<Object> {
        let object = self.objects.try_remove(slot.index())?;
        self.cache.remove(object.answer().key_bytes());
        self.queues.unlink(slot, object.cost());
        Some(object)
    }

    /// Notes demand that was served elsewhere, which protects the object from eviction.
    pub fn touch(&mut self, slot: Slot) {
        self.queues.touch(slot);
    }

    /// Removes one object if the store is full.
    pub fn evict(&mut self) -> Option<(Slot, Object)> {
        if self.bytes() <= self.budget - self.budget / SLACK {
            return None;
        }
        let mut reprieves = 0;
        loop {
            let slot = self.queues.oldest(self.budget)?;
            let object = &self.objects[slot.index()];
            let key = object.answer().key_bytes();
            if self.cache.has_uncollected_hits(key) && self.queues.is_on_trial(slot) {
                self.queues.touch(slot);
            }
            if reprieves == MAX_REPRIEVES && self.bytes() <= self.budget {
                return None;
            }
            if reprieves < MAX_REPRIEVES && self.queues.reprieve(slot, object.cost()) {
                reprieves += 1;
                continue;
            }
            self.queues.remember(key, self.objects.len());
            self.evictions += 1;
            return Some((slot, self.remove(slot)?));
        }
    }

    /// The smallest `limit` with which [`Self::collect_hits`] would collect every pending hit.
    pub fn uncollected(&self) -> usize {
        self.cache.longest_lane()
    }

    /// Collects the hits on up to `limit` objects from the busy lane and up to `limit` from the
    /// ordinary lane. Other objects keep counting until they are collected, so a round's work is
    /// bounded and no hit is lost.
    pub fn collect_hits(&mut self, limit: usize) -> Vec<(Slot, u32)> {
        let mut hits = Vec::new();
        for (slot, lane) in self.cache.take_asked(limit) {
            let Some(object) = self.objects.get(slot.index()) else { continue };
            let count = self.cache.take_hits(object.answer().key_bytes(), lane);
            if count > 0 {
                self.queues.touch(slot);
                hits.push((slot, count));
            }
        }
        hits
    }
}
