//! Lets the iterations on one node wait for the one that is already finding out what they need.
//!
//! A result stays here for a moment, since it takes that long to reach the store or its home.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::Waker;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::Mutex;

use super::Memory;
use crate::dns::{Fetched, Key};
use crate::util::time::Time;

/// The longest that others wait for a claim. It also ends a cycle of iterations that wait for each
/// other, as they do for zones whose servers' names lie in each other.
pub(super) const FOLLOW_FOR: Duration = Duration::from_millis(900);
const KEEP_FOR: Duration = Duration::from_millis(500);
const MAX_KEPT: usize = 8_192;

#[derive(Default)]
pub(super) struct Claims {
    open: HashMap<Key, Open>,
    /// Each result with its time.
    kept: HashMap<Key, (Time, Fetched)>,
    order: VecDeque<(Time, Key)>,
    /// The number of purges that were known when the entries were made, and when that last rose.
    purges: (u64, Time),
}

struct Open {
    began: Time,
    outcome: Arc<Mutex<Outcome>>,
}

#[derive(Default)]
struct Outcome {
    /// The inner `None` means that the iteration ended without a result.
    result: Option<Option<Fetched>>,
    followers: Vec<Waker>,
}

pub(super) enum Turn {
    Lead(Claim),
    /// Wait, but no longer than this.
    Follow(Follower, Time),
}

impl Claims {
    /// Forgets everything if there has been a purge. Call this before any other method.
    pub fn heed_purges(&mut self, now: Time, purges: u64) -> &mut Self {
        if purges > self.purges.0 {
            *self = Self { purges: (purges, now), ..Self::default() };
        }
        self
    }

    pub fn recent(&self, now: Time, key: &Key) -> Option<Fetched> {
        let (_, fetched) = self.kept.get(key).filter(|(at, _)| now - *at < KEEP_FOR)?;
        Some(Fetched { ttl: fetched.ttl.checked_sub(1)?, ..fetched.clone() })
    }

    /// Keeps a result of a job that `began` at that time, unless a purge has come since.
    pub fn keep(&mut self, now: Time, began: Time, fetched: &Fetched) {
        if began < self.purges.1 {
            return;
        }
        while let Some((at, key)) = self.order.front()
            && (now - *at >= KEEP_FOR || self.order.len() >= MAX_KEPT)
        {
            if self.kept.get(key).is_some_and(|(latest, _)| latest == at) {
                self.kept.remove(key);
            }
            self.order.pop_front();
        }
        let key = fetched.answer.key();
        self.order.push_back((now, key.clone()));
        self.kept.insert(key, (now, fetched.clone()));
    }

    pub fn turn(&mut self, now: Time, began: Time, key: &Key, memory: &Arc<Memory>) -> Turn {
        if let Some(open) = self.open.get(key).filter(|open| now - open.began < FOLLOW_FOR) {
            return Turn::Follow(
                Follower(Arc::clone(&open.outcome), None),
                open.began + FOLLOW_FOR,
            );
        }
        let outcome = Arc::<Mutex<Outcome>>::default();
        // A job from before a purge may be using what was purged, so nobody follows it.
        if began >= self.purges.1 {
            self.open.insert(key.clone(), Open { began: now, outcome: Arc::clone(&outcome) });
        }
        Turn::Lead(Claim { key: key.clone(), outcome, memory: Arc::clone(memory) })
    }
}

/// The duty to find something out. Dropping it tells the followers to go on by themselves.
pub(super) struct Claim {
    key: Key,
    outcome: Arc<Mutex<Outcome>>,
    memory: Arc<Memory>,
}

impl Claim {
    /// Hands `fetched` to the followers, if it is what they wait for.
    pub fn fulfil(self, fetched: &Fetched) {
        if fetched.answer.key().serves(&self.key) {
            self.outcome.lock().result = Some(Some(fetched.clone()));
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let mut claims = self.memory.claims.lock();
        if claims.open.get(&self.key).is_some_and(|it| Arc::ptr_eq(&it.outcome, &self.outcome)) {
            claims.open.remove(&self.key);
        }
        drop(claims);
        let mut outcome = self.outcome.lock();
        outcome.result.get_or_insert(None);
        let followers = std::mem::take(&mut outcome.followers);
        drop(outcome);
        followers.into_iter().for_each(Waker::wake);
    }
}

/// The outcome that it waits for, and its place among those who do.
pub(super) struct Follower(Arc<Mutex<Outcome>>, Option<usize>);

impl Follower {
    pub fn poll(&mut self, waker: &Waker) -> Option<Option<Fetched>> {
        let Outcome { result, followers } = &mut *self.0.lock();
        match self.1.and_then(|place| followers.get_mut(place)) {
            _ if result.is_some() => {}
            Some(known) => known.clone_from(waker),
            None => {
                self.1 = Some(followers.len());
                followers.push(waker.clone());
            }
        }
        result.clone()
    }
}
