//! The ways to choose sites.

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;

use super::{Problem, swap, tree};

const RANDOM_TRIES: usize = 10;
/// The number of steps in which `hot_spot` varies the radius, from zero to the network's diameter.
const RADII: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Method {
    /// Greedy, and then swaps for as long as they help
    Swap,
    /// Add the site that helps most, one at a time
    Greedy,
    /// The sites with the most demand within the best radius
    HotSpot,
    /// The best of ten random choices
    Random,
    /// The optimum on a spanning tree, with queries flowing toward its root
    Tree,
}

impl Method {
    pub const ALL: [Self; 5] = [Self::Swap, Self::Greedy, Self::HotSpot, Self::Random, Self::Tree];

    /// Chooses `count` sites, including the fixed ones. The result is deterministic. Returns `None`
    /// if the problem is too large for this method.
    pub fn place(self, problem: &Problem, count: usize) -> Option<Vec<usize>> {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(count as u64);
        let more = count - problem.fixed.len();
        let mut nodes = match self {
            Self::Swap => swap::improve(problem, greedy(problem, count), &mut rng),
            Self::Greedy => greedy(problem, count),
            Self::HotSpot => hot_spot(problem, more),
            Self::Random => {
                let draw = |_| {
                    problem
                        .fixed
                        .iter()
                        .chain(problem.free.sample(&mut rng, more))
                        .copied()
                        .collect()
                };
                problem.cheapest((0..RANDOM_TRIES).map(draw))
            }
            Self::Tree => {
                tree::place(problem, greedy(problem, problem.fixed.len().max(1))[0], count)?
            }
        };
        nodes.sort();
        Some(nodes)
    }
}

fn greedy(problem: &Problem, count: usize) -> Vec<usize> {
    let mut nodes = problem.fixed.clone();
    let mut free = problem.free.clone();
    while nodes.len() < count {
        let now = problem.latencies(&nodes);
        let with = |site: &usize| {
            problem.weigh(now.iter().zip(problem.distances.from(*site)).map(|(a, b)| a.min(*b)))
        };
        let Some((best, _)) = free.iter().map(with).enumerate().min_by(|a, b| a.1.total_cmp(&b.1))
        else {
            break;
        };
        nodes.push(free.remove(best));
    }
    nodes
}

fn hot_spot(problem: &Problem, more: usize) -> Vec<usize> {
    let width = problem
        .free
        .iter()
        .flat_map(|site| problem.distances.from(*site))
        .fold(0.0, |a: f32, b| a.max(*b));
    let choose = |step: usize| {
        // Small radii matter most, so sample them more densely.
        let radius = width * (step as f32 / RADII as f32).powi(2);
        let demand = |site: usize| {
            problem.weigh(problem.distances.from(site).iter().map(|ms| f32::from(*ms <= radius)))
        };
        let mut ranked: Vec<_> = problem.free.iter().map(|site| (demand(*site), *site)).collect();
        ranked.sort_by(|a, b| b.0.total_cmp(&a.0));
        problem.fixed.iter().copied().chain(ranked[..more].iter().map(|(_, site)| *site)).collect()
    };
    problem.cheapest((0..=RADII).map(choose))
}
