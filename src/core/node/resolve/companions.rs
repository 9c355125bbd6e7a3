//! Prefetching a name's AAAA and HTTPS records, its *companions*, when its A records are fetched.
//! Many clients ask for them next, and all types of a name have the same home.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Env, Resolver};
use crate::dns::{Key, Type};
use crate::util::time::Time;

const COMPANIONS: [Type; 2] = [Type::AAAA, Type::HTTPS];
/// A companion is prefetched if it gets at least this many queries for each query for A.
const MIN_SHARE: f64 = 0.5;
/// A new name has no history, so it is treated as other new names have turned out. To learn that, one
/// new name in this many is a sample, whose companions are not prefetched.
const SAMPLE_EVERY: u32 = 16;
/// If a sample's companion is in the cache after this long, a client must have asked for it.
const SAMPLE_WAIT: Duration = Duration::from_secs(2);
const MAX_SAMPLES: usize = 64;
/// The shares are moving averages over about this many samples.
const SMOOTHING: f64 = 16.0;

#[derive(Default)]
pub(super) struct Companions {
    new_names: u32,
    /// The samples that have yet to be evaluated, each with the time of its fetch.
    samples: VecDeque<(Time, Key)>,
    /// For each companion, the share of new names for which it was asked.
    shares: [f64; 2],
}

fn companion(key: &Key, rtype: Type) -> Key {
    Key::scoped(&key.name(), rtype, key.is_unchecked(), key.scope())
}

impl Companions {
    /// Which companions to fetch with a name that this node has never held.
    fn for_new_name(&mut self, env: &Env, key: &Key) -> [bool; 2] {
        let now = env.cx.now;
        self.new_names = self.new_names.wrapping_add(1);
        if !self.new_names.is_multiple_of(SAMPLE_EVERY) {
            return self.shares.map(|share| share >= MIN_SHARE);
        }
        while let Some((_, sample)) =
            self.samples.front().filter(|(at, _)| now - *at >= SAMPLE_WAIT)
        {
            for (share, rtype) in self.shares.iter_mut().zip(COMPANIONS) {
                let was_asked = env.cache.find(&companion(sample, rtype)).is_some();
                *share += (f64::from(was_asked) - *share) / SMOOTHING;
            }
            self.samples.pop_front();
        }
        if self.samples.len() < MAX_SAMPLES {
            self.samples.push_back((now, key.clone()));
        }
        [false; 2]
    }
}

impl Resolver {
    /// Called when a client has caused a fetch of `key`. The companions' fetches count as refreshes.
    pub(super) fn fetch_companions(&mut self, env: &mut Env, key: &Key) {
        let budget = env.cache.budget();
        if key.rtype() != Type::A || budget.is_off() || env.cx.toward_home(key).is_some() {
            return;
        }
        let score = |key: &Key| env.cache.find(key).map(|(_, it)| budget.score(it.demand));
        let wanted = match score(key) {
            Some(a_score) => COMPANIONS.map(|rtype| {
                // The score for A includes the query that has caused this fetch. That is taken off,
                // since the same client has not yet had time to ask for the companion.
                let needed = MIN_SHARE * (a_score - 1.0);
                score(&companion(key, rtype)).is_some_and(|score| score > 0.0 && score >= needed)
            }),
            None => self.companions.for_new_name(env, key),
        };
        for (rtype, _) in COMPANIONS.into_iter().zip(wanted).filter(|(_, wanted)| *wanted) {
            let key = companion(key, rtype);
            let is_live = env.cache.find(&key).is_some_and(|(_, it)| it.is_live(env.cx.now));
            if !is_live && !env.cache.budget().is_overspent() {
                self.refresh(env, &key);
            }
        }
    }
}
