//! A lower bound on the mean latency of any choice of sites.
//!
//! The bound comes from Lagrangian relaxation: the constraint that each site uses exactly one node
//! is replaced by a price for each site. Any prices give a valid bound, and subgradient steps
//! search for the best. If a gap to the known plan remains, the search branches on whether one site
//! has a node.

use super::Problem;

const MAX_STEPS: usize = 1_000;
/// The step size is halved after this many steps without progress. The search ends when the size
/// falls to `LEAST_STEP`.
const PATIENCE: usize = 20;
const LEAST_STEP: f64 = 1e-3;
/// The search stops once the bound reaches this fraction of the known plan's cost.
const CLOSE: f64 = 0.999;
/// The budget for branching: the number of splits is at most this divided by the square of the
/// number of sites.
const EFFORT: usize = 100_000;
const MAX_SPLITS: usize = 200;

struct Relaxed<'a> {
    problem: Problem<'a>,
    bound: f64,
    prices: Vec<f64>,
    /// The site to branch on: the free site that was chosen in closest to half of the steps.
    doubtful: Option<usize>,
}

/// Returns a lower bound on the mean latency of any plan with as many nodes as the plan `known`.
pub fn lower_bound(problem: &Problem, known: &[usize]) -> f64 {
    let count = known.len();
    let ceiling = problem.cost(known);
    let prices = problem.latencies(known).into_iter().map(f64::from).collect();
    let mut parts = vec![relax(problem.clone(), count, ceiling, prices)];
    for _ in 0..MAX_SPLITS.min(EFFORT / problem.shares.len().pow(2)) {
        parts.sort_by(|a, b| b.bound.total_cmp(&a.bound));
        let Some(weakest) =
            parts.pop_if(|part| part.bound < CLOSE * ceiling && part.doubtful.is_some())
        else {
            break;
        };
        let mut without = weakest.problem;
        without.free.retain(|site| Some(*site) != weakest.doubtful);
        let mut with = without.clone();
        with.fixed.extend(weakest.doubtful);
        for half in [with, without] {
            let relaxed = relax(half, count, ceiling, weakest.prices.clone());
            parts.push(Relaxed { bound: relaxed.bound.max(weakest.bound), ..relaxed });
        }
    }
    parts.iter().map(|part| part.bound).fold(ceiling, f64::min)
}

fn relax(problem: Problem<'_>, count: usize, ceiling: f64, mut prices: Vec<f64>) -> Relaxed<'_> {
    if count == problem.fixed.len() || count == problem.most_nodes() {
        let only = [&problem.fixed[..], &problem.free[..count - problem.fixed.len()]].concat();
        return Relaxed { bound: problem.cost(&only), problem, prices, doubtful: None };
    }
    let mut bound = 0.0;
    let mut best_prices = prices.clone();
    let mut size = 2.0;
    let mut stalled = 0;
    let mut chosen = vec![0; prices.len()];
    let mut steps = 0;
    while steps < MAX_STEPS && size > LEAST_STEP && bound < CLOSE * ceiling {
        let (value, nodes) = evaluate(&problem, count, &prices);
        nodes.iter().for_each(|node| chosen[*node] += 1);
        steps += 1;
        stalled += 1;
        if value > bound {
            bound = value;
            best_prices = prices.clone();
            stalled = 0;
        } else if stalled == PATIENCE {
            size /= 2.0;
            stalled = 0;
        }
        // Raise the price of a site that uses no node, and lower that of one that uses several.
        let uses = |site: usize| {
            nodes
                .iter()
                .filter(|node| problem.distances.between(**node, site) < prices[site])
                .count()
        };
        let slopes: Vec<_> = (0..prices.len()).map(|site| 1.0 - uses(site) as f64).collect();
        let norm: f64 =
            slopes.iter().zip(&problem.shares).map(|(slope, share)| slope * slope * share).sum();
        if norm == 0.0 {
            break;
        }
        let step = size * (ceiling - value) / norm;
        prices
            .iter_mut()
            .zip(slopes)
            .for_each(|(price, slope)| *price = (*price + step * slope).max(0.0));
    }
    let doubtful =
        problem.free.iter().copied().min_by_key(|site| usize::abs_diff(2 * chosen[*site], steps));
    Relaxed { problem, bound, prices: best_prices, doubtful }
}

/// Returns the bound that `prices` give, and the choice of nodes that attains it.
fn evaluate(problem: &Problem, count: usize, prices: &[f64]) -> (f64, Vec<usize>) {
    let mut savings = vec![0.0; prices.len()];
    let mut total = 0.0;
    for (site, (price, share)) in prices.iter().zip(&problem.shares).enumerate() {
        total += price * share;
        for (saving, ms) in savings.iter_mut().zip(problem.distances.from(site)) {
            *saving += share * (price - f64::from(*ms)).max(0.0);
        }
    }
    let mut free = problem.free.clone();
    free.sort_by(|a, b| savings[*b].total_cmp(&savings[*a]));
    let nodes = [&problem.fixed[..], &free[..count - problem.fixed.len()]].concat();
    (total - nodes.iter().map(|node| savings[*node]).sum::<f64>(), nodes)
}
