//! Fetching a name's AAAA and HTTPS records together with its A records, where clients usually ask
//! for them next. All types of a name have the same home.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Env, Resolver};
use crate::dns::{Key, Type};
use crate::util::time::Time;

const COMPANIONS: [Type; 2] = [Type::AAAA, Type::HTTPS];
/// A companion is fetched if it is asked for at least this often for each query for A.
const MIN_SHARE: f64 = 0.5;
/// Nothing is known of a new name, so it is treated as new names usually are. To learn that, one in
/// this many is fetched alone, and is looked at again after a while.
const SAMPLE_EVERY: u32 = 16;
const FOLLOWS_WITHIN: Duration = Duration::from_secs(2);
const MAX_SAMPLES: usize = 64;
/// The shares cover about this many samples.
const MEMORY: f64 = 16.0;

#[derive(Default)]
pub(super) struct Companions {
    new_names: u32,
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
            self.samples.front().filter(|(at, _)| now - *at >= FOLLOWS_WITHIN)
        {
            for (share, rtype) in self.shares.iter_mut().zip(COMPANIONS) {
                let was_asked = env.cache.find(&companion(sample, rtype)).is_some();
                *share += (f64::from(was_asked) - *share) / MEMORY;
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
    /// A client has caused a fetch of `key`. The companions' fetches count as refreshes.
    pub(super) fn fetch_companions(&mut self, env: &mut Env, key: &Key) {
        let budget = env.cache.budget();
        if key.rtype() != Type::A || budget.is_off() || env.cx.toward_home(key).is_some() {
            return;
        }
        let score = |key: &Key| env.cache.find(key).map(|(_, it)| budget.score(it.demand));
        let wanted = match score(key) {
            Some(own) => COMPANIONS.map(|rtype| {
                // The query that has caused this fetch is in its score already.
                let theirs = score(&companion(key, rtype));
                theirs.is_some_and(|theirs| theirs > 0.0 && theirs >= MIN_SHARE * (own - 1.0))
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
