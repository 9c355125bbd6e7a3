//! The route for the ring's counts over a span, and the sums that it shares with the overview.

use std::collections::{BTreeMap, BTreeSet};

use axum::Json;
use axum::extract::Query;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::client_names::{client_filter, names_of};
use super::node_report::{CountsReport, Tops, WantedCounts};
use super::own::Reply;
use super::policy::Parameters;
use super::refusal::bad_request;
use super::reports::{AbsentNode, Question, gather};
use super::server::Api;
use crate::core::config::{ConfigError, Device};
use crate::net::history::{Client, OUTCOMES, Outcomes, Span, add_outcomes, highest};
use crate::util::time::format_time;

const TOP: usize = 10;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Wanted {
    /// The time to count over. The default is a day.
    span: Option<Span>,
    /// Only the client with this address, prefix, MAC address or name.
    client: Option<String>,
}

// Programs rely on this JSON, so fields may be added but not changed.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Stats {
    pub span: Span,
    pub total: u64,
    pub by_outcome: BTreeMap<String, u64>,
    #[serde(flatten)]
    pub timeline: Timeline,
    /// The queries that each list has blocked. It is empty for one client.
    pub lists: Vec<NameCount>,
    /// Null for one client, or if no node counts by client and name.
    pub top: Option<TopLists>,
    /// The nodes whose queries are missing from these counts.
    pub silent: Vec<AbsentNode>,
    pub notes: Vec<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Timeline {
    /// When the first step starts.
    pub from: String,
    pub step_seconds: u64,
    /// The names of the counts in each step.
    pub outcomes: [String; OUTCOMES.len()],
    /// Each has a count for each of the `outcomes`.
    pub steps: Vec<Outcomes>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct NameCount {
    pub name: String,
    pub count: u64,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ClientCount {
    /// The device's MAC address if that is known, and else its address.
    pub id: String,
    /// The address that it has asked from most.
    pub client: String,
    pub client_name: Option<String>,
    pub count: u64,
}

/// The ten busiest of each kind, from each node's top 100.
#[derive(Serialize, Deserialize, JsonSchema)]
pub struct TopLists {
    /// The number of queries that the names were counted from.
    pub queries: u64,
    pub names: Vec<NameCount>,
    pub blocked: Vec<NameCount>,
    pub clients: Vec<ClientCount>,
}

impl Timeline {
    pub(super) fn new<'a>(
        span: Span,
        unix_seconds: u64,
        nodes: impl Iterator<Item = &'a BTreeMap<u64, Outcomes>>,
    ) -> Self {
        let range = span.steps(unix_seconds);
        let mut steps = vec![Outcomes::default(); (range.end - range.start) as usize];
        for (step, counts) in nodes.flat_map(|steps| steps.range(range.clone())) {
            add_outcomes(&mut steps[(step - range.start) as usize], counts);
        }
        let (step_seconds, outcomes) = (span.step_seconds(), OUTCOMES.map(String::from));
        Self { from: format_time(range.start * step_seconds), step_seconds, outcomes, steps }
    }

    pub(super) fn sums(&self) -> Outcomes {
        let mut sums = Outcomes::default();
        self.steps.iter().for_each(|step| add_outcomes(&mut sums, step));
        sums
    }
}

pub(super) fn summed<'a>(
    counts: impl Iterator<Item = &'a (String, u64)>,
    limit: usize,
) -> Vec<NameCount> {
    let sums = highest(counts.map(|(name, count)| (name, *count)), limit);
    sums.into_iter().map(|(name, count)| NameCount { name: name.clone(), count }).collect()
}

impl TopLists {
    pub(super) async fn new(api: &Api, nodes: &[&Tops]) -> Self {
        let of_older = nodes.iter().filter(|it| it.devices.is_empty()).flat_map(|it| &it.clients);
        let of_older =
            of_older.filter_map(|(addr, count)| Some((Client(addr.parse().ok()?, None), *count)));
        let all =
            highest(nodes.iter().flat_map(|it| &it.devices).copied().chain(of_older), usize::MAX);
        // A node on another subnet may not know the hardware.
        let holders =
            BTreeMap::from_iter(all.iter().rev().filter_map(|(it, _)| Some((it.0, it.1?))));
        let known = |(Client(addr, mac), count): (Client, u64)| {
            (Client(addr, mac.or(holders.get(&addr).copied())), count)
        };
        let all = highest(all.into_iter().map(known), usize::MAX);
        let device = |Client(addr, mac)| mac.map_or(Device::Address(addr), Device::Hardware);
        let busiest = highest(all.iter().map(|(client, count)| (device(*client), *count)), TOP);
        let main_address = |id| Some(all.iter().find(|(client, _)| device(*client) == id)?.0);
        let busiest = Vec::from_iter(
            busiest.into_iter().filter_map(|(id, count)| Some((id, main_address(id)?, count))),
        );
        let names =
            names_of(api, BTreeSet::from_iter(busiest.iter().map(|(_, client, _)| *client))).await;
        let row = |(id, client, count): (Device, Client, u64)| ClientCount {
            id: id.to_string(),
            client: client.0.to_string(),
            client_name: names.get(&client).cloned(),
            count,
        };
        Self {
            queries: nodes.iter().fold(0, |sum, it| it.queries.saturating_add(sum)),
            names: summed(nodes.iter().flat_map(|it| &it.names), TOP),
            blocked: summed(nodes.iter().flat_map(|it| &it.blocked), TOP),
            clients: busiest.into_iter().map(row).collect(),
        }
    }
}

pub(super) async fn stats(api: Api, wanted: Parameters<Wanted>) -> Reply<Stats> {
    let Query(Wanted { span, client }) = wanted.map_err(bad_request)?;
    let (span, only) =
        (span.unwrap_or(Span::Day), client.map(|text| client_filter(&api, &text)).transpose()?);
    let is_for_client = only.is_some();
    let question = Question::Counts(WantedCounts { span, only, has_devices: false });
    let (reports, silent) = gather::<CountsReport>(&api, question).await?;
    let reports = Vec::from_iter(reports.into_iter().map(|(_, report)| report));
    let has_clients = reports.iter().any(|it| it.has_history);
    if is_for_client && !has_clients {
        let cause =
            "no node counts queries by client; `beehive config set keep-history 7d` starts that";
        return Err(ConfigError::conflict(cause).of_field("client").into());
    }
    let mut notes = Vec::from_iter(reports.iter().filter_map(CountsReport::fault));
    for CountsReport { name, has_history, .. } in
        reports.iter().filter(|it| is_for_client && !it.keeps_history)
    {
        let part = if *has_history { "only its recent queries" } else { "no queries" };
        notes.push(format!("{name} runs without keep-history, so it counts {part} by client"));
    }
    let now = api.ask(super::Request::View).await?.unix_micros / 1_000_000;
    let timeline = Timeline::new(span, now, reports.iter().map(|it| &it.counts.steps));
    let tops = Vec::from_iter(reports.iter().map(|it| &it.counts.top));
    Ok(Json(Stats {
        span,
        total: timeline.sums().into_iter().fold(0, u64::saturating_add),
        by_outcome: timeline.outcomes.clone().into_iter().zip(timeline.sums()).collect(),
        timeline,
        lists: summed(reports.iter().flat_map(|it| &it.counts.lists), usize::MAX),
        top: if has_clients && !is_for_client {
            Some(TopLists::new(&api, &tops).await)
        } else {
            None
        },
        silent,
        notes,
    }))
}
