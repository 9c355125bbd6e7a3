//! Builds the plan and the report on it for the operator. The structs' fields are the JSON output.

use std::collections::BTreeSet;

use serde::Serialize;

use super::{Method, Problem, Sites, lower_bound};
use crate::core::node::Settings;
use crate::util::error::{Error, Result};

/// The curve of latency against node count has about `CURVE_POINTS` points below the planned count,
/// and continues for `CURVE_BEYOND` nodes above it.
const CURVE_POINTS: usize = 12;
const CURVE_BEYOND: usize = 3;

pub struct Request<'a> {
    pub nodes: usize,
    pub fixed: &'a [String],
    pub excluded: &'a [String],
    pub method: Method,
    /// Also try every other method.
    pub compare: bool,
    /// This field, `objects` and `alpha` are used to predict the number of copies on each node.
    pub target_hops: f64,
    pub objects: u64,
    pub alpha: f64,
}

#[derive(Debug, Serialize)]
pub struct Plan<'a> {
    pub nodes: Vec<Placed<'a>>,
    /// The nodes that would move if no site were fixed or excluded.
    pub moves: Vec<Move<'a>>,
    pub curve: Vec<Point>,
    pub methods: Vec<Tried>,
    pub sites: Vec<&'a str>,
    pub mean_latency_ms: f64,
    pub p95_latency_ms: f64,
    pub lower_bound_ms: f64,
    pub percent_above_bound: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mean_ms_after_moves: Option<f64>,
    /// The failure of one node that raises the mean latency most. `None` if there is only one node.
    pub worst_failure: Option<Failure<'a>>,
    pub copies: Copies,
}

#[derive(Debug, Serialize)]
pub struct Copies {
    pub per_node: f64,
    pub of_objects: u64,
    pub target_hops: f64,
    pub alpha: f64,
}

#[derive(Debug, Serialize)]
pub struct Placed<'a> {
    pub site: &'a str,
    pub percent_of_queries: f64,
    pub furthest_ms: f64,
    pub serves: Vec<&'a str>,
}

#[derive(Debug, Serialize)]
pub struct Move<'a> {
    pub would_move_if_free: &'a str,
    pub to: &'a str,
}

#[derive(Debug, Serialize)]
pub struct Point {
    pub nodes: usize,
    pub mean_ms: f64,
    pub p95_ms: f64,
}

#[derive(Debug, Serialize)]
pub struct Tried {
    pub method: Method,
    pub mean_ms: Option<f64>,
}

#[derive(Debug, Serialize)]
pub struct Failure<'a> {
    pub site: &'a str,
    pub mean_ms: f64,
    pub p95_ms: f64,
}

pub fn plan<'a>(sites: &'a Sites, request: &Request) -> Result<Plan<'a>> {
    let open = Problem::new(&sites.distances, &sites.demand);
    let count = request.nodes;
    let problem = constrain(open.clone(), sites, request)?;
    let too_large = || {
        Error::Failed(
            "the tree method would need too much memory here; choose another --method".into(),
        )
    };
    let place =
        |problem: &Problem, count| request.method.place(problem, count).ok_or_else(too_large);
    let nodes = place(&problem, count)?;
    let name = |site: usize| sites.names[site].as_str();
    let point = |nodes: &[usize]| Point {
        nodes: nodes.len(),
        mean_ms: problem.cost(nodes),
        p95_ms: problem.quantile(nodes, 0.95),
    };

    let counts =
        (1..count).step_by(count.div_ceil(CURVE_POINTS)).chain(count - 1..=count + CURVE_BEYOND);
    let possible = problem.fixed.len().max(1)..=problem.most_nodes();
    let counts: BTreeSet<_> = counts.filter(|count| possible.contains(count)).collect();
    let curve =
        counts.into_iter().filter_map(|count| Some(point(&request.method.place(&problem, count)?)));

    let without = |site: &usize| {
        (*site, point(&Vec::from_iter(nodes.iter().copied().filter(|node| node != site))))
    };
    let may_fail = if count > 1 { &nodes[..] } else { &[] };
    let failures = may_fail.iter().map(without);
    let worst = failures.max_by(|a, b| a.1.mean_ms.total_cmp(&b.1.mean_ms));
    let constrained = problem.free.len() < open.free.len();
    let freed = constrained.then(|| place(&open, count)).transpose()?;
    let freed = freed.map(|freed| open.cheapest([nodes.clone(), freed].into_iter()));
    let tried = |method: Method| Tried {
        method,
        mean_ms: method.place(&problem, count).map(|nodes| problem.cost(&nodes)),
    };
    let goal = Settings { target_hops: request.target_hops, ..Settings::default() }.goal();
    let Point { mean_ms, p95_ms, .. } = point(&nodes);
    // Round trips are stored as `f32`, with about seven digits. Round down, so that the bound still
    // holds after the report is rounded too.
    let lower_bound_ms = (lower_bound(&problem, &nodes) * (1.0 - 1e-6) * 1e4).floor() / 1e4;
    Ok(Plan {
        nodes: assign(&problem, &nodes, name),
        moves: freed
            .iter()
            .flat_map(|freed| moves(&problem, &nodes, freed))
            .map(|(from, to)| Move { would_move_if_free: name(from), to: name(to) })
            .collect(),
        curve: curve.collect(),
        methods: if request.compare {
            Method::ALL.into_iter().map(tried).collect()
        } else {
            Default::default()
        },
        sites: nodes.iter().copied().map(name).collect(),
        mean_latency_ms: mean_ms,
        p95_latency_ms: p95_ms,
        lower_bound_ms,
        percent_above_bound: 100.0 * (mean_ms - lower_bound_ms)
            / lower_bound_ms.max(f64::MIN_POSITIVE),
        mean_ms_after_moves: freed.map(|freed| open.cost(&freed)),
        worst_failure: worst.map(|(site, left)| Failure {
            site: name(site),
            mean_ms: left.mean_ms,
            p95_ms: left.p95_ms,
        }),
        copies: Copies {
            per_node: goal.copies_per_node(count, request.objects as f64, request.alpha).round(),
            of_objects: request.objects,
            target_hops: request.target_hops,
            alpha: request.alpha,
        },
    })
}

fn constrain<'a>(
    mut problem: Problem<'a>,
    sites: &Sites,
    request: &Request,
) -> Result<Problem<'a>> {
    let numbers = |names: &[String], flag: &str| -> Result<BTreeSet<_>> {
        names
            .iter()
            .map(|name| {
                sites.number(name).map_err(|cause| Error::Usage(format!("--{flag}: {cause}")))
            })
            .collect()
    };
    let fixed = numbers(request.fixed, "fixed")?;
    let excluded = numbers(request.excluded, "exclude")?;
    problem.free.retain(|site| !fixed.contains(site) && !excluded.contains(site));
    problem.fixed.extend(&fixed);
    let count = request.nodes;
    let most = problem.most_nodes();
    Err(Error::Usage(match fixed.intersection(&excluded).next() {
        Some(both) => format!("{} is both fixed and ruled out", sites.names[*both]),
        None if count < fixed.len() => {
            format!("--sites {count} is fewer than the {} that are fixed", fixed.len())
        }
        None if count > most => {
            format!("--sites {count} is more than the {most} that can have a node")
        }
        None => return Ok(problem),
    }))
}

/// Assigns each site to its nearest node. Sites without demand are left out.
fn assign<'a>(
    problem: &Problem,
    nodes: &[usize],
    name: impl Fn(usize) -> &'a str,
) -> Vec<Placed<'a>> {
    let empty = |node: &usize| Placed {
        site: name(*node),
        percent_of_queries: 0.0,
        furthest_ms: 0.0,
        serves: Vec::new(),
    };
    let mut placed: Vec<_> = nodes.iter().map(empty).collect();
    for (site, share) in problem.shares.iter().enumerate().filter(|(_, share)| **share > 0.0) {
        let options = placed
            .iter_mut()
            .zip(nodes)
            .map(|(placed, node)| (problem.distances.between(site, *node), placed));
        if let Some((ms, nearest)) = options.min_by(|a, b| a.0.total_cmp(&b.0)) {
            nearest.percent_of_queries += 100.0 * share;
            nearest.furthest_ms = nearest.furthest_ms.max(ms);
            nearest.serves.push(name(site));
        }
    }
    placed
}

/// Pairs the sites that only `before` has with those that only `after` has, the nearest first.
fn moves(problem: &Problem, before: &[usize], after: &[usize]) -> Vec<(usize, usize)> {
    let left = before.iter().filter(|site| !after.contains(site));
    let gained = after.iter().filter(|site| !before.contains(site));
    let mut pairs: Vec<_> = left.flat_map(|from| gained.clone().map(|to| (*from, *to))).collect();
    pairs.sort_by(|a, b| {
        problem.distances.between(a.0, a.1).total_cmp(&problem.distances.between(b.0, b.1))
    });
    let mut used = BTreeSet::new();
    pairs.retain(|(from, to)| !used.contains(to) && used.insert(*from) && used.insert(*to));
    pairs
}
