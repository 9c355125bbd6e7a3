//! Refresh ahead of expiry, by the home, while demand justifies it.

use std::time::Duration;

use super::{Node, Timer};
use crate::dns::Fetched;
use crate::store::{Countdown, Object, Slot};
use crate::time::Time;

/// An object is refetched if it was asked for this often since its last fetch,
pub(super) const ENOUGH_ASKED: u8 = 3;
/// or at all, if its long-term rate promises this many queries within one TTL.
const ENOUGH_EXPECTED: f64 = 2.0;
/// The fetch starts this long before expiry, so that the renewal arrives in time.
const LEAD: Duration = Duration::from_secs(1);
/// Refetches start on a grid, so that their renewals share parcels.
const GRID: Duration = Duration::from_millis(200);
/// An upstream rounds TTLs to seconds, so an expiry that moves by less has not moved.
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

impl Node {
    fn deserves_refresh(&self, object: &Object) -> bool {
        let expected = || self.demand.decay.rate(object.heat) * f64::from(object.lifetime);
        object.homed
            && (object.asked >= ENOUGH_ASKED || (object.asked > 0 && expected() >= ENOUGH_EXPECTED))
    }

    /// Sets the timer once there is demand, so that a one-off name costs none.
    pub(super) fn plan_refresh(&mut self, slot: Slot) {
        let due = |object: &&Object| object.is_live(self.now) && self.deserves_refresh(object);
        if let Some(at) = self.store.get(slot).filter(due).and_then(refresh_time) {
            self.timers.set(at, Timer::Refresh(slot));
        }
    }

    pub(super) fn cancel_refresh(&mut self, slot: Slot, object: &Object) {
        if let Some(at) = refresh_time(object).filter(|_| object.asked > 0) {
            self.timers.cancel(at, Timer::Refresh(slot));
        }
    }

    pub(super) fn refresh(&mut self, slot: Slot) {
        if let Some(key) =
            self.store.get(slot).filter(|object| self.deserves_refresh(object)).map(Object::key)
        {
            // If it cannot start now, the first query after expiry tries again.
            self.counters.refreshes += u64::from(self.fetch(&key, None).is_ok());
        }
    }

    /// Notices a refetch that bought no time. A cache's last second then counts as a second, so
    /// that a popular name does not send every query upstream while it lasts.
    pub(super) fn follow_countdown(&self, old: &Object, fetched: &mut Fetched) -> Countdown {
        let expires = self.now + Duration::from_secs(fetched.ttl.into());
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
