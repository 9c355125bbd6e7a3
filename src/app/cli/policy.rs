//! The `block`, `allow`, `group` and `hosts` commands.

use clap::{Args, Subcommand};
use serde_json::json;

use super::own::show;
use super::remote::Remote;
use super::{row, table};
use crate::app::admin::{Body, GroupList, HostsList, Method, SetGroup, SetRule};
use crate::core::config::{self, Ruling};
use crate::dns::Name;
use crate::util::error::Result;

#[derive(Args)]
pub(super) struct Rule {
    /// A domain name, or `.` for every name
    #[arg(value_parser = config::Rule::parse_name)]
    name: Name,
    /// Only for the clients in this group
    #[arg(long, value_name = "GROUP")]
    group: Option<String>,
    /// Take the rule back
    #[arg(long)]
    remove: bool,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Subcommand)]
pub(super) enum Group {
    /// Make a group, or replace its clients
    Set {
        /// The group's name
        name: String,
        /// An address, or a prefix such as 192.0.2.0/24
        #[arg(value_name = "NET", required = true)]
        networks: Vec<String>,
        #[command(flatten)]
        remote: Remote,
    },
    /// Delete a group
    Delete {
        /// The group's name
        name: String,
        #[command(flatten)]
        remote: Remote,
    },
    /// List the groups and their clients
    List(Remote),
}

#[derive(Subcommand)]
pub(super) enum Hosts {
    /// List the nodes that have hosts or lease files; `record list` shows the names
    List(Remote),
    /// Drop the names from the files of a node that has gone for good
    Forget {
        /// The node's name, or the start of its id
        node: String,
        #[command(flatten)]
        remote: Remote,
    },
}

pub(super) fn for_group(group: Option<&String>) -> String {
    group.map(|group| format!(" for the group {group}")).unwrap_or_default()
}

pub(super) fn rule(Rule { name, group, remove, remote }: &Rule, action: Ruling) -> Result<()> {
    const ROUTE: &str = "/v1/rules";
    let name = name.to_string();
    let scope = for_group(group.as_ref());
    if *remove {
        let action = action.to_string();
        let mut query = vec![("name", &*name), ("action", &action)];
        query.extend(group.as_deref().map(|group| ("group", group)));
        let reply = remote.client()?.call(Method::DELETE, ROUTE, &query, Body::None)?;
        let done = format!("removed the rule `{action} {name}`{scope}");
        return show(remote, reply, done, "there was no such rule");
    }
    let done = format!("{action}ed {name} and all below it{scope}");
    let body = Body::Json(json!(SetRule { name, action, group: group.clone() }));
    show(
        remote,
        remote.client()?.call(Method::PUT, ROUTE, &[], body)?,
        done,
        "the ring has this rule already",
    )
}

/// Lines up `rows` under `head`, or says `empty` if there are none.
pub(super) fn listing(
    head: Vec<String>,
    rows: impl Iterator<Item = Vec<String>>,
    empty: &str,
) -> String {
    let rows: Vec<_> = std::iter::once(head).chain(rows).collect();
    if rows.len() == 1 { empty.into() } else { table(&rows) }
}

pub(super) fn group(command: &Group) -> Result<()> {
    const ROUTE: &str = "/v1/groups";
    match command {
        Group::Set { name, networks, remote } => {
            let body =
                Body::Json(json!(SetGroup { name: name.clone(), networks: networks.clone() }));
            let reply = remote.client()?.call(Method::PUT, ROUTE, &[], body)?;
            show(remote, reply, format!("set the group {name}"), "the ring has this group already")
        }
        Group::Delete { name, remote } => {
            let reply =
                remote.client()?.call(Method::DELETE, ROUTE, &[("name", name)], Body::None)?;
            show(remote, reply, format!("deleted the group {name}"), "there was no such group")
        }
        Group::List(remote) => {
            remote.show(remote.client()?.get(ROUTE, &[])?, |GroupList { groups }| {
                let rows = groups.iter().map(|group| row![group.name, group.networks.join(" ")]);
                listing(row!["GROUP", "CLIENTS"], rows, "no groups")
            })
        }
    }
}

pub(super) fn hosts(command: &Hosts) -> Result<()> {
    const ROUTE: &str = "/v1/hosts";
    match command {
        Hosts::List(remote) => {
            remote.show(remote.client()?.get(ROUTE, &[])?, |HostsList { nodes }| {
                let rows = nodes.iter().map(|it| {
                    let domain = it.domain.as_deref().unwrap_or("-");
                    row![format!("{:.8}", it.id), it.name, it.addresses, domain, it.files.join(" ")]
                });
                listing(
                    row!["ID", "NODE", "ADDRESSES", "DOMAIN", "FILES"],
                    rows,
                    "no node has --hosts",
                )
            })
        }
        Hosts::Forget { node, remote } => {
            let reply =
                remote.client()?.call(Method::DELETE, ROUTE, &[("node", node)], Body::None)?;
            show(
                remote,
                reply,
                format!("dropped the local names of {node}"),
                "they were dropped before",
            )
        }
    }
}
