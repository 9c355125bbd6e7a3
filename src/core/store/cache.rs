//! The concurrent half of the store: what a worker thread needs to serve and count a hit.

use std::borrow::Borrow;
use std::collections::VecDeque;
use std::hash::{BuildHasher, Hash, Hasher};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use crossbeam_utils::CachePadded;
use dashmap::DashMap;
use parking_lot::Mutex;

use super::Slot;
use crate::dns::{Answer, KeyBuf};
use crate::util::time::Time;

/// Set in a hit counter while its object waits in the ordinary lane.
const QUEUED: u32 = 1 << 31;
/// Set in a hit counter once a reader has borrowed the answer, which means that it keeps a
/// thread-local copy.
const LENT: u32 = 1 << 30;
const COUNT: u32 = LENT - 1;
/// An object with this many uncollected hits also joins the busy lane, so that a name that becomes
/// popular is not collected after a long tail of rare ones.
const BUSY_HITS: u32 = 16;
const MAX_LANE: usize = 1 << 18;
/// A shard is locked while it grows, so many small ones keep that pause short.
const SHARDS: usize = 1_024;
const MIN_SHARD: usize = 16;

#[derive(Clone, Copy)]
pub(super) enum Lane {
    Ordinary,
    Busy,
}

/// Wraps an answer so that it is compared and hashed by its question alone, for use as a map key.
struct ByKey(Answer);

impl Borrow<[u8]> for ByKey {
    fn borrow(&self) -> &[u8] {
        self.0.key_bytes()
    }
}

impl Hash for ByKey {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.key_bytes().hash(state);
    }
}

impl PartialEq for ByKey {
    fn eq(&self, other: &Self) -> bool {
        self.0.key_bytes() == other.0.key_bytes()
    }
}

impl Eq for ByKey {}

struct Entry {
    expires: Time,
    slot: Slot,
    hits: AtomicU32,
}

/// A view of a map entry, valid while its shard is locked.
pub(super) struct Hit<'a> {
    pub answer: &'a Answer,
    pub expires: Time,
    pub slot: Slot,
    /// The number of uncollected hits before this one.
    pub hits: u32,
    counter: &'a AtomicU32,
}

impl Hit<'_> {
    pub fn lend(&self) -> Answer {
        self.counter.fetch_or(LENT, Relaxed);
        self.answer.clone()
    }
}

pub(super) struct Cache {
    map: DashMap<ByKey, Entry, foldhash::fast::RandomState>,
    /// The queues of objects with uncollected hits, one for each [`Lane`].
    lanes: [Mutex<VecDeque<Slot>>; 2],
    /// Hits served, one counter for each reader.
    served: Box<[CachePadded<AtomicU64>]>,
    /// Incremented when an answer that a reader has borrowed is changed or removed.
    generation: CachePadded<AtomicU64>,
    /// The number of purge markers whose answers have all been removed.
    pub purges_cleared: AtomicU64,
}

impl Cache {
    pub fn new(readers: usize) -> Self {
        // With a single reader there is little contention, so more shards would only cost memory.
        let shards = if readers > 1 { SHARDS } else { 2 };
        Self {
            map: DashMap::with_hasher_and_shard_amount(Default::default(), shards),
            lanes: Default::default(),
            generation: CachePadded::default(),
            purges_cleared: AtomicU64::new(0),
            served: (0..readers.max(1)).map(|_| CachePadded::default()).collect(),
        }
    }

    /// Counts `hits` on the live answer for `key`, and passes the answer to `serve`. An answer that
    /// was fetched with the CD bit set matches only a key that also has CD set.
    pub fn hit<T>(
        &self,
        now: Time,
        key: &KeyBuf,
        hits: u32,
        serve: impl FnOnce(Hit) -> T,
    ) -> Option<T> {
        let live = |key: &KeyBuf| self.map.get(key.bytes()).filter(|entry| now < entry.expires);
        let entry = key.checked().as_ref().and_then(live).or_else(|| live(key))?;
        let state = entry.hits.fetch_add(hits, Relaxed);
        let before = state & COUNT;
        if state & !LENT == 0 && self.enqueue(Lane::Ordinary, entry.slot) {
            entry.hits.fetch_or(QUEUED, Relaxed);
        } else if state & !LENT == 0 {
            // With the lane full, this hit goes uncounted and the next one tries again.
            entry.hits.fetch_and(LENT, Relaxed);
        }
        if (before..before + hits).contains(&BUSY_HITS) {
            self.enqueue(Lane::Busy, entry.slot);
        }
        Some(serve(Hit {
            answer: &entry.key().0,
            expires: entry.expires,
            slot: entry.slot,
            hits: before,
            counter: &entry.hits,
        }))
    }

    pub fn served(&self, reader: usize) {
        self.served[reader % self.served.len()].fetch_add(1, Relaxed);
    }

    pub fn generation(&self) -> u64 {
        self.generation.load(Acquire)
    }

    /// If a reader has borrowed this entry's answer, invalidates every reader's borrowed answers.
    fn recall(&self, entry: &Entry) {
        if entry.hits.fetch_and(!LENT, Relaxed) & LENT != 0 {
            self.generation.fetch_add(1, Release);
        }
    }

    fn enqueue(&self, lane: Lane, slot: Slot) -> bool {
        let mut lane = self.lanes[lane as usize].lock();
        let room = lane.len() < MAX_LANE;
        if room {
            lane.push_back(slot);
        }
        room
    }

    pub fn longest_lane(&self) -> usize {
        self.lanes.iter().map(|lane| lane.lock().len()).max().unwrap_or(0)
    }

    pub fn take_asked(&self, limit: usize) -> Vec<(Slot, Lane)> {
        let mut asked = Vec::new();
        for lane in [Lane::Busy, Lane::Ordinary] {
            let mut slots = self.lanes[lane as usize].lock();
            let count = slots.len().min(limit);
            asked.extend(slots.drain(..count).map(|slot| (slot, lane)));
        }
        asked
    }

    pub fn take_hits(&self, key: &[u8], lane: Lane) -> u32 {
        let keep = match lane {
            Lane::Ordinary => LENT,
            Lane::Busy => LENT | QUEUED,
        };
        // Take the write lock, to wait for any reader that has queued the object but not yet set
        // `QUEUED`.
        self.map.get_mut(key).map_or(0, |entry| entry.hits.fetch_and(keep, Relaxed) & COUNT)
    }

    pub fn has_uncollected_hits(&self, key: &[u8]) -> bool {
        self.map.get(key).is_some_and(|entry| entry.hits.load(Relaxed) & COUNT != 0)
    }

    pub fn reader_hits(&self) -> u64 {
        self.served.iter().map(|count| count.load(Relaxed)).sum()
    }

    pub fn slot(&self, key: &[u8]) -> Option<Slot> {
        self.map.get(key).map(|entry| entry.slot)
    }

    pub fn replace(&self, answer: &Answer, expires: Time, slot: Slot) {
        if let Some(mut entry) =
            self.map.get_mut(answer.key_bytes()).filter(|entry| entry.key().0 == *answer)
        {
            entry.expires = expires;
            return self.recall(&entry);
        }
        // A reader that misses between the removal and the insertion asks the node, which by then
        // has the new answer.
        let hits = self.remove(answer.key_bytes()).unwrap_or_default();
        self.insert(answer, expires, slot, hits);
    }

    /// The map must have no entry for this answer's key.
    pub fn insert(&self, answer: &Answer, expires: Time, slot: Slot, hits: AtomicU32) {
        self.map.insert(ByKey(answer.clone()), Entry { expires, slot, hits });
        // A table in which keys come and go doubles to clear its tombstones, and would stay half empty.
        let mut shard = self.map.shards()[self.map.determine_map(answer.key_bytes())].write();
        let wanted = MIN_SHARD.max(shard.len() + shard.len() / 4);
        if wanted <= shard.buckets() * 7 / 16 {
            shard.shrink_to(wanted, |(key, _)| self.map.hasher().hash_one(key));
        }
    }

    /// Removes the entry for `key`, and returns its counter of uncollected hits.
    pub fn remove(&self, key: &[u8]) -> Option<AtomicU32> {
        let (_, entry) = self.map.remove(key)?;
        self.recall(&entry);
        Some(entry.hits)
    }
}
