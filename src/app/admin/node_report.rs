//! One node's part of the overview.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::ops::ControlFlow;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::recent::spell;
use super::timeline::Outcomes;
use super::{Reporter, Status, Warning};
use crate::net::server::{History, Origin};

/// Each node reports more than the overview shows, so that the sums are seldom short.
const TOP: usize = 100;
/// The top lists are made from at most this many of the latest queries.
const MAX_COUNTED: usize = 100_000;
const MAX_WARNINGS: usize = 600;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Summary {
    pub name: String,
    pub version: String,
    pub uptime_seconds: u64,
    /// Why it is not ready for clients.
    pub unready: Option<String>,
    pub ring_size: u64,
    pub queries_per_second: f64,
    pub mean_ms: f64,
    pub objects: usize,
    pub history: usize,
    /// Its stale answers are given at once, and not after waiting for an upstream in vain.
    pub serves_expired: bool,
    pub warnings: Vec<Warning>,
    pub steps: BTreeMap<u64, Outcomes>,
    pub top: Tops,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Tops {
    pub queries: usize,
    pub names: Vec<(String, u64)>,
    pub blocked: Vec<(String, u64)>,
    pub clients: Vec<(String, u64)>,
}

impl Summary {
    pub(super) fn state(&self) -> &'static str {
        if self.unready.is_some() { "not-ready" } else { "ok" }
    }

    /// The daemon fills in the other fields.
    pub fn new(mut status: Status) -> Self {
        status.problems.truncate(MAX_WARNINGS);
        Self {
            name: status.name,
            version: status.version,
            uptime_seconds: status.uptime_seconds,
            ring_size: status.ring_size,
            mean_ms: status.waiting.mean_ms,
            objects: status.objects,
            history: status.history,
            warnings: status.problems,
            ..Self::default()
        }
    }
}

/// The keys with the highest counts, highest first.
pub(super) fn highest<K: Ord + Hash>(counts: HashMap<K, u64>, limit: usize) -> Vec<(K, u64)> {
    let mut all = Vec::from_iter(counts);
    all.sort_unstable_by(|a, b| b.1.cmp(&a.1).then_with(|| a.0.cmp(&b.0)));
    all.truncate(limit);
    all
}

fn tops(history: &History) -> Tops {
    let (mut names, mut blocked) = <(HashMap<_, _>, HashMap<_, _>)>::default();
    let (mut clients, mut queries) = (HashMap::default(), 0);
    history.read(0, |asked| {
        *clients.entry(asked.line.client.to_canonical()).or_default() += 1;
        if let Some((name, _)) = asked.question() {
            let counts =
                if asked.line.origin == Origin::Blocked { &mut blocked } else { &mut names };
            *counts.entry(name.to_ascii_lowercase()).or_default() += 1;
        }
        queries += 1;
        if queries < MAX_COUNTED { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
    });
    let spelt = |counts: HashMap<Vec<u8>, u64>| {
        highest(counts, TOP).into_iter().map(|(name, count)| (spell(&name), count)).collect()
    };
    let clients = highest(clients, TOP).into_iter().map(|(addr, count)| (addr.to_string(), count));
    Tops { queries, names: spelt(names), blocked: spelt(blocked), clients: clients.collect() }
}

pub(super) fn complete(reporter: &Reporter, summary: Summary) -> Summary {
    Summary { top: reporter.shared.history.as_ref().map(tops).unwrap_or_default(), ..summary }
}
