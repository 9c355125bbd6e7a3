//! The route that sums up the whole ring. Programs rely on its JSON, so fields may be added but not
//! changed.

use axum::Json;
use axum::extract::Query;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::node_report::Summary;
use super::own::Reply;
use super::policy::Parameters;
use super::refusal::bad_request;
use super::reports::{Absence, AbsentNode, Question, gather};
use super::server::Api;
use super::stats::{Timeline, TopLists, summed};
use super::{Concern, NameCount, Warning};
use crate::core::ring::Peer;
use crate::net::history::Span;

type Reports = [(Peer, Summary)];

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Wanted {
    #[serde(default)]
    span: Span,
}

#[derive(Serialize, JsonSchema)]
pub(super) struct Overview {
    nodes: Vec<Member>,
    warnings: Vec<RingWarning>,
    queries: Queries,
    /// The queries that each list has blocked.
    lists: Vec<NameCount>,
    /// Null if no node has a history of queries.
    top: Option<TopLists>,
}

#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
enum Member {
    Present {
        id: String,
        addr: std::net::SocketAddr,
        name: String,
        /// `ok` or `not-ready`.
        state: &'static str,
        drained: bool,
        version: String,
        uptime_seconds: u64,
        ring_size: u64,
        queries_per_second: f64,
        mean_ms: f64,
        objects: usize,
        history: usize,
    },
    Absent(AbsentNode),
}

#[derive(Serialize, JsonSchema)]
struct RingWarning {
    text: String,
    advice: String,
    /// The nodes that give it.
    nodes: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
struct Queries {
    #[serde(flatten)]
    timeline: Timeline,
    without_waiting_percent: Option<f64>,
}

pub(super) async fn overview(api: Api, wanted: Parameters<Wanted>) -> Reply<Overview> {
    let Query(Wanted { span }) = wanted.map_err(bad_request)?;
    let (mut reports, absent) = gather::<Summary>(&api, Question::Overview(span)).await?;
    reports.sort_by(|(_, a), (_, b)| a.name.cmp(&b.name));
    let now = api.ask(super::Request::View).await?.unix_micros / 1_000_000;
    let policy = api.shared.policy();
    let nodes = reports.iter().map(|(peer, it)| Member::Present {
        id: peer.id.to_string(),
        addr: peer.addr,
        name: it.name.clone(),
        state: it.state(),
        drained: policy.is_drained(peer.id),
        version: it.version.clone(),
        uptime_seconds: it.uptime_seconds,
        ring_size: it.ring_size,
        queries_per_second: it.queries_per_second,
        mean_ms: it.mean_ms,
        objects: it.objects,
        history: it.history,
    });
    let tops = Vec::from_iter(reports.iter().map(|(_, it)| &it.counts.top));
    let has_history = reports.iter().any(|(_, it)| it.history > 0);
    Ok(Json(Overview {
        warnings: warnings(&reports, &absent),
        nodes: nodes.chain(absent.into_iter().map(Member::Absent)).collect(),
        queries: queries(&reports, span, now),
        lists: summed(reports.iter().flat_map(|(_, it)| &it.counts.lists), usize::MAX),
        top: if has_history { Some(TopLists::new(&api, &tops).await) } else { None },
    }))
}

/// Each distinct warning once, with the nodes that give it.
fn warnings(reports: &Reports, absent: &[AbsentNode]) -> Vec<RingWarning> {
    let mut all = Vec::<(Warning, Vec<String>)>::new();
    for node in absent {
        let is_older = node.state == Absence::OlderRelease;
        let concern = if is_older { Concern::OlderNode } else { Concern::SilentNode };
        all.push((concern.warning(node.describe()), Vec::new()));
    }
    for (_, report) in reports {
        let fault = report.counts.fault(&report.name).map(|text| Concern::History.warning(text));
        for warning in report.warnings.iter().chain(&fault) {
            match all.iter_mut().find(|(same, _)| same.is_same(warning)) {
                Some((_, nodes)) => nodes.push(report.name.clone()),
                None => all.push((warning.clone(), vec![report.name.clone()])),
            }
        }
    }
    let row = |(it, nodes): (Warning, _)| RingWarning { text: it.text, advice: it.advice, nodes };
    all.into_iter().map(row).collect()
}

fn queries(reports: &Reports, span: Span, unix_seconds: u64) -> Queries {
    let (mut total, mut waited) = (0.0, 0.0);
    for (_, report) in reports {
        let sums = Timeline::new(span, unix_seconds, [&report.counts.steps].into_iter())
            .sums()
            .map(|it| it as f64);
        let [.., stale, upstream, failed] = sums;
        waited += upstream + failed + if report.serves_expired { 0.0 } else { stale };
        total += sums.iter().sum::<f64>();
    }
    Queries {
        timeline: Timeline::new(span, unix_seconds, reports.iter().map(|(_, it)| &it.counts.steps)),
        without_waiting_percent: (total > 0.0).then(|| 100.0 * (1.0 - waited / total)),
    }
}
