//! The routes that show the node which is asked, and reload it.

use axum::Json;
use axum::http::StatusCode;
use schemars::JsonSchema;
use serde::Serialize;
use tokio::sync::oneshot;

use super::explain_model::Ties;
use super::own::Reply;
use super::refusal::Refusal;
use super::server::Api;
use super::{PoolRow, Request, Status, Survey};
use crate::core::node;
use crate::dns::Key;

#[derive(Serialize, JsonSchema)]
pub(super) struct Reloaded {
    reloaded: bool,
    /// The edits that were not applied, since they need a restart.
    warnings: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
pub(super) struct Popularity {
    /// The exponent of the Zipf curve that fits the ring's queries.
    alpha: f64,
    curve: Vec<CurvePoint>,
    /// The query rate that a name needs for each level. It is null for a level that no name gets.
    cutoffs: Vec<Option<f64>>,
    /// The busiest objects on this node.
    top: Vec<BusyObject>,
    /// The mean hops of each recent round.
    hops: Vec<f64>,
    nearby: Vec<TiedObject>,
    round_seconds: f64,
}

#[derive(Serialize, JsonSchema)]
struct CurvePoint {
    rank: f64,
    rate: f64,
}

#[derive(Serialize, JsonSchema)]
struct ObjectKey {
    name: String,
    #[serde(rename = "type")]
    rtype: String,
}

#[derive(Serialize, JsonSchema)]
struct BusyObject {
    #[serde(flatten)]
    key: ObjectKey,
    hits_per_second: f64,
    level: Option<u8>,
}

#[derive(Serialize, JsonSchema)]
struct TiedObject {
    #[serde(flatten)]
    key: ObjectKey,
    ties: Ties,
}

pub(super) async fn reload(api: Api) -> Reply<Reloaded> {
    let (reply, replied) = oneshot::channel();
    // If the queue is full, the reply channel is dropped, which gives the "busy" error below.
    _ = api.reloader.try_send(reply);
    match replied.await {
        Ok(Ok(warnings)) => Ok(Json(Reloaded { reloaded: true, warnings })),
        Ok(Err(fault)) => Err(Refusal::new(StatusCode::UNPROCESSABLE_ENTITY, fault)),
        Err(_) => {
            Err(Refusal::new(StatusCode::SERVICE_UNAVAILABLE, "the node is busy reloading".into()))
        }
    }
}

pub(super) async fn status(api: Api) -> Reply<Status> {
    let mut status = api.ask(Request::Status).await?;
    status.pools.iter_mut().filter(|_| !api.is_admin()).for_each(PoolRow::hide_secrets);
    Ok(Json(status))
}

pub(super) async fn survey(api: Api) -> Reply<Survey> {
    api.ask(Request::Survey).await.map(Json)
}

pub(super) async fn popularity(api: Api) -> Reply<Popularity> {
    let (node::Popularity { alpha, curve, cutoffs, busiest, hops, round_seconds }, ties) =
        api.ask(Request::Popularity).await?;
    let named =
        |key: &Key| ObjectKey { name: key.name().to_string(), rtype: key.rtype().to_string() };
    let busy =
        |(key, hits_per_second, level)| BusyObject { key: named(&key), hits_per_second, level };
    Ok(Json(Popularity {
        alpha,
        curve: curve.into_iter().map(|(rank, rate)| CurvePoint { rank, rate }).collect(),
        cutoffs: cutoffs.into_iter().map(|it| it.is_finite().then_some(it)).collect(),
        top: busiest.into_iter().map(busy).collect(),
        hops: hops.iter().map(|hops| (f64::from(*hops) * 1e3).round() / 1e3).collect(),
        nearby: ties.iter().map(|it| TiedObject { key: named(&it.key), ties: it.into() }).collect(),
        round_seconds,
    }))
}
