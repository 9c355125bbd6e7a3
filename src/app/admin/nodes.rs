//! The routes that list, drain and retire the ring's members. Programs rely on their JSON, so fields may be
//! added but not changed.

use std::net::{IpAddr, SocketAddr};

use axum::Json;
use axum::extract::Query;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::addresses::settled;
use super::own::{Reply, confirm};
use super::policy::Parameters;
use super::refusal::{Refusal, bad_request};
use super::reports::gather;
use super::server::Api;
use super::{Absence, AddressRow, Confirmed, Question, Request, Summary};
use crate::core::config::{
    Batch, Claims, ConfigError, Drain, HostsHead, Kind, NodeName, Retirement,
};
use crate::core::ring::Id;
use crate::net::history::Span;
use crate::util::values::format_list;

/// Beyond this many, the oldest retirements are deleted.
const MAX_RETIREMENTS: usize = 64;
const MIN_ID_DIGITS: usize = 4;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct NodeList {
    pub nodes: Vec<NodeRow>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct NodeRow {
    pub id: String,
    pub name: String,
    /// Null for a node that is known only from what it has left in the configuration.
    pub addr: Option<SocketAddr>,
    /// `ok`, `not-ready`, `silent`, `down`, `stopped` or `older-release`.
    pub state: String,
    pub drained: bool,
    pub version: Option<String>,
    /// The floating addresses that it holds.
    pub addresses: Vec<IpAddr>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ForNode {
    /// A name, a cluster address, or at least four digits of an id.
    pub node: String,
}

struct Member {
    node: NodeName,
    addr: Option<SocketAddr>,
    report: Result<Summary, Absence>,
}

/// Whether `text` is the node's name, the host name in its default name, or the start of its id.
pub(super) fn is_called(NodeName { id, name }: &NodeName, text: &str) -> bool {
    name == text
        || name.strip_suffix(&format!("-{id:.8}")) == Some(text)
        || (text.len() >= MIN_ID_DIGITS && id.to_string().starts_with(text))
}

async fn members(api: &Api) -> Result<Vec<Member>, Refusal> {
    let (reports, absent) = gather::<Summary>(api, Question::Overview(Span::default())).await?;
    let mut all = Vec::from_iter(reports.into_iter().map(|(peer, report)| Member {
        node: NodeName { id: peer.id, name: report.name.clone() },
        addr: Some(peer.addr),
        report: Ok(report),
    }));
    let policy = api.shared.policy();
    let hosts = policy.hosts.nodes.iter().map(|it| &it.head.node);
    let known = Vec::from_iter(
        hosts
            .chain(policy.claims.iter().map(|it| &it.node))
            .chain(policy.drains.iter().map(|it| &it.node)),
    );
    for node in absent {
        let Ok(id) = u128::from_str_radix(&node.id, 16).map(Id) else { continue };
        let name = node.name.or_else(|| Some(known.iter().find(|it| it.id == id)?.name.clone()));
        let name = name.unwrap_or_else(|| format!("{id:.8}"));
        all.push(Member {
            node: NodeName { id, name },
            addr: Some(node.addr),
            report: Err(node.state),
        });
    }
    for node in known {
        if all.iter().all(|member| member.node.id != node.id) {
            all.push(Member { node: node.clone(), addr: None, report: Err(Absence::Down) });
        }
    }
    all.sort_by(|a, b| a.node.name.cmp(&b.node.name));
    Ok(all)
}

/// Of several that are called alike, as a machine and its replacement are, it takes the one that `is_meant`.
async fn find(
    api: &Api,
    wanted: Parameters<ForNode>,
    is_meant: impl Fn(&Member) -> bool,
) -> Result<Member, Refusal> {
    let Query(ForNode { node }) = wanted.map_err(bad_request)?;
    let mut found = members(api).await?;
    found.retain(|it| {
        is_called(&it.node, &node) || it.addr.is_some_and(|addr| addr.to_string() == node)
    });
    if found.iter().any(&is_meant) {
        found.retain(&is_meant);
    }
    let ids = Vec::from_iter(found.iter().map(|it| format!("{:.8}", it.node.id)));
    match (found.pop(), found.is_empty()) {
        (Some(member), true) => Ok(member),
        (Some(_), false) => Err(ConfigError::conflict(format!(
            "`{node}` could be any of {}; give its id",
            format_list(&ids)
        ))
        .into()),
        (None, _) => Err(ConfigError::not_found(format!(
            "no node is called `{node}`; `beehive node list` shows them all"
        ))
        .into()),
    }
}

fn is_held_by(row: &AddressRow, node: &NodeName) -> bool {
    row.holder.as_ref().is_some_and(|holder| holder.id == node.id.to_string())
}

pub(super) async fn list(api: Api) -> Reply<NodeList> {
    let (members, addresses) = (members(&api).await?, api.ask(Request::Status).await?.addresses);
    let policy = api.shared.policy();
    let row = |Member { node, addr, report }| NodeRow {
        id: node.id.to_string(),
        addr,
        state: report
            .as_ref()
            .map_or_else(|absence: &Absence| absence.label(), Summary::state)
            .into(),
        drained: policy.is_drained(node.id),
        version: report.ok().map(|it| it.version),
        addresses: addresses
            .iter()
            .filter(|it| is_held_by(it, &node))
            .map(|it| it.address)
            .collect(),
        name: node.name,
    };
    Ok(Json(NodeList { nodes: members.into_iter().map(row).collect() }))
}

pub(super) async fn drain(api: Api, wanted: Parameters<ForNode>) -> Reply<Confirmed> {
    let Member { node, report, .. } = find(&api, wanted, |it| it.report.is_ok()).await?;
    let view = api.ask(Request::View).await?;
    if view.older_nodes.contains(&node.id) {
        return Err(ConfigError::conflict(format!(
            "{node} runs an older release, which cannot be drained"
        ))
        .into());
    }
    let before = api.ask(Request::Status).await?.addresses;
    let mut confirmed =
        confirm(api.node.apply(api.batch().put(&Drain { node: node.clone() })?).await?)?;
    let after = settled(&api, |it| {
        it.candidates.len() < 2 || (it.holder.is_some() && !is_held_by(it, &node))
    })
    .await?;
    for row in after
        .iter()
        .filter(|it| before.iter().any(|old| old.address == it.address && is_held_by(old, &node)))
    {
        confirmed.notes.extend(match &row.holder {
            _ if is_held_by(row, &node) => {
                Some(format!("it keeps {}, since no other node can take that", row.address))
            }
            Some(holder) => Some(format!("{} holds {} now", holder.name, row.address)),
            None => row.vacancy(),
        });
    }
    confirmed.notes.extend(
        report.is_err().then(|| "it does not reply now, and is drained when it returns".into()),
    );
    Ok(confirmed)
}

pub(super) async fn resume(api: Api, wanted: Parameters<ForNode>) -> Reply<Confirmed> {
    let policy = api.shared.policy();
    let Member { node, .. } = find(&api, wanted, |it| policy.is_drained(it.node.id)).await?;
    confirm(api.node.apply(api.batch().delete(Drain::key_for(node.id))).await?)
}

pub(super) async fn forget(api: Api, wanted: Parameters<ForNode>) -> Reply<Confirmed> {
    let Member { node, addr, report } = find(&api, wanted, |it| it.report.is_err()).await?;
    let (view, policy) = (api.ask(Request::View).await?, api.shared.policy());
    if report.is_ok() || view.nodes.contains(&node.id) {
        return Err(
            ConfigError::conflict(format!("{node} is still in the ring; stop it first")).into()
        );
    }
    let retirement = Retirement { node: node.clone(), addr, at: view.unix_micros / 1_000_000 };
    let mut earlier = Vec::from_iter(policy.retirements.iter().filter(|it| it.node.id != node.id));
    earlier.sort_by_key(|it| std::cmp::Reverse(it.at));
    let left =
        [HostsHead::key_for, Claims::key_for, Drain::key_for].map(|key_for| key_for(node.id));
    let gone = left.into_iter().chain(earlier.into_iter().skip(MAX_RETIREMENTS).map(Kind::key));
    let mut confirmed =
        confirm(api.node.apply(gone.fold(api.batch().put(&retirement)?, Batch::delete)).await?)?;
    let names = policy.hosts.of_node(node.id).map(|it| it.count()).filter(|count| *count > 0);
    confirmed
        .notes
        .extend(names.map(|count| format!("its local names are gone too, {count} in all")));
    let later = api.shared.policy();
    for list in policy.lists.iter().filter(|list| later.list(&list.name).is_none()) {
        confirmed.notes.push(format!(
            "the list {} is gone too, since only its settings named that; add it again to keep it",
            list.name
        ));
    }
    Ok(confirmed)
}
