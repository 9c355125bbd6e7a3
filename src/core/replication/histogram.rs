//! How many objects have each score, on a logarithmic scale.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{Decay, Heat};

/// An object with a lower score is taken to have no demand, and is never replicated.
pub const MIN_SCORE: f64 = 0.25;
/// Bins for each factor of e.
const BINS_PER_NAT: f64 = 4.0;
const MAX_BINS: usize = 160;
/// The resolution of [`HeatIndex`], in steps for each factor of e. It is finer than the
/// histogram's, because decay shifts the steps relative to the bins.
const STEPS_PER_NAT: f64 = 32.0;

/// The heats of the objects that one node is home to, kept up to date as they change. An object may
/// count with a weight.
#[derive(Debug, Default)]
pub struct HeatIndex {
    steps: BTreeMap<i64, u64>,
    objects: u64,
}

impl HeatIndex {
    fn step(heat: Heat) -> i64 {
        (heat.0 * STEPS_PER_NAT).floor() as i64
    }

    pub fn insert(&mut self, heat: Heat) {
        self.insert_weighted(heat, 1);
    }

    pub fn remove(&mut self, heat: Heat) {
        self.remove_weighted(heat, 1);
    }

    pub(super) fn insert_weighted(&mut self, heat: Heat, weight: u64) {
        *self.steps.entry(Self::step(heat)).or_default() += weight;
        self.objects += weight;
    }

    pub(super) fn remove_weighted(&mut self, heat: Heat, weight: u64) {
        let step = Self::step(heat);
        let Some(count) = self.steps.get_mut(&step) else { return };
        let weight = weight.min(*count);
        *count -= weight;
        self.objects -= weight;
        if *count == 0 {
            self.steps.remove(&step);
        }
    }

    pub fn objects(&self) -> u64 {
        self.objects
    }

    pub fn histogram(&self, decay: &Decay) -> Histogram {
        self.histogram_from(decay.heat(MIN_SCORE))
    }

    /// A histogram whose scores are scaled so that `lowest` has [`MIN_SCORE`].
    pub(super) fn histogram_from(&self, lowest: Heat) -> Histogram {
        let mut bins = Vec::<u32>::new();
        for (step, count) in self.steps.range(Self::step(lowest)..) {
            let nats = (*step as f64 + 0.5) / STEPS_PER_NAT - lowest.0;
            let bin = ((nats * BINS_PER_NAT) as usize).min(MAX_BINS - 1);
            bins.resize(bins.len().max(bin + 1), 0);
            bins[bin] = bins[bin].saturating_add((*count).try_into().unwrap_or(u32::MAX));
        }
        Histogram(bins)
    }
}

/// Bin i counts the objects whose score is from [`MIN_SCORE`]·e^(i/4) up to the next bin's.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Histogram(Vec<u32>);

impl Histogram {
    fn edge(bin: f64) -> f64 {
        MIN_SCORE * (bin / BINS_PER_NAT).exp()
    }

    pub fn add(&mut self, other: &Self) {
        self.0.resize(self.0.len().max(other.0.len()).min(MAX_BINS), 0);
        for (sum, count) in self.0.iter_mut().zip(&other.0) {
            *sum = sum.saturating_add(*count);
        }
    }

    /// Yields each bin's lowest score, from the highest bin down, with the number of objects that
    /// have at least that score.
    pub fn ranks(&self) -> impl Iterator<Item = (f64, f64)> {
        self.0.iter().enumerate().rev().scan(0.0, |rank, (bin, count)| {
            *rank += f64::from(*count);
            Some((Self::edge(bin as f64), *rank))
        })
    }

    /// The score that about `rank` objects reach.
    pub fn score_at(&self, rank: f64) -> f64 {
        let mut above = 0.0;
        for (bin, count) in self.0.iter().enumerate().rev() {
            let count = f64::from(*count);
            if above + count > rank {
                return Self::edge(bin as f64 + 1.0 - (rank - above) / count);
            }
            above += count;
        }
        MIN_SCORE
    }
}
