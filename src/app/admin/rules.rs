//! The routes for `block` and `allow`.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::own::Reply;
use super::policy::{Body, Parameters, apply};
use super::refusal::{Refusal, bad_request};
use super::server::Api;
use super::{Confirmed, SetRule};
use crate::app::config::ring::Key;
use crate::core::config::{ConfigError, Kind, Reach, Rule, Ruling};
use crate::core::policy::Policy;
use crate::dns::{Name, Type};
use crate::net::server::Stages;
use crate::util::name_regex;
use crate::util::values::format_some;

/// A new pattern is tried on this many own records, and as many local names.
const MAX_SEARCHED: usize = 5_000;

pub(super) fn rows(policy: &Policy) -> Vec<SetRule> {
    let mut rows = Vec::from_iter(policy.rules.iter().map(|rule| SetRule::new(rule)));
    rows.sort_by(|a, b| {
        (&a.group, &a.name, &a.regex, a.exact, &a.during)
            .cmp(&(&b.group, &b.name, &b.regex, b.exact, &b.during))
    });
    rows
}

/// The ring's rules for the same group, and the same name or pattern.
fn relatives<'a>(policy: &'a Policy, rule: &'a Rule) -> impl Iterator<Item = &'a Rule> {
    let is_pattern = |it: &Rule| matches!(it.reach, Reach::Pattern(_));
    let all = policy
        .rules
        .iter()
        .map(|it| &**it)
        .filter(|it| (&it.name, &it.group) == (&rule.name, &rule.group));
    all.filter(move |it| it.reach == rule.reach || !(is_pattern(it) || is_pattern(rule)))
}

/// Call it for a new schedule. Machines may be set to different zones, so a ring that has none is given this node's.
pub(super) async fn settle_time_zone(api: &Api) -> Result<Option<String>, Refusal> {
    let policy = api.shared.policy();
    if policy.settings.contains_key("time-zone") {
        return Ok(None);
    }
    if !api.is_admin() {
        let note =
            "the ring has no time zone, so each node goes by its machine's; an admin can set one";
        return Ok(Some(note.into()));
    }
    let Some(zone) = policy.time_zone.as_ref().map_or(Some("UTC"), |it| it.iana_name()) else {
        let note = "each node goes by its machine's time zone, since this one's has no name; set one with `beehive config set time-zone`";
        return Ok(Some(note.into()));
    };
    let setting = Key::named("time-zone")
        .and_then(|key| key.setting(&[zone.into()]))
        .map_err(ConfigError::conflict)?;
    _ = apply(api, api.batch().put(&setting)?).await?;
    Ok(Some(format!(
        "the ring's time zone is now {zone}; `beehive config set time-zone` changes it"
    )))
}

pub(super) async fn set(api: Api, body: Body<SetRule>) -> Reply<Confirmed> {
    let (wanted, policy) = (body.map_err(bad_request)?.0, api.shared.policy());
    let mut rule = wanted.parse()?;
    let held = relatives(&policy, &rule).find(|it| it.key() == rule.key()).cloned();
    if let Some(held) =
        held.as_ref().filter(|it| wanted.comment.is_none() && it.ruling == rule.ruling)
    {
        rule.comment.clone_from(&held.comment);
    }
    let mut confirmed = apply(&api, api.batch().put(&rule)?).await?;
    let notes = &mut confirmed.notes;
    notes.extend(
        held.filter(|it| it.to_string() != rule.to_string())
            .map(|it| format!("the rule `{it}` no longer holds")),
    );
    let others = relatives(&policy, &rule).filter(|it| it.key() != rule.key());
    notes.extend(others.map(|it| format!("the rule `{it}` stays too")));
    notes.extend(exceptions_to(&api, &rule));
    if rule.during.is_some() {
        notes.extend(settle_time_zone(&api).await?);
    }
    Ok(confirmed)
}

fn own_names_that_match(api: &Api, regex: &str) -> Option<String> {
    let (regex, policy) = (name_regex::compile(&[regex.into()], false)?, api.shared.policy());
    let own = api
        .shared
        .catalog
        .read()
        .list(&Name::root(), MAX_SEARCHED)
        .into_iter()
        .map(|it| it.record.name);
    let local = policy
        .hosts
        .nodes
        .iter()
        .flat_map(|it| it.hosts())
        .take(MAX_SEARCHED)
        .map(|it| it.name.clone());
    let names = own
        .chain(local)
        .map(|it| it.to_string())
        .filter(|it| regex.is_match(it.trim_end_matches('.')));
    let names = format_some(BTreeSet::from_iter(names).into_iter())?;
    Some(format!("it matches own names, which are blocked only with --own-names: {names}"))
}

/// A sentence on a rule that would block `name` if it had no own records.
pub(super) fn defeated_at(policy: &Policy, name: &Name) -> Option<String> {
    let is_for_it =
        |it: &&Arc<Rule>| it.name == *name && it.ruling == Ruling::Block && !it.covers_own_names;
    let rule = policy.rules.iter().find(is_for_it)?;
    Some(format!("this outranks {}, which has no --own-names", rule.describe()))
}

/// A sentence for each thing that outranks the rule for its own name.
fn exceptions_to(api: &Api, rule: &Rule) -> Vec<String> {
    if let Reach::Pattern(regex) = &rule.reach {
        let is_defeated = rule.ruling == Ruling::Block && !rule.covers_own_names;
        return Vec::from_iter(is_defeated.then(|| own_names_that_match(api, regex)).flatten());
    }
    let settings = api.shared.settings.load();
    let policy = &settings.policy;
    let covers = |it: &Rule| match it.reach {
        Reach::Subtree => rule.name.is_within(&it.name),
        Reach::Exact => rule.name == it.name,
        Reach::Pattern(_) => false,
    };
    let deciding = policy.groups.iter().filter(|_| rule.group.is_none()).filter_map(|group| {
        let rules =
            policy.rules.iter().filter(|it| it.group.as_ref() == Some(&group.name) && covers(it));
        Some((&group.name, rules.max_by_key(|it| it.name.wire().len())?))
    });
    let deciding = deciding.filter(|(_, it)| it.ruling != rule.ruling);
    let mut notes = Vec::from_iter(
        deciding.map(|(group, it)| format!("the group {group} keeps its own rule `{it}`")),
    );
    if rule.ruling == Ruling::Allow || rule.covers_own_names {
        return notes;
    }
    let (catalog, name) = (api.shared.catalog.read(), &rule.name);
    let of_groups = policy
        .group_records
        .iter()
        .filter(|it| rule.group.as_ref().is_none_or(|group| *group == it.group));
    let mut of_groups = of_groups.map(|it| &it.name).filter(|it| it.is_within(name)).peekable();
    if Stages::new(&catalog, &settings).own_records(name, Type::A).is_some()
        || of_groups.peek() == Some(&name)
    {
        notes.push(format!("{name} is an own name, and those are blocked only with --own-names"));
    } else if rule.reach == Reach::Subtree
        && (of_groups.next().is_some()
            || policy.has_name_below(name.wire())
            || catalog.has_names_within(name.wire()))
    {
        notes.push(format!(
            "there are own names below {name}, and those are blocked only with --own-names"
        ));
    }
    notes
}

pub(super) async fn delete(api: Api, wanted: Parameters<SetRule>) -> Reply<Confirmed> {
    let (rule, policy) = (wanted.map_err(bad_request)?.parse()?, api.shared.policy());
    let (held, others): (Vec<_>, Vec<_>) =
        relatives(&policy, &rule).partition(|it| it.key() == rule.key());
    if let Some(Rule { ruling, .. }) = held.first().filter(|held| held.ruling != rule.ruling) {
        let cause = format!(
            "the rule for {} is `{ruling}`; take it back with `beehive {ruling} --remove`",
            rule.subject()
        );
        return Err(ConfigError::conflict(cause).into());
    }
    let mut confirmed = apply(&api, api.batch().delete(rule.key())).await?;
    let others = format_some(others.iter().map(|it| format!("`{it}`")));
    confirmed.notes.extend(
        others.map(|it| format!("the ring still has {it}; to remove one, give its flags too")),
    );
    Ok(confirmed)
}
