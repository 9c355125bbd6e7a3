//! The route `/v1/trace`.

use axum::Json;
use axum::extract::Query;
use axum::extract::rejection::QueryRejection;
use axum::http::StatusCode;
use schemars::JsonSchema;
use serde::Deserialize;

use super::Request;
use super::refusal::{Refusal, bad_request, invalid, parse_name};
use super::server::Api;
use crate::core::recursion::Reuse;
use crate::dns::{Key, Type};
use crate::net::server::{Stage, Stages, Wants};
use crate::net::upstream::Trace;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Question {
    name: String,
    /// The default is `A`.
    #[serde(rename = "type")]
    rtype: Option<String>,
    /// Use the delegations that the ring holds, as a client's query does.
    #[serde(default)]
    cached: bool,
}

pub(super) async fn trace(
    api: Api,
    question: Result<Query<Question>, QueryRejection>,
) -> Result<Json<Trace>, Refusal> {
    let Query(Question { name, rtype, cached }) = question.map_err(bad_request)?;
    let rtype = rtype.map_or(Ok(Type::A), |text| text.parse()).map_err(invalid("type"))?;
    if !rtype.is_data() {
        return Err(bad_request(format!("the type {rtype} is never looked up")));
    }
    let mut key = Key::new(&parse_name(&name)?, rtype, false).to_buf();
    let local = {
        let catalog = api.shared.catalog.read();
        let settings = api.shared.settings.load();
        let stages = Stages::new(&catalog, &settings);
        match stages.choose(&mut key, Wants { recursion: true, dnssec: false }) {
            Stage::Own(own) | Stage::Group(_, own) | Stage::SafeSearch(own) => {
                Some(("own", own.sections))
            }
            Stage::BuiltIn(it) => Some(("special", it.answer.sections(false, it.ttl))),
            Stage::Local(sections) => Some(("own", sections)),
            Stage::Blocked(_) | Stage::Any | Stage::Cache => None,
        }
    };
    let key = key.to_key();
    if let Some((source, sections)) = local {
        return Ok(Json(Trace::at_once(&key, source, sections.rcode, &sections.answers)));
    }
    let reuse = if cached { Reuse::Delegations } else { Reuse::Nothing };
    let trace = api.ask(|reply| Request::Trace(key, reuse, reply)).await?;
    let cause = "this node forwards to upstreams; trace needs one that runs with --recurse";
    trace.map(Json).ok_or(Refusal::new(StatusCode::CONFLICT, cause.into()))
}
