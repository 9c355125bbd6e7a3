//! Time as the protocol sees it: a value that a driver passes in, never a clock to read.

use std::collections::BTreeSet;
use std::ops::{Add, Sub};
use std::time::Duration;

use serde::{Deserialize, Serialize};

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
pub struct Timers<T>(BTreeSet<(Time, T)>);

impl<T: Ord> Timers<T> {
    pub fn new() -> Self {
        Self(BTreeSet::new())
    }

    pub fn set(&mut self, at: Time, timer: T) {
        self.0.insert((at, timer));
    }

    pub fn cancel(&mut self, at: Time, timer: T) {
        self.0.remove(&(at, timer));
    }

    pub fn next(&self) -> Time {
        self.0.first().map_or(Time::NEVER, |(at, _)| *at)
    }

    pub fn pop_due(&mut self, now: Time) -> Option<T> {
        if self.next() > now {
            return None;
        }
        self.0.pop_first().map(|(_, timer)| timer)
    }
}
