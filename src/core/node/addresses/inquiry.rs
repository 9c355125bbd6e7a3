//! Finds out whether this node or another is at fault when two candidates lose touch.
//!
//! Both then hold the address, and neither knows which of them was cut off. So each asks its upstream at
//! once, and notes how soon a client comes. When they meet again, the better evidence keeps the address.
//! Only the first moments count, since the two may hear the subnet again before they hear each other.

use std::time::Duration;

use super::AddressAction;
use crate::core::node::Action;
use crate::core::node::context::Context;
use crate::core::wire::Evidence;
use crate::util::time::Time;

/// An upstream that has not answered by then is no evidence, and may be out of reach.
const PROMPT: Duration = Duration::from_millis(150);
/// The pause before it is asked again grows from the first of these to the second.
const PAUSE: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(2));

#[derive(Default)]
pub(super) struct Inquiry {
    /// It only ever improves until the next inquiry, so two holders cannot both give way.
    pub evidence: Evidence,
    /// When the inquiry began, and the node's total of queries then.
    began: Option<(Time, u64)>,
    /// Since when no upstream has answered, and when one is asked next.
    doubt: Option<(Time, Time)>,
}

impl Inquiry {
    pub fn begin(&mut self, now: Time, queries: u64) {
        (self.evidence, self.began) = (Evidence::default(), Some((now, queries)));
        self.doubt = Some((self.doubt.map_or(now, |(since, _)| since), now));
    }

    /// A node that was not running has served nobody.
    pub fn note_stall(&mut self) {
        *self = Self::default();
    }

    pub fn on_upstream_reached(&mut self, now: Time) {
        self.doubt = None;
        self.evidence.reached_upstream |= self.began.is_some_and(|(at, _)| now - at <= PROMPT);
    }

    pub fn count(&mut self, now: Time, queries: u64) {
        if let Some((at, _)) = self.began.filter(|(_, before)| queries > *before) {
            self.evidence.first_query_ms.get_or_insert((now - at).as_millis() as u64);
        }
    }

    /// Asks the upstream if that is due, and returns when to look again.
    pub fn pursue(&mut self, cx: &mut Context) -> Time {
        let Some((since, next)) = &mut self.doubt else { return Time::NEVER };
        if cx.now >= *next {
            *next = cx.now + (cx.now - *since).clamp(PAUSE.0, PAUSE.1);
            cx.emit(Action::Address(AddressAction::CheckUpstream));
        }
        if cx.now < *since + PROMPT { *since + PROMPT } else { *next }
    }

    pub fn close(&mut self) {
        self.doubt = None;
    }

    pub fn is_open(&self) -> bool {
        self.doubt.is_some()
    }

    pub fn is_overdue(&self, now: Time) -> bool {
        self.doubt.is_some_and(|(since, _)| now - since >= PROMPT)
    }
}
