//! What an upstream's record says about asking it next.

use std::time::Duration;

use crate::time::Time;

/// A failing upstream goes last for this long, then twice as long each time it fails again.
const FIRST_PENALTY: Duration = Duration::from_secs(2);
const MAX_PENALTY: Duration = Duration::from_secs(32);
/// Failures in a row after which an upstream is reported as down.
const DOWN_AFTER: u32 = 2;
/// Upstreams whose round trips fall in the same step of this size count as equally quick.
const RTT_STEP: Duration = Duration::from_millis(100);
/// An older measurement is forgotten, so that an upstream that was slow gets another chance.
const RTT_MEMORY: Duration = Duration::from_secs(60);

/// Lower is better.
pub(super) type Rank = (bool, u128);

#[derive(Debug, Default)]
pub(super) struct Health {
    pub rtt: Option<Duration>,
    measured: Time,
    streak: u32,
    penalty_ends: Time,
    pub answers: u64,
    pub failures: u64,
    pub last_fault: Option<String>,
}

#[derive(Clone, Debug)]
pub struct UpstreamStatus {
    pub addr: String,
    pub healthy: bool,
    pub rtt: Option<Duration>,
    pub answers: u64,
    pub failures: u64,
    pub last_fault: Option<String>,
}

impl Health {
    pub fn is_down(&self) -> bool {
        self.streak >= DOWN_AFTER
    }

    /// Once its penalty has run out, one query at a time gives a failing upstream its old rank.
    pub fn rank(&mut self, now: Time) -> Rank {
        let penalised = now < self.penalty_ends;
        if !penalised && self.streak > 0 {
            self.penalise(now);
        }
        let rtt = self.rtt.filter(|_| now - self.measured < RTT_MEMORY).unwrap_or_default();
        (penalised, rtt.as_micros() / RTT_STEP.as_micros())
    }

    /// Returns whether this ends an outage.
    pub fn answered(&mut self, now: Time, rtt: Duration) -> bool {
        let was_down = self.is_down();
        self.rtt = Some(self.rtt.map_or(rtt, |mean| (mean * 7 + rtt) / 8));
        (self.measured, self.streak, self.penalty_ends) = (now, 0, Time::ZERO);
        self.answers += 1;
        was_down
    }

    /// Returns whether this begins an outage.
    pub fn failed(&mut self, now: Time, fault: String) -> bool {
        self.streak = self.streak.saturating_add(1);
        self.failures += 1;
        self.last_fault = Some(fault);
        self.penalise(now);
        self.streak == DOWN_AFTER
    }

    fn penalise(&mut self, now: Time) {
        self.penalty_ends = now + MAX_PENALTY.min(FIRST_PENALTY * (1 << (self.streak - 1).min(8)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_failing_upstream_goes_last_until_one_trial_query_finds_it_well() {
        let (mut health, start) = (Health::default(), Time::ZERO);
        let well = health.rank(start);
        health.failed(start, "silence".into());
        assert!(health.rank(start) > well);

        let later = start + FIRST_PENALTY;
        assert_eq!(health.rank(later), well);
        assert!(health.rank(later) > well, "only one query pays for the trial");
        health.answered(later, Duration::from_millis(5));
        assert_eq!(health.rank(later), well);
    }

    #[test]
    fn a_slow_upstream_ranks_below_a_quick_one_for_a_while() {
        let (mut slow, start) = (Health::default(), Time::ZERO);
        let quick = Health::default().rank(start);
        slow.answered(start, Duration::from_millis(350));
        assert!(slow.rank(start) > quick);
        assert_eq!(slow.rank(start + RTT_MEMORY), quick);
    }
}
