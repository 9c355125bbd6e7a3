//! The settings of version 6: `pihole.toml`.

use std::collections::BTreeMap;

use toml::de::{DeTable, DeValue};

use super::files::Files;
use super::settings::{Conditional, Settings, leave_others};
use crate::app::import::draft::Draft;
use crate::app::import::tally::Kind;
use crate::util::error::Result;

const FILE: &str = "pihole.toml";
/// Pi-hole writes out every setting, and this after each that is not at its default.
const CHANGED: &str = "### CHANGED";

/// The settings that have not been taken yet, by their dotted keys, and whether each has been changed.
struct Keys(BTreeMap<String, (Vec<String>, bool)>);

impl Keys {
    fn add(&mut self, table: &DeTable, prefix: &str, text: &str, has_marks: bool) {
        for (key, value) in table {
            let key = format!("{prefix}{}", key.get_ref());
            let texts = match value.get_ref() {
                DeValue::Table(inner) => {
                    self.add(inner, &format!("{key}."), text, has_marks);
                    continue;
                }
                DeValue::Array(items) => {
                    items.iter().filter_map(|it| it.get_ref().as_str()).map(String::from).collect()
                }
                DeValue::String(text) => vec![text.to_string()],
                _ => vec![text.get(value.span()).unwrap_or_default().into()],
            };
            let rest = text
                .get(value.span().end..)
                .and_then(|rest| rest.lines().next())
                .unwrap_or_default();
            self.0.insert(key, (texts, !has_marks || rest.contains(CHANGED)));
        }
    }

    fn all(&mut self, key: &str) -> Vec<String> {
        self.0.remove(key).unwrap_or_default().0
    }

    fn take(&mut self, key: &str) -> String {
        self.all(key).pop().unwrap_or_default()
    }

    fn is_on(&mut self, key: &str) -> bool {
        self.take(key) == "true"
    }
}

/// `None` if there is no such file.
pub fn read(files: &Files, draft: &mut Draft) -> Result<Option<Settings>> {
    let Some(text) = files.text(FILE) else { return Ok(None) };
    let table = DeTable::parse(&text).map_err(|error| {
        let before = text.get(..error.span().map_or(0, |span| span.start)).unwrap_or_default();
        files.fault(FILE, 1 + before.matches('\n').count(), error.message().trim())
    })?;
    let mut keys = Keys(BTreeMap::new());
    keys.add(table.get_ref(), "", &text, text.contains(CHANGED));

    let mut conditional = Vec::new();
    for line in keys.all("dns.revServers") {
        match Vec::from_iter(line.split(',').map(str::trim))[..] {
            ["true", network, server, ref domain @ ..] => conditional.push(Conditional {
                network: network.into(),
                server: server.into(),
                domain: domain.concat(),
            }),
            ["false", ..] => draft.tally.pass_over(Kind::Forward, &line, "it is disabled"),
            _ => draft.tally.leave(
                Kind::Forward,
                &line,
                "expected true, a prefix, a server and a domain",
            ),
        }
    }
    // The ring never sends the reverse names of private addresses to a public upstream.
    keys.take("dns.bogusPriv");
    let switches = [("dns.domainNeeded", "domain-needed"), ("dns.dnssec", "dnssec")];
    let mut dnsmasq = Vec::from_iter(
        switches.into_iter().filter(|(key, _)| keys.is_on(key)).map(|(_, line)| line.to_owned()),
    );
    for (key, option) in [
        ("dns.cnameRecords", "cname="),
        ("dns.hostRecord", "host-record="),
        ("misc.dnsmasq_lines", ""),
    ] {
        dnsmasq.extend(
            keys.all(key).iter().filter(|it| !it.is_empty()).map(|it| format!("{option}{it}")),
        );
    }
    let settings = Settings {
        upstreams: keys.all("dns.upstreams"),
        hosts: keys.all("dns.hosts"),
        dnsmasq,
        conditional,
        domain: keys.take("dns.domain") + &keys.take("dns.domain.name"),
        expands_hosts: keys.is_on("dns.expandHosts"),
        blocking_mode: keys.take("dns.blocking.mode"),
        is_blocking_off: keys.take("dns.blocking.active") == "false",
        answers_anyone: !matches!(&*keys.take("dns.listeningMode").to_uppercase(), "" | "LOCAL"),
        ignores_dnsmasq_d: !keys.is_on("misc.etc_dnsmasq_d"),
    };
    let days = keys.take("database.maxDBdays");
    if !days.is_empty() {
        let is_selective = !matches!(&*keys.take("misc.privacylevel"), "" | "0");
        draft.keep_history(
            "database.maxDBdays",
            days.parse().ok().map(|it: u64| it.saturating_mul(86_400)),
            is_selective,
        );
    }
    let has_dhcp = keys.0.get("dhcp.active").is_some_and(|(values, _)| values == &["true"]);
    let changed = keys
        .0
        .into_iter()
        .filter(|(key, (_, is_changed))| *is_changed && (has_dhcp || !key.starts_with("dhcp")));
    leave_others(changed.map(|(key, _)| key).collect(), FILE, draft);
    Ok(Some(settings))
}
