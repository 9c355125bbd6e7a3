//! The limits on attempts to sign in.
//!
//! One address may try one name a few times, and then once a minute. All the addresses from which a user has never
//! signed in share one more limit. So guesses from elsewhere cannot keep users from their usual devices. No limit
//! applies to a token or a session, so none can lock the operator out.

use std::hash::{BuildHasher, Hash, RandomState};
use std::net::IpAddr;
use std::time::Duration;

use crate::util::recent::Recent;
use crate::util::time::Time;

const AT_ONE_ADDRESS: Limit = Limit { burst: 5, then_every: Duration::from_secs(60) };
const AT_NEW_ADDRESSES: Limit = Limit { burst: 30, then_every: Duration::from_secs(30) };
/// Keys that hash alike share a count. Nothing is evicted, so a flood of other keys cannot reset one.
const BUCKETS: usize = 4_096;
const MAX_FAMILIAR: usize = 1_024;

struct Limit {
    burst: u32,
    then_every: Duration,
}

/// Each count is kept as the time at which it will have drained.
pub(super) struct Attempts {
    familiar: Recent<(IpAddr, String), Time>,
    by_address: Vec<Time>,
    by_name: Vec<Time>,
    hasher: RandomState,
}

impl Limit {
    fn wait(&self, drained: Time, now: Time) -> Duration {
        (drained.max(now) - now).saturating_sub(self.then_every * (self.burst - 1))
    }

    fn count(&self, drained: &mut Time, now: Time) {
        *drained = now.max(*drained) + self.then_every;
    }
}

impl Default for Attempts {
    fn default() -> Self {
        let [by_address, by_name] = [(); 2].map(|()| vec![Time::ZERO; BUCKETS]);
        Self {
            familiar: Recent::new(MAX_FAMILIAR),
            by_address,
            by_name,
            hasher: RandomState::new(),
        }
    }
}

impl Attempts {
    fn bucket(&self, key: impl Hash) -> usize {
        self.hasher.hash_one(key) as usize % BUCKETS
    }

    /// Counts an attempt, or fails with the time until one is allowed.
    pub fn count(&mut self, now: Time, from: IpAddr, name: &str) -> Result<(), Duration> {
        let key = (from, name.to_lowercase());
        let (pair, name) = (self.bucket(&key), self.bucket(&key.1));
        let counts = match self.familiar.get_mut(&key) {
            Some(drained) => vec![(AT_ONE_ADDRESS, drained)],
            None => vec![
                (AT_ONE_ADDRESS, &mut self.by_address[pair]),
                (AT_NEW_ADDRESSES, &mut self.by_name[name]),
            ],
        };
        let wait = counts
            .iter()
            .map(|(limit, drained)| limit.wait(**drained, now))
            .max()
            .unwrap_or_default();
        if !wait.is_zero() {
            return Err(wait);
        }
        counts.into_iter().for_each(|(limit, drained)| limit.count(drained, now));
        Ok(())
    }

    pub fn note_success(&mut self, from: IpAddr, name: &str) {
        self.familiar.insert((from, name.to_lowercase()), Time::ZERO);
    }
}

#[test]
fn guesses_are_slowed_and_keep_nobody_from_a_usual_device() {
    let (mut attempts, now) = (Attempts::default(), Time::from_micros(1));
    let address = |last: u8| IpAddr::from([10, 0, 0, last]);
    attempts.note_success(address(0), "Ann");
    let mut allowed = |now, from, tries| {
        (0..tries).filter(|_| attempts.count(now, address(from), "ann").is_ok()).count()
    };
    assert_eq!(allowed(now, 1, 100), 5);
    assert_eq!((2..=255).map(|from| allowed(now, from, 2)).sum::<usize>(), 25);
    assert_eq!(allowed(now, 0, 100), 5);
    assert_eq!(allowed(now + Duration::from_secs(60), 0, 100), 1);
}
