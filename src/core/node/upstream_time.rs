//! How long this node's own fetches take, against which it weighs the way through the ring.

use std::time::Duration;

use crate::dns::Key;
use crate::util::recent::Recent;
use crate::util::time::Time;

/// The mean covers about this many fetches.
const MEMORY: u32 = 16;
const MIN_SAMPLES: u32 = 3;
/// A longer fetch says more about its name than about the upstream.
const MAX_SAMPLE: Duration = Duration::from_secs(1);
const MAX_RULES: usize = 64;

#[derive(Clone, Copy, Default)]
pub struct UpstreamTime {
    samples: u32,
    /// In seconds.
    mean: f64,
    variance: f64,
    measured: Time,
}

impl UpstreamTime {
    pub fn mean(&self) -> Duration {
        Duration::from_secs_f64(self.mean)
    }

    /// The true mean is very likely to lie between this and [`Self::at_most`].
    pub fn at_least(&self) -> Duration {
        self.mean().saturating_sub(self.margin())
    }

    pub fn at_most(&self) -> Duration {
        self.mean() + self.margin()
    }

    fn margin(&self) -> Duration {
        Duration::from_secs_f64(2.0 * (self.variance / f64::from(self.samples.max(1))).sqrt())
    }

    fn add(&mut self, now: Time, took: Duration) {
        self.samples = MEMORY.min(self.samples + 1);
        let weight = 1.0 / f64::from(self.samples);
        let error = took.min(MAX_SAMPLE).as_secs_f64() - self.mean;
        self.mean += weight * error;
        self.variance = (1.0 - weight) * (self.variance + weight * error * error);
        self.measured = now;
    }
}

/// The servers of each forward rule are timed apart from the default upstreams.
pub struct UpstreamTimes {
    by_rules: Recent<u16, UpstreamTime>,
    all: UpstreamTime,
}

impl Default for UpstreamTimes {
    fn default() -> Self {
        Self { by_rules: Recent::new(MAX_RULES), all: UpstreamTime::default() }
    }
}

impl UpstreamTimes {
    pub fn add(&mut self, now: Time, key: &Key, took: Duration) {
        self.by_rules.entry(key.scope().rules).add(now, took);
        self.all.add(now, took);
    }

    /// `None` until enough names under the same rules have been fetched.
    pub fn of(&self, key: &Key) -> Option<UpstreamTime> {
        self.by_rules.get(&key.scope().rules).copied().filter(|it| it.samples >= MIN_SAMPLES)
    }

    /// Returns whether a fetch should be made in order to measure the time again, because none has been
    /// for this long.
    pub fn take_probe(&mut self, now: Time, key: &Key, pause: Duration) -> bool {
        let measured = &mut self.by_rules.entry(key.scope().rules).measured;
        let is_due = now - *measured >= pause;
        if is_due {
            *measured = now;
        }
        is_due
    }

    pub fn mean(&self) -> Option<Duration> {
        (self.all.samples > 0).then(|| self.all.mean())
    }
}
