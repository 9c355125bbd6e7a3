//! Time as the protocol sees it: a value that a driver passes in, never a clock to read.

use std::collections::BTreeSet;
use std::ops::{Add, Sub};
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

/// The last second of the year 9999.
pub const LAST_TIME: u64 = 253_402_300_799;

/// Writes a time of day as in RFC 3339.
pub fn format_time(unix_seconds: u64) -> String {
    let time = UNIX_EPOCH + Duration::from_secs(unix_seconds.min(LAST_TIME));
    humantime::format_rfc3339_seconds(time).to_string()
}

/// An instant on one node's monotonic clock, in microseconds. All arithmetic saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Time(u64);

impl Time {
    pub const ZERO: Self = Self(0);
    pub const NEVER: Self = Self(u64::MAX);

    pub const fn from_micros(micros: u64) -> Self {
        Self(micros)
    }

    pub const fn micros(self) -> u64 {
        self.0
    }

    /// The latest multiple of `grid` that is not after this instant.
    pub fn floor(self, grid: Duration) -> Self {
        Self(self.0 - self.0 % micros(grid).max(1))
    }
}

/// A duration in whole microseconds.
pub fn micros(span: Duration) -> u64 {
    u64::try_from(span.as_micros()).unwrap_or(u64::MAX)
}

impl Add<Duration> for Time {
    type Output = Self;

    fn add(self, span: Duration) -> Self {
        Self(self.0.saturating_add(micros(span)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;

    fn sub(self, span: Duration) -> Self {
        Self(self.0.saturating_sub(micros(span)))
    }
}

impl Sub for Time {
    type Output = Duration;

    fn sub(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

/// Timers as plain values, which fire in a fixed order and can be cancelled.
#[derive(Debug)]
pub struct Timers<T> {
    set: BTreeSet<(Time, T)>,
    /// The earliest deadline, cached because it is read after every event.
    next: Time,
}

impl<T: Ord> Timers<T> {
    pub fn new() -> Self {
        Self { set: BTreeSet::new(), next: Time::NEVER }
    }

    pub fn set(&mut self, at: Time, timer: T) {
        self.set.insert((at, timer));
        self.next = self.next.min(at);
    }

    pub fn cancel(&mut self, at: Time, timer: T) {
        if self.set.remove(&(at, timer)) && at == self.next {
            self.find_next();
        }
    }

    pub fn next(&self) -> Time {
        self.next
    }

    pub fn pop_due(&mut self, now: Time) -> Option<T> {
        if self.next > now {
            return None;
        }
        let (_, timer) = self.set.pop_first()?;
        self.find_next();
        Some(timer)
    }

    fn find_next(&mut self) {
        self.next = self.set.first().map_or(Time::NEVER, |(at, _)| *at);
    }
}
