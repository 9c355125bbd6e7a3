//! Sentences that tell an operator what no longer holds, when a command has replaced something.

use std::time::Duration;

use humantime::format_duration;

use crate::core::config::{Definition, Group, Location, Pause};
use crate::core::policy::Blocklist;
use crate::core::pools::{Check, Member, PoolDefinition};
use crate::core::zones::Snapshot;
use crate::core::zones::text::format_data;
use crate::dns::{Name, Record, Type};
use crate::util::time::format_time;
use crate::util::values::format_some;

const MAX_DATA: usize = 80;

fn changed<T: PartialEq>(old: T, new: T, say: impl FnOnce(T) -> String) -> Option<String> {
    (old != new).then(|| say(old))
}

pub(super) fn list(old: &Definition, new: &Definition) -> Vec<String> {
    let lost = format_some(old.groups.iter().filter(|group| !new.groups.contains(group)));
    let clients = match (format_some(old.groups.iter()), format_some(new.groups.iter())) {
        (None, Some(groups)) => Some(format!("applies to all clients, but only to {groups}")),
        (Some(groups), None) => Some(format!("applies only to {groups}, but to all clients")),
        _ => lost.map(|groups| format!("applies to {groups}")),
    };
    let are_urls = matches!((&old.location, &new.location), (Location::Url(_), Location::Url(_)));
    let source = changed(&old.location, &new.location, |it| {
        if it.is_like(&new.location) {
            "has its former password".into()
        } else {
            format!("has the rules from {it}")
        }
    });
    let kind = changed(old.is_allowlist, new.is_allowlist, |was_allowlist| {
        let verbs = if was_allowlist { ["allows", "blocks"] } else { ["blocks", "allows"] };
        format!("{} its names, but {} them", verbs[0], verbs[1])
    });
    let interval = changed(old.interval, new.interval, |it| {
        format!("gets downloaded every {}", format_duration(it))
    });
    let (was, is) = (&old.terms, &new.terms);
    let spared = format_some(was.except_groups.iter().filter(|it| !is.except_groups.contains(it)));
    let during = changed(&was.during, &is.during, |during| match during {
        Some(during) => format!("keeps to {during}"),
        None => "applies at all times".into(),
    });
    let spared = spared.map(|groups| format!("spares {groups}"));
    let facts = [clients, spared, during, source, kind, interval.filter(|_| are_urls)]
        .into_iter()
        .flatten();
    facts.map(|fact| format!("the list {} no longer {fact}", old.name)).collect()
}

/// For another list with the same source, which a command has left as it was.
pub(super) fn twin(twin: &Blocklist) -> String {
    let kind = if twin.is_allowlist { "allows" } else { "blocks" };
    let clients = format_some(twin.groups.iter()).unwrap_or_else(|| "all clients".into());
    let place = twin.named_by.first().map(|node| format!(", in the settings of {node},"));
    let (name, place) = (&twin.name, place.unwrap_or_default());
    format!("the list {name}{place} has the same source, and still {kind} its names for {clients}")
}

pub(super) fn group(old: &Group, new: &Group) -> Option<String> {
    let networks = old.networks().filter(|lost| !new.networks().any(|kept| kept.contains(lost)));
    let devices = old.devices().filter(|lost| !new.devices().any(|kept| kept == *lost));
    let safe_search = (old.has_safe_search && !new.has_safe_search).then(|| "safe search".into());
    let lost = networks
        .map(|it| it.to_string())
        .chain(devices.map(|it| it.to_string()))
        .chain(safe_search);
    Some(format!("the group {} no longer has {}", old.name, format_some(lost)?))
}

pub(super) fn pause(old: &Pause) -> String {
    format!("the earlier pause, until {}, no longer holds", format_time(old.until / 1_000_000))
}

pub(super) fn pool(old: &PoolDefinition, new: &PoolDefinition) -> Vec<String> {
    let describe =
        |it: &Member| format!("{}{}", it.addr, if it.is_backup { " as a backup" } else { "" });
    let lost = old.members.iter().filter(|member| !new.members.contains(member)).map(describe);
    let every = |interval: Duration| format!("gets checked every {}", format_duration(interval));
    let facts = [
        format_some(lost).map(|members| format!("has {members}")),
        changed(&old.check, &new.check, |check| match check {
            Check::Http { verify: false, .. } => format!("has the check {check} with --no-verify"),
            _ => format!("has the check {check}"),
        }),
        changed(old.interval, new.interval, every),
        changed(old.ttl, new.ttl, |ttl| format!("has the TTL {ttl}")),
        changed(old.nearest, new.nearest, |nearest| match nearest.zip(new.nearest) {
            Some((marks, _)) => {
                format!("has the watermarks {:.2} and {:.2}", marks.low, marks.high)
            }
            None if nearest.is_some() => "gives only the nearest member".into(),
            None => "gives every member that is up".into(),
        }),
    ];
    facts
        .into_iter()
        .flatten()
        .map(|fact| format!("the pool {} no longer {fact}", old.name))
        .collect()
}

fn data(record: &Record) -> String {
    let text = format_data(record.rtype, &record.data);
    let shown = &text[..text.floor_char_boundary(MAX_DATA)];
    format!("{} {shown}{}", record.rtype, if shown.len() < text.len() { "…" } else { "" })
}

/// For the records at one name.
pub(super) fn records(name: &Name, old: &[Record], new: &[Record]) -> Vec<String> {
    let kept = |old: &Record| new.iter().find(|it| it.rtype == old.rtype && it.data == old.data);
    let lost = format_some(old.iter().filter(|record| kept(record).is_none()).map(data));
    let ttl = old.iter().find(|old| kept(old).is_some_and(|new| new.ttl != old.ttl));
    let facts = [lost, ttl.map(|record| format!("the TTL {}", record.ttl))];
    facts.into_iter().flatten().map(|fact| format!("{name} no longer has {fact}")).collect()
}

/// For the records that were served in a zone before it was imported or deleted. The SOA is expected to change.
pub(super) fn zone(
    old: impl Iterator<Item = Record>,
    is_kept: impl Fn(&Record) -> bool,
) -> Option<String> {
    let lost = old.filter(|record| record.rtype != Type::SOA && !is_kept(record));
    let lost = lost.map(|record| format!("{} {}", record.name, data(&record)));
    Some(format!("these records are no longer served: {}", format_some(lost)?))
}

/// For the parts of an imported file that have not replaced anything.
pub(super) fn hidden(zone: &Snapshot) -> Option<String> {
    let sets = format_some(zone.hidden_sets().map(|(name, rtype)| format!("{name} {rtype}")))?;
    Some(format!(
        "changes still hide these sets of the file: {sets}; a forced import takes them back"
    ))
}
