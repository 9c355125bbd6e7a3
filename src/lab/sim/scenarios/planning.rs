//! Compares the site planner's methods, and measures how its plans suffer from inaccurate inputs.

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::SliceRandom;
use rand::{Rng, RngExt, SeedableRng};
use serde::Serialize;

use crate::lab::plan::topology::KINDS;
use crate::lab::plan::{Distances, Method, Problem, lower_bound};
use crate::lab::sim::run::Progress;

/// The number of networks generated of each kind.
const NETWORKS: usize = 5;
const NODES: [usize; 4] = [2, 5, 10, 20];
/// The Zipf exponent of the distribution of demand across sites.
const SKEW: f64 = 0.8;
const FACTORS: [f64; 2] = [2.0, 4.0];

#[derive(Debug, Default, Serialize)]
pub struct Planning {
    /// Each method's mean latency, as a ratio to the lower bound.
    pub methods: Vec<Row>,
    /// The mean latency of plans made from wrong inputs, as a ratio to that of the plan from true
    /// inputs.
    pub wrong_inputs: Vec<Row>,
}

#[derive(Debug, Serialize)]
pub struct Row {
    pub network: &'static str,
    pub case: String,
    pub median: f64,
    pub worst: f64,
}

/// The ratios for each case. Cases are kept in the order in which they were first added.
#[derive(Default)]
struct Ratios(Vec<(String, Vec<f64>)>);

impl Ratios {
    fn add(&mut self, case: String, ratio: f64) {
        match self.0.iter_mut().find(|(known, _)| *known == case) {
            Some((_, ratios)) => ratios.push(ratio),
            None => self.0.push((case, vec![ratio])),
        }
    }

    fn rows(self, network: &'static str) -> impl Iterator<Item = Row> {
        self.0.into_iter().map(move |(case, mut ratios)| {
            ratios.sort_by(f64::total_cmp);
            Row { network, case, median: ratios[ratios.len() / 2], worst: ratios[ratios.len() - 1] }
        })
    }
}

pub fn planning(sites: usize, seed: u64, progress: Progress) -> Planning {
    let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
    let mut report = Planning::default();
    for (kind, (network, generate)) in KINDS.into_iter().enumerate() {
        let mut methods = Ratios::default();
        let mut wrong = Ratios::default();
        for number in 0..NETWORKS {
            let distances = generate(sites, &mut rng);
            let mut demand = Vec::from_iter((1..=sites).map(|rank| (rank as f64).powf(-SKEW)));
            demand.shuffle(&mut rng);
            let problem = Problem::new(&distances, &demand);
            for count in NODES.into_iter().filter(|count| *count < sites) {
                let Some(best) = Method::Swap.place(&problem, count) else { continue };
                let bound = lower_bound(&problem, &best);
                for (method, nodes) in Method::ALL
                    .into_iter()
                    .filter_map(|method| Some((method, method.place(&problem, count)?)))
                {
                    methods.add(
                        serde_json::json!(method).as_str().unwrap_or_default().into(),
                        problem.cost(&nodes) / bound,
                    );
                }
                for (case, nodes) in misled(&problem, count, &mut rng) {
                    wrong.add(case, problem.cost(&nodes) / problem.cost(&best));
                }
            }
            progress((kind * NETWORKS + number + 1) as f64 / (KINDS.len() * NETWORKS) as f64);
        }
        report.methods.extend(methods.rows(network));
        report.wrong_inputs.extend(wrong.rows(network));
    }
    report
}

/// Makes plans from inputs that are randomly too high or too low, by up to each of `FACTORS`.
fn misled(truth: &Problem, count: usize, rng: &mut impl Rng) -> Vec<(String, Vec<usize>)> {
    let sites = truth.shares.len();
    let mut plans = Vec::new();
    for factor in FACTORS {
        let mut blur = |value: f64| value * factor.powf(rng.random_range(-1.0..=1.0));
        let demand: Vec<_> = truth.shares.iter().copied().map(&mut blur).collect();
        let mut distances = Distances::unknown(sites);
        for (a, b) in (0..sites).flat_map(|a| (0..a).map(move |b| (a, b))) {
            distances.set(a, b, blur(truth.distances.between(a, b)));
        }
        for (what, distances) in [("demand", truth.distances), ("both", &distances)] {
            let nodes = Method::Swap.place(&Problem::new(distances, &demand), count);
            plans.extend(nodes.map(|nodes| (format!("{what} off by {factor}"), nodes)));
        }
    }
    plans
}
