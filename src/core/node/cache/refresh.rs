//! Deciding which objects their home fetches again just before they expire, and when.
//!
//! An object is refreshed if it is *busy*, or if its queries per TTL reach the cut-off of the ring's
//! [`Budget`] and those queries have not stopped.

use std::time::Duration;

use super::Cache;
use crate::core::node::context::Context;
use crate::core::node::timer::Timer;
use crate::core::replication::{Budget, Demand, RefreshTotals};
use crate::core::store::{Countdown, Object, Slot};
use crate::dns::{Fetched, Key};
use crate::util::time::Time;

/// A name that has had this many queries within its TTL is *busy*. A client would cause its next
/// fetch almost at once, so refreshing it adds little traffic, and the cut-off does not apply to it.
/// With a budget below 1, it takes proportionally more queries.
const BUSY_QUERIES: f64 = 3.0;
/// A name is also busy after a single query, if its recent rate predicts this many within its TTL.
const BUSY_PREDICTED_QUERIES: f64 = 2.0;
/// Demand is averaged over hours, so it is slow to show that queries have stopped. A name is no longer
/// refreshed once this many of the queries that its demand predicts have failed to come.
const QUIET_NAME_QUERIES: f64 = 5.0;
/// The same for all the names of one home together, which shows far sooner that the ring is idle.
const QUIET_HOME_QUERIES: f64 = 6.0;
/// The fetch starts this long before expiry, so that the renewal arrives in time.
const LEAD: Duration = Duration::from_secs(1);
/// Refetch times are rounded down to a multiple of this, so that their renewals share batches.
const GRID: Duration = Duration::from_millis(200);
/// An upstream rounds TTLs to seconds, so an expiry that moves by less than this counts as
/// unchanged.
const ROUNDING: Duration = Duration::from_secs(1);
/// After an upstream has counted a TTL down, it is assumed for this long to be a cache.
const ASSUME_CACHE_FOR: Duration = Duration::from_secs(600);
/// An object may be left expired for a second if fewer queries than this are expected in that time.
const MAX_QUERIES_IN_GAP: f64 = 0.5;
/// The value of [`Object::idle`] for an answer that was fetched before its very first query.
pub(super) const NEVER_ASKED: u8 = u8::MAX;

pub(super) struct Refresh {
    pub budget: Budget,
    /// The demand for all of this home's names together, and when it last had a query.
    home_demand: Demand,
    last_asked: Time,
    upstream_is_cache_until: Time,
}

impl Refresh {
    pub fn new(ratio: f64) -> Self {
        Self {
            budget: Budget::new(ratio),
            home_demand: Demand::NONE,
            last_asked: Time::ZERO,
            upstream_is_cache_until: Time::ZERO,
        }
    }

    /// Adds to an object's demand. Only repeated queries count: the one that caused the first fetch is
    /// not passed here, and that fetch adds to the budget only when the name is asked again. So names
    /// that are asked once neither get refreshed nor add to the budget.
    pub fn add_queries(&mut self, now: Time, object: &mut Object, mut queries: u32) {
        let budget = &mut self.budget;
        if object.idle == NEVER_ASKED && queries > 0 {
            // This is the first query for a prefetched answer, and would have caused that fetch.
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
            // The name is asked for the second time, so its first fetch now counts.
            budget.earn();
        }
        object.demand = budget.demand(budget.score(object.demand) + f64::from(queries));
        if object.homed {
            budget.insert(object.demand, object.lifetime);
        }
        self.home_demand = budget.demand(budget.score(self.home_demand) + f64::from(queries));
        self.last_asked = now;
    }

    fn queries_per_ttl(&self, object: &Object) -> f64 {
        self.budget.rate(object.demand) * f64::from(object.lifetime)
    }

    /// Whether the queries for this object, or for all of this home's objects, seem to have stopped.
    fn has_gone_quiet(&self, cx: &Context, object: &Object) -> bool {
        // Counts take up to two rounds to arrive.
        let silence = (cx.now - self.last_asked).saturating_sub(cx.rounds(2));
        let ttls_without_query = if object.asked == 0 { f64::from(object.idle) + 1.0 } else { 0.0 };
        ttls_without_query * self.queries_per_ttl(object) >= QUIET_NAME_QUERIES
            || silence.as_secs_f64() * self.budget.rate(self.home_demand) >= QUIET_HOME_QUERIES
    }
}

/// When to refresh `object`, or `None` if its TTL is too short for that.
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
    pub fn update_cutoff(&mut self, totals: Option<&RefreshTotals>) {
        if let Some(totals) = totals {
            self.refresh.budget.update(totals);
        }
    }

    /// Notes that `key` was fetched while no client waited for it. If it has no demand yet, it is marked
    /// so that its first query is not mistaken for a repeated one.
    pub fn note_prefetched(&mut self, key: &Key) {
        let slot = self.store.find(key).filter(|(_, it)| it.demand == Demand::NONE).map(|it| it.0);
        if let Some(object) = slot.and_then(|slot| self.store.get_mut(slot)) {
            object.idle = NEVER_ASKED;
        }
    }

    fn is_busy(&self, cx: &Context, object: &Object) -> bool {
        let scale = cx.settings.refresh_budget.min(1.0);
        let predicted = || self.decay.rate(object.heat) * f64::from(object.lifetime);
        object.countdown != Countdown::None
            || f64::from(object.asked) * scale >= BUSY_QUERIES
            || (object.asked > 0 && predicted() * scale >= BUSY_PREDICTED_QUERIES)
    }

    /// Sets the refresh timer of an object that may qualify.
    ///
    /// The cut-off may fall before the object expires, so an object that reaches half of it gets a
    /// timer too. The decision is made when the timer fires.
    pub(super) fn schedule_refresh(&self, cx: &mut Context, slot: Slot) {
        let may_qualify = |object: &&Object| {
            object.homed
                && object.demand != Demand::NONE
                && object.is_live(cx.now)
                && (2.0 * self.refresh.queries_per_ttl(object) >= self.budget().cutoff()
                    || self.is_busy(cx, object))
        };
        if let Some(at) = self.get(slot).filter(may_qualify).and_then(refresh_time) {
            cx.timers.set(at, Timer::Refresh(slot));
        }
    }

    /// Returns the key to refetch when the refresh timer of `slot` fires, if that is justified.
    pub fn key_to_refresh(&self, cx: &mut Context, slot: Slot) -> Option<Key> {
        // A timer that is postponed below is never cancelled, so the slot may hold another object now.
        let is_due = |object: &&Object| refresh_time(object).is_some_and(|at| at <= cx.now);
        let object = self.get(slot).filter(|object| object.homed).filter(is_due)?;
        let refresh = &self.refresh;
        let qualifies = refresh.queries_per_ttl(object) >= refresh.budget.cutoff()
            && !refresh.has_gone_quiet(cx, object);
        if !qualifies && !self.is_busy(cx, object) {
            return None;
        }
        // An upstream that is a cache has nothing newer until its own copy expires. Keeping the object
        // live across that moment takes up to three fetches. One fetch just after it is cheaper, and
        // is good enough if no query is likely to come while the object is expired.
        let upstream_expired = object.expires() + ROUNDING;
        let recent_rate = f64::from(object.asked) / f64::from(object.lifetime);
        let queries_in_gap = recent_rate.max(self.decay.rate(object.heat)) * ROUNDING.as_secs_f64();
        if cx.now < refresh.upstream_is_cache_until.min(upstream_expired)
            && object.countdown == Countdown::None
            && queries_in_gap < MAX_QUERIES_IN_GAP
        {
            cx.timers.set(upstream_expired, Timer::Refresh(slot));
            return None;
        }
        Some(object.key())
    }

    /// Detects a refetch that did not extend the expiry, which shows that the upstream is a cache
    /// counting down its own TTL. Such a cache gives TTL 0 in its last second. That is raised to 1,
    /// once, so that the queries for a popular name do not all go upstream during that second.
    pub(super) fn detect_countdown(
        &self,
        cx: &Context,
        old: &Object,
        fetched: &mut Fetched,
    ) -> Countdown {
        let expires = cx.now + Duration::from_secs(fetched.ttl.into());
        let may_be_refresh = old.homed
            && old.demand != Demand::NONE
            && (old.is_live(cx.now) || self.is_busy(cx, old));
        let is_same_data = may_be_refresh && *old.answer() == fetched.answer;
        if !is_same_data || fetched.ttl >= old.lifetime || expires >= old.expires() + ROUNDING {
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
        self.refresh.upstream_is_cache_until = now + ASSUME_CACHE_FOR;
    }
}
