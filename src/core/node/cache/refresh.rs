//! The home refetches an object just before it expires, if that is worth a part of the ring's
//! [`Budget`].

use std::time::Duration;

use super::Cache;
use crate::core::node::context::Context;
use crate::core::node::timer::Timer;
use crate::core::replication::{Budget, Demand, RefreshTotals};
use crate::core::store::{Countdown, Object, Slot};
use crate::dns::{Fetched, Key};
use crate::util::time::Time;

/// A name that has had this many queries within its TTL is *busy*. A client would cause its next
/// fetch almost at once, so refreshing it adds little traffic, and it needs no cut-off. A budget
/// below 1 raises this in proportion.
const BUSY_ASKED: f64 = 3.0;
/// A name also counts as busy, after a single query, if its recent rate predicts this many.
const BUSY_EXPECTED: f64 = 2.0;
/// A name, or all the names of one home, are no longer refreshed once this many expected queries
/// have failed to come.
const MISSED_BY_NAME: f64 = 5.0;
const MISSED_BY_HOME: f64 = 6.0;
/// The fetch starts this long before expiry, so that the renewal arrives in time.
const LEAD: Duration = Duration::from_secs(1);
/// Refetch times are rounded down to a multiple of this, so that their renewals share batches.
const GRID: Duration = Duration::from_millis(200);
/// An upstream rounds TTLs to seconds, so an expiry that moves by less than this counts as
/// unchanged.
const ROUNDING: Duration = Duration::from_secs(1);
/// An upstream that has counted a TTL down is taken to be a cache for this long.
const REMEMBER_COUNTDOWN: Duration = Duration::from_secs(600);
const LIKELY: f64 = 0.5;
/// The value of [`Object::idle`] for an answer that was fetched before its very first query.
pub(super) const NEVER_ASKED: u8 = u8::MAX;

pub(super) struct Refresh {
    pub budget: Budget,
    /// The demand for all of this home's names together, and when it last had a query.
    demand: Demand,
    last_asked: Time,
    counts_down_until: Time,
}

impl Refresh {
    pub fn new(ratio: f64) -> Self {
        Self {
            budget: Budget::new(ratio),
            demand: Demand::NONE,
            last_asked: Time::ZERO,
            counts_down_until: Time::ZERO,
        }
    }

    /// The first query for a name is not counted, and its fetch earns only now that a second has
    /// come. So names that are asked once neither get refreshed nor add to the budget.
    pub fn add_queries(&mut self, now: Time, object: &mut Object, mut queries: u32) {
        let budget = &mut self.budget;
        if object.idle == NEVER_ASKED && queries > 0 {
            object.idle = 0;
            queries -= 1;
            budget.refund();
        }
        if queries == 0 {
            return;
        }
        if object.homed {
            budget.remove(object.demand, object.lifetime);
        }
        if object.demand == Demand::NONE {
            budget.earn();
        }
        object.demand = budget.demand(budget.score(object.demand) + f64::from(queries));
        if object.homed {
            budget.insert(object.demand, object.lifetime);
        }
        self.demand = budget.demand(budget.score(self.demand) + f64::from(queries));
        self.last_asked = now;
    }

    fn worth(&self, object: &Object) -> f64 {
        self.budget.rate(object.demand) * f64::from(object.lifetime)
    }

    fn has_gone_quiet(&self, cx: &Context, object: &Object) -> bool {
        // Counts take up to two rounds to arrive.
        let silence = (cx.now - self.last_asked).saturating_sub(cx.rounds(2));
        let unasked = if object.asked == 0 { f64::from(object.idle) + 1.0 } else { 0.0 };
        unasked * self.worth(object) >= MISSED_BY_NAME
            || silence.as_secs_f64() * self.budget.rate(self.demand) >= MISSED_BY_HOME
    }
}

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
    if object.demand != Demand::NONE
        && let Some(at) = refresh_time(object)
    {
        cx.timers.cancel(at, Timer::Refresh(slot));
    }
}

impl Cache {
    pub fn budget(&self) -> &Budget {
        &self.refresh.budget
    }

    pub fn budget_mut(&mut self) -> &mut Budget {
        &mut self.refresh.budget
    }

    /// Sets the cut-off from the census.
    pub fn follow_census(&mut self, totals: Option<&RefreshTotals>) {
        if let Some(totals) = totals {
            self.refresh.budget.update(totals);
        }
    }

    /// Nobody has waited for the fetch of `key`. If nobody has ever asked for it either, the first query
    /// for it will not count as a repeat.
    pub fn note_prefetched(&mut self, key: &Key) {
        let slot = self.store.find(key).filter(|(_, it)| it.demand == Demand::NONE).map(|it| it.0);
        if let Some(object) = slot.and_then(|slot| self.store.get_mut(slot)) {
            object.idle = NEVER_ASKED;
        }
    }

    fn is_busy(&self, cx: &Context, object: &Object) -> bool {
        let share = cx.settings.refresh_budget.min(1.0);
        let expected = || self.decay.rate(object.heat) * f64::from(object.lifetime);
        object.countdown != Countdown::None
            || f64::from(object.asked) * share >= BUSY_ASKED
            || (object.asked > 0 && expected() * share >= BUSY_EXPECTED)
    }

    /// The cut-off may fall before the object expires, so one with half that worth gets a timer too.
    pub(super) fn schedule_refresh(&self, cx: &mut Context, slot: Slot) {
        let may_be_due = |object: &&Object| {
            object.homed
                && object.demand != Demand::NONE
                && object.is_live(cx.now)
                && (2.0 * self.refresh.worth(object) >= self.budget().cutoff()
                    || self.is_busy(cx, object))
        };
        if let Some(at) = self.get(slot).filter(may_be_due).and_then(refresh_time) {
            cx.timers.set(at, Timer::Refresh(slot));
        }
    }

    /// Returns the key to refetch when the refresh timer of `slot` fires, if that is justified.
    pub fn key_to_refresh(&self, cx: &mut Context, slot: Slot) -> Option<Key> {
        // A timer that was put off is not cancelled, so it may be about an earlier object.
        let is_due = |object: &&Object| refresh_time(object).is_some_and(|at| at <= cx.now);
        let object = self.get(slot).filter(|object| object.homed).filter(is_due)?;
        let refresh = &self.refresh;
        let is_worthwhile =
            refresh.worth(object) >= refresh.budget.cutoff() && !refresh.has_gone_quiet(cx, object);
        if !is_worthwhile && !self.is_busy(cx, object) {
            return None;
        }
        // Following a countdown takes up to three fetches. Waiting for its end takes one, and is better
        // unless a query is likely to fall into the gap.
        let renewed_upstream = object.expires() + ROUNDING;
        let recent_rate = f64::from(object.asked) / f64::from(object.lifetime);
        let in_gap = recent_rate.max(self.decay.rate(object.heat)) * ROUNDING.as_secs_f64();
        if cx.now < refresh.counts_down_until.min(renewed_upstream)
            && object.countdown == Countdown::None
            && in_gap < LIKELY
        {
            cx.timers.set(renewed_upstream, Timer::Refresh(slot));
            return None;
        }
        Some(object.key())
    }

    /// Detects a refetch that did not extend the expiry, which shows that the upstream is a cache
    /// counting down its own TTL. Such a cache gives TTL 0 in its last second. That is raised to 1,
    /// once, so that the queries for a popular name do not all go upstream during that second.
    pub(super) fn follow_countdown(
        &self,
        cx: &Context,
        old: &Object,
        fetched: &mut Fetched,
    ) -> Countdown {
        let expires = cx.now + Duration::from_secs(fetched.ttl.into());
        let is_refreshed = old.homed
            && old.demand != Demand::NONE
            && (old.is_live(cx.now) || self.is_busy(cx, old));
        let refetch = is_refreshed && *old.answer() == fetched.answer;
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

    pub(super) fn note_countdown(&mut self, now: Time) {
        self.refresh.counts_down_until = now + REMEMBER_COUNTDOWN;
    }
}
