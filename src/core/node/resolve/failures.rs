//! A cache of recent resolution failures, so that a failed question is not retried at once
//! (RFC 9520).

use std::time::Duration;

use crate::core::ring::Id;
use crate::core::wire::Failure;
use crate::dns::Key;
use crate::util::recent::Recent;
use crate::util::time::Time;

/// A failure is cached for this long, then twice as long each time it repeats (RFC 9520 §3.2).
const FIRST_TTL: Duration = Duration::from_secs(2);
const MAX_TTL: Duration = Duration::from_secs(8);
/// A question counts as troubled, and so gets shorter timeouts, until this long after its cached
/// failure expires.
const MEMORY: Duration = Duration::from_secs(30);
const MAX_QUESTIONS: usize = 16_384;
/// Once this many names in a row have had no response from any upstream, every question counts as
/// troubled.
const OUTAGE_NAMES: u32 = 3;

struct PastFailure {
    failure: Failure,
    until: Time,
    ttl: Duration,
}

pub(super) struct Failures {
    by_question: Recent<Key, Option<PastFailure>>,
    /// The number of names in a row that had no response from any upstream.
    unanswered: u32,
    last_name: Option<Id>,
}

impl Default for Failures {
    fn default() -> Self {
        Self { by_question: Recent::new(MAX_QUESTIONS), unanswered: 0, last_name: None }
    }
}

impl Failures {
    fn past(&self, now: Time, key: &Key) -> Option<&PastFailure> {
        self.by_question.get(key)?.as_ref().filter(|past| now < past.until + MEMORY)
    }

    /// Returns the cached failure to report if it is too soon to fetch `key` again.
    pub fn cached(&self, now: Time, key: &Key) -> Option<Failure> {
        let past = self.past(now, key).filter(|past| now < past.until)?;
        Some(match past.failure {
            Failure::Bogus(_) => past.failure,
            Failure::Upstream(ede) => Failure::Cached(ede),
            _ => Failure::Cached(None),
        })
    }

    pub fn was_bogus(&self, now: Time, key: &Key) -> bool {
        self.past(now, key).is_some_and(|past| past.failure.is_bogus())
    }

    /// Whether a fetch of `key` is likely to fail, and so not worth a long wait.
    pub fn is_troubled(&self, now: Time, key: &Key) -> bool {
        self.is_outage() || self.past(now, key).is_some()
    }

    pub fn is_outage(&self) -> bool {
        self.unanswered >= OUTAGE_NAMES
    }

    pub fn note_failure(&mut self, now: Time, key: &Key, failure: Failure) {
        let name = Some(Id::of(key));
        if !matches!(failure, Failure::Silence | Failure::Network | Failure::Loop) {
            self.unanswered = 0;
        } else if name != self.last_name {
            self.unanswered = self.unanswered.saturating_add(1);
        }
        self.last_name = name;
        let ttl = self.past(now, key).map_or(FIRST_TTL, |past| MAX_TTL.min(past.ttl * 2));
        self.by_question
            .insert(key.compact(), Some(PastFailure { failure, until: now + ttl, ttl }));
    }

    pub fn note_success(&mut self, key: &Key) {
        self.unanswered = 0;
        self.last_name = None;
        if let Some(past) = self.by_question.get_mut(key) {
            *past = None;
        }
    }
}
