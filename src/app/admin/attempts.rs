//! The limits on attempts to sign in.
//!
//! One address may try one name a few times, and then once a minute. An attempt from an address at which that user has
//! never signed in also counts against the name, and against the address. So guesses from elsewhere cannot keep users from
//! their usual devices. No limit applies to a token or a session, so none can lock the operator out.

use std::net::IpAddr;
use std::time::Duration;

use crate::core::zones::fingerprint;
use crate::util::recent::Recent;
use crate::util::time::Time;

const OF_PAIR: Limit = Limit { burst: 5, then_every: Duration::from_secs(60) };
const OF_NAME: Limit = Limit { burst: 30, then_every: Duration::from_secs(30) };
const OF_ADDRESS: Limit = Limit { burst: 30, then_every: Duration::from_secs(2) };
const MAX_COUNTS: usize = 4_096;

struct Limit {
    burst: u32,
    then_every: Duration,
}

/// An address, the hash of a name, or both.
type Subject = (Option<IpAddr>, Option<u64>);
/// Each count is kept as the time at which it will have drained.
type Counts = Recent<Subject, Time>;

/// The counts of users are kept apart, so that a flood of other names can neither add to them nor push them out.
pub(super) struct Attempts {
    familiar: Counts,
    of_users: Counts,
    of_others: Counts,
}

impl Default for Attempts {
    fn default() -> Self {
        let [familiar, of_users, of_others] = [(); 3].map(|()| Recent::new(MAX_COUNTS));
        Self { familiar, of_users, of_others }
    }
}

fn pair(from: IpAddr, name: &str) -> Subject {
    (Some(from), Some(fingerprint(name.to_lowercase().as_bytes())))
}

impl Limit {
    fn wait(&self, counts: &Counts, subject: Subject, now: Time) -> Duration {
        let drained = counts.get(&subject).map_or(now, |it| now.max(*it));
        (drained - now).saturating_sub(self.then_every * (self.burst - 1))
    }

    fn count(&self, counts: &mut Counts, subject: Subject, now: Time) {
        let drained = counts.entry(subject);
        *drained = now.max(*drained) + self.then_every;
    }
}

fn unless(wait: Duration) -> Result<(), Duration> {
    if wait.is_zero() { Ok(()) } else { Err(wait) }
}

impl Attempts {
    /// Counts an attempt, or fails with the time until one is allowed.
    pub fn count(
        &mut self,
        now: Time,
        from: IpAddr,
        name: &str,
        is_user: bool,
    ) -> Result<(), Duration> {
        let pair = pair(from, name);
        if self.familiar.get(&pair).is_some() {
            return unless(OF_PAIR.wait(&self.familiar, pair, now))
                .map(|()| OF_PAIR.count(&mut self.familiar, pair, now));
        }
        let (name, address) = ((None, pair.1), (pair.0, None));
        let of_address = OF_ADDRESS.wait(&self.of_others, address, now);
        let counts = if is_user { &mut self.of_users } else { &mut self.of_others };
        unless(
            of_address.max(OF_PAIR.wait(counts, pair, now)).max(OF_NAME.wait(counts, name, now)),
        )?;
        OF_PAIR.count(counts, pair, now);
        OF_NAME.count(counts, name, now);
        OF_ADDRESS.count(&mut self.of_others, address, now);
        Ok(())
    }

    pub fn note_success(&mut self, from: IpAddr, name: &str) {
        *self.familiar.entry(pair(from, name)) = Time::ZERO;
    }
}

#[test]
fn guesses_are_slowed_and_keep_nobody_from_a_usual_device_or_from_another_name() {
    let (mut attempts, now) = (Attempts::default(), Time::from_micros(1));
    let address = |number: u32| IpAddr::from((10 << 24 | number).to_be_bytes());
    attempts.note_success(address(0), "Ann");
    let mut is_allowed =
        |now, from, name: &str| attempts.count(now, address(from), name, name.len() == 3).is_ok();
    assert_eq!((0..100).filter(|_| is_allowed(now, 1, "ann")).count(), 5);
    assert_eq!((0..100).filter(|it| is_allowed(now, 2, &format!("name{it}"))).count(), 30);
    assert!(
        (10..50_000).all(|it| is_allowed(now, it, &format!("other{it}")))
            && is_allowed(now, 3, "bob")
    );
    assert_eq!((1..255).filter(|from| is_allowed(now, *from + 60_000, "ann")).count(), 25);
    assert_eq!((0..100).filter(|_| is_allowed(now, 0, "ann")).count(), 5);
    assert_eq!((0..100).filter(|_| is_allowed(now + Duration::from_secs(60), 0, "ann")).count(), 1);
}
