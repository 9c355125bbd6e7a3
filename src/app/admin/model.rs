//! The JSON of a node's status and demand. Programs rely on it, so fields may be added but not
//! changed.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{AddressRow, Blocking, PoolRow, Warning};
use crate::app::config::{may_differ, must_agree};
use crate::core::node;
use crate::core::recursion::RecursionStatus;
use crate::dns::Rcode;
use crate::net::dnssec::Verdicts;
use crate::net::server::{Counts, Origin, Reachability};
use crate::net::upstream::UpstreamStatus;

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Status {
    pub version: String,
    pub name: String,
    pub id: String,
    pub uptime_seconds: u64,
    pub listen: Vec<SocketAddr>,
    pub tls_listen: Vec<SocketAddr>,
    pub https_listen: Vec<SocketAddr>,
    /// Whether each listener can be reached from this machine.
    pub listeners: Vec<Reachability>,
    /// When the certificate for TLS and HTTPS expires, in seconds since 1970.
    pub certificate_expires: Option<u64>,
    /// Null unless this node validates DNSSEC.
    pub dnssec: Option<Verdicts>,
    /// Null unless this node resolves from the root.
    pub recursion: Option<RecursionStatus>,
    pub cluster_listen: Option<SocketAddr>,
    /// Equal on nodes that present the same secret.
    pub ring: Option<String>,
    /// Live nodes, this one included. Beyond 24 nodes, it is the last round's count.
    pub ring_size: u64,
    pub ring_size_exact: bool,
    /// The answers held here.
    pub objects: usize,
    /// Object counts keyed by level number, or by `home` for objects held only by their home and
    /// backups.
    pub objects_by_level: BTreeMap<String, usize>,
    /// The answers that this node is the home of.
    pub home_objects: u64,
    /// The memory that the cache uses.
    pub cache_bytes: usize,
    /// The bytes that the cache may use.
    pub cache_size: usize,
    /// The Zipf exponent of the ring's traffic. It is 0.9 until there is enough traffic to estimate it.
    pub alpha: f64,
    /// The mean hops of the ring's recent lookups that found a copy.
    pub mean_hops: f64,
    pub target_hops: f64,
    /// The correction to `target_hops`.
    pub trim_hops: f64,
    /// The time over which popularity decays.
    pub window_seconds: u64,
    /// Queries that are waiting for an answer.
    pub waiting_clients: usize,
    /// Upstream fetches in progress.
    pub open_fetches: usize,
    /// The number of own zones.
    pub zones: usize,
    /// Equal on nodes that hold the same own records and purges.
    pub own_digest: String,
    /// Deleted record sets that are still remembered.
    pub own_markers: usize,
    /// What this node adds to its wall clock to get the time that most of its peers have.
    pub clock_correction_seconds: f64,
    /// Why own records could not be saved. It is cleared once a save succeeds.
    pub disk_error: Option<String>,
    /// The error from the last reload, or null if it succeeded.
    pub reload_error: Option<String>,
    /// The settings in which a neighbouring node differs from this one, and should not.
    pub disagreements: Vec<Disagreement>,
    /// The settings in which a peer differs and may be right to, such as its upstreams.
    #[serde(default)]
    pub differences: Vec<Disagreement>,
    /// A sentence for each: `--forward` rule that conflicts with an own zone; clock that is 2 s or more from this
    /// node's; node id that is in use twice and could not be changed; list or file that cannot be read; node that is
    /// too old to apply some rules or to share the ring; write that has had to give way; absent node that has local
    /// names; and member of a pool that is down or that no node can check. Also for a root or a port that cannot be
    /// reached, entries from a later release, finding none of the `--join` members, damaged files, dropped queries and
    /// an expiring certificate.
    pub warnings: Vec<String>,
    /// Those warnings, and any disk error, reload error, failing upstream and disagreement, each with advice.
    pub problems: Vec<Warning>,
    /// Bytes sent for `lookup`, `ring`, `replication`, `own`, `nearby` and `address`.
    pub peer_bytes_by_purpose: BTreeMap<String, u64>,
    pub blocking: Blocking,
    /// The addresses from the hosts and lease files of all nodes.
    pub local_names: usize,
    pub pools: Vec<PoolRow>,
    /// The floating addresses.
    pub addresses: Vec<AddressRow>,
    pub drained: bool,
    /// Whether it can resolve a name that no node has cached, by itself or through a peer.
    pub can_resolve: bool,
    /// The number of recent queries that fit in memory.
    pub history: usize,
    /// How long it keeps queries on disk, or null if it does not.
    pub keep_history_seconds: Option<u64>,
    /// What its counts and kept queries take on disk.
    pub history_bytes: u64,
    /// The value of `--page-url`.
    pub page_url: Option<String>,
    /// The admin port speaks HTTPS.
    pub admin_tls: bool,
    pub waiting: Waiting,
    pub nearby: Nearby,
    pub totals: Totals,
    /// The leaf set and the routing table.
    pub peers: Vec<Peer>,
    pub upstreams: Vec<Upstream>,
}

/// How long clients have waited since the node started.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Waiting {
    /// The mean time to a reply, over all queries.
    pub mean_ms: f64,
    /// The share of queries that waited for an upstream, with success or in vain.
    pub upstream_percent: f64,
    /// If this is not 0, stale answers are given without waiting.
    pub serve_expired_seconds: u64,
    /// What this node's own fetches have lately taken.
    pub fetch_ms: Option<f64>,
    /// An estimate, against a plain cache with this node's upstreams.
    pub ring_saved_seconds: f64,
    /// An estimate, against the same cache.
    pub ring_cost_seconds: f64,
    /// The queries in one TTL from which a name is refreshed. Null if refreshing is off.
    pub refresh_cutoff: Option<f64>,
}

/// Near copies and load.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Nearby {
    pub latency_bound_ms: Option<f64>,
    pub copies: usize,
    pub sources: usize,
    pub dependants: usize,
    pub capacity: usize,
    /// Queries a second, from clients and peers.
    pub load: f64,
    /// The fraction of peers' lookups that this node is willing to accept at its current load.
    pub part: f64,
}

/// Counts since the node started.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Totals {
    pub queries: u64,
    pub hits: u64,
    pub fetches: u64,
    pub refreshes: u64,
    pub shortcuts: u64,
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

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Peer {
    pub id: String,
    pub addr: SocketAddr,
    pub rtt_ms: f64,
    pub leaf: bool,
    pub suspect: bool,
    /// How far its wall clock is ahead of this node's. Null until it has said.
    pub clock_skew_seconds: Option<f64>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Disagreement {
    pub id: String,
    pub addr: SocketAddr,
    pub setting: String,
    pub theirs: String,
    pub ours: String,
}

impl std::fmt::Display for Disagreement {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let Self { addr, setting, theirs, ours, .. } = self;
        write!(f, "{addr} has {setting} {theirs}, and this node {ours}")
    }
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Upstream {
    pub addr: String,
    /// The suffix that this server handles, if it comes from a `--forward` rule.
    pub suffix: Option<String>,
    pub healthy: bool,
    pub rtt_ms: Option<f64>,
    pub answers: u64,
    pub failures: u64,
    pub last_error: Option<String>,
}

pub(super) fn millis(span: Duration) -> f64 {
    span.as_micros() as f64 / 1e3
}

impl Status {
    /// Builds the status from the node's and the upstreams' reports. The daemon fills in the other
    /// fields.
    pub fn new(node: node::Status, upstreams: Vec<UpstreamStatus>) -> Self {
        let compared = |is_meant: fn(&str) -> bool| {
            let found = node.disagreements.iter().filter(|found| is_meant(&found.setting));
            Vec::from_iter(found.map(|found| Disagreement {
                id: found.peer.id.to_string(),
                addr: found.peer.addr,
                setting: found.setting.clone(),
                theirs: found.theirs.clone(),
                ours: found.ours.clone(),
            }))
        };
        let peer = |known: &node::PeerStatus| Peer {
            id: known.peer.id.to_string(),
            addr: known.peer.addr,
            rtt_ms: millis(known.rtt),
            leaf: known.leaf,
            suspect: known.suspect,
            clock_skew_seconds: known.clock_skew_seconds,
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
            disagreements: compared(must_agree),
            differences: compared(may_differ),
            cache_bytes: node.cache_bytes,
            cache_size: node.cache_size,
            alpha: node.alpha,
            mean_hops: node.mean_hops,
            trim_hops: node.trim_hops,
            target_hops: node.target_hops,
            window_seconds: node.window.as_secs(),
            waiting_clients: node.waiting_clients,
            open_fetches: node.open_fetches,
            zones: node.zones,
            own_digest: format!("{:016x}", node.own_digest),
            own_markers: node.own_markers,
            clock_correction_seconds: node.clock_correction_seconds,
            disk_error: node.disk_fault,
            waiting: Waiting {
                fetch_ms: node.upstream_time.map(millis),
                ring_saved_seconds: counters.ring_saved.as_secs_f64(),
                ring_cost_seconds: counters.ring_cost.as_secs_f64(),
                refresh_cutoff: node.refresh_cutoff,
                ..Waiting::default()
            },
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
                shortcuts: counters.shortcuts,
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

    /// Fills in what the listeners have counted.
    pub fn add_counts(&mut self, counts: &Counts<u64>) {
        self.totals.queries = counts.queries();
        let queries = self.totals.queries.max(1) as f64;
        let from = |origin: Origin| counts.replies[origin as usize].iter().sum::<u64>();
        let stale = if self.waiting.serve_expired_seconds == 0 { from(Origin::Stale) } else { 0 };
        let failed = counts.replies[Origin::None as usize][usize::from(Rcode::SERVFAIL.0)];
        let waited = from(Origin::Upstream) + stale + failed;
        self.waiting.mean_ms = counts.latency_micros as f64 / 1e3 / queries;
        self.waiting.upstream_percent = 100.0 * waited as f64 / queries;
    }
}
