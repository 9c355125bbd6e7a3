//! The JSON of the admin API. Programs rely on it: fields may be added, and none changed.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::dns::{Key, Name};
use crate::dnssec::Verdicts;
use crate::legacy::UpstreamStatus;
use crate::node::{self, Explanation};
use crate::ring::Id;

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub version: String,
    pub name: String,
    pub id: String,
    pub uptime_seconds: u64,
    pub listen: Vec<SocketAddr>,
    pub tls_listen: Vec<SocketAddr>,
    pub https_listen: Vec<SocketAddr>,
    /// `None` unless this node validates.
    pub dnssec: Option<Verdicts>,
    pub cluster_listen: Option<SocketAddr>,
    pub ring_size: u64,
    pub ring_size_exact: bool,
    pub objects: usize,
    /// By the level's number, or `home`.
    pub objects_by_level: BTreeMap<String, usize>,
    pub home_objects: u64,
    pub cache_bytes: usize,
    pub cache_size: usize,
    pub alpha: f64,
    pub mean_hops: f64,
    pub target_hops: f64,
    pub window_seconds: u64,
    pub waiting_clients: usize,
    pub open_fetches: usize,
    pub zones: usize,
    /// Equal on nodes that hold the same own records and purges.
    pub own_digest: String,
    /// Why own records could not be saved, while that lasts.
    pub disk_error: Option<String>,
    /// What was wrong at the last reload, until one succeeds.
    pub reload_error: Option<String>,
    pub disagreements: Vec<Disagreement>,
    pub peer_bytes_by_purpose: BTreeMap<String, u64>,
    pub nearby: Nearby,
    pub totals: Totals,
    pub peers: Vec<Peer>,
    pub upstreams: Vec<Upstream>,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Nearby {
    pub latency_bound_ms: Option<f64>,
    pub copies: usize,
    pub sources: usize,
    pub dependants: usize,
    pub capacity: usize,
    /// Queries a second, from clients and peers.
    pub load: f64,
    /// Of the lookups that peers could send, the part that this node asks for.
    pub part: f64,
}

/// What this node has to do with one object's tree.
#[derive(Debug, Serialize, Deserialize)]
pub struct Ties {
    /// `copy`, `asker`, or `root` for an ordinary holder with dependants.
    pub role: String,
    /// The parent of a copy, or the source of an asker.
    pub from: Option<SocketAddr>,
    pub children: Vec<SocketAddr>,
    pub askers: usize,
}

impl From<&node::Ties> for Ties {
    fn from(ties: &node::Ties) -> Self {
        let (role, from) = match ties.source {
            _ if ties.is_copy => ("copy", ties.parent),
            Some(source) => ("asker", Some(source)),
            None => ("root", None),
        };
        let children = ties.children.iter().map(|child| child.addr).collect();
        Self { role: role.into(), from: from.map(|peer| peer.addr), children, askers: ties.askers }
    }
}

/// Counts since the node started.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Totals {
    pub queries: u64,
    pub hits: u64,
    pub fetches: u64,
    pub refreshes: u64,
    pub evictions: u64,
    pub reroutes: u64,
    pub promotions: u64,
    pub demotions: u64,
    pub repairs: u64,
    pub dropped_updates: u64,
    pub diverted: u64,
    pub shed: u64,
    pub dropped_messages: u64,
    pub peer_bytes_sent: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Peer {
    pub id: String,
    pub addr: SocketAddr,
    pub rtt_ms: f64,
    pub leaf: bool,
    pub suspect: bool,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Disagreement {
    pub id: String,
    pub addr: SocketAddr,
    pub setting: String,
    pub theirs: String,
    pub ours: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Upstream {
    pub addr: String,
    /// For a server named by `--forward`.
    pub suffix: Option<String>,
    pub healthy: bool,
    pub rtt_ms: Option<f64>,
    pub answers: u64,
    pub failures: u64,
    pub last_error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Explain {
    pub name: String,
    #[serde(rename = "type")]
    pub rtype: String,
    pub id: String,
    /// Where a query to this node is answered: `special` (a name that is never looked up),
    /// `own`, `local`, `peer`, or `legacy` if no node on the route has a live copy.
    pub source: String,
    /// For `own`, the zone; `None` for a record outside any.
    pub zone: Option<String>,
    /// The place in `route` of the node that answers, or would fetch.
    pub hops: usize,
    /// `None` if the trace was lost before it got there.
    pub home: Option<Hop>,
    /// `None` for an object that only its home and backups hold, or nobody.
    pub level: Option<u8>,
    /// A string, since it does not fit the numbers of every JSON reader.
    pub version: Option<String>,
    pub queries_per_second: f64,
    pub nearby: Option<Ties>,
    pub route: Vec<Hop>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Hop {
    pub id: String,
    pub addr: SocketAddr,
    pub copy: Option<Copy>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Copy {
    pub rcode: String,
    pub version: String,
    /// `None` once it has expired.
    pub ttl: Option<u32>,
    pub age_seconds: u32,
}

fn millis(span: Duration) -> f64 {
    span.as_micros() as f64 / 1e3
}

impl Status {
    /// Everything that the node and the upstreams know. The daemon adds the rest.
    pub fn new(node: node::Status, upstreams: Vec<UpstreamStatus>) -> Self {
        let peer = |known: &node::PeerStatus| Peer {
            id: known.peer.id.to_string(),
            addr: known.peer.addr,
            rtt_ms: millis(known.rtt),
            leaf: known.leaf,
            suspect: known.suspect,
        };
        let upstream = |known: UpstreamStatus| Upstream {
            addr: known.addr,
            suffix: known.suffix,
            healthy: known.healthy,
            rtt_ms: known.rtt.map(millis),
            answers: known.answers,
            failures: known.failures,
            last_error: known.last_fault,
        };
        let counters = node.counters;
        Self {
            version: env!("CARGO_PKG_VERSION").into(),
            id: node.me.id.to_string(),
            ring_size: node.ring_size,
            ring_size_exact: node.ring_size_exact,
            objects: node.objects,
            objects_by_level: (["0", "home"].map(|level| (level.into(), 0)).into_iter())
                .chain(node.objects_by_level.iter().map(|(level, count)| {
                    (level.digits().map_or("home".into(), |level| level.to_string()), *count)
                }))
                .collect(),
            home_objects: node.home_objects,
            disagreements: (node.disagreements.into_iter())
                .map(|found| Disagreement {
                    id: found.peer.id.to_string(),
                    addr: found.peer.addr,
                    setting: found.setting,
                    theirs: found.theirs,
                    ours: found.ours,
                })
                .collect(),
            cache_bytes: node.cache_bytes,
            cache_size: node.cache_size,
            alpha: node.alpha,
            mean_hops: node.mean_hops,
            target_hops: node.target_hops,
            window_seconds: node.window.as_secs(),
            waiting_clients: node.waiting_clients,
            open_fetches: node.open_fetches,
            zones: node.zones,
            own_digest: format!("{:016x}", node.own_digest),
            disk_error: node.disk_fault,
            nearby: Nearby {
                latency_bound_ms: node.near.latency_bound.map(millis),
                copies: node.near.copies,
                sources: node.near.sources,
                dependants: node.near.dependants,
                capacity: node.near.capacity,
                load: node.near.load,
                part: node.near.part,
            },
            totals: Totals {
                hits: node.hits,
                fetches: counters.fetches,
                refreshes: counters.refreshes,
                evictions: node.evictions,
                reroutes: counters.reroutes,
                promotions: counters.promotions,
                demotions: counters.demotions,
                repairs: counters.repairs,
                dropped_updates: counters.dropped_updates,
                diverted: counters.diverted,
                shed: counters.shed,
                ..Totals::default()
            },
            peers: node.peers.iter().map(peer).collect(),
            upstreams: upstreams.into_iter().map(upstream).collect(),
            ..Self::default()
        }
    }
}

pub(super) fn popularity(node: node::Popularity) -> Value {
    let top = |(key, rate, level): &(Key, f64, _)| json!({ "name": key.name().to_string(), "type": key.rtype().to_string(), "hits_per_second": rate, "level": level });
    let tied = |ties: &node::Ties| json!({ "name": ties.key.name().to_string(), "type": ties.key.rtype().to_string(), "ties": Ties::from(ties) });
    json!({
        "alpha": node.alpha,
        "curve": node.curve.iter().map(|(rank, rate)| json!({ "rank": rank, "rate": rate })).collect::<Value>(),
        "cutoffs": node.cutoffs,
        "top": node.busiest.iter().map(top).collect::<Value>(),
        "hops": node.hops.iter().map(|hops| (f64::from(*hops) * 1e3).round() / 1e3).collect::<Value>(),
        "nearby": node.ties.iter().map(tied).collect::<Value>(),
        "round_seconds": node.round_seconds,
    })
}

impl Explain {
    /// Every node holds own records, so there is no route.
    pub fn own(key: &Key, zone: Option<&Name>) -> Self {
        let unrouted = Self::new(key, false, Explanation::default());
        Self { source: "own".into(), zone: zone.map(Name::to_string), level: Some(0), ..unrouted }
    }

    pub fn new(
        key: &Key,
        special: bool,
        Explanation { route, complete, ties }: Explanation,
    ) -> Self {
        let live =
            route.iter().position(|step| step.holding.is_some_and(|copy| copy.ttl.is_some()));
        let (source, hops) = match live {
            _ if special => ("special", 0),
            Some(0) => ("local", 0),
            Some(hops) => ("peer", hops),
            None => ("legacy", route.len().saturating_sub(1)),
        };
        // The nearer to the home, the better informed.
        let best = route.iter().rev().find_map(|step| step.holding);
        let hop = |step: &node::Step| Hop {
            id: step.peer.id.to_string(),
            addr: step.peer.addr,
            copy: step.holding.map(|copy| Copy {
                rcode: copy.rcode.to_string(),
                version: copy.version.0.to_string(),
                ttl: copy.ttl,
                age_seconds: copy.age,
            }),
        };
        Self {
            name: key.name().to_string(),
            rtype: key.rtype().to_string(),
            id: Id::of(key).to_string(),
            source: source.into(),
            zone: None,
            hops,
            home: route.last().filter(|_| complete).map(hop),
            level: best.and_then(|copy| copy.level.digits()),
            version: best.map(|copy| copy.version.0.to_string()),
            queries_per_second: best.map_or(0.0, |copy| (f64::from(copy.rate) * 1e4).round() / 1e4),
            nearby: ties.as_ref().map(Ties::from),
            route: route.iter().map(hop).collect(),
        }
    }
}
