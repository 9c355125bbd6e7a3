//! AdGuard Home's upstreams and other settings.

use serde_json::Value;

use super::document::{Document, SECTIONS, is_set, text, texts};
use crate::app::import::draft::{Draft, Outcome, parse_prefix, reverse_zones, without_path};
use crate::app::import::tally::Kind;

const PRIVATE: [&str; 4] = ["10.0.0.0/8", "172.16.0.0/12", "192.168.0.0/16", "fd00::/8"];
/// AdGuard Home's own limit, which a router that forwards for a whole house can exceed.
const DEFAULT_RATE: &str = "20";

/// The settings whose loss a client would notice.
const MISSED: [(&str, &str); 11] = [
    ("bogus_nxdomain", "answers with those addresses are now passed on"),
    (
        "upstream_dns_file",
        "it names a file on that machine, whose upstreams were used in place of those imported",
    ),
    (
        "fallback_dns",
        "a ring has no second rank of upstreams, and asks the next whenever one fails",
    ),
    ("disallowed_clients", "`allow` names the clients that may ask, and has no exceptions"),
    (
        "enable_dnssec",
        "it only asks the upstream to validate; `dnssec = true` in ring.toml makes the ring validate",
    ),
    ("parental_enabled", "it is a service of AdGuard's; use a list of adult sites"),
    ("safebrowsing_enabled", "it is a service of AdGuard's; use a list of malware sites"),
    ("aaaa_disabled", "a list with the rule `*$dnstype=AAAA` does the same"),
    (
        "dhcp",
        "beehive is no DHCP server; keep one running, and give a node its lease file with --hosts",
    ),
    ("tls", "each node has its own certificate and listeners; see --tls-listen and --https-listen"),
    ("users", "the page is opened with a node's token; see `beehive page`"),
];

/// One line of `upstream_dns`: a server, or `[/DOMAIN/…/]` and some servers.
fn add_line(line: &str, draft: &mut Draft) {
    let Some((domains, servers)) = line.strip_prefix("[/").and_then(|it| it.split_once("/]"))
    else {
        return draft.upstream(line);
    };
    for (domain, server) in
        domains.split('/').flat_map(|domain| servers.split_whitespace().map(move |it| (domain, it)))
    {
        let added = match (domain, server) {
            ("", _) => Err("names without a dot cannot have a server of their own".into()),
            (_, "#") => Err("a forward rule cannot have an exception".into()),
            _ => draft.forward(domain, server),
        };
        if draft.tally.count(Kind::Forward, format!("[/{domain}/]{}", without_path(server)), added)
            && domain.starts_with("*.")
        {
            draft.tally.note(format!(
                "the forward rule for {domain} now covers {} itself too",
                &domain[2..]
            ));
        }
    }
}

fn forward_private(server: &str, draft: &mut Draft) -> Outcome {
    let mut zones = PRIVATE.into_iter().filter_map(parse_prefix).flat_map(reverse_zones);
    zones.try_for_each(|zone| draft.forward(&zone, server))
}

fn lines(value: Value) -> impl Iterator<Item = String> {
    texts(value).into_iter().filter(|line| !line.starts_with('#'))
}

pub fn read(document: &mut Document, draft: &mut Draft) {
    lines(document.take("upstream_dns")).for_each(|line| add_line(&line, draft));
    let uses_private = document.take("use_private_ptr_resolvers") != false;
    for line in lines(document.take("local_ptr_upstreams")) {
        if !uses_private {
            draft.tally.pass_over(
                Kind::Forward,
                without_path(&line),
                "use_private_ptr_resolvers is off",
            );
        } else if line.starts_with("[/") {
            add_line(&line, draft);
        } else {
            let added = forward_private(&line, draft);
            draft.tally.count(
                Kind::Forward,
                format!("of private addresses to {}", without_path(&line)),
                added,
            );
        }
    }
    for server in lines(document.take("bootstrap_dns")) {
        let added = draft.bootstrap(&server);
        draft.tally.count(Kind::Setting, format!("bootstrap_dns {}", without_path(&server)), added);
    }
    for client in lines(document.take("allowed_clients")) {
        let added =
            parse_prefix(&client).map(|network| draft.add_value("allow", network.to_string()));
        draft.tally.count(
            Kind::Client,
            format!("{client} in allowed_clients"),
            added.ok_or("only addresses and prefixes can be allowed"),
        );
    }

    let is_default =
        |name: &String| ["version.bind", "id.server", "hostname.bind"].contains(&&**name);
    let hosts = Vec::from_iter(lines(document.take("blocked_hosts")).filter(|it| !is_default(it)));
    if !hosts.is_empty() {
        let reason = "queries for these names are now answered; block any that should not be";
        draft.tally.leave(Kind::Setting, format!("blocked_hosts {}", hosts.join(", ")), reason);
    }

    read_query_log(document, draft);

    let max_age =
        Some(text(&document.take("cache_optimistic_max_age"))).filter(|it| !it.is_empty());
    for key in ["cache_ttl_max", "cache_ttl_min", "ratelimit", "cache_optimistic", "blocking_mode"]
    {
        let value = Some(document.take(key)).filter(is_set).map(|it| text(&it));
        let set = match (key, value.as_deref()) {
            (_, None) | ("blocking_mode", Some("default" | "null_ip")) => continue,
            ("ratelimit", Some(DEFAULT_RATE)) => {
                Err("it is the default there, and low for a router that forwards; see client-rate"
                    .into())
            }
            ("cache_ttl_max", Some(seconds))
                if seconds.parse().is_ok_and(|it: u64| it >= 86_400) =>
            {
                Err("an answer is cached for a day at most".into())
            }
            ("cache_ttl_max", Some(seconds)) => draft.set("max-ttl", seconds),
            ("cache_ttl_min", Some(seconds)) => draft.set("min-ttl", seconds),
            ("ratelimit", Some(rate)) => draft.set("client-rate", rate),
            ("cache_optimistic", _) => {
                draft.set("serve-expired", max_age.as_deref().unwrap_or("12h"))
            }
            (_, Some("nxdomain")) => draft.set("block-response", "nxdomain"),
            _ => Err("a blocked name gets 0.0.0.0, NXDOMAIN or no data".into()),
        };
        draft.tally.count(Kind::Setting, format!("{key} {}", value.unwrap_or_default()), set);
    }
}

/// Its settings have moved from `dns` to a section of their own, and the interval was once a number of days.
fn read_query_log(document: &mut Document, draft: &mut Draft) {
    let section = document.take_top("querylog");
    let [is_on, is_on_disk, interval] = ["enabled", "file_enabled", "interval"].map(|key| {
        let former = document.take(&format!("querylog_{key}"));
        section.get(key).cloned().unwrap_or(former)
    });
    if is_on != true || is_on_disk == false {
        return;
    }
    let age = interval.as_u64().map(|days| days.saturating_mul(86_400));
    let age = age.or_else(|| Some(humantime::parse_duration(&text(&interval)).ok()?.as_secs()));
    let is_selective = is_set(&section["ignored"]) || is_set(&document.take("anonymize_client_ip"));
    draft.keep_history("the query log", age, is_selective);
}

/// Names every setting that says anything and has not been taken. Their values are left out, since some are
/// passwords.
pub fn leave_others(Document { top, .. }: Document, draft: &mut Draft) {
    let mut others = Vec::new();
    for (name, value) in top {
        let settings = match value {
            Value::Object(section) if SECTIONS.contains(&&*name) => {
                section.into_iter().map(|(key, it)| (format!("{name}.{key}"), it)).collect()
            }
            _ => vec![(name, value)],
        };
        for (path, _) in settings.into_iter().filter(|(_, value)| is_set(value)) {
            match MISSED.iter().find(|(key, _)| path.rsplit('.').next() == Some(key)) {
                Some((_, reason)) => draft.tally.leave(Kind::Setting, path, reason),
                None => others.push(path),
            }
        }
    }
    if !others.is_empty() {
        draft.tally.leave(
            Kind::Setting,
            others.join(", "),
            "these are about the machine or the web interface, or have no counterpart",
        );
    }
}
