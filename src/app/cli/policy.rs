//! The `block`, `allow`, `group` and `hosts` commands.

use clap::{Args, Subcommand};
use serde_json::json;

use super::own::show;
use super::remote::Remote;
use super::{row, table};
use crate::app::admin::{Body, GroupList, HostsList, Method, SetGroup, SetRule};
use crate::core::config::{Kind, Reach, Ruling};
use crate::util::error::{Error, Result};

#[derive(Args)]
pub(super) struct Rule {
    /// A domain name, or `.` for every name
    #[arg(required_unless_present = "regex")]
    name: Option<String>,
    /// Only this name, and none below it
    #[arg(long)]
    exact: bool,
    /// The names in which this regular expression finds a match, in place of a name
    #[arg(long, value_name = "PATTERN", conflicts_with_all = ["name", "exact"], allow_hyphen_values = true)]
    regex: Option<String>,
    /// Only at these times, such as 'sun-thu 21:00-07:00'; the days are those on which it begins
    #[arg(long, value_name = "WHEN")]
    during: Option<String>,
    /// Block own and local names too
    #[arg(long)]
    own_names: bool,
    /// Why there is this rule
    #[arg(long, value_name = "TEXT")]
    comment: Option<String>,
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
        /// An address, a prefix such as 192.0.2.0/24, a MAC address, or an own or local name
        #[arg(value_name = "MEMBER", required = true)]
        members: Vec<String>,
        /// Make Google, YouTube, Bing and DuckDuckGo filter their results. A group that is set again stays as it is,
        /// unless this is given as true or false
        #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", hide_possible_values = true)]
        safe_search: Option<bool>,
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

pub(super) fn rule(args: &Rule, action: Ruling) -> Result<()> {
    const ROUTE: &str = "/v1/rules";
    let Rule { name, exact, regex, during, own_names, comment, group, remove, remote } = args;
    let (name, group, regex, during) =
        (name.clone().unwrap_or_default(), group.clone(), regex.clone(), during.clone());
    let wanted = SetRule {
        name,
        action,
        group,
        exact: *exact,
        regex,
        during,
        own_names: *own_names,
        comment: comment.clone(),
    };
    let rule = wanted
        .parse()
        .and_then(|rule| rule.validate().map(|()| rule))
        .map_err(|it| Error::Usage(it.cause))?;
    let (scope, wanted) = (
        for_group(rule.group.as_ref()),
        json!(SetRule { comment: wanted.comment, ..SetRule::new(&rule) }),
    );
    if *remove {
        let given = wanted.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
        let query = Vec::from_iter(
            given.map(|(key, value)| (key.as_str(), value.as_str().unwrap_or("true"))),
        );
        let reply = remote.client()?.call(Method::DELETE, ROUTE, &query, Body::None)?;
        return show(
            remote,
            reply,
            format!("removed the rule `{rule}`{scope}"),
            "there was no such rule",
        );
    }
    let names = match &rule.reach {
        Reach::Subtree if rule.name.is_root() => "every name".into(),
        Reach::Subtree => format!("{} and all below it", rule.name),
        Reach::Exact => rule.name.to_string(),
        Reach::Pattern(regex) => format!("the names that match {regex}"),
    };
    let own = if rule.covers_own_names { ", own names too," } else { "" };
    let during = rule.during.map(|it| format!(" during {it}")).unwrap_or_default();
    let reply = remote.client()?.call(Method::PUT, ROUTE, &[], Body::Json(wanted))?;
    show(
        remote,
        reply,
        format!("{action}ed {names}{own}{scope}{during}"),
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
        Group::Set { name, members, safe_search, remote } => {
            let body = Body::Json(json!(SetGroup {
                name: name.clone(),
                networks: members.clone(),
                devices: Vec::new(),
                safe_search: *safe_search
            }));
            let reply = remote.client()?.call(Method::PUT, ROUTE, &[], body)?;
            let with = if *safe_search == Some(true) { ", with safe search," } else { "" };
            show(
                remote,
                reply,
                format!("set the group {name}{with}"),
                "the ring has this group already",
            )
        }
        Group::Delete { name, remote } => {
            let reply =
                remote.client()?.call(Method::DELETE, ROUTE, &[("name", name)], Body::None)?;
            show(remote, reply, format!("deleted the group {name}"), "there was no such group")
        }
        Group::List(remote) => {
            remote.show(remote.client()?.get(ROUTE, &[])?, |GroupList { groups }| {
                let rows =
                    groups.into_iter().map(|SetGroup { name, networks, devices, safe_search }| {
                        let safe = if safe_search == Some(true) { " (safe search)" } else { "" };
                        row![name, [networks, devices].concat().join(" ") + safe]
                    });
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
