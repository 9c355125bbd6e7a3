//! The concurrent half of the store: what a worker thread needs to serve and count a hit.

use std::borrow::Borrow;
use std::collections::VecDeque;
use std::hash::{Hash, Hasher};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, AtomicU64};

use crossbeam_utils::CachePadded;
use dashmap::DashMap;
use parking_lot::Mutex;

use super::Slot;
use crate::dns::{Answer, KeyBuf};
use crate::time::Time;

/// Set in a hit counter while its object waits in the ordinary lane.
const QUEUED: u32 = 1 << 31;
/// Set once a reader has borrowed the answer.
const LENT: u32 = 1 << 30;
const COUNT: u32 = LENT - 1;
/// Uncollected hits at which an object also joins the busy lane, so that a name that turns
/// popular does not wait behind a long tail.
const BUSY_HITS: u32 = 16;
const MAX_LANE: usize = 1 << 18;
/// A shard is locked while it grows, so many small ones keep that pause short.
const SHARDS: usize = 1_024;

#[derive(Clone, Copy)]
pub(super) enum Lane {
    Ordinary,
    Busy,
}

/// An answer as a map key: equal to another, and hashed, by its question alone.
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

/// An entry while its shard is locked.
pub(super) struct Hit<'a> {
    pub answer: &'a Answer,
    pub expires: Time,
    pub slot: Slot,
    /// Uncollected, before this one.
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
    /// Objects with uncollected hits, by [`Lane`].
    lanes: [Mutex<VecDeque<Slot>>; 2],
    /// Hits served, one counter for each reader.
    served: Box<[CachePadded<AtomicU64>]>,
    /// Rises when an answer that was lent changes or goes.
    generation: CachePadded<AtomicU64>,
}

impl Cache {
    pub fn new(readers: usize) -> Self {
        // With no second thread to hold up, shards would only cost memory.
        let shards = if readers > 1 { SHARDS } else { 2 };
        Self {
            map: DashMap::with_hasher_and_shard_amount(Default::default(), shards),
            lanes: Default::default(),
            generation: CachePadded::default(),
            served: (0..readers.max(1)).map(|_| CachePadded::default()).collect(),
        }
    }

    /// Counts `hits` on the live answer for `key`, and hands it to `serve`. An answer that was
    /// fetched with CD set is found only by a key that has it.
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

    /// Ends all loans if this entry's answer is among them.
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
        // The write lock waits for a reader that has queued the object but not yet marked it so.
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

    pub fn put(&self, answer: &Answer, expires: Time, slot: Slot) {
        if let Some(mut entry) =
            self.map.get_mut(answer.key_bytes()).filter(|entry| entry.key().0 == *answer)
        {
            entry.expires = expires;
            return self.recall(&entry);
        }
        // A reader that misses in this gap asks the node, which by then has the new answer.
        let hits = self.remove(answer.key_bytes()).unwrap_or_default();
        self.map.insert(ByKey(answer.clone()), Entry { expires, slot, hits });
    }

    /// Returns the entry's uncollected hits.
    pub fn remove(&self, key: &[u8]) -> Option<AtomicU32> {
        let (_, entry) = self.map.remove(key)?;
        self.recall(&entry);
        Some(entry.hits)
    }
}
