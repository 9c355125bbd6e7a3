//! One thread's way into the store.
//!
//! A hit takes a shard's lock and raises the entry's counter, which is cheap until every worker
//! does it for the same name. So a reader borrows the few answers that are that hot, serves them
//! from memory of its own, and goes back to the map only to hand in a run of hits.

use std::hash::BuildHasher;
use std::sync::Arc;

use super::cache::Cache;
use crate::dns::{Answer, KeyBuf};
use crate::time::Time;

const LOANS: usize = 64;
/// Hits in one round from which an answer is worth borrowing.
const HOT_HITS: u32 = 2_048;
/// Hits served from a loan before they are handed in. Fewer than these may never be.
const RUN: u32 = 64;

#[derive(Clone)]
struct Loan {
    answer: Answer,
    expires: Time,
    /// The cache's generation when it was taken. A change to any lent answer raises that.
    generation: u64,
    hits: u32,
}

#[derive(Clone)]
pub struct Reader {
    cache: Arc<Cache>,
    index: usize,
    /// Empty until something is hot.
    loans: Vec<Option<Loan>>,
}

impl Reader {
    pub(super) fn new(cache: Arc<Cache>, index: usize) -> Self {
        Self { cache, index, loans: Vec::new() }
    }

    /// Counts a hit and hands `serve` the live answer for `key`, with the seconds it has left.
    pub fn hit<T>(
        &mut self,
        now: Time,
        key: &KeyBuf,
        serve: impl FnOnce(&Answer, u32) -> T,
    ) -> Option<T> {
        let ttl = |expires: Time| (expires - now).as_secs() as u32;
        let place = || foldhash::fast::FixedState::default().hash_one(key.bytes()) as usize % LOANS;
        let cache = &*self.cache;
        let generation = self.cache.generation();
        let mut hits = 1;
        if !self.loans.is_empty()
            && let Some(loan) = self.loans[place()]
                .as_mut()
                .filter(|loan| key.is_served_by(loan.answer.key_bytes()))
        {
            if loan.hits < RUN && loan.generation == generation && now < loan.expires {
                loan.hits += 1;
                cache.served(self.index);
                return Some(serve(&loan.answer, ttl(loan.expires)));
            }
            hits += loan.hits;
            self.loans[place()] = None;
        }
        cache.hit(now, key, hits, |entry| {
            cache.served(self.index);
            if entry.hits >= HOT_HITS || hits > RUN {
                self.loans.resize(LOANS, None);
                self.loans[place()] = Some(Loan {
                    answer: entry.lend(),
                    expires: entry.expires,
                    generation,
                    hits: 0,
                });
            }
            serve(entry.answer, ttl(entry.expires))
        })
    }
}
