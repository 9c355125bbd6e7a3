//! `/metrics`, in Prometheus's text format. No label value comes from a queried name or a client.
//!
//! The text is generated here because prometheus-client produces only OpenMetrics, whose counters
//! `promtool check metrics` reports as undocumented.

use std::collections::BTreeMap;
use std::fmt::{Display, Write};
use std::time::UNIX_EPOCH;

use super::{AddressRow, Concern, MemberRow, Status};
use crate::core::recursion::{RecursionStatus, RootState};
use crate::dns::Rcode;
use crate::net::server::{Counts, Dropped, LATENCY_BOUNDS, MAX_HOPS, Origin};

struct Text {
    out: String,
    family: &'static str,
}

impl Text {
    fn family(&mut self, name: &'static str, kind: &str, help: &str) -> &mut Self {
        self.family = name;
        _ = writeln!(self.out, "# HELP beehive_{name} {help}\n# TYPE beehive_{name} {kind}");
        self
    }

    fn sample(&mut self, suffix: &str, labels: &[(&str, &str)], value: impl Display) {
        let label = |(name, value): &(&str, &str)| {
            format!("{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\""))
        };
        let labels = if labels.is_empty() {
            String::new()
        } else {
            format!("{{{}}}", labels.iter().map(label).collect::<Vec<_>>().join(","))
        };
        _ = writeln!(self.out, "beehive_{}{suffix}{labels} {value}", self.family);
    }

    fn gauge(&mut self, name: &'static str, help: &str, value: impl Display) {
        self.family(name, "gauge", help).sample("", &[], value);
    }

    fn counter(&mut self, name: &'static str, help: &str, value: impl Display) {
        self.family(name, "counter", help).sample("", &[], value);
    }

    /// Writes a histogram. `counts` has one more entry than `bounds`, for the `+Inf` bucket.
    fn buckets(&mut self, bounds: impl Iterator<Item = f64>, counts: &[u64], sum: f64) {
        let mut total = 0;
        for (bound, count) in
            bounds.map(|bound| bound.to_string()).chain(["+Inf".into()]).zip(counts)
        {
            total += count;
            self.sample("_bucket", &[("le", &bound)], total);
        }
        self.sample("_sum", &[], sum);
        self.sample("_count", &[], total);
    }
}

pub(super) fn render(status: &Status, counts: &Counts<u64>) -> String {
    let mut text = Text { out: String::new(), family: "" };
    text.family("build_info", "gauge", "The running release.").sample(
        "",
        &[("version", &status.version)],
        1,
    );
    text.gauge("uptime_seconds", "Time since this node started.", status.uptime_seconds);
    problems(&mut text, status);
    queries(&mut text, status, counts);
    waiting(&mut text, status);
    blocking(&mut text, status);
    pools(&mut text, status);
    addresses(&mut text, status);
    cache(&mut text, status);
    ring(&mut text, status);
    nearby(&mut text, status);
    upstreams(&mut text, status);
    status.recursion.inspect(|status| recursion(&mut text, status));
    text.out
}

fn problems(text: &mut Text, status: &Status) {
    text.family("problems", "gauge", "The problems that the status lists, by kind.");
    for kind in Concern::LABELS {
        let count = status.problems.iter().filter(|problem| problem.kind == *kind).count();
        text.sample("", &[("kind", kind)], count);
    }
    text.family("listener_up", "gauge", "0 for a DNS port that this machine cannot reach.");
    for it in &status.listeners {
        let labels = [("listen", &*it.addr.to_string()), ("transport", &it.transport)];
        text.sample("", &labels, u8::from(it.error.is_none()));
    }
    if let Some(time) = status.certificate_expires {
        let help = "When the certificate for TLS and HTTPS expires, since 1970.";
        text.gauge("certificate_expiry_timestamp_seconds", help, time);
    }
}

fn queries(text: &mut Text, status: &Status, counts: &Counts<u64>) {
    text.family(
        "queries_total",
        "counter",
        "Replies to clients, by their code and where the answer came from.",
    );
    for origin in Origin::ALL {
        for (rcode, count) in (0..).map(Rcode).zip(counts.replies[origin as usize]) {
            // Export the common codes even at zero, so that `rate()` sees their first increase.
            let usual = if origin == Origin::None {
                [Rcode::SERVFAIL, Rcode::REFUSED]
            } else {
                [Rcode::NOERROR, Rcode::NXDOMAIN]
            };
            if count > 0 || usual.contains(&rcode) {
                text.sample(
                    "",
                    &[("rcode", &rcode.to_string()), ("source", origin.label())],
                    count,
                );
            }
        }
    }
    text.family(
        "query_duration_seconds",
        "histogram",
        "Time from reading a query to sending its reply.",
    );
    text.buckets(
        LATENCY_BOUNDS.into_iter().map(|micros| micros as f64 / 1e6),
        &counts.latency,
        counts.latency_micros as f64 / 1e6,
    );

    let mut hops = counts.hops;
    hops[0] = counts.replies[Origin::Cache as usize].iter().sum();
    text.family(
        "lookup_hops",
        "histogram",
        "Hops to the copy, for this node's queries that found one.",
    );
    text.buckets((0..MAX_HOPS).map(|hops| hops as f64), &hops, counts.hops_sum as f64);

    text.family("dropped_total", "counter", "Things that were let go, by kind.");
    let ring = [
        ("peer_message", status.totals.dropped_messages),
        ("update", status.totals.dropped_updates),
    ];
    for (what, count) in
        Dropped::ALL.into_iter().map(Dropped::label).zip(counts.dropped).chain(ring)
    {
        text.sample("", &[("what", what)], count);
    }
    text.gauge(
        "waiting_clients",
        "Queries that wait for a peer or an upstream.",
        status.waiting_clients,
    );
}

fn blocking(text: &mut Text, Status { blocking, local_names, .. }: &Status) {
    text.family(
        "blocked_total",
        "counter",
        "Queries that were blocked, by the cause and the list.",
    );
    for (cause, count) in [
        ("rule", blocking.blocked_by_rules),
        ("canary", blocking.blocked_canary),
        ("private_answer", blocking.blocked_private_answers),
    ] {
        text.sample("", &[("cause", cause)], count);
    }
    let lists = &blocking.lists;
    lists
        .iter()
        .for_each(|it| text.sample("", &[("cause", "list"), ("list", &it.name)], it.blocked));
    if !lists.is_empty() {
        text.family("blocklist_rules", "gauge", "The names, patterns and exceptions in a list.");
        lists.iter().for_each(|it| text.sample("", &[("list", &it.name)], it.report.rules()));
        text.family("blocklist_failing", "gauge", "1 if a list's last download failed.");
        lists
            .iter()
            .for_each(|it| text.sample("", &[("list", &it.name)], u8::from(it.error.is_some())));
    }
    let is_paused = blocking.pauses.iter().any(|pause| pause.group.is_none());
    text.gauge(
        "blocking_paused",
        "1 while blocking is paused for all clients.",
        u8::from(is_paused),
    );
    text.gauge("local_names", "Addresses from the ring's hosts and lease files.", local_names);
}

fn pools(text: &mut Text, Status { pools, .. }: &Status) {
    type Reading = fn(&MemberRow) -> Option<f64>;
    let members = || pools.iter().flat_map(|pool| pool.members.iter().map(|it| (&*pool.name, it)));
    let families: [(_, _, Reading); 3] = [
        ("pool_member_up", "0 for a member that most of its checkers find down.", |member| {
            Some(u8::from(member.down_since.is_none()).into())
        }),
        ("pool_member_down_since_seconds", "When a member went down, since 1970.", |member| {
            unix_seconds(member.down_since.as_ref()?)
        }),
        ("pool_member_load", "The load that a member reports to its checks.", |member| member.load),
    ];
    for (name, help, read) in families {
        text.family(name, "gauge", help);
        for (pool, member, value) in members().filter_map(|(pool, it)| Some((pool, it, read(it)?)))
        {
            text.sample("", &[("pool", pool), ("member", &member.addr.to_string())], value);
        }
    }
    text.family("pool_check_up", "gauge", "0 if this checker finds the member down.");
    for (pool, member) in members() {
        // Nodes may share a name, and a scrape must not have the same labels twice.
        let checkers = member.checkers.iter().map(|it| (&*it.node, it.error.is_none()));
        for (checker, is_up) in BTreeMap::from_iter(checkers) {
            let labels =
                [("pool", pool), ("member", &member.addr.to_string()), ("checker", checker)];
            text.sample("", &labels, u8::from(is_up));
        }
    }
}

fn addresses(text: &mut Text, Status { addresses, drained, can_resolve, .. }: &Status) {
    type Reading = fn(&AddressRow) -> u64;
    text.gauge("drained", "1 while an operator has drained this node.", u8::from(*drained));
    text.gauge(
        "can_resolve",
        "1 if this node or a peer reaches an upstream.",
        u8::from(*can_resolve),
    );
    let families: [(_, _, _, Reading); 3] = [
        ("address_held", "gauge", "1 on the node that holds a floating address.", |it| {
            it.held_here.into()
        }),
        ("address_candidates", "gauge", "The nodes that can hold it.", |it| {
            it.candidates.len() as u64
        }),
        ("address_takeovers_total", "counter", "How often this node has taken it.", |it| {
            it.takeovers
        }),
    ];
    for (name, kind, help, read) in families {
        text.family(name, kind, help);
        addresses
            .iter()
            .for_each(|it| text.sample("", &[("address", &it.address.to_string())], read(it)));
    }
    text.family(
        "address_held_since_seconds",
        "gauge",
        "When its holder took it, since 1970, and why.",
    );
    for (address, holder) in
        addresses.iter().filter_map(|it| Some((it.address, it.holder.as_ref()?)))
    {
        let labels = [
            ("address", &*address.to_string()),
            ("holder", &holder.name),
            ("reason", &holder.reason),
        ];
        text.sample("", &labels, unix_seconds(&holder.since).unwrap_or_default());
    }
}

fn unix_seconds(time: &str) -> Option<f64> {
    Some(humantime::parse_rfc3339(time).ok()?.duration_since(UNIX_EPOCH).ok()?.as_secs_f64())
}

fn waiting(text: &mut Text, Status { waiting, totals, .. }: &Status) {
    text.counter(
        "ring_saved_seconds_total",
        "Waiting that the ring has spared this node's clients, as an estimate.",
        waiting.ring_saved_seconds,
    );
    text.counter(
        "ring_cost_seconds_total",
        "Waiting that the ring has added, as an estimate.",
        waiting.ring_cost_seconds,
    );
    text.counter(
        "shortcuts_total",
        "Misses that were fetched here because the home was far away or its upstream slow.",
        totals.shortcuts,
    );
    text.gauge(
        "serve_expired_seconds",
        "For how long an expired answer is given without waiting.",
        waiting.serve_expired_seconds,
    );
    if let Some(cutoff) = waiting.refresh_cutoff {
        text.gauge("refresh_cutoff", "Queries in one TTL from which a name is refreshed.", cutoff);
    }
}

fn cache(text: &mut Text, status: &Status) {
    text.family("objects", "gauge", "Cached answers on this node, by replication level.");
    status
        .objects_by_level
        .iter()
        .for_each(|(level, count)| text.sample("", &[("level", level)], count));
    text.gauge("cache_used_bytes", "Memory that cached answers take.", status.cache_bytes);
    text.gauge("cache_limit_bytes", "Memory that cached answers may take.", status.cache_size);
    text.counter("evictions_total", "Answers dropped to make room.", status.totals.evictions);
    text.gauge("own_markers", "Deleted record sets that are still remembered.", status.own_markers);
    text.gauge("zones", "Own zones.", status.zones);
    text.gauge(
        "own_records_unsaved",
        "1 while own records cannot be written to disk.",
        u8::from(status.disk_error.is_some()),
    );
    text.gauge(
        "reload_failed",
        "1 if the last reload met bad settings or a bad zone file.",
        u8::from(status.reload_error.is_some()),
    );
}

fn ring(text: &mut Text, status: &Status) {
    let totals = &status.totals;
    text.gauge("ring_nodes", "Live nodes in the ring, this one included.", status.ring_size);
    if let Some(ring) = &status.ring {
        text.family("ring_info", "gauge", "Its label is equal on nodes with the same secret.");
        text.sample("", &[("ring", ring)], 1);
    }
    text.family("peers", "gauge", "Peers in the leaf set and the routing table.");
    for (state, suspect) in [("ok", false), ("late", true)] {
        text.sample(
            "",
            &[("state", state)],
            status.peers.iter().filter(|peer| peer.suspect == suspect).count(),
        );
    }
    text.gauge(
        "setting_disagreements",
        "Ring-wide settings in which a peer differs from this node.",
        status.disagreements.len(),
    );
    let skews = status.peers.iter().filter_map(|peer| peer.clock_skew_seconds);
    text.gauge(
        "clock_skew_seconds",
        "The largest difference between this node's wall clock and a peer's.",
        skews.map(f64::abs).fold(0.0, f64::max),
    );
    text.gauge("zipf_alpha", "The Zipf exponent of the ring's traffic.", status.alpha);
    text.gauge(
        "mean_hops",
        "Mean hops of the ring's recent lookups that found a copy.",
        status.mean_hops,
    );
    text.gauge("target_hops", "Mean hops that replication aims for.", status.target_hops);
    text.family("peer_sent_bytes_total", "counter", "Bytes of messages to peers, by purpose.");
    status
        .peer_bytes_by_purpose
        .iter()
        .for_each(|(purpose, bytes)| text.sample("", &[("purpose", purpose)], bytes));
    text.family(
        "level_changes_total",
        "counter",
        "Objects of this home that were spread wider, or withdrawn.",
    );
    text.sample("", &[("direction", "wider")], totals.promotions);
    text.sample("", &[("direction", "narrower")], totals.demotions);
    text.counter(
        "reroutes_total",
        "Lookups that were routed around a silent peer.",
        totals.reroutes,
    );
    text.counter("repairs_total", "Copies that were found missing or outdated.", totals.repairs);
}

fn nearby(text: &mut Text, Status { nearby, totals, .. }: &Status) {
    text.gauge(
        "near_copies",
        "Answers held here for a latency bound or a peer's load.",
        nearby.copies,
    );
    text.gauge("near_sources", "Answers that this node looks up at a near holder.", nearby.sources);
    text.gauge(
        "dependants",
        "Nodes that have this one as a source or a parent.",
        nearby.dependants,
    );
    text.gauge("dependants_limit", "This node's capacity.", nearby.capacity);
    text.gauge("load", "Queries a second from clients and peers, in the last round.", nearby.load);
    text.gauge(
        "accepted_ratio",
        "The part of peers' lookups that this node asks for.",
        nearby.part,
    );
    text.counter(
        "diverted_total",
        "Lookups that passed over a holder for its load.",
        totals.diverted,
    );
    text.counter("shed_total", "Copies given away while this node was overloaded.", totals.shed);
}

fn upstreams(text: &mut Text, status: &Status) {
    type Reading = fn(&super::model::Upstream) -> Option<f64>;
    text.counter(
        "fetches_total",
        "Questions put to an upstream, refreshes included.",
        status.totals.fetches,
    );
    text.counter("refreshes_total", "Fetches ahead of expiry.", status.totals.refreshes);
    if let Some(verdicts) = status.dnssec {
        text.family(
            "validations_total",
            "counter",
            "Answers that this node has validated, by verdict.",
        );
        for (verdict, count) in [
            ("secure", verdicts.secure),
            ("insecure", verdicts.insecure),
            ("bogus", verdicts.bogus),
        ] {
            text.sample("", &[("verdict", verdict)], count);
        }
    }
    let families: [(_, _, _, Reading); 4] = [
        ("upstream_up", "gauge", "0 for an upstream that is failing or loops back.", |upstream| {
            Some(u8::from(upstream.healthy).into())
        }),
        ("upstream_rtt_seconds", "gauge", "An upstream's smoothed time to answer.", |upstream| {
            Some(upstream.rtt_ms? / 1e3)
        }),
        ("upstream_answers_total", "counter", "Questions that an upstream answered.", |upstream| {
            Some(upstream.answers as f64)
        }),
        ("upstream_failures_total", "counter", "Questions that an upstream failed.", |upstream| {
            Some(upstream.failures as f64)
        }),
    ];
    for (name, kind, help, read) in families {
        text.family(name, kind, help);
        for (upstream, value) in
            status.upstreams.iter().filter_map(|upstream| Some((upstream, read(upstream)?)))
        {
            text.sample(
                "",
                &[
                    ("upstream", &upstream.addr),
                    ("suffix", upstream.suffix.as_deref().unwrap_or(".")),
                ],
                value,
            );
        }
    }
}

fn recursion(text: &mut Text, status: &RecursionStatus) {
    text.family("root_state", "gauge", "1 for the state that the root servers are in.");
    for state in RootState::ALL {
        text.sample("", &[("state", state.label())], u8::from(state == status.root));
    }
    text.family("name_server_queries_total", "counter", "Queries to name servers, by transport.");
    text.sample("", &[("transport", "udp")], status.queries - status.tcp_queries);
    text.sample("", &[("transport", "tcp")], status.tcp_queries);
    text.family("name_server_failures_total", "counter", "Queries to name servers that failed.");
    text.sample("", &[("cause", "timeout")], status.timeouts);
    text.sample("", &[("cause", "unreachable")], status.unreachable);
    text.sample("", &[("cause", "unusable")], status.unusable);
    text.counter(
        "recursion_found_in_ring_total",
        "Delegations, addresses, keys and alias targets that came from the ring.",
        status.found_in_ring,
    );
    text.family("recursion_stopped_total", "counter", "Questions that a limit has stopped.");
    text.sample("", &[("limit", "budget")], status.over_budget);
    text.sample("", &[("limit", "zone")], status.over_zone_limit);
}
