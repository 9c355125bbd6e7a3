//! The routes for groups, pauses and local names.

use axum::extract::rejection::{JsonRejection, QueryRejection};
use axum::extract::{Query, State};
use axum::routing::{get, put};
use axum::{Json, Router};
use serde::Deserialize;

use super::client_names::one_device;
use super::clients::aliases_of;
use super::nodes::{ForNode, is_called};
use super::own::{Reply, confirm};
use super::policy_model::HostsRow;
use super::server::{Api, Refusal, bad_request, invalid};
use super::{Confirmed, GroupList, HostsList, Request, SetGroup, SetPause, WHO, replaced};
use crate::core::config::{
    Batch, ConfigError, Device, DevicePause, Group, HostsHead, Kind, Pause, Rule, Ruling,
};
use crate::core::wire::EditReport;
use crate::net::server::Stages;
use crate::util::values::format_some;

pub(super) type Parameters<T> = Result<Query<T>, QueryRejection>;
pub(super) type Body<T> = Result<Json<T>, JsonRejection>;

pub(super) fn routes() -> Router<Api> {
    Router::new()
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
struct Paused {
    group: Option<String>,
    client: Option<String>,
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

async fn list_groups(State(api): State<Api>) -> Json<GroupList> {
    let row = |group: &Group| SetGroup {
        name: group.name.clone(),
        networks: group.networks().map(|network| network.to_string()).collect(),
        devices: group.devices().map(|device| device.to_string()).collect(),
        safe_search: group.has_safe_search.then_some(true),
    };
    Json(GroupList { groups: api.shared.policy().groups.iter().map(row).collect() })
}

async fn set_group(State(api): State<Api>, body: Body<SetGroup>) -> Reply<Confirmed> {
    let Json(SetGroup { name, networks, devices, safe_search }) = body.map_err(bad_request)?;
    let (mut group, policy) =
        (Group::parse(name, &[networks, devices].concat())?, api.shared.policy());
    if group.members().next().is_none() {
        return Err(invalid("networks")("give the group at least one member"));
    }
    let held = policy.group(&group.name);
    group.has_safe_search = safe_search.unwrap_or(held.is_some_and(|it| it.has_safe_search));
    let mut confirmed = apply(&api, Batch::by(WHO).put(&group)?).await?;
    confirmed.notes.extend(held.iter().flat_map(|it| replaced::group(it, &group)));
    let (catalog, settings) = (api.shared.catalog.read(), api.shared.settings.load());
    let stages = Stages::new(&catalog, &settings);
    let unknown = format_some(group.names.iter().filter(|name| stages.addresses(name).is_empty()));
    confirmed.notes.extend(
        unknown
            .map(|it| format!("no own record, hosts file or lease gives an address to {it} yet")),
    );
    Ok(confirmed)
}

async fn delete_group(State(api): State<Api>, named: Parameters<Named>) -> Reply<Confirmed> {
    let Query(Named { name }) = named.map_err(bad_request)?;
    let policy = api.shared.policy();
    let lists = policy
        .lists
        .iter()
        .filter(|list| list.definition().named_groups().any(|it| *it == name))
        .count();
    let records = policy.group_records.iter().filter(|set| set.group == name).count();
    let rules = policy.rules.iter().filter(|rule| rule.group.as_ref() == Some(&name)).count();
    let mut confirmed = apply(&api, Batch::by(WHO).delete(Group::key_for(&name))).await?;
    if lists + rules + records > 0 {
        let note = format!(
            "its lists ({lists}), rules ({rules}) and record sets ({records}) are kept, and apply again if the group is set again"
        );
        confirmed.notes.push(note);
    }
    Ok(confirmed)
}

async fn paused_device(
    api: &Api,
    group: Option<&String>,
    client: Option<String>,
) -> Result<Option<Device>, Refusal> {
    match (group, client) {
        (_, None) => Ok(None),
        (None, Some(client)) => one_device(api, &client).await.map(Some),
        (Some(_), Some(_)) => {
            Err(invalid("client")("a pause is for a group or for a client, and not for both"))
        }
    }
}

/// It also deletes the pauses that have ended, since devices come and go.
async fn pause_device(api: &Api, pause: DevicePause) -> Reply<Confirmed> {
    let policy = api.shared.policy();
    let ended = policy.once_paused.iter().filter(|it| **it != pause.device);
    let batch = ended
        .fold(Batch::by(WHO).put(&pause)?, |batch, it| batch.delete(DevicePause::key_for(*it)));
    let mut confirmed = apply(api, batch).await?;
    let earlier = policy.device_pauses.iter().find(|it| it.device == pause.device);
    confirmed.notes.extend(earlier.map(|it| replaced::pause(&it.times())));
    Ok(confirmed)
}

async fn pause(State(api): State<Api>, body: Body<SetPause>) -> Reply<Confirmed> {
    let Json(SetPause { seconds, group, client }) = body.map_err(bad_request)?;
    let device = paused_device(&api, group.as_ref(), client).await?;
    let from = api.ask(Request::View).await?.unix_micros;
    let until = from.saturating_add((seconds * 1e6).ceil() as u64);
    if let Some(device) = device {
        return pause_device(&api, DevicePause { device, from, until }).await;
    }
    let note = api.shared.policy().pauses.iter().find(|it| it.group == group).map(replaced::pause);
    let is_lifted = |rule: &Rule| {
        (rule.covers_own_names || (rule.during.is_some() && rule.ruling == Ruling::Block))
            && (group.is_none() || rule.group == group)
    };
    let lifted = format_some(
        api.shared.policy().rules.iter().filter(|it| is_lifted(it)).map(|it| it.describe()),
    );
    let mut confirmed = apply(&api, Batch::by(WHO).put(&Pause { group, from, until })?).await?;
    confirmed
        .notes
        .extend(note.into_iter().chain(lifted.map(|it| format!("the pause also lifts {it}"))));
    Ok(confirmed)
}

async fn resume(State(api): State<Api>, scope: Parameters<Paused>) -> Reply<Confirmed> {
    let Query(Paused { group, client }) = scope.map_err(bad_request)?;
    let (device, policy) =
        (paused_device(&api, group.as_ref(), client).await?, api.shared.policy());
    let mut keys = vec![Pause::key_for(group.as_deref())];
    let mut was_paused = policy.pauses.iter().any(|pause| pause.group == group);
    if let Some(device) = device {
        let aliases = aliases_of(&api, device).await?;
        was_paused = policy.device_pauses.iter().any(|it| aliases.contains(&it.device));
        keys = aliases.into_iter().map(DevicePause::key_for).collect();
    }
    if let Some(name) = group.as_ref().filter(|name| !was_paused && policy.group(name).is_none()) {
        return Err(Group::missing(name).into());
    }
    let mut confirmed = apply(&api, keys.into_iter().fold(Batch::by(WHO), Batch::delete)).await?;
    confirmed.changed = was_paused.into();
    let policy = api.shared.policy();
    let devices = format_some(
        policy
            .device_pauses
            .iter()
            .map(|it| policy.labels.get(&it.device).cloned().unwrap_or(it.device.to_string())),
    );
    let others = policy.pauses.iter().map(Pause::clients).chain(devices);
    confirmed.notes.extend(others.map(|clients| format!("blocking is still paused for {clients}")));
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
