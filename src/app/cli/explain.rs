//! The `explain` command.

use super::policy::for_group;
use super::remote::Remote;
use super::{row, table};
use crate::app::admin::{Decision, Explain};
use crate::core::policy::Grounds;
use crate::dns::{Name, Type};
use crate::util::error::Result;
use crate::util::values::format_list;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A domain name
    name: Name,

    /// A record type
    #[arg(value_name = "TYPE", default_value = "A")]
    rtype: Type,

    /// Answer for the client with this address, MAC address or name [default: one that is in no group]
    #[arg(long, value_name = "CLIENT")]
    client: Option<String>,

    #[command(flatten)]
    remote: Remote,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let name = args.name.to_string();
    let rtype = args.rtype.to_string();
    let mut query = vec![("name", &*name), ("type", &rtype)];
    query.extend(args.client.as_deref().map(|client| ("client", client)));
    args.remote.show(args.remote.client()?.get("/v1/explain", &query)?, describe)
}

fn describe_decision(decision: &Decision) -> Vec<Vec<String>> {
    let Decision { groups, hardware, paused, blocked, grounds } = decision;
    let Grounds { rule, list, group, alias } = grounds;
    let label = if *blocked { "rule" } else { "allowed by" };
    let rows = [
        hardware.as_ref().map(|mac| row!["device", mac]),
        (!groups.is_empty()).then(|| row!["groups", groups.join(",")]),
        paused.then(|| row!["blocking", "paused"]),
        alias.as_ref().map(|alias| row!["alias", alias]),
        rule.as_ref().map(|rule| row![label, format!("{rule}{}", for_group(group.as_ref()))]),
        list.as_ref().map(|list| row!["list", list]),
    ];
    rows.into_iter().flatten().collect()
}

fn describe(explain: Explain) -> String {
    let question = row!["question", format!("{} {}", explain.name, explain.rtype)];
    let source = match explain.source.as_str() {
        "special" => {
            return table(&[
                question,
                row!["answer", "built in: this question is never looked up"],
            ]);
        }
        "own" => {
            let place = explain
                .zone
                .map_or("an override outside any zone".into(), |zone| format!("the zone {zone}"));
            let answer = row!["answer", format!("own records, held by every node: {place}")];
            let Some(pool) = &explain.pool else { return table(&[question, answer]) };
            let facts = table(&[question, answer, row!["alias", "leads to a pool"]]);
            return format!("{facts}\n\n{}", super::pool::describe(pool));
        }
        "hosts" => {
            return table(&[
                question,
                row!["answer", "from a hosts or lease file, held by every node"],
            ]);
        }
        "reverse" => {
            return table(&[
                question,
                row!["answer", "the name of the own record with this address"],
            ]);
        }
        "pool" => {
            let facts = table(&[question, row!["answer", "from a pool, held by every node"]]);
            let members = explain.pool.as_ref().map(super::pool::describe).unwrap_or_default();
            return format!("{facts}\n\n{members}");
        }
        source @ ("blocked" | "group" | "safe-search") => {
            let answer = match (source, &explain.group, &explain.target) {
                ("group", Some(group), _) => format!("from the records of the group {group}"),
                ("safe-search", _, Some(target)) => {
                    format!("safe search: the addresses of {target}")
                }
                _ => "blocked".into(),
            };
            let facts = vec![question, row!["answer", answer]];
            return table(&[facts, describe_decision(&explain.blocking)].concat());
        }
        "local" => "from this node's own copy".to_owned(),
        "peer" => format!("from a peer's copy, at hop {}", explain.hops),
        _ => "no live copy: the home would fetch it".to_owned(),
    };
    let home =
        explain.home.as_ref().map_or("unknown: a peer on the way did not answer".into(), |home| {
            match explain.route.len() {
                1 => format!("{:.8}, this node", home.id),
                _ => format!("{:.8} at {}", home.id, home.addr),
            }
        });
    let mut facts =
        vec![question, row!["id", explain.id], row!["answer", source], row!["home", home]];
    facts.extend(describe_decision(&explain.blocking));
    if let Some(version) = &explain.version {
        let level = match explain.level {
            None => "home and backups only".to_owned(),
            Some(0) => "0: on every node".to_owned(),
            Some(level) => format!(
                "{level}: on every node whose id starts with {:.*}",
                level.into(),
                explain.id
            ),
        };
        let rate = format!("{:.2} queries a second in the ring", explain.queries_per_second);
        facts.extend([row!["level", level], row!["version", version], row!["rate", rate]]);
    }
    if let Some(ties) = &explain.nearby {
        let role = match (ties.role.as_str(), ties.from) {
            ("asker", Some(source)) => format!("lookups go straight to {source}"),
            ("copy", Some(parent)) => format!("this node holds a near copy, updated by {parent}"),
            ("copy", None) => "this node holds a near copy, and is looking for a parent".into(),
            _ => "this node is the root of a tree".into(),
        };
        facts.push(row!["nearby", role]);
        facts.extend(
            (!ties.children.is_empty()).then(|| row!["children", format_list(&ties.children)]),
        );
        facts.extend((ties.askers > 0).then(|| row!["askers", ties.askers]));
    }

    let mut route = vec![row!["HOP", "NODE", "ADDRESS", "COPY"]];
    for (index, hop) in explain.route.iter().enumerate() {
        let copy = hop.copy.as_ref().map_or("none".into(), |copy| {
            let life = copy.ttl.map_or("expired".into(), |ttl| format!("{ttl} s left"));
            let from = match copy.fetched_by.as_ref().zip(copy.upstream.as_ref()) {
                Some((node, upstream)) => format!("by {node:.8} from {upstream} "),
                None => String::new(),
            };
            format!("{}, fetched {from}{} s ago, {life}", copy.rcode, copy.age_seconds)
        });
        let addr = if index == 0 { "this node".into() } else { hop.addr.to_string() };
        route.push(row![index, format!("{:.8}", hop.id), addr, copy]);
    }
    format!("{}\n\n{}", table(&facts), table(&route))
}
