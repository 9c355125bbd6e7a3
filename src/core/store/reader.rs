//! A worker thread's handle for reading the store.
//!
//! A hit takes a shard's lock and increments the entry's counter, which is cheap until every worker
//! does it for the same name. So a reader keeps a thread-local copy, called a *loan*, of the few
//! answers that are that hot. It serves those from the copy, and returns to the shared map only to
//! report a batch of hits.

use std::hash::BuildHasher;
use std::sync::Arc;
use std::sync::atomic::Ordering::Acquire;

use super::cache::Cache;
use crate::dns::{Answer, KeyBuf};
use crate::util::time::Time;

const LOANS: usize = 64;
/// A reader borrows an answer once it has this many uncollected hits, which normally means hits
/// within one round.
const HOT_HITS: u32 = 2_048;
/// The number of hits that are served from a loan before they are reported to the shared map. An
/// incomplete batch may never be reported.
const RUN: u32 = 64;

#[derive(Clone)]
struct Loan {
    answer: Answer,
    expires: Time,
    /// The cache's generation when the loan was taken. A change to any borrowed answer increments
    /// the generation, which invalidates this loan.
    generation: u64,
    hits: u32,
}

#[derive(Clone)]
pub struct Reader {
    cache: Arc<Cache>,
    index: usize,
    /// The borrowed answers, indexed by a hash of the key. It stays empty until the first loan.
    loans: Vec<Option<Loan>>,
}

impl Reader {
    pub(super) fn new(cache: Arc<Cache>, index: usize) -> Self {
        Self { cache, index, loans: Vec::new() }
    }

    /// The answer for `key` and its expiry, if it is still live at `until` and none of the first
    /// `purges` purge markers can cover it. This adds to its popularity, but is no client's hit.
    pub fn lasting(&self, until: Time, purges: u64, key: &KeyBuf) -> Option<(Answer, Time)> {
        if self.cache.purges_cleared.load(Acquire) < purges {
            return None;
        }
        self.cache.hit(until, key, 1, |entry| (entry.answer.clone(), entry.expires))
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
