//! The placement problem, and the cost of a choice of sites.

use super::Distances;

#[derive(Clone)]
pub struct Problem<'a> {
    pub distances: &'a Distances,
    /// Each site's share of all queries.
    pub shares: Vec<f64>,
    /// The sites that must have a node. `free` lists the other sites that may have one.
    pub fixed: Vec<usize>,
    pub free: Vec<usize>,
}

impl<'a> Problem<'a> {
    /// Creates a problem in which every site is free. At least one `demand` must be above zero.
    pub fn new(distances: &'a Distances, demand: &[f64]) -> Self {
        let total: f64 = demand.iter().sum();
        let shares = demand.iter().map(|queries| queries / total).collect();
        Self { distances, shares, fixed: Vec::new(), free: (0..distances.sites()).collect() }
    }

    pub fn most_nodes(&self) -> usize {
        self.fixed.len() + self.free.len()
    }

    /// For each site, the round trip to the nearest of `nodes`.
    pub fn latencies(&self, nodes: &[usize]) -> Vec<f32> {
        let mut latencies = vec![f32::INFINITY; self.shares.len()];
        for node in nodes {
            latencies
                .iter_mut()
                .zip(self.distances.from(*node))
                .for_each(|(best, ms)| *best = best.min(*ms));
        }
        latencies
    }

    pub fn weigh(&self, latencies: impl IntoIterator<Item = f32>) -> f64 {
        latencies.into_iter().zip(&self.shares).map(|(ms, share)| f64::from(ms) * share).sum()
    }

    /// The mean latency, given at least one node.
    pub fn cost(&self, nodes: &[usize]) -> f64 {
        self.weigh(self.latencies(nodes))
    }

    /// Returns the choice with the lowest cost, or the first such choice if there is a tie.
    pub fn cheapest(&self, choices: impl Iterator<Item = Vec<usize>>) -> Vec<usize> {
        let priced = choices.map(|nodes| (self.cost(&nodes), nodes));
        priced.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, nodes)| nodes).unwrap_or_default()
    }

    /// The latency that this `share` of queries stays within.
    pub fn quantile(&self, nodes: &[usize], share: f64) -> f64 {
        let mut sites: Vec<_> = self.latencies(nodes).into_iter().zip(&self.shares).collect();
        sites.sort_by(|a, b| a.0.total_cmp(&b.0));
        let mut left = share - 1e-9;
        let reached = sites.into_iter().find(|(_, own)| {
            left -= *own;
            left <= 0.0
        });
        reached.map_or(0.0, |(ms, _)| ms.into())
    }
}
