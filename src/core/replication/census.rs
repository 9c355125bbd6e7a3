//! Ring-wide totals, summed along the routing table.
//!
//! The nodes that share r digits with this one are this node itself and the branches in rows r and
//! beyond. So a node that asks each table entry for the sum of its branch, deepest row first, gets
//! the exact sum over the ring while contacting only its table entries.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Histogram, RefreshTotals};
use crate::core::ring::Prefix;
use crate::util::time::Time;

/// Sums are cached for this many prefix lengths. Few rings have deeper branches.
const KEPT_SUMS: usize = 6;

/// Totals over some of the nodes.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Summary {
    pub nodes: u32,
    /// Objects, each counted by its home.
    pub objects: u64,
    pub scores: Histogram,
    /// Lookups of the last round that found a copy, and the hops that they took.
    pub lookups: u64,
    pub hops: u64,
    /// The sum of the nodes' trims. Each node computes its next trim from the mean, so the trims
    /// cannot drift apart.
    pub trim: f32,
    /// The longest time for which any node has counted queries. See `Decay`.
    pub observed_secs: f32,
    /// The number of objects that fit in the smallest store of any node.
    pub capacity: u64,
    /// `None` if these nodes do not refresh by budget.
    #[serde(skip)]
    pub refresh: Option<RefreshTotals>,
}

impl Summary {
    fn add(&mut self, other: &Self) {
        let finite = |number: f32| if number.is_finite() { number } else { 0.0 };
        self.nodes = self.nodes.saturating_add(other.nodes);
        self.objects = self.objects.saturating_add(other.objects);
        self.scores.add(&other.scores);
        self.lookups = self.lookups.saturating_add(other.lookups);
        self.hops = self.hops.saturating_add(other.hops);
        self.trim = finite(self.trim + other.trim);
        self.observed_secs = self.observed_secs.max(finite(other.observed_secs));
        self.capacity = self.capacity.min(other.capacity);
        if let Some(theirs) = &other.refresh {
            self.refresh.get_or_insert_default().add(theirs);
        }
    }
}

#[derive(Debug, Default)]
pub struct Census {
    own: Summary,
    branches: BTreeMap<Prefix, (Time, Arc<Summary>)>,
    /// The cached results of [`Self::sum`], indexed by `digits`. A change clears those that it
    /// affects.
    sums: [Option<Arc<Summary>>; KEPT_SUMS],
}

impl Census {
    pub fn set_own(&mut self, own: Summary) {
        self.own = own;
        self.sums = Default::default();
    }

    pub fn set_branch(&mut self, now: Time, branch: Prefix, summary: Arc<Summary>) {
        self.branches.insert(branch, (now, summary));
        self.sums.iter_mut().take(branch.digits().into()).for_each(|sum| *sum = None);
    }

    pub fn reported(&self, branch: Prefix) -> Option<Time> {
        self.branches.get(&branch).map(|(at, _)| *at)
    }

    /// Keeps the branches for which `keep` returns true. It is called with each branch and the time
    /// of that branch's last report.
    pub fn retain(&mut self, keep: impl Fn(Prefix, Time) -> bool) {
        self.branches.retain(|branch, (reported, _)| keep(*branch, *reported));
        self.sums = Default::default();
    }

    /// The sum over the nodes that share `digits` digits with this one.
    pub fn sum(&mut self, digits: u8) -> Arc<Summary> {
        let mut unkept = None;
        let sum = self.sums.get_mut(usize::from(digits)).unwrap_or(&mut unkept).get_or_insert_with(
            || {
                let mut sum = self.own.clone();
                for (branch, (_, summary)) in &self.branches {
                    if branch.digits() > digits {
                        sum.add(summary);
                    }
                }
                Arc::new(sum)
            },
        );
        Arc::clone(sum)
    }
}
