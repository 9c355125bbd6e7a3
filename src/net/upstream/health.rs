//! Tracks an upstream's failures and round-trip time, which decide its rank for the next question.

use std::time::Duration;

use crate::util::time::Time;

/// A failing upstream goes last for this long, then twice as long each time it fails again.
const FIRST_PENALTY: Duration = Duration::from_secs(2);
const MAX_PENALTY: Duration = Duration::from_secs(32);
/// After this many consecutive errors, the upstream is probed to find out whether it or the queried
/// names are at fault.
const DOUBT_AFTER: u32 = 3;
const PROBE_EVERY: Duration = Duration::from_secs(5);
const CHECK_EVERY: Duration = Duration::from_secs(15);
const CHECK_CLOSELY_EVERY: Duration = Duration::from_secs(2);
/// Upstreams whose round trips fall in the same step of this size count as equally quick.
const RTT_STEP: Duration = Duration::from_millis(100);
/// An older measurement is forgotten, so that an upstream that was slow gets another chance.
const RTT_MEMORY: Duration = Duration::from_secs(60);

/// Whether the upstream is penalised, and its round-trip time in steps of [`RTT_STEP`]. Lower is
/// better.
pub(super) type Rank = (bool, u128);

/// How an upstream is checked while it gets no questions.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Watch {
    /// This is enough for a lone upstream, which the next question tests.
    IfFailing,
    Regularly,
    /// A decision depends on it.
    Closely,
}

/// What the last probe found, unless an answer has come since.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) enum Condition {
    #[default]
    Well,
    Down(String),
    Looping,
}

#[derive(Debug, Default)]
pub(super) struct Health {
    pub condition: Condition,
    rtt: Option<Duration>,
    measured: Time,
    /// `errors` counts the questions that have failed since the last answer, and `streak` counts
    /// those failures that were the upstream's own fault.
    errors: u32,
    streak: u32,
    penalty_ends: Time,
    next_probe: Time,
    checked: Option<Time>,
    answers: u64,
    failures: u64,
    last_fault: Option<String>,
}

#[derive(Clone, Debug)]
pub struct UpstreamStatus {
    pub addr: String,
    pub suffix: Option<String>,
    pub healthy: bool,
    pub rtt: Option<Duration>,
    pub answers: u64,
    pub failures: u64,
    pub last_fault: Option<String>,
}

impl Health {
    /// Returns the rank, or `None` for a forwarding loop. When a failing upstream's penalty ends,
    /// one query gets its normal rank as a trial, and the penalty starts again.
    pub fn rank(&mut self, now: Time) -> Option<Rank> {
        let penalised = now < self.penalty_ends;
        if !penalised && self.streak > 0 {
            self.penalise(now);
        }
        let rtt = match self.rtt {
            Some(rtt) if now - self.measured < RTT_MEMORY => rtt,
            _ => Duration::ZERO,
        };
        (self.condition != Condition::Looping)
            .then_some((penalised, rtt.as_micros() / RTT_STEP.as_micros()))
    }

    /// Records an answer. Returns whether the upstream was marked as down.
    pub fn answered(&mut self, now: Time, rtt: Duration) -> bool {
        self.rtt = Some(self.rtt.map_or(rtt, |mean| (mean * 7 + rtt) / 8));
        self.measured = now;
        self.errors = 0;
        self.streak = 0;
        self.penalty_ends = Time::ZERO;
        self.answers += 1;
        matches!(self.condition, Condition::Down(_))
    }

    /// Records a failure. Returns whether at least [`DOUBT_AFTER`] questions in a row have failed.
    pub fn failed(&mut self, now: Time, fault: String, own_fault: bool) -> bool {
        self.errors = self.errors.saturating_add(1);
        self.failures += 1;
        self.last_fault = Some(fault);
        if own_fault {
            self.streak = self.streak.saturating_add(1);
            self.penalise(now);
        }
        self.errors >= DOUBT_AFTER
    }

    /// Whether it is time to find out how an upstream is that has not answered for a while.
    pub fn may_check(&mut self, now: Time, watch: Watch) -> bool {
        let checked = self.checked.get_or_insert(now);
        let every = if watch == Watch::Closely { CHECK_CLOSELY_EVERY } else { CHECK_EVERY };
        let due = now - self.measured.max(*checked) >= every
            && (watch != Watch::IfFailing || self.condition != Condition::Well);
        if due {
            *checked = now;
        }
        due
    }

    pub fn may_probe(&mut self, now: Time) -> bool {
        let due = now >= self.next_probe;
        if due {
            self.next_probe = now + PROBE_EVERY;
        }
        due
    }

    pub fn status(&self, addr: String, suffix: Option<String>) -> UpstreamStatus {
        let last_fault = match &self.condition {
            Condition::Well => self.last_fault.clone(),
            Condition::Down(fault) => Some(fault.clone()),
            Condition::Looping => Some("forwarding loop".into()),
        };
        let Self { rtt, answers, failures, .. } = *self;
        UpstreamStatus {
            addr,
            suffix,
            healthy: self.condition == Condition::Well,
            rtt,
            answers,
            failures,
            last_fault,
        }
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
        let mut health = Health::default();
        let start = Time::ZERO;
        let well = health.rank(start);
        health.failed(start, "silence".into(), true);
        assert!(health.rank(start) > well);

        let later = start + FIRST_PENALTY;
        assert_eq!(health.rank(later), well);
        assert!(health.rank(later) > well, "only one query pays for the trial");
        health.answered(later, Duration::from_millis(5));
        assert_eq!(health.rank(later), well);
    }

    #[test]
    fn a_slow_upstream_ranks_below_a_quick_one_for_a_while() {
        let mut slow = Health::default();
        let start = Time::ZERO;
        let quick = Health::default().rank(start);
        slow.answered(start, Duration::from_millis(350));
        assert!(slow.rank(start) > quick);
        assert_eq!(slow.rank(start + RTT_MEMORY), quick);
    }
}
