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
    let source =
        if explain.blocking.blocked { "blocked".into() } else { explain.source_in_words() };
    let mut facts = vec![
        row!["question", format!("{} {}", explain.name, explain.rtype)],
        row!["answer", source],
    ];
    facts.extend(explain.aliases.iter().map(|alias| row!["leads to", alias.describe()]));
    let reply = explain.rcode.as_ref().filter(|_| !explain.blocking.blocked).map(|rcode| {
        match explain.answer.join(" ") {
            values if rcode == "NOERROR" && values.is_empty() => "no records of this type".into(),
            values if rcode == "NOERROR" => values,
            _ => rcode.clone(),
        }
    });
    facts.extend(reply.map(|reply| row!["reply", reply]));
    facts.extend(describe_decision(&explain.blocking));
    let mut parts = vec![table(&facts)];
    parts.extend(explain.pool.as_ref().map(super::pool::describe));
    if !explain.alone && matches!(&*explain.source, "local" | "peer" | "legacy") {
        parts.push(describe_copies(&explain));
    }
    parts.join("\n\n")
}

/// Where the ring holds the answer.
fn describe_copies(explain: &Explain) -> String {
    let home =
        explain.home.as_ref().map_or("unknown: a peer on the way did not answer".into(), |home| {
            match explain.route.len() {
                1 => format!("{:.8}, this node", home.id),
                _ => format!("{:.8} at {}", home.id, home.addr),
            }
        });
    let mut facts = vec![row!["id", explain.id], row!["home", home]];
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
