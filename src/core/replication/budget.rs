//! Which answers are worth refreshing, given a budget of upstream fetches.
//!
//! A name that is asked λ times a second and has a TTL of T saves λT waits for each fetch that
//! refreshing it adds. That product is its *worth*. The best use of a budget is therefore to refresh
//! every answer whose worth is above one cut-off. Each home keeps an index of what its answers would
//! cost to refresh, by worth. The census sums these, and each node reads the cut-off from the sum.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::histogram::MIN_SCORE;
use super::{Decay, Heat, HeatIndex, Histogram};

/// Queries count toward a name's rate for about this long.
const DEMAND_WINDOW: Duration = Duration::from_secs(4 * 3_600);
/// Fetches count toward the budget for about this long.
const SPENDING_WINDOW: Duration = Duration::from_secs(600);
/// No budget is spent on an answer that needs more than twenty refreshes to save one wait.
pub const MIN_WORTH: f64 = 0.05;
/// The index assumes that each answer is refreshed once in every TTL, which many are not. The
/// allowance is corrected by this multiple of the difference between the budget and the spending.
const GAIN: f64 = 3.0;
/// The fetches by which spending may run ahead, since refunds come a round or two late.
const OVERDRAFT: f64 = 100.0;
const DAY: u32 = 86_400;

/// An answer's queries over the last hours, in the form of a [`Heat`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Demand(f32);

impl Demand {
    pub const NONE: Self = Self(f32::NEG_INFINITY);
}

/// A node's or a branch's part in the census.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct RefreshTotals {
    /// The refreshes a day that the answers of each worth would take.
    costs: Histogram,
    /// Fetches a second that have added to the budget, and that it has paid for.
    earned: f32,
    spent: f32,
    /// The effective time over which demand has been counted, in seconds.
    exposure: f32,
}

impl RefreshTotals {
    pub(super) fn add(&mut self, other: &Self) {
        let sane = |number: f32| if number.is_finite() { number.max(0.0) } else { 0.0 };
        self.costs.add(&other.costs);
        self.earned = sane(self.earned + sane(other.earned));
        self.spent = sane(self.spent + sane(other.spent));
        self.exposure = self.exposure.max(sane(other.exposure));
    }
}

pub struct Budget {
    /// The refreshes allowed for each fetch that clients cause.
    ratio: f64,
    demand: Decay,
    costs: HeatIndex,
    spending: Decay,
    earned: Heat,
    spent: Heat,
    cutoff: f64,
    is_overspent: bool,
}

impl Budget {
    pub fn new(ratio: f64) -> Self {
        Self {
            ratio,
            demand: Decay::default(),
            costs: HeatIndex::default(),
            spending: Decay::default(),
            earned: Heat::NONE,
            spent: Heat::NONE,
            cutoff: MIN_WORTH,
            is_overspent: false,
        }
    }

    pub fn is_off(&self) -> bool {
        self.ratio == 0.0
    }

    pub fn cutoff(&self) -> f64 {
        self.cutoff
    }

    /// Whether the ring has lately spent well more than it has earned.
    pub fn is_overspent(&self) -> bool {
        self.is_overspent
    }

    pub fn exposure(&self) -> f64 {
        self.demand.exposure()
    }

    /// Takes on the exposure of demand that was counted elsewhere, or in an earlier run.
    pub fn catch_up(&mut self, exposure: f64) {
        self.demand.catch_up(exposure.min(DEMAND_WINDOW.as_secs_f64()));
    }

    /// The factor by which scores and their exposure shrink in `elapsed`.
    pub fn fading(elapsed: Duration) -> f64 {
        (-elapsed.div_duration_f64(DEMAND_WINDOW)).exp()
    }

    pub fn score(&self, demand: Demand) -> f64 {
        self.demand.score(Heat(demand.0.into()))
    }

    pub fn demand(&self, score: f64) -> Demand {
        if self.is_off() { Demand::NONE } else { Demand(self.demand.heat(score).0 as f32) }
    }

    /// In queries a second.
    pub fn rate(&self, demand: Demand) -> f64 {
        self.demand.rate(Heat(demand.0.into()))
    }

    /// An answer's place in the index, and its refreshes a day.
    fn entry(demand: Demand, ttl: u32) -> Option<(Heat, u64)> {
        let place = || Heat(f64::from(demand.0) + f64::from(ttl).ln());
        (demand != Demand::NONE && ttl > 1).then(|| (place(), (DAY / ttl).max(1).into()))
    }

    pub fn insert(&mut self, demand: Demand, ttl: u32) {
        if let Some((place, cost)) = Self::entry(demand, ttl) {
            self.costs.insert_weighted(place, cost);
        }
    }

    pub fn remove(&mut self, demand: Demand, ttl: u32) {
        if let Some((place, cost)) = Self::entry(demand, ttl) {
            self.costs.remove_weighted(place, cost);
        }
    }

    /// A client has caused a fetch.
    pub fn earn(&mut self) {
        if !self.is_off() {
            self.earned = self.spending.heat(self.spending.score(self.earned) + 1.0);
        }
    }

    pub fn spend(&mut self) {
        self.spent = self.spending.heat(self.spending.score(self.spent) + 1.0);
    }

    /// A client has turned out to need a fetch that the budget had paid for.
    pub fn refund(&mut self) {
        self.spent = self.spending.heat(self.spending.score(self.spent) - 1.0);
    }

    pub fn advance(&mut self, elapsed: Duration) {
        self.demand.advance(elapsed, DEMAND_WINDOW);
        self.spending.advance(elapsed, SPENDING_WINDOW);
    }

    /// `None` if this node takes no part in refreshing.
    pub fn totals(&self) -> Option<RefreshTotals> {
        let lowest = self.demand.heat(MIN_WORTH * self.exposure().max(1.0));
        (!self.is_off()).then(|| RefreshTotals {
            costs: self.costs.histogram_from(lowest),
            earned: self.spending.rate(self.earned) as f32,
            spent: self.spending.rate(self.spent) as f32,
            exposure: self.exposure() as f32,
        })
    }

    /// Sets the cut-off from the totals of the whole ring.
    pub fn update(&mut self, ring: &RefreshTotals) {
        self.catch_up(ring.exposure.into());
        let budget = self.ratio * f64::from(ring.earned);
        let left = budget - f64::from(ring.spent);
        let allowed = (budget + GAIN * left).max(0.0) * f64::from(DAY);
        self.cutoff = ring.costs.score_at(allowed) * MIN_WORTH / MIN_SCORE;
        self.is_overspent = left * self.spending.exposure() < -OVERDRAFT;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_cutoff_admits_the_worthiest_answers_until_their_cost_meets_the_budget() {
        // Each answer costs a refresh in 100 s, and the one of rank r has a worth of 10 / r.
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
        assert_eq!(cutoff(100.0, 0), MIN_WORTH);
    }
}
