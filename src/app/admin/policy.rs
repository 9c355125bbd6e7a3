//! The routes for groups, pauses and local names.

use axum::Json;
use axum::extract::Query;
use axum::extract::rejection::{JsonRejection, QueryRejection};
use schemars::JsonSchema;
use serde::Deserialize;

use super::client_names::devices_called;
use super::clients::aliases_of;
use super::nodes::{ForNode, is_called};
use super::own::{Reply, confirm};
use super::policy_model::HostsRow;
use super::refusal::{Refusal, bad_request, invalid};
use super::server::Api;
use super::{Confirmed, GroupList, HostsList, Request, SetGroup, SetPause, replaced};
use crate::core::config::{
    Batch, ConfigError, Device, DevicePause, Group, HostsHead, Kind, Pause, Rule, Ruling,
};
use crate::core::wire::EditReport;
use crate::net::server::Stages;
use crate::util::values::format_some;

pub(super) type Parameters<T> = Result<Query<T>, QueryRejection>;
pub(super) type Body<T> = Result<Json<T>, JsonRejection>;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Named {
    pub name: String,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Paused {
    /// End this group's pause.
    group: Option<String>,
    /// End the pause of the device with this MAC address, address or name.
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

pub(super) async fn list_groups(api: Api) -> Json<GroupList> {
    let row = |group: &Group| SetGroup {
        name: group.name.clone(),
        networks: group.networks().map(|network| network.to_string()).collect(),
        devices: group.devices().map(|device| device.to_string()).collect(),
        safe_search: group.has_safe_search.then_some(true),
    };
    Json(GroupList { groups: api.shared.policy().groups.iter().map(row).collect() })
}

pub(super) async fn set_group(api: Api, body: Body<SetGroup>) -> Reply<Confirmed> {
    let Json(SetGroup { name, networks, devices, safe_search }) = body.map_err(bad_request)?;
    let (mut group, policy) =
        (Group::parse(name, &[networks, devices].concat())?, api.shared.policy());
    let held = policy.group(&group.name);
    group.has_safe_search = safe_search.unwrap_or(held.is_some_and(|it| it.has_safe_search));
    let mut confirmed = apply(&api, api.batch().put(&group)?).await?;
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

pub(super) async fn delete_group(api: Api, named: Parameters<Named>) -> Reply<Confirmed> {
    let Query(Named { name }) = named.map_err(bad_request)?;
    let policy = api.shared.policy();
    let lists = policy
        .lists
        .iter()
        .filter(|list| list.definition().named_groups().any(|it| *it == name))
        .count();
    let records = policy.group_records.iter().filter(|set| set.group == name).count();
    let rules = policy.rules.iter().filter(|rule| rule.group.as_ref() == Some(&name)).count();
    let mut confirmed = apply(&api, api.batch().delete(Group::key_for(&name))).await?;
    if lists + rules + records > 0 {
        let note = format!(
            "its lists ({lists}), rules ({rules}) and record sets ({records}) are kept, and apply again if the group is set again"
        );
        confirmed.notes.push(note);
    }
    Ok(confirmed)
}

async fn paused_devices(
    api: &Api,
    group: Option<&String>,
    client: Option<String>,
) -> Result<Vec<Device>, Refusal> {
    match (group, client) {
        (_, None) => Ok(Vec::new()),
        (None, Some(client)) => devices_called(api, &client).await,
        (Some(_), Some(_)) => {
            Err(invalid("client")("a pause is for a group or for a client, and not for both"))
        }
    }
}

/// It also deletes the pauses that have ended, since devices come and go.
async fn pause_devices(api: &Api, devices: &[Device], from: u64, until: u64) -> Reply<Confirmed> {
    let policy = api.shared.policy();
    let batch = devices
        .iter()
        .try_fold(api.batch(), |batch, it| batch.put(&DevicePause { device: *it, from, until }))?;
    let ended = policy.once_paused.iter().filter(|it| !devices.contains(it));
    let batch = ended.fold(batch, |batch, it| batch.delete(DevicePause::key_for(*it)));
    let mut confirmed = apply(api, batch).await?;
    let earlier = policy.device_pauses.iter().find(|it| devices.contains(&it.device));
    confirmed.notes.extend(earlier.map(|it| replaced::pause(&it.times())));
    Ok(confirmed)
}

pub(super) async fn pause(api: Api, body: Body<SetPause>) -> Reply<Confirmed> {
    let Json(SetPause { seconds, group, client }) = body.map_err(bad_request)?;
    let devices = paused_devices(&api, group.as_ref(), client).await?;
    let from = api.ask(Request::View).await?.unix_micros;
    let until = from.saturating_add((seconds * 1e6).ceil() as u64);
    if !devices.is_empty() {
        return pause_devices(&api, &devices, from, until).await;
    }
    let note = api.shared.policy().pauses.iter().find(|it| it.group == group).map(replaced::pause);
    let is_lifted = |rule: &Rule| {
        (rule.covers_own_names || (rule.during.is_some() && rule.ruling == Ruling::Block))
            && (group.is_none() || rule.group == group)
    };
    let lifted = format_some(
        api.shared.policy().rules.iter().filter(|it| is_lifted(it)).map(|it| it.describe()),
    );
    let mut confirmed = apply(&api, api.batch().put(&Pause { group, from, until })?).await?;
    confirmed
        .notes
        .extend(note.into_iter().chain(lifted.map(|it| format!("the pause also lifts {it}"))));
    Ok(confirmed)
}

pub(super) async fn resume(api: Api, scope: Parameters<Paused>) -> Reply<Confirmed> {
    let Query(Paused { group, client }) = scope.map_err(bad_request)?;
    let (devices, policy) =
        (paused_devices(&api, group.as_ref(), client).await?, api.shared.policy());
    let mut keys = vec![Pause::key_for(group.as_deref())];
    let mut was_paused = policy.pauses.iter().any(|pause| pause.group == group);
    if !devices.is_empty() {
        let aliases = aliases_of(&api, &devices).await?;
        was_paused = policy.device_pauses.iter().any(|it| aliases.contains(&it.device));
        keys = aliases.into_iter().map(DevicePause::key_for).collect();
    }
    if let Some(name) = group.as_ref().filter(|name| !was_paused && policy.group(name).is_none()) {
        return Err(Group::missing(name).into());
    }
    let mut confirmed = apply(&api, keys.into_iter().fold(api.batch(), Batch::delete)).await?;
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

pub(super) async fn list_hosts(api: Api) -> Json<HostsList> {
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
pub(super) async fn forget_hosts(api: Api, node: Parameters<ForNode>) -> Reply<Confirmed> {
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
    confirm(api.node.apply(api.batch().delete(HostsHead::key_for(found.id))).await?)
}
