//! The settings of version 5: `setupVars.conf`, `pihole-FTL.conf` and `custom.list`.

use std::collections::BTreeMap;

use super::files::Files;
use super::settings::{Conditional, Settings, leave_others};
use crate::app::import::draft::Draft;

/// The variables that have not been taken yet.
struct Variables(BTreeMap<String, String>);

impl Variables {
    fn read(text: Option<&String>) -> Self {
        let lines = text
            .into_iter()
            .flat_map(|text| text.lines())
            .map(str::trim)
            .filter(|line| !line.starts_with(['#', ';']));
        let pairs = lines.filter_map(|line| line.split_once('='));
        Self(
            pairs
                .map(|(key, value)| {
                    (key.trim().into(), value.trim().trim_matches(['"', '\'']).into())
                })
                .collect(),
        )
    }

    fn take(&mut self, key: &str) -> String {
        self.0.remove(key).unwrap_or_default()
    }

    fn is_on(&mut self, key: &str) -> bool {
        self.take(key).eq_ignore_ascii_case("true")
    }

    /// Those that say anything.
    fn rest(self) -> Vec<String> {
        self.0
            .into_iter()
            .filter(|(_, value)| !matches!(&**value, "" | "false"))
            .map(|(key, _)| key)
            .collect()
    }
}

/// `None` if there are none of those files.
pub fn read(files: &Files, draft: &mut Draft) -> Option<Settings> {
    let texts = ["setupVars.conf", "pihole-FTL.conf", "custom.list"].map(|name| files.text(name));
    texts.iter().flatten().next()?;
    let [mut setup, mut ftl] = [&texts[0], &texts[1]].map(|text| Variables::read(text.as_ref()));

    let numbered = setup.0.extract_if(.., |key, _| key.starts_with("PIHOLE_DNS_"));
    let numbered = BTreeMap::from_iter(numbered.map(|(key, value)| ((key.len(), key), value)));
    let upstreams = numbered
        .values()
        .flat_map(|it| it.split(';'))
        .filter(|it| !it.is_empty())
        .map(String::from)
        .collect();
    let mut conditional = Vec::new();
    for [switch, network, server, domain] in [
        ["REV_SERVER", "REV_SERVER_CIDR", "REV_SERVER_TARGET", "REV_SERVER_DOMAIN"],
        [
            "CONDITIONAL_FORWARDING",
            "CONDITIONAL_FORWARDING_REVERSE",
            "CONDITIONAL_FORWARDING_IP",
            "CONDITIONAL_FORWARDING_DOMAIN",
        ],
    ] {
        let [network, server, domain] = [network, server, domain].map(|key| setup.take(key));
        conditional.extend(setup.is_on(switch).then_some(Conditional { network, server, domain }));
    }
    // The ring never sends the reverse names of private addresses to a public upstream.
    setup.take("DNS_BOGUS_PRIV");
    let needs_domain = setup.is_on("DNS_FQDN_REQUIRED");
    let switches = [(needs_domain, "domain-needed"), (setup.is_on("DNSSEC"), "dnssec")];
    let host_record = Some(setup.take("HOSTRECORD"))
        .filter(|it| !it.is_empty())
        .map(|it| format!("host-record={it}"));
    let settings = Settings {
        upstreams,
        hosts: texts[2].iter().flat_map(|text| text.lines()).map(String::from).collect(),
        dnsmasq: switches
            .into_iter()
            .filter(|(is_on, _)| *is_on)
            .map(|(_, line)| line.into())
            .chain(host_record)
            .collect(),
        conditional,
        domain: setup.take("PIHOLE_DOMAIN"),
        expands_hosts: needs_domain,
        blocking_mode: ftl.take("BLOCKINGMODE"),
        is_blocking_off: setup.take("BLOCKING_ENABLED") == "false",
        answers_anyone: !matches!(&*setup.take("DNSMASQ_LISTENING"), "" | "local"),
        ignores_dnsmasq_d: false,
    };
    let days = ftl.take("MAXDBDAYS");
    if !days.is_empty() {
        let is_selective = !matches!(&*ftl.take("PRIVACYLEVEL"), "" | "0");
        draft.keep_history(
            "MAXDBDAYS",
            days.parse().ok().map(|it: u64| it.saturating_mul(86_400)),
            is_selective,
        );
    }
    if setup.0.get("DHCP_ACTIVE").is_none_or(|it| it != "true") {
        setup.0.retain(|key, _| !key.starts_with("DHCP"));
    }
    leave_others(setup.rest(), "setupVars.conf", draft);
    leave_others(ftl.rest(), "pihole-FTL.conf", draft);
    Some(settings)
}
