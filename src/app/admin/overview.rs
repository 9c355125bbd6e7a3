//! The route that sums up the whole ring. Programs rely on its JSON, so fields may be added but not
//! changed.

use axum::Json;
use axum::extract::{Query, State};
use foldhash::HashMap;
use serde::Deserialize;
use serde_json::{Value, json};

use super::client_names::names_of;
use super::node_report::{Summary, Tops, highest};
use super::own::Reply;
use super::policy::Parameters;
use super::reports::{Absence, AbsentNode, Question, gather};
use super::server::{Api, bad_request};
use super::timeline::{OUTCOMES, Outcomes, Span};
use super::{Concern, Warning};
use crate::core::ring::Peer;
use crate::util::time::format_time;

const TOP: usize = 10;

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
    Ok(Json(json!({
        "nodes": nodes.chain(absent.iter().map(|node| json!(node))).collect::<Value>(),
        "warnings": warnings(&reports, &absent),
        "queries": queries(&reports, span, now),
        "top": top(&api, &reports).await,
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
        for warning in &report.warnings {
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
    let first = (unix_seconds / span.step_seconds() + 1).saturating_sub(span.steps());
    let mut steps = vec![Outcomes::default(); span.steps() as usize];
    let (mut total, mut waited) = (0.0, 0.0);
    for (_, report) in reports {
        for (step, counts) in report.steps.range(first..first + span.steps()) {
            let sums = steps[(step - first) as usize].iter_mut();
            sums.zip(counts).for_each(|(sum, count)| *sum = sum.saturating_add(*count));
            let [.., stale, upstream, failed] = counts.map(|count| count as f64);
            waited += upstream + failed + if report.serves_expired { 0.0 } else { stale };
            total += counts.iter().map(|count| *count as f64).sum::<f64>();
        }
    }
    json!({
        "from": format_time(first * span.step_seconds()),
        "step_seconds": span.step_seconds(),
        "outcomes": OUTCOMES,
        "steps": steps,
        "without_waiting_percent": (total > 0.0).then(|| 100.0 * (1.0 - waited / total)),
    })
}

async fn top(api: &Api, reports: &Reports) -> Value {
    if reports.iter().all(|(_, report)| report.history == 0) {
        return Value::Null;
    }
    let merged = |list: fn(&Tops) -> &Vec<(String, u64)>| {
        let mut sums = HashMap::<&str, u64>::default();
        for (key, count) in reports.iter().flat_map(|(_, report)| list(&report.top)) {
            let sum = sums.entry(key).or_default();
            *sum = sum.saturating_add(*count);
        }
        highest(sums, TOP)
    };
    let names = |list| -> Value {
        merged(list).iter().map(|(name, count)| json!({ "name": name, "count": count })).collect()
    };
    let clients = merged(|top| &top.clients);
    let known =
        names_of(api, clients.iter().filter_map(|(addr, _)| addr.parse().ok()).collect()).await;
    let client = |(addr, count): &(&str, u64)| {
        let name = addr.parse().ok().and_then(|addr| known.get(&addr));
        json!({ "client": addr, "client_name": name, "count": count })
    };
    json!({
        "queries": reports.iter().fold(0, |sum, (_, report)| report.top.queries.saturating_add(sum)),
        "names": names(|top| &top.names),
        "blocked": names(|top| &top.blocked),
        "clients": clients.iter().map(client).collect::<Value>(),
    })
}
