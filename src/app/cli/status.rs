//! The `status`, `page` and `health` commands.

use std::net::UdpSocket;
use std::time::Duration;

use serde_json::{Value, json};
use url::Url;

use super::blocklist::{describe_lists, describe_pauses};
use super::remote::Remote;
use super::{address, row, table};
use crate::app::admin::{Body, Client, Method, Status, Warning};
use crate::util::error::Result;
use crate::util::values::{format_count, format_list, format_size};

pub(super) fn run(remote: &Remote) -> Result<()> {
    remote.show(remote.client()?.get("/v1/status", &[])?, describe)
}

pub(super) fn page(remote: &Remote) -> Result<()> {
    let client = remote.client()?;
    let status: Status = serde_json::from_value(client.get("/v1/status", &[])?).unwrap_or_default();
    let url = client.page(page_url(&status), status.admin_tls);
    remote.show(json!({ "url": url }), |_: Value| url)
}

/// The node's `--page-url`. An unspecified host becomes the address from which this machine reaches a
/// peer, which connecting a UDP socket reveals without sending anything.
fn page_url(status: &Status) -> Option<Url> {
    let mut url = Url::parse(status.page_url.as_ref()?).ok()?;
    if matches!(url.host_str(), Some("0.0.0.0" | "[::]")) {
        let peer = status.peers.first()?.addr;
        let socket = UdpSocket::bind(if peer.is_ipv4() { "0.0.0.0:0" } else { "[::]:0" }).ok()?;
        socket.connect(peer).ok()?;
        url.set_ip_host(socket.local_addr().ok()?.ip()).ok()?;
    }
    Some(url)
}

#[derive(clap::Args)]
pub(super) struct Health {
    /// Also require that the node, or a peer for it, reaches an upstream
    #[arg(long)]
    resolve: bool,
    #[command(flatten)]
    remote: Remote,
}

pub(super) fn health(Health { resolve, remote }: &Health) -> Result<()> {
    for route in std::iter::once("/readyz").chain(resolve.then_some("/resolvez")) {
        Client::without_token(remote.admin.clone()).text(Method::GET, route, &[], Body::None)?;
    }
    remote.show(json!({ "ready": true }), |_: Value| "ready".into())
}

fn waiting(Status { waiting, totals, peers, .. }: &Status) -> String {
    let mut text = format!(
        "{:.1} ms a query; {:.0}% waited for an upstream",
        waiting.mean_ms, waiting.upstream_percent
    );
    if !peers.is_empty() {
        let each = |seconds: f64| 1e3 * seconds / totals.queries.max(1) as f64;
        let [saved, cost] = [waiting.ring_saved_seconds, waiting.ring_cost_seconds].map(each);
        text += &format!("; the ring saved {saved:.1} ms a query and cost {cost:.1} ms");
    }
    text
}

fn history(status: &Status) -> String {
    let size = format_size(status.history_bytes);
    match (status.keep_history_seconds, status.history) {
        (Some(seconds), _) => format!(
            "queries are kept for {}; {size} on disk",
            humantime::format_duration(Duration::from_secs(seconds))
        ),
        (None, 0) => "only counts are kept".into(),
        (None, recent) => format!("the last {} in memory", format_count(recent, "query")),
    }
}

fn describe(status: Status) -> String {
    let uptime = humantime::format_duration(Duration::from_secs(status.uptime_seconds));
    let ring = match (status.cluster_listen, status.ring_size) {
        (None, _) => "off: this node runs alone".to_owned(),
        (Some(addr), 1) => format!("1 node, on {addr}; no peer yet"),
        (Some(addr), size) if status.ring_size_exact => format!("{size} nodes, on {addr}"),
        (Some(addr), size) => format!("about {size} nodes, on {addr}"),
    };
    let used = format_size(status.cache_bytes as u64);
    let size = format_size(status.cache_size as u64);
    let unsaved =
        status.disk_error.as_ref().map(|cause| format!("; NOT SAVED: {cause}")).unwrap_or_default();
    let totals = &status.totals;
    let (objects, zones) =
        (format_count(status.objects, "answer"), format_count(status.zones, "zone"));
    let (hits, fetches) = (format_count(totals.hits, "hit"), format_count(totals.fetches, "fetch"));
    // Without a peer, the figures of the ring say nothing.
    let of_ring = |text: String| Some(text).filter(|_| !status.peers.is_empty());
    let homed = of_ring(format!(", home to {}", status.home_objects)).unwrap_or_default();
    let digest = of_ring(format!(", digest {}", status.own_digest)).unwrap_or_default();
    let mut facts =
        vec![row!["node", format!("{} (beehive {}, up {uptime})", status.name, status.version)]];
    facts.extend(status.cluster_listen.map(|_| row!["id", status.id]));
    facts.extend([
        row!["dns", format_list(&status.listen)],
        row!["ring", ring],
        row!["cache", format!("{objects}{homed}; {used} of {size}")],
        row!["served", format!("{hits}; {fetches}, {} of them ahead of expiry", totals.refreshes)],
        row!["waiting", waiting(&status)],
        row!["own", format!("{zones}{digest}{unsaved}")],
        row!["history", history(&status)],
    ]);
    let hops = format!(
        "{:.2} (target {}), trim {:+.2}",
        status.mean_hops, status.target_hops, status.trim_hops
    );
    facts.extend(of_ring(hops).map(|hops| row!["hops", hops]));
    facts.extend(of_ring(format!("{:.2}", status.alpha)).map(|alpha| row!["alpha", alpha]));
    for (kind, addrs) in [("tls", &status.tls_listen), ("https", &status.https_listen)] {
        facts.extend((!addrs.is_empty()).then(|| row![kind, format_list(addrs)]));
    }
    facts.extend(status.dnssec.map(|seen| {
        row![
            "dnssec",
            format!("{} secure, {} insecure, {} bogus", seen.secure, seen.insecure, seen.bogus)
        ]
    }));
    facts.extend(status.recursion.map(|it| {
        let failed = it.timeouts + it.unreachable + it.unusable;
        let stopped = it.over_budget + it.over_zone_limit;
        row![
            "recursion",
            format!(
                "root {}; {} queries to name servers, {failed} failed; {} steps taken from the ring; \
                 {stopped} questions stopped by a limit",
                it.root.label(),
                it.queries,
                it.found_in_ring
            )
        ]
    }));
    let blocking = &status.blocking;
    if !blocking.lists.is_empty() || blocking.rule_count > 0 || blocking.blocked() > 0 {
        let (blocked, by_rules) =
            (format_count(blocking.blocked(), "query"), blocking.blocked_by_rules);
        facts.push(row!["blocked", format!("{blocked}, {by_rules} of them by `block` rules")]);
    }
    facts.extend(
        describe_pauses(&blocking.pauses, &blocking.client_pauses)
            .iter()
            .map(|pause| row!["pause", pause]),
    );
    if status.local_names > 0 {
        facts.push(row![
            "hosts",
            format!("{} from hosts and lease files", format_count(status.local_names, "address"))
        ]);
    }
    if !status.pools.is_empty() {
        let members = || status.pools.iter().flat_map(|pool| &pool.members);
        let down = members().filter(|member| member.down_since.is_some()).count();
        let (pools, members) = (status.pools.len(), members().count());
        facts.push(row!["pools", format!("{pools}, with {down} of {members} members down")]);
    }
    let near = &status.nearby;
    if near.latency_bound_ms.is_some() || near.copies + near.dependants > 0 {
        let copies = near.copies;
        let sources = near.sources;
        let dependants = near.dependants;
        let bound = near.latency_bound_ms.map(|ms| format!("; bound {ms} ms")).unwrap_or_default();
        facts.push(row![
            "nearby",
            format!(
                "{copies} copies, {sources} sources; {dependants} of {} dependants{bound}",
                near.capacity
            )
        ]);
    }
    let mut load = format!("{:.0} queries a second", near.load);
    if near.part < 1.0 {
        load += &format!("; taking {:.0}% of lookups", 100.0 * near.part);
    }
    facts.push(row!["load", load]);
    let mut parts = vec![table(&facts)];

    let notes = status.differences.iter().map(|found| format!("note: {found}"));
    let absent = status.listeners.iter().filter(|it| !it.is_present && it.transport != "tcp");
    let notes =
        notes.chain(absent.map(|it| format!("note: this machine does not have {} now", it.addr)));
    let problems = status.problems.iter().map(|Warning { text, advice, .. }| match &**advice {
        "" => format!("warning: {text}"),
        _ => format!("warning: {text}\n         {advice}"),
    });
    let warnings = Vec::from_iter(notes.chain(problems));
    parts.extend((!warnings.is_empty()).then(|| warnings.join("\n")));

    parts.extend((!status.addresses.is_empty()).then(|| address::describe(&status.addresses)));
    parts.extend((!blocking.lists.is_empty()).then(|| describe_lists(&blocking.lists)));

    let mut upstreams = vec![row!["UPSTREAM", "RTT", "ANSWERS", "FAILURES", "STATE"]];
    for upstream in &status.upstreams {
        let rtt = upstream.rtt_ms.map_or("-".into(), |rtt| format!("{rtt:.1} ms"));
        let fault = if upstream.healthy { None } else { upstream.last_error.as_ref() };
        let state = fault.map_or("ok".into(), |fault| format!("failing: {fault}"));
        upstreams.push(row![
            upstream
                .suffix
                .as_ref()
                .map_or(upstream.addr.clone(), |suffix| format!("{suffix}={}", upstream.addr)),
            rtt,
            upstream.answers,
            upstream.failures,
            state
        ]);
    }
    parts.extend((!status.upstreams.is_empty()).then(|| table(&upstreams)));

    if !status.peers.is_empty() {
        let mut peers = vec![row!["PEER", "ADDRESS", "RTT", "ROLE", "STATE", "CLOCK"]];
        for peer in &status.peers {
            let clock = peer.clock_skew_seconds.map_or("-".into(), |skew| format!("{skew:+.1} s"));
            let role = if peer.leaf { "leaf" } else { "table" };
            let state = if peer.suspect { "late" } else { "ok" };
            peers.push(row![
                format!("{:.8}", peer.id),
                peer.addr,
                format!("{:.1} ms", peer.rtt_ms),
                role,
                state,
                clock
            ]);
        }
        parts.push(table(&peers));
    }
    parts.join("\n\n")
}
