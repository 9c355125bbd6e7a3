//! Decides whether a node is ready for clients. A new node that has not yet received the ring's own
//! records would send queries for those names to an upstream.

use std::time::Duration;

use crate::util::time::Time;

/// After this long the node is ready regardless, so that an unreachable ring does not cause a DNS
/// outage.
const MAX_WAIT: Duration = Duration::from_secs(30);
/// The delay between first matching a peer and counting as caught up. That peer may be another new
/// node, and within a round this node hears from the others too.
const CONFIRM_AFTER: Duration = Duration::from_secs(1);

pub(super) struct Readiness {
    /// When the wait began. `None` once the node has caught up, in this run or an earlier one, or
    /// if it has no ring to join.
    waiting_since: Option<Time>,
    first_matched: Option<Time>,
}

impl Readiness {
    pub fn new(now: Time, must_catch_up: bool) -> Self {
        Self { waiting_since: must_catch_up.then_some(now), first_matched: None }
    }

    pub fn is_waiting(&self) -> bool {
        self.waiting_since.is_some()
    }

    pub fn is_ready(&self, now: Time) -> bool {
        self.waiting_since.is_none_or(|since| now - since >= MAX_WAIT)
    }

    /// Records that this node has every item that some peer has. Returns whether it now counts as
    /// caught up.
    pub fn matched(&mut self, now: Time) -> bool {
        if now - *self.first_matched.get_or_insert(now) >= CONFIRM_AFTER {
            self.waiting_since = None;
        }
        !self.is_waiting()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_newcomer_is_ready_once_it_has_caught_up_or_has_waited_long_enough() {
        let start = Time::ZERO;
        assert!(Readiness::new(start, false).is_ready(start));

        let mut readiness = Readiness::new(start, true);
        assert!(!readiness.is_ready(start + MAX_WAIT / 2) && readiness.is_ready(start + MAX_WAIT));
        assert!(!readiness.matched(start) && !readiness.is_ready(start));
        assert!(readiness.matched(start + CONFIRM_AFTER));
        assert!(readiness.is_ready(start + CONFIRM_AFTER));
    }
}
