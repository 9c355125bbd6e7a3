//! The lines of dnsmasq's configuration that Pi-hole's users write.

use std::net::IpAddr;

use super::settings::forward_reverse;
use crate::app::import::draft::{Draft, Outcome};
use crate::app::import::filters::{Filter, OTHER_REPLY, Reach};
use crate::app::import::tally::Kind;
use crate::core::config::{Rule, Ruling};
use crate::dns::Type;

pub const NO_DHCP: &str =
    "beehive is no DHCP server; keep one running, and give a node its lease file with --hosts";

/// `file` is empty for lines that stand for settings.
pub fn read<'a>(file: &str, lines: impl Iterator<Item = &'a str>, draft: &mut Draft) {
    let mut has_dhcp = false;
    for (line, number) in lines.zip(1..) {
        let line = line.split(" #").next().unwrap_or_default().trim();
        let (option, value) = line
            .split_once('=')
            .map_or((line, ""), |(option, value)| (option.trim(), value.trim()));
        let fields = Vec::from_iter(value.split(',').map(str::trim));
        let (kind, added) = match (option, &fields[..]) {
            _ if line.is_empty() || line.starts_with('#') => continue,
            _ if option.starts_with("dhcp-")
                || option.starts_with("ra-")
                || option == "enable-ra" =>
            {
                has_dhcp = true;
                continue;
            }
            ("server", _) if !value.starts_with('/') => {
                draft.upstream(value);
                continue;
            }
            ("server" | "local", _) => (Kind::Forward, forward(value, draft)),
            ("rev-server", [network, server]) => {
                (Kind::Forward, forward_reverse(network, server, draft))
            }
            ("address", _) => address(value, draft),
            ("cname" | "host-record", _) => (Kind::Record, point(option, &fields, draft)),
            ("ptr-record", [name, target]) => {
                (Kind::Record, draft.record(name, Type::PTR, None, target))
            }
            ("txt-record", [name, _, ..]) => {
                (Kind::Record, draft.record(name, Type::TXT, None, &strings(value)))
            }
            ("mx-host", [name, target, rank @ ..]) => (
                Kind::Record,
                draft.record(
                    name,
                    Type::MX,
                    None,
                    &format!("{} {target}", rank.first().unwrap_or(&"1")),
                ),
            ),
            ("srv-host", [name, target, port, ranks @ ..]) => {
                let [priority, weight] = [0, 1].map(|place| ranks.get(place).unwrap_or(&"0"));
                (
                    Kind::Record,
                    draft.record(
                        name,
                        Type::SRV,
                        None,
                        &format!("{priority} {weight} {port} {target}"),
                    ),
                )
            }
            ("dnssec", _) => (Kind::Setting, draft.set("dnssec", true)),
            ("domain-needed", _) => (Kind::Setting, draft.set("deny-dotless", true)),
            ("min-cache-ttl", _) => (Kind::Setting, draft.set("min-ttl", value)),
            ("max-cache-ttl", _) => (Kind::Setting, draft.set("max-ttl", value)),
            ("stop-dns-rebind", _) => (Kind::Setting, draft.set("refuse-private-answers", true)),
            ("rebind-domain-ok", _) => (
                Kind::Setting,
                value
                    .split('/')
                    .filter(|it| !it.is_empty())
                    .try_for_each(|it| private_suffix(it, draft)),
            ),
            _ => (Kind::Setting, Err("it has no counterpart".into())),
        };
        let place = if file.is_empty() { String::new() } else { format!(" ({file}:{number})") };
        draft.tally.count(kind, format!("{line}{place}"), added);
    }
    if has_dhcp {
        draft.tally.leave(
            Kind::Setting,
            format!(
                "the DHCP options in {}",
                if file.is_empty() { "misc.dnsmasq_lines" } else { file }
            ),
            NO_DHCP,
        );
    }
}

/// Splits `/DOMAIN/…/VALUE`.
fn domains(value: &str) -> Result<(Vec<&str>, &str), String> {
    let (domains, last) =
        value.strip_prefix('/').and_then(|it| it.rsplit_once('/')).ok_or("expected /DOMAIN/")?;
    match domains {
        "" => Err("names without a dot cannot have a server of their own".into()),
        "#" => Err("it is for every name".into()),
        _ => Ok((domains.split('/').collect(), last)),
    }
}

fn private_suffix(suffix: &str, draft: &mut Draft) -> Outcome {
    Rule::parse_name(suffix)
        .map(|name| draft.add_value("private-suffix", name.to_string()))
        .map_err(|it| it.cause)
}

fn forward(value: &str, draft: &mut Draft) -> Outcome {
    match domains(value)? {
        (_, "") => Err(
            "a domain is kept from the upstreams by making it a zone, or the ring's hosts-domain"
                .into(),
        ),
        (_, "#") => Err("a forward rule cannot have an exception".into()),
        (domains, server) => domains.iter().try_for_each(|domain| draft.forward(domain, server)),
    }
}

/// It covers each domain and all below it.
fn address(value: &str, draft: &mut Draft) -> (Kind, Outcome) {
    let (domains, target) = match domains(value) {
        Ok(parts) => parts,
        Err(cause) => return (Kind::Record, Err(cause)),
    };
    let blocks =
        matches!(target, "" | "#") || target.parse().is_ok_and(|ip: IpAddr| ip.is_unspecified());
    let add = |domain: &&str| {
        let (is_below, bare) = (domain.starts_with("*."), domain.trim_start_matches(['*', '.']));
        if !blocks {
            target.parse::<IpAddr>().map_err(|_| format!("`{target}` is not an address"))?;
            draft.point(&format!("*.{bare}"), target, None)?;
            return if is_below { Ok(()) } else { draft.point(bare, target, None) };
        }
        let name = Rule::parse_name(bare).map_err(|it| it.cause)?;
        if target.is_empty() {
            draft.tally.note(OTHER_REPLY);
        }
        // This is how a site is kept to IPv4.
        let types = if target.contains(':') { "$dnstype=AAAA" } else { "" };
        let reach =
            if is_below || !types.is_empty() { Reach::Within(name) } else { Reach::Subtree(name) };
        let line = format!("||{}{bare}^{types}", if is_below { "*." } else { "" });
        draft.filter(Filter {
            ruling: Ruling::Block,
            reach,
            line,
            clients: Default::default(),
            comment: String::new(),
            is_important: false,
        })
    };
    (if blocks { Kind::Rule } else { Kind::Record }, domains.iter().try_for_each(add))
}

/// Names, then an alias's target or some addresses, and perhaps a TTL.
fn point(option: &str, fields: &[&str], draft: &mut Draft) -> Outcome {
    let ttl = fields.last().and_then(|last| last.parse::<u32>().ok());
    let fields = &fields[..fields.len() - usize::from(ttl.is_some())];
    let first_target = match option {
        "cname" => fields.len().checked_sub(1),
        _ => fields.iter().position(|it| it.parse::<IpAddr>().is_ok()),
    };
    let (names, targets) = fields.split_at(
        first_target.filter(|at| *at > 0).ok_or("expected a name, and what it stands for")?,
    );
    let mut pairs = names.iter().flat_map(|name| {
        targets.iter().filter(|it| !it.is_empty()).map(move |target| (name, target))
    });
    pairs.try_for_each(|(name, target)| draft.point(name, target, ttl))
}

/// The strings after the name, in a zone file's syntax. A comma within quotes does not end one.
fn strings(value: &str) -> String {
    let mut is_quoted = false;
    let parts = value.split(|c| {
        is_quoted ^= c == '"';
        c == ',' && !is_quoted
    });
    Vec::from_iter(parts.skip(1).map(|it| format!("\"{}\"", it.trim().trim_matches('"')))).join(" ")
}
