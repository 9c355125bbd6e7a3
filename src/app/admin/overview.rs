//! The route that sums up the whole ring. Programs rely on its JSON, so fields may be added but not
//! changed.

use axum::Json;
use axum::extract::{Query, State};
use serde::Deserialize;
use serde_json::{Value, json};

use super::node_report::Summary;
use super::own::Reply;
use super::policy::Parameters;
use super::reports::{Absence, AbsentNode, Question, gather};
use super::server::{Api, bad_request};
use super::stats::{Timeline, TopLists, summed};
use super::{Concern, Warning};
use crate::core::ring::Peer;
use crate::net::history::Span;

type Reports = [(Peer, Summary)];

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Wanted {
    #[serde(default)]
    span: Span,
}

pub(super) async fn overview(State(api): State<Api>, wanted: Parameters<Wanted>) -> Reply<Value> {
    let Query(Wanted { span }) = wanted.map_err(bad_request)?;
    let (mut reports, absent) = gather::<Summary>(&api, Question::Overview(span)).await?;
    reports.sort_by(|(_, a), (_, b)| a.name.cmp(&b.name));
    let now = api.ask(super::Request::View).await?.unix_micros / 1_000_000;
    let policy = api.shared.policy();
    let nodes = reports.iter().map(|(peer, it)| {
        json!({
            "id": peer.id.to_string(), "addr": peer.addr, "name": it.name,
            "state": it.state(), "drained": policy.is_drained(peer.id),
            "version": it.version, "uptime_seconds": it.uptime_seconds, "ring_size": it.ring_size,
            "queries_per_second": it.queries_per_second, "mean_ms": it.mean_ms,
            "objects": it.objects, "history": it.history,
        })
    });
    let tops = Vec::from_iter(reports.iter().map(|(_, it)| &it.counts.top));
    let has_history = reports.iter().any(|(_, it)| it.history > 0);
    Ok(Json(json!({
        "nodes": nodes.chain(absent.iter().map(|node| json!(node))).collect::<Value>(),
        "warnings": warnings(&reports, &absent),
        "queries": queries(&reports, span, now),
        "lists": summed(reports.iter().flat_map(|(_, it)| &it.counts.lists), usize::MAX),
        "top": if has_history { Some(TopLists::new(&api, &tops).await) } else { None },
    })))
}

/// Each distinct warning once, with the nodes that give it.
fn warnings(reports: &Reports, absent: &[AbsentNode]) -> Value {
    let mut all = Vec::<(Warning, Vec<&str>)>::new();
    for node in absent {
        let is_older = node.state == Absence::OlderRelease;
        let concern = if is_older { Concern::OlderNode } else { Concern::SilentNode };
        all.push((concern.warning(node.describe()), Vec::new()));
    }
    for (_, report) in reports {
        let fault = report.counts.fault(&report.name).map(|text| Concern::History.warning(text));
        for warning in report.warnings.iter().chain(&fault) {
            match all.iter_mut().find(|(same, _)| same.is_same(warning)) {
                Some((_, nodes)) => nodes.push(&report.name),
                None => all.push((warning.clone(), vec![&report.name])),
            }
        }
    }
    let row =
        |(it, nodes): (Warning, _)| json!({ "text": it.text, "advice": it.advice, "nodes": nodes });
    all.into_iter().map(row).collect()
}

fn queries(reports: &Reports, span: Span, unix_seconds: u64) -> Value {
    let (mut total, mut waited) = (0.0, 0.0);
    for (_, report) in reports {
        let sums = Timeline::new(span, unix_seconds, [&report.counts.steps].into_iter())
            .sums()
            .map(|it| it as f64);
        let [.., stale, upstream, failed] = sums;
        waited += upstream + failed + if report.serves_expired { 0.0 } else { stale };
        total += sums.iter().sum::<f64>();
    }
    let mut queries =
        json!(Timeline::new(span, unix_seconds, reports.iter().map(|(_, it)| &it.counts.steps)));
    queries["without_waiting_percent"] =
        json!((total > 0.0).then(|| 100.0 * (1.0 - waited / total)));
    queries
}
