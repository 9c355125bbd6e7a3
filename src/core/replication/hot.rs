//! Detecting bursts: names with a high query rate right now, whatever their rank over the long
//! window.

use std::hash::Hash;

use foldhash::HashMap;

/// The rounds over which a burst is measured.
const BURST_ROUNDS: f32 = 5.0;
/// The rounds for which a name stays hot after its burst, so that it does not flap.
const LINGER_ROUNDS: u8 = 60;
const MAX_TRACKED: usize = 1 << 15;

#[derive(Default)]
struct Burst {
    queries: f32,
    linger: u8,
}

pub struct HotSet<K> {
    bursts: HashMap<K, Burst>,
}

impl<K: Hash + Eq> HotSet<K> {
    pub fn new() -> Self {
        Self { bursts: HashMap::default() }
    }

    /// Counts `queries` for `key`. The name becomes hot once it sustains `per_round` queries a
    /// round.
    pub fn add(&mut self, key: K, queries: u32, per_round: f32) {
        if self.bursts.len() < MAX_TRACKED || self.bursts.contains_key(&key) {
            let burst = self.bursts.entry(key).or_default();
            burst.queries += queries as f32;
            if burst.queries >= per_round * BURST_ROUNDS {
                burst.linger = LINGER_ROUNDS;
            }
        }
    }

    pub fn contains(&self, key: &K) -> bool {
        self.bursts.get(key).is_some_and(|burst| burst.linger > 0)
    }

    pub fn remove(&mut self, key: &K) {
        self.bursts.remove(key);
    }

    pub fn end_round(&mut self) {
        self.bursts.retain(|_, burst| {
            burst.queries *= 1.0 - 1.0 / BURST_ROUNDS;
            burst.linger = burst.linger.saturating_sub(1);
            burst.queries >= 0.7 || burst.linger > 0
        });
    }
}
