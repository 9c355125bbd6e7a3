//! The `trace` command.

use super::remote::Remote;
use super::{row, table};
use crate::core::recursion::Step;
use crate::dns::{Name, Type};
use crate::net::upstream::Trace;
use crate::util::error::{Error, Result};
use crate::util::values::format_count;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A domain name
    name: Name,

    /// A record type
    #[arg(value_name = "TYPE", default_value = "A")]
    rtype: Type,

    /// Use the delegations that the ring holds, as a client's query does
    #[arg(long)]
    cached: bool,

    #[command(flatten)]
    remote: Remote,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let name = args.name.to_string();
    let rtype = args.rtype.to_string();
    let query = [("name", &*name), ("type", &rtype), ("cached", &args.cached.to_string())];
    let reply = args.remote.client()?.get("/v1/trace", &query)?;
    let error = reply["error"].as_str().map(String::from);
    args.remote.show(reply, describe)?;
    error.map_or(Ok(()), |error| Err(Error::Failed(error)))
}

fn describe(trace: Trace) -> String {
    let mut steps = vec![row!["QUESTION", "SOURCE", "ZONE", "TIME", "RESULT"]];
    steps.extend(trace.steps.iter().map(describe_step));
    let queries = trace.steps.iter().filter(|step| step.server.is_some()).count();
    let verdict = trace.dnssec.map(|verdict| format!(", {verdict}")).unwrap_or_default();
    let queries = format_count(queries, "query");
    let outcome = format!("{}{verdict}, after {queries} and {:.1} ms", trace.rcode, trace.ms);
    [table(&steps), String::new(), outcome]
        .into_iter()
        .chain(trace.records)
        .collect::<Vec<_>>()
        .join("\n")
}

/// The lookup of a server's address is indented.
fn describe_step(step: &Step) -> Vec<String> {
    let question = format!("{}{} {}", "  ".repeat(step.depth), step.name, step.rtype);
    let tcp = if step.transport.as_deref() == Some("tcp") { ", TCP" } else { "" };
    let source = match (&step.host, step.server) {
        (Some(host), Some(server)) => format!("{host} ({}{tcp})", server.ip()),
        (Some(host), None) => format!("{} {host}", step.source),
        (None, _) => step.source.clone(),
    };
    let zone = step.zone.as_deref().unwrap_or("-");
    row![question, source, zone, format!("{:.1} ms", step.ms), step.result]
}
