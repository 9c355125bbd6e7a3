//! Those of Pi-hole's settings that have a counterpart, whichever version's files they come from.

use std::net::IpAddr;

use super::dnsmasq;
use crate::app::import::draft::{Draft, Outcome, parse_prefix, reverse_zones};
use crate::app::import::tally::Kind;

#[derive(Default)]
pub struct Settings {
    pub upstreams: Vec<String>,
    /// As in a hosts file.
    pub hosts: Vec<String>,
    /// What the settings amount to in dnsmasq's syntax, and the operator's own lines of that.
    pub dnsmasq: Vec<String>,
    pub conditional: Vec<Conditional>,
    pub domain: String,
    /// A local name without a dot is also known under `domain`.
    pub expands_hosts: bool,
    pub blocking_mode: String,
    pub is_blocking_off: bool,
    pub answers_anyone: bool,
    pub ignores_dnsmasq_d: bool,
}

/// One server of conditional forwarding.
pub struct Conditional {
    /// A prefix, or a reverse zone.
    pub network: String,
    pub server: String,
    pub domain: String,
}

/// Forwards the reverse names of a prefix, or a zone that is given by its name.
pub fn forward_reverse(network: &str, server: &str, draft: &mut Draft) -> Outcome {
    match parse_prefix(network) {
        Some(prefix) => {
            reverse_zones(prefix).iter().try_for_each(|zone| draft.forward(zone, server))
        }
        None if network.ends_with(".arpa") => draft.forward(network, server),
        None => Err(format!("`{network}` is not a prefix")),
    }
}

impl Settings {
    pub fn add_to(&self, draft: &mut Draft) {
        self.upstreams.iter().for_each(|server| draft.upstream(server));
        for Conditional { network, server, domain } in &self.conditional {
            let by_name = Some(domain)
                .filter(|it| !it.is_empty())
                .map_or(Ok(()), |it| draft.forward(it, server));
            let added = by_name.and(forward_reverse(network, server, draft));
            draft.tally.count(Kind::Forward, format!("{network} {domain} to {server}"), added);
        }
        self.hosts.iter().for_each(|line| self.add_host(line, draft));
        dnsmasq::read("", self.dnsmasq.iter().map(String::as_str), draft);

        let response = match &*self.blocking_mode.to_uppercase() {
            "" | "NULL" => Ok(()),
            "NX" | "NXDOMAIN" => draft.set("block-response", "nxdomain"),
            "NODATA" => draft.set("block-response", "nodata"),
            _ => Err("a blocked name gets 0.0.0.0, and not the resolver's own address".into()),
        };
        draft.tally.count(Kind::Setting, format!("blocking mode {}", self.blocking_mode), response);
        if self.expands_hosts && !self.domain.is_empty() {
            let set = draft.set("hosts-domain", &self.domain);
            draft.tally.count(Kind::Setting, format!("domain {}", self.domain), set);
        }
        if self.is_blocking_off {
            draft.tally.note("blocking was switched off in Pi-hole, and will be on in the ring");
        }
        if self.answers_anyone {
            draft.tally.note("Pi-hole answered any address, and the ring answers private ones; `allow` in ring.toml names others");
        }
    }

    pub fn add_host(&self, line: &str, draft: &mut Draft) {
        let mut words = line.split('#').next().unwrap_or_default().split_whitespace();
        let Some(addr) = words.next() else { return };
        let names = Vec::from_iter(words);
        if names.is_empty() || addr.parse::<IpAddr>().is_err() {
            return draft.tally.leave(Kind::Record, line, "expected an address and names");
        }
        for name in names {
            let expands = self.expands_hosts && !self.domain.is_empty() && !name.contains('.');
            let mut all =
                expands.then(|| format!("{name}.{}", self.domain)).into_iter().chain([name.into()]);
            let added = all.try_for_each(|name| draft.host(&name, addr));
            draft.tally.count(Kind::Record, format!("{name} {addr}"), added);
        }
    }
}

/// Names the settings that have no counterpart. Their values are left out, since some are passwords.
pub fn leave_others(keys: Vec<String>, file: &str, draft: &mut Draft) {
    let (dhcp, others): (Vec<_>, Vec<_>) =
        keys.into_iter().partition(|key| key.to_lowercase().starts_with("dhcp"));
    for (keys, reason) in [
        (dhcp, dnsmasq::NO_DHCP),
        (others, "these are about the machine or the web interface, or have no counterpart"),
    ] {
        if !keys.is_empty() {
            draft.tally.leave(Kind::Setting, format!("{} in {file}", keys.join(", ")), reason);
        }
    }
}
