//! Generates synthetic networks, for simulated rings and for testing the planner.

use std::ops::Range;

use rand::rngs::Xoshiro256PlusPlus;
use rand::{Rng, RngExt};

use super::Distances;

/// The dimensions of the transit-stub model (Zegura, Calvert and Bhattacharjee).
const DOMAINS: usize = 4;
const ROUTERS_PER_DOMAIN: usize = 4;
const STUBS_PER_ROUTER: usize = 4;
/// The range of round trips for each kind of link, in milliseconds.
const BETWEEN_DOMAINS: Range<f64> = 60.0..100.0;
const WITHIN_DOMAIN: Range<f64> = 10.0..30.0;
const STUB_TO_ROUTER: Range<f64> = 5.0..15.0;
const WITHIN_STUB: Range<f64> = 1.0..4.0;
const TREE_LINK: Range<f64> = 1.0..30.0;
/// The round trip along one side of the square in the Waxman model, in milliseconds.
const SQUARE: f64 = 80.0;
/// A Waxman link becomes e times less likely each time its length grows by this fraction of the
/// square's diagonal.
const REACH: f64 = 0.15;
/// The approximate number of links that a node has in the Waxman model.
const DEGREE: f64 = 4.0;

pub type Generator = fn(usize, &mut Xoshiro256PlusPlus) -> Distances;
pub const KINDS: [(&str, Generator); 3] =
    [("tree", tree), ("waxman", waxman), ("transit-stub", transit_stub)];

/// Gives each node after the first a link to a random earlier one.
fn connect(links: &mut Distances, nodes: &[usize], ms: Range<f64>, rng: &mut impl Rng) {
    for (index, node) in nodes.iter().enumerate().skip(1) {
        links.set(*node, nodes[rng.random_range(0..index)], rng.random_range(ms.clone()));
    }
}

fn tree(nodes: usize, rng: &mut impl Rng) -> Distances {
    let mut links = Distances::unknown(nodes);
    connect(&mut links, &Vec::from_iter(0..nodes), TREE_LINK, rng);
    links.complete();
    links
}

/// The Waxman model: random points in a square, where closer points are more likely to be linked.
fn waxman(nodes: usize, rng: &mut impl Rng) -> Distances {
    let places: Vec<(f64, f64)> = (0..nodes).map(|_| rng.random()).collect();
    let span = |a: usize, b: usize| (places[a].0 - places[b].0).hypot(places[a].1 - places[b].1);
    let affinity = |(a, b)| (-span(a, b) / (REACH * std::f64::consts::SQRT_2)).exp();
    let pairs = || (0..nodes).flat_map(|a| (0..a).map(move |b| (a, b)));
    let scale = (DEGREE / 2.0 - 1.0) * nodes as f64 / pairs().map(affinity).sum::<f64>();
    // Also link each node to its nearest earlier node, so that the network is connected.
    let nearest = (1..nodes)
        .filter_map(|a| Some((a, (0..a).min_by(|b, c| span(a, *b).total_cmp(&span(a, *c)))?)));
    let mut links = Distances::unknown(nodes);
    for (a, b) in
        pairs().filter(|pair| rng.random::<f64>() < scale * affinity(*pair)).chain(nearest)
    {
        links.set(a, b, SQUARE * span(a, b));
    }
    links.complete();
    links
}

/// The transit domain that a node of [`transit_stub`] belongs to.
pub fn domain_of(node: usize) -> usize {
    node % DOMAINS
}

/// The transit-stub model: backbone domains, with stub networks attached to their routers. The
/// routers have the lowest node numbers.
pub fn transit_stub(nodes: usize, rng: &mut impl Rng) -> Distances {
    let mut links = Distances::unknown(nodes);
    let routers = nodes.min(DOMAINS * ROUTERS_PER_DOMAIN);
    for (a, b) in (0..routers).flat_map(|a| (0..a).map(move |b| (a, b))) {
        if domain_of(a) == domain_of(b) {
            links.set(a, b, rng.random_range(WITHIN_DOMAIN));
        } else if a < DOMAINS {
            links.set(a, b, rng.random_range(BETWEEN_DOMAINS));
        }
    }
    let stubs = routers * STUBS_PER_ROUTER;
    for gateway in routers..nodes.min(routers + stubs) {
        links.set(gateway, gateway % routers, rng.random_range(STUB_TO_ROUTER));
        connect(&mut links, &Vec::from_iter((gateway..nodes).step_by(stubs)), WITHIN_STUB, rng);
    }
    links.complete();
    links
}
