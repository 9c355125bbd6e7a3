//! The home refetches an object just before it expires, if there is enough demand for it.

use std::time::Duration;

use super::Cache;
use crate::dns::{Fetched, Key};
use crate::node::context::Context;
use crate::node::timer::Timer;
use crate::store::{Countdown, Object, Slot};
use crate::time::Time;

/// An object is refetched if it has had this many queries since its last fetch.
pub(super) const ENOUGH_ASKED: u8 = 3;
/// An object with fewer queries, but at least one, is refetched if its long-term rate predicts this
/// many queries within one TTL.
const ENOUGH_EXPECTED: f64 = 2.0;
/// The fetch starts this long before expiry, so that the renewal arrives in time.
const LEAD: Duration = Duration::from_secs(1);
/// Refetch times are rounded down to a multiple of this, so that their renewals share batches.
const GRID: Duration = Duration::from_millis(200);
/// An upstream rounds TTLs to seconds, so an expiry that moves by less than this counts as
/// unchanged.
const ROUNDING: Duration = Duration::from_secs(1);

fn refresh_time(object: &Object) -> Option<Time> {
    match object.lifetime {
        // An upstream that is a cache has nothing newer until its own copy runs out.
        1.. if object.countdown != Countdown::None => Some(object.expires()),
        0 | 1 => None,
        seconds => {
            Some((object.expires() - LEAD.min(Duration::from_secs(seconds.into()) / 3)).floor(GRID))
        }
    }
}

pub(super) fn cancel_refresh(cx: &mut Context, slot: Slot, object: &Object) {
    if object.asked > 0
        && let Some(at) = refresh_time(object)
    {
        cx.timers.cancel(at, Timer::Refresh(slot));
    }
}

impl Cache {
    fn deserves_refresh(&self, object: &Object) -> bool {
        let expected = || self.decay.rate(object.heat) * f64::from(object.lifetime);
        object.homed
            && (object.asked >= ENOUGH_ASKED || (object.asked > 0 && expected() >= ENOUGH_EXPECTED))
    }

    /// Sets the refresh timer only once an object has enough demand, so that a name that is queried
    /// once needs no timer.
    pub(super) fn schedule_refresh(&self, cx: &mut Context, slot: Slot) {
        let due = |object: &&Object| object.is_live(cx.now) && self.deserves_refresh(object);
        if let Some(at) = self.get(slot).filter(due).and_then(refresh_time) {
            cx.timers.set(at, Timer::Refresh(slot));
        }
    }

    /// Returns the key to refetch when the refresh timer of `slot` fires, if a refresh is still
    /// justified.
    pub fn key_to_refresh(&self, slot: Slot) -> Option<Key> {
        self.get(slot).filter(|object| self.deserves_refresh(object)).map(Object::key)
    }

    /// Detects a refetch that did not extend the expiry, which shows that the upstream is a cache
    /// counting down its own TTL. Such a cache gives TTL 0 in its last second. That is raised to 1,
    /// once, so that the queries for a popular name do not all go upstream during that second.
    pub(super) fn follow_countdown(
        &self,
        now: Time,
        old: &Object,
        fetched: &mut Fetched,
    ) -> Countdown {
        let expires = now + Duration::from_secs(fetched.ttl.into());
        let refetch = self.deserves_refresh(old) && *old.answer() == fetched.answer;
        if !refetch || fetched.ttl >= old.lifetime || expires >= old.expires() + ROUNDING {
            return Countdown::None;
        }
        match (fetched.ttl, old.countdown) {
            (0, Countdown::LastSecond) => Countdown::None,
            (0, _) => {
                fetched.ttl = 1;
                Countdown::LastSecond
            }
            _ => Countdown::Running,
        }
    }
}
