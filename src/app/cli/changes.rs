//! The `changes` and `undo` commands.

use serde_json::json;

use super::own::show;
use super::policy::listing;
use super::remote::Remote;
use super::{inform, row};
use crate::app::admin::{self, Body, ChangeList, ChangeRow, Method};
use crate::util::error::Result;

#[derive(clap::Args)]
pub(super) struct Changes {
    /// Show only the changes that have this text in their id, in who made them, or in what they did. A whole
    /// id shows all that the change did
    #[arg(value_name = "TEXT")]
    search: Option<String>,
    /// Show this many of the latest
    #[arg(long, short = 'n', value_name = "N", default_value_t = 100)]
    limit: usize,
    /// Leave out dynamic updates
    #[arg(long)]
    skip_dynamic: bool,
    #[command(flatten)]
    remote: Remote,
}

#[derive(clap::Args)]
pub(super) struct Undo {
    /// As `beehive changes` shows it
    id: String,
    /// Go on even if the settings or addresses that come back fail their trial
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    remote: Remote,
}

/// A change to several things has a row for each.
fn rows(
    ChangeRow { id, time, who, node, summary, details, more, undoes, .. }: ChangeRow,
) -> Vec<Vec<String>> {
    if details.len() == 1 && more == 0 {
        return vec![row![id, time, who, node, summary]];
    }
    let start = undoes.map(|id| format!("took back {id}:"));
    let end = (more > 0).then(|| format!("and {more} more"));
    let mut lines = start.into_iter().chain(details.iter().map(ToString::to_string)).chain(end);
    let first = row![id, time, who, node, lines.next().unwrap_or_default()];
    std::iter::once(first).chain(lines.map(|line| row!["", "", "", "", line])).collect()
}

pub(super) fn list(Changes { search, limit, skip_dynamic, remote }: &Changes) -> Result<()> {
    let (limit, skip_dynamic) = (limit.to_string(), skip_dynamic.to_string());
    let query = [
        ("limit", &*limit),
        ("skip_dynamic", &skip_dynamic),
        ("search", search.as_deref().unwrap_or_default()),
    ];
    remote.show(
        remote.client()?.get("/v1/changes", &query)?,
        |ChangeList { changes, truncated }| {
            if truncated {
                inform("there are earlier changes; a higher --limit shows them");
            }
            listing(
                row!["ID", "TIME", "WHO", "NODE", "CHANGE"],
                changes.into_iter().flat_map(rows),
                "no changes",
            )
        },
    )
}

pub(super) fn undo(Undo { id, force, remote }: &Undo) -> Result<()> {
    let body = Body::Json(json!(admin::Undo { id: id.clone(), force: *force }));
    let done = format!("took back {id}");
    show(remote, remote.client()?.call(Method::POST, "/v1/undo", &[], body)?, done.clone(), &done)
}
