//! The `stats` command.

use super::remote::Remote;
use super::{row, table, warn};
use crate::app::admin::{NameCount, Stats};
use crate::net::history::Span;
use crate::util::error::Result;

const OUTCOMES: [(&str, &str); 7] = [
    ("cache", "from the cache"),
    ("peer", "from a peer"),
    ("own", "own names"),
    ("upstream", "from an upstream"),
    ("stale", "stale"),
    ("blocked", "blocked"),
    ("failed", "failed or refused"),
];

#[derive(clap::Args)]
pub(super) struct Args {
    /// How far back to count
    #[arg(long, value_enum, default_value = "day", ignore_case = true)]
    span: Span,
    /// Only the queries of the client with this address, prefix, MAC address or name
    #[arg(long, value_name = "CLIENT")]
    client: Option<String>,
    #[command(flatten)]
    remote: Remote,
}

pub(super) fn run(Args { span, client, remote }: &Args) -> Result<()> {
    let mut query = vec![("span", span.label())];
    query.extend(client.as_deref().map(|client| ("client", client)));
    remote.show(remote.client()?.get("/v1/stats", &query)?, describe)
}

fn ranking(head: &str, rows: impl Iterator<Item = (String, u64)>) -> Option<String> {
    let rows = Vec::from_iter(
        [row![head, "QUERIES"]].into_iter().chain(rows.map(|(name, count)| row![name, count])),
    );
    (rows.len() > 1).then(|| table(&rows))
}

fn describe(Stats { total, by_outcome, timeline, lists, top, silent, notes, .. }: Stats) -> String {
    silent.iter().map(|node| node.describe()).chain(notes).for_each(|note| warn(&note));
    let mut facts = vec![row!["queries", total, format!("since {}", timeline.from)]];
    for (outcome, label) in OUTCOMES {
        let count = by_outcome
            .get(outcome)
            .copied()
            .filter(|count| *count > 0 || (outcome == "blocked" && total > 0));
        facts.extend(count.map(|count| {
            row![label, count, format!("{:.1}%", 100.0 * count as f64 / total as f64)]
        }));
    }
    let named =
        |head, rows: Vec<NameCount>| ranking(head, rows.into_iter().map(|it| (it.name, it.count)));
    let mut parts = vec![Some(table(&facts)), named("BLOCKED BY LIST", lists)];
    if let Some(top) = top {
        let clients = top
            .clients
            .into_iter()
            .map(|it| (super::log::named(it.client_name.as_deref(), &it.client), it.count));
        parts.extend([
            ranking("TOP CLIENTS", clients),
            named("TOP NAMES", top.names),
            named("TOP BLOCKED NAMES", top.blocked),
        ]);
    }
    Vec::from_iter(parts.into_iter().flatten()).join("\n\n")
}
