//! The routes for rules, groups, pauses and local names.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::rejection::{JsonRejection, QueryRejection};
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::routing::{get, put};
use axum::{Json, Router};
use ipnet::{IpNet, Ipv4Net};
use serde::Deserialize;

use super::own::{Reply, confirm, refuse};
use super::policy_model::HostsRow;
use super::server::{Api, Refusal, bad_request, invalid};
use super::{Confirmed, GroupList, HostsList, Request, SetGroup, SetPause, SetRule, replaced};
use crate::core::policy::{Entry, Group, Pause, Policy, Rule, Ruling, parse_rule_name};
use crate::core::wire::EditResult;
use crate::core::zones::Edit;
use crate::dns::Type;
use crate::net::feeds::check_name;
use crate::net::server::Stages;

const MAX_RULES: usize = 20_000;
const MAX_GROUPS: usize = 250;
const MAX_NETWORKS: usize = 1_000;
const MAX_PAUSE_SECONDS: f64 = 366.0 * 86_400.0;

pub(super) type Parameters<T> = Result<Query<T>, QueryRejection>;
pub(super) type Body<T> = Result<Json<T>, JsonRejection>;

pub(super) fn routes() -> Router<Api> {
    Router::new()
        .route("/v1/rules", put(set_rule).delete(delete_rule))
        .route("/v1/groups", get(list_groups).put(set_group).delete(delete_group))
        .route("/v1/pause", put(pause).delete(resume))
        .route("/v1/hosts", get(list_hosts).delete(forget_hosts))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Named {
    pub name: String,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ForGroup {
    group: Option<String>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ForNode {
    node: String,
}

/// The confirmation counts older nodes, which store the change and ignore it, so it names them.
pub(super) async fn confirm_policy(api: &Api, result: EditResult) -> Reply<Confirmed> {
    let mut confirmed = confirm(result)?;
    confirmed.notes.extend(api.ask(Request::OlderNodes).await.unwrap_or_default());
    Ok(confirmed)
}

pub(super) async fn edit(api: &Api, edit: Edit) -> Reply<Confirmed> {
    confirm_policy(api, api.ask_patiently(|reply| Request::Edit(edit, reply)).await?).await
}

pub(super) fn check_group(api: &Api, group: Option<&str>) -> Result<(), Refusal> {
    match group {
        Some(group) if api.shared.policy().group(group).is_none() => Err(Refusal::new(
            StatusCode::NOT_FOUND,
            format!("there is no group {group}; make it with `beehive group set`"),
        )
        .of_field("group")),
        _ => Ok(()),
    }
}

pub(super) fn at_limit(limit: usize, what: &str) -> Refusal {
    Refusal::new(StatusCode::CONFLICT, format!("the ring has {limit} {what}"))
}

pub(super) fn rule_rows(policy: &Policy) -> Vec<SetRule> {
    let row = |rule: &Arc<Rule>| SetRule {
        name: rule.name.to_string(),
        action: rule.ruling,
        group: rule.group.clone(),
    };
    let mut rows: Vec<_> = policy.rules.iter().map(row).collect();
    rows.sort_by(|a, b| (&a.group, &a.name).cmp(&(&b.group, &b.name)));
    rows
}

/// The rule, and the one that the ring has for the same name and group.
fn read_rule(
    api: &Api,
    SetRule { name, action, group }: SetRule,
) -> Result<(Rule, Option<Rule>), Refusal> {
    let name = parse_rule_name(&name).map_err(invalid("name"))?;
    let policy = api.shared.policy();
    let held = policy.rules.iter().find(|rule| rule.name == name && rule.group == group);
    let held = held.map(|rule| Rule::clone(rule));
    Ok((Rule { name, group, ruling: action }, held))
}

async fn set_rule(State(api): State<Api>, body: Body<SetRule>) -> Reply<Confirmed> {
    let (rule, held) = read_rule(&api, body.map_err(bad_request)?.0)?;
    check_group(&api, rule.group.as_deref())?;
    if held.is_none() && api.shared.policy().rules.len() >= MAX_RULES {
        return Err(at_limit(MAX_RULES, "rules, which is the limit; put the names in a list"));
    }
    let mut confirmed = edit(&api, Entry::Rule(rule.clone()).put()).await?;
    confirmed.notes.extend(held.and_then(|held| replaced::rule(&held, &rule)));
    confirmed.notes.extend(exceptions_to(&api, &rule));
    Ok(confirmed)
}

/// A sentence for each thing that outranks the rule for its own name.
fn exceptions_to(api: &Api, rule: &Rule) -> Vec<String> {
    let settings = api.shared.settings.load();
    let of_groups = settings.policy.groups.iter().filter(|_| rule.group.is_none());
    let deciding = of_groups.filter_map(|group| {
        let rules =
            settings.policy.rules.iter().filter(|it| it.group.as_ref() == Some(&group.name));
        let covering = rules.filter(|it| rule.name.is_within(&it.name));
        Some((&group.name, covering.max_by_key(|it| it.name.wire().len())?))
    });
    let mut notes =
        Vec::from_iter(deciding.filter(|(_, it)| it.ruling != rule.ruling).map(|(group, it)| {
            format!("the group {group} keeps its own rule `{} {}`", it.ruling, it.name)
        }));
    let catalog = api.shared.catalog.read();
    let is_own = Stages::new(&catalog, &settings).own_records(&rule.name, Type::A).is_some();
    if is_own && rule.ruling == Ruling::Block {
        notes.push(format!("{} is an own name, and those are never blocked", rule.name));
    }
    notes
}

async fn delete_rule(State(api): State<Api>, rule: Parameters<SetRule>) -> Reply<Confirmed> {
    let (rule, held) = read_rule(&api, rule.map_err(bad_request)?.0)?;
    if let Some(Rule { name, ruling, .. }) = held.filter(|held| held.ruling != rule.ruling) {
        let cause = format!(
            "the rule for {name} is `{ruling}`; take it back with `beehive {ruling} --remove`"
        );
        return Err(Refusal::new(StatusCode::CONFLICT, cause));
    }
    edit(&api, Entry::Rule(rule).delete()).await
}

async fn list_groups(State(api): State<Api>) -> Json<GroupList> {
    let row = |group: &Group| SetGroup {
        name: group.name.clone(),
        networks: group.networks().map(|network| network.to_string()).collect(),
    };
    Json(GroupList { groups: api.shared.policy().groups.iter().map(row).collect() })
}

/// Clients are matched by their IPv4 address even on an IPv6 socket, so a mapped prefix is unmapped.
pub(super) fn parse_network(text: &str) -> Result<(IpAddr, u8), Refusal> {
    let text = text.trim();
    let unreadable =
        |_| bad_request(format!("`{text}` is not an address, or a prefix such as 192.0.2.0/24"));
    let network =
        text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).map_err(unreadable)?;
    let unmapped = |network: IpNet| {
        let IpAddr::V6(addr) = network.addr() else { return None };
        Ipv4Net::new(addr.to_ipv4_mapped()?, network.prefix_len().checked_sub(96)?).ok()
    };
    let network = unmapped(network).map_or(network, IpNet::from);
    Ok((network.network(), network.prefix_len()))
}

async fn set_group(State(api): State<Api>, body: Body<SetGroup>) -> Reply<Confirmed> {
    let Json(SetGroup { name, networks }) = body.map_err(bad_request)?;
    check_name(&name).map_err(invalid("name"))?;
    let networks = networks.iter().flat_map(|text| text.split(','));
    let mut prefixes =
        networks.map(parse_network).collect::<Result<Vec<_>, _>>().map_err(invalid("networks"))?;
    prefixes.sort();
    prefixes.dedup();
    if !(1..=MAX_NETWORKS).contains(&prefixes.len()) {
        return Err(invalid("networks")(format!(
            "a group has 1 to {MAX_NETWORKS} addresses or prefixes"
        )));
    }
    let policy = api.shared.policy();
    if policy.group(&name).is_none() && policy.groups.len() >= MAX_GROUPS {
        return Err(at_limit(MAX_GROUPS, "groups, which is the limit"));
    }
    let group = Group { name, prefixes };
    let note = policy.group(&group.name).and_then(|before| replaced::group(before, &group));
    let mut confirmed = edit(&api, Entry::Group(group).put()).await?;
    confirmed.notes.extend(note);
    Ok(confirmed)
}

async fn delete_group(State(api): State<Api>, named: Parameters<Named>) -> Reply<Confirmed> {
    let Query(Named { name }) = named.map_err(bad_request)?;
    let policy = api.shared.policy();
    let lists = policy.lists.iter().filter(|list| list.groups.contains(&name)).count();
    let rules = policy.rules.iter().filter(|rule| rule.group.as_ref() == Some(&name)).count();
    let mut confirmed =
        edit(&api, Entry::Group(Group { name, prefixes: Vec::new() }).delete()).await?;
    if lists + rules > 0 {
        let note = format!(
            "its lists ({lists}) and rules ({rules}) are kept, and apply again if the group is set again"
        );
        confirmed.notes.push(note);
    }
    Ok(confirmed)
}

async fn pause(State(api): State<Api>, body: Body<SetPause>) -> Reply<Confirmed> {
    let Json(SetPause { seconds, group }) = body.map_err(bad_request)?;
    if seconds <= 0.0 || seconds > MAX_PAUSE_SECONDS {
        return Err(invalid("seconds")(
            "a pause lasts for more than no time, and for at most a year",
        ));
    }
    check_group(&api, group.as_deref())?;
    let from = api.feeds.view().await.map_err(refuse)?.unix_micros;
    let until = from + (seconds * 1e6) as u64;
    let note = api.shared.policy().pauses.iter().find(|it| it.group == group).map(replaced::pause);
    let mut confirmed = edit(&api, Entry::Pause(Pause { group, from, until }).put()).await?;
    confirmed.notes.extend(note);
    Ok(confirmed)
}

async fn resume(State(api): State<Api>, scope: Parameters<ForGroup>) -> Reply<Confirmed> {
    let Query(ForGroup { group }) = scope.map_err(bad_request)?;
    let was_paused = api.shared.policy().pauses.iter().any(|pause| pause.group == group);
    if !was_paused {
        check_group(&api, group.as_deref())?;
    }
    let mut confirmed =
        edit(&api, Entry::Pause(Pause { group, from: 0, until: 0 }).delete()).await?;
    confirmed.changed = was_paused.into();
    for Pause { group, .. } in &api.shared.policy().pauses {
        let scope = group.as_ref().map_or("all clients".into(), |it| format!("the group {it}"));
        confirmed.notes.push(format!("blocking is still paused for {scope}"));
    }
    Ok(confirmed)
}

async fn list_hosts(State(api): State<Api>) -> Json<HostsList> {
    let policy = api.shared.policy();
    let nodes = policy.hosts.nodes.iter().map(|node| HostsRow {
        id: node.head.node.id.to_string(),
        name: node.head.node.name.clone(),
        files: node.head.files.clone(),
        addresses: node.hosts.len(),
        domain: node.head.domain.as_ref().map(ToString::to_string),
    });
    Json(HostsList { nodes: nodes.collect() })
}

async fn forget_hosts(State(api): State<Api>, node: Parameters<ForNode>) -> Reply<Confirmed> {
    confirm(api.feeds.forget_hosts(&node.map_err(bad_request)?.node).await)
}
