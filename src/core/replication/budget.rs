//! Which answers to refresh, given a budget of upstream fetches.
//!
//! A name that is asked λ times a second and has a TTL of T gets λT *queries per TTL*, and refreshing
//! it saves that many waits for each fetch that it adds. The best use of a budget is therefore to
//! refresh every answer whose λT is above one *cut-off*. Each home keeps a histogram of what its
//! answers would cost to refresh, by their λT. The census sums these, and each node reads the cut-off
//! from the sum.
//!
//! The budget is kept like an account. A fetch that a client causes *earns* a fixed number of
//! refreshes, and a refresh *spends* one. It is *refunded* if a client turns out to have needed that
//! fetch anyway.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::histogram::MIN_SCORE;
use super::{Decay, Heat, HeatIndex, Histogram};

/// Queries count toward a name's rate for about this long.
const DEMAND_WINDOW: Duration = Duration::from_secs(4 * 3_600);
/// Fetches count toward the budget for about this long.
const SPENDING_WINDOW: Duration = Duration::from_secs(600);
/// No budget is spent on an answer that needs more than twenty refreshes to save one wait.
pub const MIN_CUTOFF: f64 = 0.05;
/// The histogram assumes that each answer is refreshed once in every TTL, which overstates the cost of
/// many. To correct for that, the cut-off is set as if the budget were larger by this multiple of its
/// unspent part, or smaller by this multiple of the overspending.
const FEEDBACK_GAIN: f64 = 3.0;
/// Spending may exceed the budget by this many fetches, since refunds come a round or two late.
const MAX_OVERSPEND: f64 = 100.0;
const DAY: u32 = 86_400;

/// A decaying count of an answer's queries over the last hours. It is stored as a [`Heat`] is, but
/// with less precision, to keep objects small.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Demand(f32);

impl Demand {
    pub const NONE: Self = Self(f32::NEG_INFINITY);
}

/// What one node, or all the nodes with one id prefix, report to the census about refreshing.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RefreshTotals {
    /// The refreshes a day that the answers would take, by their queries per TTL.
    costs: Histogram,
    /// The fetches a second that clients have caused, and the refreshes a second.
    earned: f32,
    spent: f32,
    /// The longest time for which any of the nodes has counted demand.
    observed_secs: f32,
}

impl RefreshTotals {
    pub(super) fn add(&mut self, other: &Self) {
        let sane = |number: f32| if number.is_finite() { number.max(0.0) } else { 0.0 };
        self.costs.add(&other.costs);
        self.earned = sane(self.earned + sane(other.earned));
        self.spent = sane(self.spent + sane(other.spent));
        self.observed_secs = self.observed_secs.max(sane(other.observed_secs));
    }
}

pub struct Budget {
    /// The refreshes allowed for each fetch that clients cause.
    ratio: f64,
    demand_decay: Decay,
    /// The refreshes a day that this home's answers would take, by their queries per TTL.
    costs: HeatIndex,
    /// The decay of `earned` and `spent`.
    spending_decay: Decay,
    earned: Heat,
    spent: Heat,
    /// An answer is refreshed if it gets at least this many queries per TTL.
    cutoff: f64,
    is_overspent: bool,
}

impl Budget {
    pub fn new(ratio: f64) -> Self {
        Self {
            ratio,
            demand_decay: Decay::default(),
            costs: HeatIndex::default(),
            spending_decay: Decay::default(),
            earned: Heat::NONE,
            spent: Heat::NONE,
            cutoff: MIN_CUTOFF,
            is_overspent: false,
        }
    }

    pub fn set_ratio(&mut self, ratio: f64) {
        self.ratio = ratio;
    }

    pub fn is_off(&self) -> bool {
        self.ratio == 0.0
    }

    pub fn cutoff(&self) -> f64 {
        self.cutoff
    }

    /// Whether the ring has lately exceeded its budget by more than [`MAX_OVERSPEND`].
    pub fn is_overspent(&self) -> bool {
        self.is_overspent
    }

    pub fn observed_secs(&self) -> f64 {
        self.demand_decay.observed_secs()
    }

    /// See [`Decay::raise_observed_secs`].
    pub fn raise_observed_secs(&mut self, observed_secs: f64) {
        self.demand_decay.raise_observed_secs(observed_secs.min(DEMAND_WINDOW.as_secs_f64()));
    }

    /// The factor by which demand, and the time for which it counts as observed, shrink in `elapsed`.
    pub fn decay_factor(elapsed: Duration) -> f64 {
        (-elapsed.div_duration_f64(DEMAND_WINDOW)).exp()
    }

    /// The number of queries that `demand` stands for now.
    pub fn score(&self, demand: Demand) -> f64 {
        self.demand_decay.score(Heat(demand.0.into()))
    }

    /// The inverse of [`Self::score`]. With refreshing off, no demand is recorded.
    pub fn demand(&self, score: f64) -> Demand {
        if self.is_off() { Demand::NONE } else { Demand(self.demand_decay.heat(score).0 as f32) }
    }

    /// In queries a second.
    pub fn rate(&self, demand: Demand) -> f64 {
        self.demand_decay.rate(Heat(demand.0.into()))
    }

    /// An answer's key and weight in `costs`: its demand times its TTL, and its refreshes a day.
    /// Demand is a logarithm, so the product is a sum.
    fn cost_entry(demand: Demand, ttl: u32) -> Option<(Heat, u64)> {
        let key = || Heat(f64::from(demand.0) + f64::from(ttl).ln());
        (demand != Demand::NONE && ttl > 1).then(|| (key(), (DAY / ttl).max(1).into()))
    }

    /// Adds the cost of refreshing an answer whose home is this node.
    pub fn insert(&mut self, demand: Demand, ttl: u32) {
        if let Some((key, cost)) = Self::cost_entry(demand, ttl) {
            self.costs.insert_weighted(key, cost);
        }
    }

    pub fn remove(&mut self, demand: Demand, ttl: u32) {
        if let Some((key, cost)) = Self::cost_entry(demand, ttl) {
            self.costs.remove_weighted(key, cost);
        }
    }

    /// Counts a fetch that a client has caused, which adds to the budget.
    pub fn earn(&mut self) {
        if !self.is_off() {
            self.earned = self.spending_decay.heat(self.spending_decay.score(self.earned) + 1.0);
        }
    }

    /// Counts a refresh.
    pub fn spend(&mut self) {
        self.spent = self.spending_decay.heat(self.spending_decay.score(self.spent) + 1.0);
    }

    /// Stops counting a fetch as a refresh, because a client would have caused it anyway.
    pub fn refund(&mut self) {
        self.spent = self.spending_decay.heat(self.spending_decay.score(self.spent) - 1.0);
    }

    pub fn advance(&mut self, elapsed: Duration) {
        self.demand_decay.advance(elapsed, DEMAND_WINDOW);
        self.spending_decay.advance(elapsed, SPENDING_WINDOW);
    }

    /// `None` if this node takes no part in refreshing.
    pub fn totals(&self) -> Option<RefreshTotals> {
        let lowest = self.demand_decay.heat(MIN_CUTOFF * self.observed_secs().max(1.0));
        (!self.is_off()).then(|| RefreshTotals {
            costs: self.costs.histogram_from(lowest),
            earned: self.spending_decay.rate(self.earned) as f32,
            spent: self.spending_decay.rate(self.spent) as f32,
            observed_secs: self.observed_secs() as f32,
        })
    }

    /// Sets the cut-off from the totals of the whole ring.
    pub fn update(&mut self, ring: &RefreshTotals) {
        self.raise_observed_secs(ring.observed_secs.into());
        let budget = self.ratio * f64::from(ring.earned);
        let unspent = budget - f64::from(ring.spent);
        let allowed = (budget + FEEDBACK_GAIN * unspent).max(0.0) * f64::from(DAY);
        self.cutoff = ring.costs.score_at(allowed) * MIN_CUTOFF / MIN_SCORE;
        self.is_overspent = unspent * self.spending_decay.observed_secs() < -MAX_OVERSPEND;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cutoff_admits_the_most_asked_answers_until_their_cost_meets_the_budget() {
        // Each answer costs a refresh in 100 s, and the one of rank r gets 10 / r queries per TTL.
        let cutoff = |ratio, spent| {
            let mut budget = Budget::new(ratio);
            budget.advance(Duration::from_secs(100));
            (1..=200).for_each(|rank| budget.insert(budget.demand(10.0 / f64::from(rank)), 100));
            (0..20).for_each(|_| budget.earn());
            (0..spent).for_each(|_| budget.spend());
            budget.update(&budget.totals().unwrap());
            budget.cutoff()
        };
        for (ratio, spent, rank) in [(1.0, 20, 20.0), (2.0, 40, 40.0), (1.0, 10, 50.0)] {
            let admitted = 10.0 / cutoff(ratio, spent);
            assert!((admitted / rank - 1.0).abs() < 0.1, "{admitted} for {rank}");
        }
        assert!(cutoff(1.0, 30) > 10.0, "the budget is overspent");
        assert_eq!(cutoff(100.0, 0), MIN_CUTOFF);
    }
}
