//! Local search: moves one node at a time while that lowers the cost, then randomly perturbs
//! ("shakes") the result and searches again.

use rand::seq::IndexedRandom;
use rand::{Rng, RngExt};

use super::Problem;

/// The budget for shakes: their number is this divided by the square of the number of sites, within
/// the limits of `SHAKES`. A small problem can afford more.
const EFFORT: usize = 4_000_000;
const SHAKES: (usize, usize) = (2, 60);
/// Nodes that one shake moves.
const MOVED: usize = 3;
/// A gain below this is a rounding error, and pursuing such gains might never end.
const LEAST_GAIN: f64 = 1e-9;

/// Improves the plan `start`, which must list the fixed sites first.
pub(super) fn improve(problem: &Problem, start: Vec<usize>, rng: &mut impl Rng) -> Vec<usize> {
    let movable = problem.fixed.len()..start.len();
    if movable.is_empty() || start.len() == 1 {
        return start;
    }
    let mut best = descend(problem, start);
    for _ in 0..(EFFORT / problem.shares.len().pow(2)).clamp(SHAKES.0, SHAKES.1) {
        let mut shaken = best.clone();
        for site in problem
            .free
            .sample(rng, MOVED)
            .filter(|site| !best.contains(site))
            .copied()
            .collect::<Vec<_>>()
        {
            shaken[rng.random_range(movable.clone())] = site;
        }
        best = problem.cheapest([best, descend(problem, shaken)].into_iter());
    }
    best
}

/// The index of a site's nearest node, and the round trips to its nearest and second nearest nodes.
#[derive(Clone, Copy)]
struct Nearest {
    place: usize,
    first: f32,
    second: f32,
}

fn nearest(problem: &Problem, nodes: &[usize]) -> Vec<Nearest> {
    let mut all = vec![
        Nearest { place: 0, first: f32::INFINITY, second: f32::INFINITY };
        problem.shares.len()
    ];
    for (place, node) in nodes.iter().enumerate() {
        for (known, &ms) in all.iter_mut().zip(problem.distances.from(*node)) {
            *known = if ms < known.first {
                Nearest { place, first: ms, second: known.first }
            } else {
                Nearest { second: known.second.min(ms), ..*known }
            };
        }
    }
    all
}

/// Swaps nodes until no swap helps. For each candidate site, a single pass over all sites computes
/// the cost of swapping it for each existing node.
fn descend(problem: &Problem, mut nodes: Vec<usize>) -> Vec<usize> {
    let mut served = nearest(problem, &nodes);
    let mut tried = 0;
    for &site in problem.free.iter().cycle() {
        tried += 1;
        if tried > problem.free.len() {
            break;
        }
        let mut gain = 0.0;
        let mut losses = vec![0.0; nodes.len()];
        for ((known, &ms), share) in
            served.iter().zip(problem.distances.from(site)).zip(&problem.shares)
        {
            if ms < known.first {
                gain += share * (f64::from(known.first) - f64::from(ms));
            } else {
                losses[known.place] +=
                    share * (f64::from(ms.min(known.second)) - f64::from(known.first));
            }
        }
        let cheapest = losses
            .into_iter()
            .enumerate()
            .skip(problem.fixed.len())
            .min_by(|a, b| a.1.total_cmp(&b.1));
        if let Some((place, _)) =
            cheapest.filter(|(_, loss)| gain - loss > LEAST_GAIN * (1.0 + gain))
        {
            nodes[place] = site;
            served = nearest(problem, &nodes);
            tried = 0;
        }
    }
    nodes
}
