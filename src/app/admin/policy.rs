//! The routes for rules, groups, pauses and local names.

use std::sync::Arc;

use axum::extract::rejection::{JsonRejection, QueryRejection};
use axum::extract::{Query, State};
use axum::routing::{get, put};
use axum::{Json, Router};
use serde::Deserialize;

use super::nodes::{ForNode, is_called};
use super::own::{Reply, confirm};
use super::policy_model::HostsRow;
use super::server::{Api, Refusal, bad_request};
use super::{Confirmed, GroupList, HostsList, Request, SetGroup, SetPause, SetRule, WHO, replaced};
use crate::core::config::{Batch, ConfigError, Group, HostsHead, Kind, Pause, Rule, Ruling};
use crate::core::policy::Policy;
use crate::core::wire::EditReport;
use crate::dns::Type;
use crate::net::server::Stages;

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

/// The confirmation counts older nodes, which may ignore some of the change, so it names them.
pub(super) async fn confirm_policy(api: &Api, report: EditReport) -> Reply<Confirmed> {
    let mut confirmed = confirm(report)?;
    confirmed.notes.extend(api.ask(Request::OlderNodes).await.unwrap_or_default());
    Ok(confirmed)
}

pub(super) async fn apply(api: &Api, batch: Batch) -> Reply<Confirmed> {
    confirm_policy(api, api.node.apply(batch).await?).await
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
    let name = Rule::parse_name(&name)?;
    let policy = api.shared.policy();
    let held = policy.rules.iter().find(|rule| rule.name == name && rule.group == group);
    let held = held.map(|rule| Rule::clone(rule));
    Ok((Rule { name, group, ruling: action }, held))
}

async fn set_rule(State(api): State<Api>, body: Body<SetRule>) -> Reply<Confirmed> {
    let (rule, held) = read_rule(&api, body.map_err(bad_request)?.0)?;
    let mut confirmed = apply(&api, Batch::by(WHO).put(&rule)?).await?;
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
        return Err(ConfigError::conflict(cause).into());
    }
    apply(&api, Batch::by(WHO).delete(rule.key())).await
}

async fn list_groups(State(api): State<Api>) -> Json<GroupList> {
    let row = |group: &Group| SetGroup {
        name: group.name.clone(),
        networks: group.networks().map(|network| network.to_string()).collect(),
    };
    Json(GroupList { groups: api.shared.policy().groups.iter().map(row).collect() })
}

async fn set_group(State(api): State<Api>, body: Body<SetGroup>) -> Reply<Confirmed> {
    let Json(SetGroup { name, networks }) = body.map_err(bad_request)?;
    let group = Group::parse(name, &networks)?;
    let note = api.shared.policy().group(&group.name).and_then(|it| replaced::group(it, &group));
    let mut confirmed = apply(&api, Batch::by(WHO).put(&group)?).await?;
    confirmed.notes.extend(note);
    Ok(confirmed)
}

async fn delete_group(State(api): State<Api>, named: Parameters<Named>) -> Reply<Confirmed> {
    let Query(Named { name }) = named.map_err(bad_request)?;
    let policy = api.shared.policy();
    let lists = policy.lists.iter().filter(|list| list.groups.contains(&name)).count();
    let rules = policy.rules.iter().filter(|rule| rule.group.as_ref() == Some(&name)).count();
    let mut confirmed = apply(&api, Batch::by(WHO).delete(Group::key_for(&name))).await?;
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
    let from = api.ask(Request::View).await?.unix_micros;
    let until = from.saturating_add((seconds * 1e6).ceil() as u64);
    let note = api.shared.policy().pauses.iter().find(|it| it.group == group).map(replaced::pause);
    let mut confirmed = apply(&api, Batch::by(WHO).put(&Pause { group, from, until })?).await?;
    confirmed.notes.extend(note);
    Ok(confirmed)
}

async fn resume(State(api): State<Api>, scope: Parameters<ForGroup>) -> Reply<Confirmed> {
    let Query(ForGroup { group }) = scope.map_err(bad_request)?;
    let policy = api.shared.policy();
    let was_paused = policy.pauses.iter().any(|pause| pause.group == group);
    if let Some(name) = group.as_ref().filter(|name| !was_paused && policy.group(name).is_none()) {
        return Err(Group::missing(name).into());
    }
    let mut confirmed =
        apply(&api, Batch::by(WHO).delete(Pause::key_for(group.as_deref()))).await?;
    confirmed.changed = was_paused.into();
    for pause in &api.shared.policy().pauses {
        confirmed.notes.push(format!("blocking is still paused for {}", pause.clients()));
    }
    Ok(confirmed)
}

async fn list_hosts(State(api): State<Api>) -> Json<HostsList> {
    let policy = api.shared.policy();
    let nodes = policy.hosts.nodes.iter().map(|node| HostsRow {
        id: node.head.node.id.to_string(),
        name: node.head.node.name.clone(),
        files: node.head.files.clone(),
        addresses: node.count(),
        domain: node.head.domain.as_ref().map(ToString::to_string),
    });
    Json(HostsList { nodes: nodes.collect() })
}

/// Drops the local names of a node that has gone for good, given its name or the start of its id.
async fn forget_hosts(State(api): State<Api>, node: Parameters<ForNode>) -> Reply<Confirmed> {
    let Query(ForNode { node }) = node.map_err(bad_request)?;
    let policy = api.shared.policy();
    let mut nodes =
        policy.hosts.nodes.iter().map(|hosts| &hosts.head.node).filter(|it| is_called(it, &node));
    let (Some(found), None) = (nodes.next(), nodes.next()) else {
        let cause = format!(
            "`{node}` must match exactly one node that has local names; `beehive hosts list` shows their ids"
        );
        return Err(ConfigError::not_found(cause).into());
    };
    if api.ask(Request::View).await?.nodes.contains(&found.id) {
        let cause = format!(
            "{found} is still in the ring; if it runs, take --hosts out of its settings, and reload it"
        );
        return Err(ConfigError::conflict(cause).into());
    }
    confirm(api.node.apply(Batch::by(WHO).delete(HostsHead::key_for(found.id))).await?)
}
