//! The configuration that an importer builds up. Each method that can fail says why the entry cannot come over.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;

use super::filters::{self, Clients, Filter, check_line, free_name};
use super::tally::{Kind, Tally};
use crate::app::backup::{Folder, List, Setup, Writer};
use crate::app::config::ring::{Key, check_together};
use crate::core::config::{
    Definition, Device, DeviceLabel, Group, GroupMember, GroupRecords, Kind as _, Location, Rule,
    Ruling, Schedule, parse_network, parse_url,
};
use crate::core::policy::is_private_suffix;
use crate::core::zones::{LooseRecords, text};
use crate::dns::{Name, Record, Type, reverse_name};
use crate::net::upstream::{Forward, MAX_UPSTREAMS, UpstreamAddr, parse_suffix};

pub type Outcome = Result<(), String>;

/// The lists that come by URL leave this much room for those that are made from single entries.
const OWN_LISTS: usize = 20;

pub struct Imported {
    pub folder: Folder,
    pub tally: Tally,
}

#[derive(Default)]
pub struct Draft {
    pub tally: Tally,
    setup: Setup,
    /// The values of the settings that repeat.
    repeated: BTreeMap<&'static str, Vec<String>>,
    records: LooseRecords,
    group_records: BTreeMap<String, LooseRecords>,
    filters: Vec<Filter>,
    /// The first name that hosts files have given each address.
    first_names: BTreeMap<IpAddr, String>,
}

/// A list that is downloaded.
pub struct Subscription<'a> {
    pub url: &'a str,
    /// What people call it. It may be empty.
    pub title: &'a str,
    pub is_allowlist: bool,
    pub is_disabled: bool,
    pub clients: Clients,
    pub interval: Option<Duration>,
}

pub fn parse_prefix(text: &str) -> Option<IpNet> {
    parse_network(text).ok().and_then(|(addr, len)| IpNet::new(addr, len).ok())
}

/// An address without the path of its URL, which may be a token.
pub fn without_path(server: &str) -> &str {
    let start = server.find("://").map_or(server.len(), |at| at + 3);
    let end = if server.starts_with("sdns://") { Some(0) } else { server[start..].find('/') };
    end.map_or(server, |end| &server[..start + end])
}

/// A host name, or a wildcard for those below one.
fn parse_host(text: &str) -> Result<Name, String> {
    let text = text.trim();
    let (star, rest) = text.strip_prefix("*.").map_or(("", text), |rest| ("*.", rest));
    let name =
        Rule::parse_name(rest).ok().filter(|it| !it.is_root() && !rest.starts_with(['.', '*']));
    name.and_then(|name| format!("{star}{name}").parse().ok())
        .ok_or_else(|| format!("`{text}` is not a host name"))
}

/// The zones that together have the reverse names of `network`.
pub fn reverse_zones(network: IpNet) -> Vec<String> {
    let bits = if network.addr().is_ipv4() { 8 } else { 4 };
    let len = network.prefix_len().max(1).next_multiple_of(bits);
    let zone = |part: IpNet| {
        reverse_name(part.addr())?.lineage().nth(usize::from((part.max_prefix_len() - len) / bits))
    };
    network
        .subnets(len)
        .into_iter()
        .flatten()
        .filter_map(zone)
        .map(|it| it.to_string().trim_end_matches('.').into())
        .collect()
}

impl Draft {
    pub fn set(&mut self, name: &str, value: impl ToString) -> Outcome {
        let mut settings = self.setup.settings.clone();
        settings.extend([Key::named(name)?.setting(&[value.to_string()])?.in_slot()]);
        check_together(&settings).map(|()| self.setup.settings = settings)
    }

    pub fn value_of(&self, name: &str) -> Option<String> {
        self.setup.settings.get(name)?.values.first().cloned()
    }

    /// A log that `is_selective` left out some names or clients, and the ring's would have them all.
    pub fn keep_history(&mut self, shown: &str, seconds: Option<u64>, is_selective: bool) {
        let set = match seconds {
            Some(0) => return,
            _ if is_selective => {
                Err("it leaves out some names or clients, and keep-history would not".into())
            }
            None => Err("it does not say for how long; see keep-history".into()),
            Some(seconds) if seconds % 86_400 == 0 => {
                self.set("keep-history", format!("{}d", (seconds / 86_400).min(366)))
            }
            Some(seconds) => {
                self.set("keep-history", format!("{}h", seconds.div_ceil(3_600).min(366 * 24)))
            }
        };
        self.tally.count(Kind::Setting, shown, set);
    }

    /// Names the first device among `members`, with MAC addresses first. A name that will not do is only in its group's.
    pub fn label(&mut self, members: &[GroupMember], name: &str) {
        let Some(device) = members.iter().filter_map(Device::of_member).min() else { return };
        let label = DeviceLabel { device, label: name.trim().into() };
        let is_taken = |it: &DeviceLabel| {
            it.device == device || it.label.to_lowercase() == label.label.to_lowercase()
        };
        if label.validate().is_ok()
            && !self.setup.labels.iter().any(is_taken)
            && self.setup.labels.len() < DeviceLabel::LIMIT
        {
            self.setup.labels.push(label);
        }
    }

    /// A list whose rules are in the folder. Its name starts with `stem`.
    pub fn add_own_list(
        &mut self,
        stem: &str,
        text: String,
        clients: &Clients,
        during: Option<Schedule>,
    ) -> Outcome {
        if text.lines().all(|line| line.starts_with('#')) {
            return Err("it has no rules".into());
        } else if self.setup.lists.len() + OWN_LISTS >= Definition::LIMIT {
            return Err(format!("a ring can have {} lists", Definition::LIMIT));
        }
        let name = free_name(&self.setup, stem);
        let mut definition = clients
            .of_list(Definition::new(name.clone(), Location::File(format!("lists/{name}.txt"))));
        definition.terms.during = during;
        self.setup.lists.push(List { definition, text: Some(text.into()) });
        Ok(())
    }

    /// The value must be valid.
    pub fn add_value(&mut self, name: &'static str, value: String) {
        let values = self.repeated.entry(name).or_default();
        values.extend((!values.contains(&value)).then_some(value));
    }

    fn parse_server(text: &str) -> Result<UpstreamAddr, String> {
        if text.contains(',') {
            return Err("a server's URL cannot have a comma in it".into());
        }
        text.parse().map_err(|cause| {
            match text.contains("://") || text.starts_with(|c: char| !c.is_ascii_alphabetic()) {
                true => cause,
                false => "only an encrypted upstream can be given by name; give its address".into(),
            }
        })
    }

    fn add_server(&mut self, name: &'static str, prefix: &str, server: &str) -> Outcome {
        let addr = Self::parse_server(server)?;
        if self.repeated.get(name).into_iter().flatten().filter(|it| it.starts_with(prefix)).count()
            >= MAX_UPSTREAMS
        {
            return Err(format!("there can be {MAX_UPSTREAMS} servers for the same names"));
        }
        if addr.socket_addr().is_some_and(|it| it.ip().is_loopback()) {
            self.tally.note(format!(
                "{addr} has to run on every node; if it is Unbound, put `recurse = true` in place of `upstream` in ring.toml"
            ));
        }
        self.add_value(name, format!("{prefix}{server}"));
        Ok(())
    }

    pub fn upstream(&mut self, server: &str) {
        let added = self.add_server("upstream", "", server.trim());
        self.tally.count(Kind::Upstream, without_path(server), added);
    }

    /// It is of use only if some server is given by name.
    pub fn bootstrap(&mut self, server: &str) -> Outcome {
        let forwards = self
            .repeated
            .get("forward")
            .into_iter()
            .flatten()
            .filter_map(|it| it.parse::<Forward>().ok());
        let upstreams = self
            .repeated
            .get("upstream")
            .into_iter()
            .flatten()
            .filter_map(|it| it.parse::<UpstreamAddr>().ok());
        if upstreams.chain(forwards.map(|it| it.upstream)).all(|it| it.socket_addr().is_some()) {
            return Ok(());
        }
        Key::named("bootstrap")?.setting(&[server.into()])?;
        self.add_server("bootstrap", "", server.trim())
    }

    pub fn forward(&mut self, suffix: &str, server: &str) -> Outcome {
        let name = parse_host(suffix.trim_start_matches(['*', '.']))?.to_string();
        self.add_server("forward", &format!("{}=", name.trim_end_matches('.')), server.trim())
    }

    pub fn record(&mut self, name: &str, rtype: Type, ttl: Option<u32>, data: &str) -> Outcome {
        let (name, ttl) = (parse_host(name)?, ttl.unwrap_or(text::DEFAULT_TTL).min(text::MAX_TTL));
        let all = text::parse_arguments(rtype, &[data.trim().into()])?;
        all.into_iter()
            .try_for_each(|data| self.records.add(Record::new(name.clone(), rtype, ttl, data)))
    }

    /// An address or an alias, whichever `target` is.
    pub fn point(&mut self, name: &str, target: &str, ttl: Option<u32>) -> Outcome {
        match target.trim().parse() {
            Ok(IpAddr::V4(_)) => self.record(name, Type::A, ttl, target),
            Ok(IpAddr::V6(_)) => self.record(name, Type::AAAA, ttl, target),
            Err(_) if target.contains('*') => Err(format!("`{target}` is not a host name")),
            Err(_) => self.record(name, Type::CNAME, ttl, &parse_host(target)?.to_string()),
        }
    }

    /// A name from a hosts file. An address with several gets a PTR record, so that the first stays its name.
    pub fn host(&mut self, name: &str, addr: &str) -> Outcome {
        self.point(name, addr, None)?;
        let Some(addr) =
            addr.parse().ok().filter(|it: &IpAddr| !it.is_unspecified() && !it.is_loopback())
        else {
            return Ok(());
        };
        let first = self.first_names.entry(addr).or_insert_with(|| name.into()).clone();
        match reverse_name(addr).filter(|_| first != name) {
            Some(reverse) => self.record(&reverse.to_string(), Type::PTR, None, &first),
            None => Ok(()),
        }
    }

    /// Returns the name that the group has got. One without members applies to nobody.
    pub fn group(
        &mut self,
        title: &str,
        members: &[GroupMember],
        remark: &str,
    ) -> Result<String, String> {
        let safe = title
            .trim()
            .chars()
            .map(|c| if c.is_alphanumeric() || "._ ".contains(c) { c } else { '-' });
        let stem = String::from_iter(safe);
        let stem = Some(stem[..stem.floor_char_boundary(50)].trim())
            .filter(|it| !it.is_empty())
            .unwrap_or("group");
        let mut names =
            [stem.to_owned()].into_iter().chain((2..).map(|number| format!("{stem}-{number}")));
        let name = names
            .find(|name| self.setup.groups.iter().all(|it| it.name != *name))
            .unwrap_or_default();
        let group = Group::new(name.clone(), members.iter().cloned());
        if self.setup.groups.len() >= Group::LIMIT {
            return Err(format!("a ring can have {} groups", Group::LIMIT));
        }
        group.validate().map_err(|it| it.cause)?;
        self.setup.remarks.insert(group.key(), remark.into());
        self.setup.groups.push(group);
        Ok(name)
    }

    pub fn give_safe_search(&mut self, group: &str) {
        self.setup
            .groups
            .iter_mut()
            .filter(|it| it.name == group)
            .for_each(|it| it.has_safe_search = true);
    }

    pub fn exempt(&mut self, group: String) {
        self.setup.rules.push(Rule::new(Name::root(), Some(group), Ruling::Allow));
    }

    /// The records that `add` makes go to these groups alone, unless there are none.
    pub fn for_groups(
        &mut self,
        groups: &[String],
        add: impl Fn(&mut Self) -> Option<Outcome>,
    ) -> Option<Outcome> {
        if groups.is_empty() {
            return add(self);
        }
        let mut outcomes = Vec::new();
        for group in groups {
            let theirs = self.group_records.remove(group).unwrap_or_default();
            let shared = std::mem::replace(&mut self.records, theirs);
            outcomes.push(add(self));
            self.group_records.insert(group.clone(), std::mem::replace(&mut self.records, shared));
        }
        outcomes.into_iter().collect()
    }

    pub fn subscribe(
        &mut self,
        Subscription { url, title, is_allowlist, is_disabled, clients, interval }: Subscription,
    ) -> Outcome {
        if url.trim().starts_with('/') || url.trim().starts_with("file:") {
            return Err("it is a file on that machine; add it with `beehive blocklist add`".into());
        }
        let location = Location::Url(parse_url(url)?.into());
        let mut list = clients
            .of_list(Definition::new(free_name(&self.setup, &location.short_name()), location));
        (list.is_allowlist, list.terms.is_disabled) = (is_allowlist, is_disabled);
        list.interval = interval.unwrap_or(list.interval);
        let is_same =
            |it: &List| Definition { name: list.name.clone(), ..it.definition.clone() } == list;
        if self.setup.lists.iter().any(is_same) {
            return Ok(());
        } else if self.setup.lists.len() + OWN_LISTS >= Definition::LIMIT {
            return Err(format!("a ring can have {} lists", Definition::LIMIT));
        }
        list.validate().map_err(|it| it.cause)?;
        self.setup.remarks.insert(list.key(), title.into());
        self.setup.lists.push(List { definition: list, text: None });
        Ok(())
    }

    pub fn filter(&mut self, filter: Filter) -> Outcome {
        if [";reply=", "dnsrewrite="].iter().any(|it| filter.line.contains(it))
            && check_line(&filter.line).is_ok()
        {
            self.tally.note(filters::OTHER_REPLY);
        }
        check_line(&filter.line).map(|()| self.filters.push(filter))
    }

    /// `source` names the other resolver in one word.
    pub fn finish(mut self, source: &str) -> Imported {
        if self.setup.settings.contains_key("dnssec") {
            // The root denies a private suffix, so its answers would all fail validation.
            let suffixes = self
                .repeated
                .get("forward")
                .into_iter()
                .flatten()
                .filter_map(|it| it.split('=').next());
            let private = suffixes.filter(|it| {
                parse_suffix(it).is_ok_and(|it| is_private_suffix(&it)) && !it.ends_with(".arpa")
            });
            Vec::from_iter(private.map(String::from))
                .into_iter()
                .for_each(|it| self.add_value("dnssec-exempt", it));
        }
        if !self.repeated.contains_key("upstream") {
            self.tally.note("no upstream has come over, so the ring keeps the one that it has, or else each node its resolv.conf");
        }
        for (name, values) in std::mem::take(&mut self.repeated) {
            let setting = Key::named(name).and_then(|key| key.setting(&values));
            self.tally.count(
                Kind::Setting,
                name,
                setting.map(|it| self.setup.settings.extend([it.in_slot()])),
            );
        }
        for (group, records) in &self.group_records {
            let sets = records.sets().map(|(name, rtype, ttl, data)| {
                GroupRecords::new(group.clone(), name, rtype, ttl, data.into())
            });
            self.setup.group_records.extend(sets);
        }
        filters::add_to(&mut self.setup, &self.filters, source);
        for List { definition, text } in &self.setup.lists {
            let report = text
                .clone()
                .and_then(|text| crate::core::policy::parse_list(text).ok())
                .map(|it| it.report);
            for skipped in report.iter().flat_map(|it| &it.skipped) {
                let count = self.tally.counts.entry(Kind::Rule).or_default();
                count.imported = count.imported.saturating_sub(skipped.lines as usize);
                let lines = crate::util::values::format_count(skipped.lines, "line");
                self.tally.pass_over(
                    Kind::Rule,
                    format!("({lines} in {})", definition.location),
                    &skipped.reason,
                );
            }
        }
        self.tally.left_out.sort_by_key(|it| it.kind);
        let mut writer = Writer::new("import", &self.setup);
        writer.add_records(&self.records.to_text());
        writer.add_file(
            "not-imported.txt",
            '#',
            "`beehive apply` does not read it.",
            self.tally.to_string().as_bytes(),
        );
        Imported { folder: writer.finish(true), tally: self.tally }
    }
}
