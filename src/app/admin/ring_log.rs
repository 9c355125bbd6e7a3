//! The route that merges the recent queries of all nodes.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::{Query, State};
use serde::{Deserialize, Serialize};

use super::client_names::{addresses_of, names_of};
use super::own::Reply;
use super::policy::Parameters;
use super::recent::{Filter, QueryRow, Selection};
use super::reports::{AbsentNode, Question, gather};
use super::server::{Api, Refusal, bad_request, invalid, parse_name};
use crate::core::config::parse_network;

const DEFAULT_LIMIT: usize = 100;
pub const MAX_LOG_LIMIT: usize = 2_000;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Wanted {
    client: Option<String>,
    name: Option<String>,
    search: Option<String>,
    rcode: Option<String>,
    #[serde(default)]
    blocked: bool,
    limit: Option<usize>,
    after: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Log {
    /// The earliest first.
    pub queries: Vec<QueryRow>,
    /// Earlier queries that match have been left out.
    pub truncated: bool,
    /// Given as `after`, it asks for the queries since this reply.
    pub cursor: String,
    pub silent: Vec<AbsentNode>,
    /// The names of the nodes that keep no history, and the number of those that do.
    pub without_history: Vec<String>,
    pub nodes: usize,
}

fn read_cursor(cursor: &str) -> Option<BTreeMap<String, u64>> {
    let place = |text: &str| {
        let (id, serial) = text.split_once('-')?;
        Some((id.to_owned(), serial.parse().ok()?))
    };
    cursor.split_terminator('.').map(place).collect()
}

/// Spells an international name as it appears in queries.
fn ascii(text: String) -> String {
    if text.is_ascii() { text } else { idna::domain_to_ascii(text.trim()).unwrap_or(text) }
}

fn read_filter(api: &Api, wanted: Wanted) -> Result<Filter, Refusal> {
    let Wanted { client, name, search, rcode, blocked, limit, after } = wanted;
    let clients = client.map(|text| {
        let by_name = || Some(addresses_of(api, &text.trim().parse().ok()?));
        let unknown =
            format!("`{text}` is not an address, a prefix, or an own name with an address");
        (parse_network(&text).ok().map(|it| vec![it]).or_else(by_name))
            .filter(|prefixes| !prefixes.is_empty())
            .ok_or_else(|| invalid("client")(unknown))
    });
    let limit = limit.unwrap_or(DEFAULT_LIMIT);
    if !(1..=MAX_LOG_LIMIT).contains(&limit) {
        return Err(invalid("limit")(format!("the limit is from 1 to {MAX_LOG_LIMIT}")));
    }
    Ok(Filter {
        clients: clients.transpose()?.unwrap_or_default(),
        suffix: name
            .map(|name| parse_name(&ascii(name)))
            .transpose()?
            .map(|name| name.wire().to_vec()),
        search: search.map(|text| ascii(text).trim().to_lowercase()),
        rcode: rcode.map(|text| text.parse()).transpose().map_err(invalid("rcode"))?,
        blocked,
        limit,
        from: read_cursor(&after.unwrap_or_default())
            .ok_or_else(|| invalid("after")("expected the `cursor` of an earlier reply"))?,
    })
}

pub(super) async fn log(State(api): State<Api>, wanted: Parameters<Wanted>) -> Reply<Log> {
    let Query(wanted) = wanted.map_err(bad_request)?;
    let filter = read_filter(&api, wanted)?;
    let (limit, mut places) = (filter.limit, filter.from.clone());
    let (reports, silent) = gather::<Selection>(&api, Question::Log(filter)).await?;
    // A node that is silent for the moment keeps its place.
    places.retain(|id, _| silent.iter().any(|node| node.id == *id));
    let (mut queries, mut without_history, mut truncated, mut nodes) = (vec![], vec![], false, 0);
    for (peer, report) in reports {
        if !report.has_history {
            without_history.push(report.name);
            continue;
        }
        nodes += 1;
        truncated |= report.truncated;
        places.insert(peer.id.to_string(), report.next);
        let rows = report.queries.into_iter().rev();
        queries.extend(rows.map(|row| QueryRow { node: report.name.clone(), ..row }));
    }
    queries.sort_by(|a, b| a.time.cmp(&b.time));
    truncated |= queries.drain(..queries.len().saturating_sub(limit)).count() > 0;
    let names = names_of(&api, queries.iter().map(|row| row.client).collect()).await;
    queries.iter_mut().for_each(|row| row.client_name = names.get(&row.client).cloned());
    without_history.sort();
    let cursor = places.iter().map(|(id, serial)| format!("{id}-{serial}.")).collect();
    Ok(Json(Log { queries, truncated, cursor, silent, without_history, nodes }))
}
