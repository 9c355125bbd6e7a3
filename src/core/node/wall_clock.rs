//! The time of day that the ring agrees on.
//!
//! Versions, purge markers and rounds use it. It is the median of this node's and its contacts' wall
//! clocks, so one wrong clock changes nothing, even on its own node. The system clock is never set.

use std::time::Duration;

use crate::core::ring::{Contact, Ring};
use crate::core::zones::Purges;
use crate::util::time::{Time, micros};

/// Differences up to this many microseconds are not corrected, since delays blur them.
const TOLERANCE: u64 = 1_000_000;
/// The first of January 2025. A clock that reads less has never been set, and has no vote.
const EARLIEST: i64 = 1_735_689_600_000_000;
/// A pong that took longer than this says too little about when its sender read the clock.
pub const MAX_ROUND_TRIP: Duration = Duration::from_secs(1);

/// An *epoch* is what a wall clock would read at `Time::ZERO`, in microseconds since 1970.
pub struct WallClock {
    own_epoch: i64,
    /// Added to this node's clock to give the ring's time. A node that is cut off keeps it.
    correction: i64,
    has_leapt: bool,
}

pub fn epoch(now: Time, unix_micros: u64) -> i64 {
    let micros = |micros: u64| i64::try_from(micros).unwrap_or(i64::MAX);
    micros(unix_micros).saturating_sub(micros(now.micros()))
}

/// What a node saves of its clock's error, since it may be cut off when it next starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ClockError {
    /// What the clock read, in microseconds since 1970.
    pub own_time: u64,
    pub correction: i64,
}

impl WallClock {
    pub fn new(now: Time, unix_micros: u64) -> Self {
        Self { own_epoch: epoch(now, unix_micros), correction: 0, has_leapt: false }
    }

    pub fn own_time(&self, now: Time) -> u64 {
        now.micros().saturating_add_signed(self.own_epoch)
    }

    pub fn ring_time(&self, now: Time) -> u64 {
        now.micros().saturating_add_signed(self.own_epoch.saturating_add(self.correction))
    }

    /// `None` while the clock is right.
    pub fn error(&self, now: Time) -> Option<ClockError> {
        let correction = self.correction;
        (correction != 0).then(|| ClockError { own_time: self.own_time(now), correction })
    }

    /// Applies an earlier run's correction, unless the clock may have been set right since.
    pub fn recall(&mut self, now: Time, ClockError { own_time, correction }: ClockError) {
        let is_still_wrong = match correction {
            ..0 => self.own_time(now) >= own_time,
            _ => self.own_time(now) < own_time.saturating_add_signed(correction),
        };
        if is_still_wrong {
            self.correction = correction;
        }
    }

    pub fn correction_seconds(&self) -> f64 {
        self.correction as f64 / 1e6
    }

    /// How far a contact's clock is ahead of this node's.
    pub fn skew_seconds(&self, contact: &Contact) -> Option<f64> {
        Some(contact.epoch()?.saturating_sub(self.own_epoch) as f64 / 1e6)
    }

    pub fn set(&mut self, now: Time, unix_micros: u64, ring: &Ring) {
        let ring_time = self.ring_time(now);
        let before = std::mem::replace(&mut self.own_epoch, epoch(now, unix_micros));
        if before.abs_diff(self.own_epoch) > TOLERANCE {
            self.correction = 0;
            self.vote(now, ring);
            self.note_step(now, ring_time);
        }
    }

    /// Call this when a contact has reported the epoch `theirs`.
    pub fn on_report(&mut self, now: Time, theirs: i64, ring: &Ring) {
        if self.correction != 0 || theirs.abs_diff(self.own_epoch) > TOLERANCE {
            let ring_time = self.ring_time(now);
            self.vote(now, ring);
            self.note_step(now, ring_time);
        }
    }

    fn note_step(&mut self, now: Time, from: u64) {
        self.has_leapt |= self.ring_time(now).saturating_sub(from) > micros(Purges::SPARE_LIFE);
    }

    /// Whether, since the last call, the ring's time has stepped so far ahead that purge markers
    /// would expire too soon.
    pub fn take_leap(&mut self) -> bool {
        std::mem::take(&mut self.has_leapt)
    }

    fn vote(&mut self, now: Time, ring: &Ring) {
        let mut epochs: Vec<_> = ring.contacts().filter_map(Contact::epoch).collect();
        epochs.push(self.own_epoch);
        epochs.retain(|epoch| epoch.saturating_add_unsigned(now.micros()) >= EARLIEST);
        epochs.sort_unstable();
        // In a tie, every node takes the earlier clock. That they agree is what matters.
        let Some(median) = epochs.get(epochs.len().saturating_sub(1) / 2) else { return };
        let correction = median.saturating_sub(self.own_epoch);
        if correction.unsigned_abs() <= TOLERANCE {
            self.correction = 0;
        } else if correction.abs_diff(self.correction) > TOLERANCE {
            self.correction = correction;
        }
    }
}

#[test]
fn a_saved_correction_applies_until_the_clock_is_set_right() {
    const NOW: u64 = 1_800_000_000_000_000;
    const YEAR: i64 = 31_536_000_000_000;
    for wrong_by in [YEAR, -YEAR] {
        let wrong = NOW.saturating_add_signed(wrong_by);
        for reads in [wrong + 5, NOW + 5] {
            let mut clock = WallClock::new(Time::ZERO, reads);
            clock.recall(Time::ZERO, ClockError { own_time: wrong, correction: -wrong_by });
            assert_eq!(clock.ring_time(Time::ZERO), NOW + 5);
        }
    }
}
