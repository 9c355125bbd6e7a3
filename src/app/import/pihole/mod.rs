//! Pi-hole's configuration, of version 5 or 6: a Teleporter export, or `/etc/pihole`.

mod dnsmasq;
mod files;
mod gravity;
mod settings;
mod settings_5;
mod settings_6;
mod tables;

use std::path::Path;

use self::files::Files;
use self::tables::Tables;
use super::draft::{Draft, Imported};
use super::tally::Kind;
use crate::util::error::{Error, Result};

pub fn import_pihole(path: &Path) -> Result<Imported> {
    let (files, mut draft) = (Files::read(path)?, Draft::default());
    let tables = Tables::read(&files)?;
    let settings = match settings_6::read(&files, &mut draft)? {
        None => settings_5::read(&files, &mut draft),
        newer => newer,
    };
    match (&tables, &settings) {
        (None, None) => {
            let cause = "it has none of Pi-hole's files, such as gravity.db, adlist.json, pihole.toml or setupVars.conf";
            return Err(Error::content(path, cause));
        }
        (None, _) => draft
            .tally
            .note("there is no gravity.db here, and so no lists, rules, groups or clients"),
        (_, None) => {
            draft.tally.note("there is no pihole.toml or setupVars.conf here, and so no settings")
        }
        _ => {}
    }
    let settings = settings.unwrap_or_default();
    settings.add_to(&mut draft);
    for (_, text) in files.within("hosts/") {
        text.lines().for_each(|line| settings.add_host(line, &mut draft));
    }
    for (name, text) in files.within("dnsmasq.d/") {
        match name {
            // Pi-hole writes these from its settings.
            "dnsmasq.d/01-pihole.conf" if !settings.upstreams.is_empty() => {}
            "dnsmasq.d/06-rfc6761.conf" => {}
            _ if settings.ignores_dnsmasq_d => draft.tally.pass_over(
                Kind::Setting,
                name,
                "misc.etc_dnsmasq_d is off, so Pi-hole does not read it",
            ),
            _ if !name.ends_with(".conf") => {
                draft.tally.pass_over(Kind::Setting, name, "its name does not end in .conf")
            }
            _ => dnsmasq::read(name, text.lines(), &mut draft),
        }
    }
    if files.text("hosts").is_some_and(|text| text.lines().any(names_a_machine)) {
        draft.tally.leave(
            Kind::Setting,
            "/etc/hosts",
            "it is the machine's own file; give it to a node with --hosts",
        );
    }
    if let Some(tables) = tables {
        gravity::read(&tables, &mut draft);
    }
    Ok(draft.finish("pihole"))
}

fn names_a_machine(line: &str) -> bool {
    let addr =
        line.split_whitespace().next().and_then(|word| word.parse::<std::net::IpAddr>().ok());
    addr.is_some_and(|addr| !addr.is_loopback() && !line.contains("ip6-"))
}
