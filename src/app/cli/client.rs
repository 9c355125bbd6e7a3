//! The `client` commands.

use clap::Subcommand;
use serde_json::json;

use super::own::show;
use super::policy::listing;
use super::remote::Remote;
use super::{row, warn};
use crate::app::admin::{Body, ClientList, ClientRow, Method, SetClient};
use crate::net::history::Span;
use crate::util::error::Result;
use crate::util::values::format_list;

const ROUTE: &str = "/v1/clients";

#[derive(Subcommand)]
pub(super) enum Command {
    /// List the devices that have asked, and those that are leased, named or in a group
    List {
        /// How far back to count their queries
        #[arg(long, value_enum, default_value = "day", ignore_case = true)]
        span: Span,
        #[command(flatten)]
        remote: Remote,
    },
    /// Name a device, or say which groups it is a member of
    #[command(group = clap::ArgGroup::new("change").required(true).multiple(true))]
    Set {
        /// Its MAC address, address or name
        client: String,
        /// What logs and lists call it; '' takes the name away
        #[arg(long, value_name = "TEXT", group = "change")]
        name: Option<String>,
        /// Put it in this group, and take it out of any other that lists it; '' for none (repeats)
        #[arg(long, value_name = "GROUP", value_delimiter = ',', group = "change")]
        group: Option<Vec<String>>,
        #[command(flatten)]
        remote: Remote,
    },
}

pub(super) fn run(command: &Command) -> Result<()> {
    match command {
        Command::List { span, remote } => {
            remote.show(remote.client()?.get(ROUTE, &[("span", span.label())])?, describe)
        }
        Command::Set { client, name, group, remote } => {
            let groups =
                group.as_ref().map(|all| all.iter().filter(|it| !it.is_empty()).cloned().collect());
            let body = json!(SetClient { client: client.clone(), name: name.clone(), groups });
            let reply = remote.client()?.call(Method::PUT, ROUTE, &[], Body::Json(body))?;
            show(remote, reply, format!("changed the client {client}"), "the client is so already")
        }
    }
}

fn cells(client: ClientRow) -> Vec<String> {
    let ClientRow {
        name,
        addresses,
        hardware,
        groups,
        paused_until,
        queries,
        blocked,
        last_time,
        last_name,
        ..
    } = client;
    let more =
        if addresses.len() > 1 { format!(" +{}", addresses.len() - 1) } else { String::new() };
    let address = addresses.first().map(|addr| format!("{addr}{more}"));
    let groups = format_list(&groups) + if paused_until.is_some() { " (paused)" } else { "" };
    let groups = Some(groups.trim().to_owned()).filter(|it| !it.is_empty());
    let [name, address, hardware, groups, time] =
        [name, address, hardware, groups, last_time].map(|it| it.unwrap_or("-".into()));
    row![name, address, hardware, groups, queries, blocked, time, last_name.unwrap_or_default()]
}

fn describe(
    ClientList { clients, truncated, silent, without_history, nodes, notes }: ClientList,
) -> String {
    let uncounted = match nodes {
        0 => vec![
            "no node counts queries by client; `beehive config set keep-history 7d` starts that"
                .into(),
        ],
        _ => Vec::from_iter(
            without_history.iter().map(|node| format!("{node} does not count queries by client")),
        ),
    };
    let cut = truncated.then(|| "only the busiest clients are listed".into());
    silent
        .iter()
        .map(|node| node.describe())
        .chain(uncounted)
        .chain(notes)
        .chain(cut)
        .for_each(|note| warn(&note));
    let head = row!["NAME", "ADDRESS", "MAC", "GROUPS", "QUERIES", "BLOCKED", "LAST QUERY"];
    listing(head, clients.into_iter().map(cells), "no clients")
}
