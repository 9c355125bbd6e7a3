//! The routes for pools.

use axum::extract::{Query, State};
use axum::routing::get;
use axum::{Json, Router};

use super::own::Reply;
use super::policy::{Body, Named, Parameters, apply};
use super::pools_model::{PoolList, PoolRow};
use super::server::{Api, bad_request, parse_name};
use super::{Confirmed, WHO, replaced};
use crate::core::config::{Batch, SetPool, pool_key};
use crate::dns::Type;

pub(super) fn routes() -> Router<Api> {
    Router::new().route("/v1/pools", get(list).put(set).delete(delete))
}

pub(super) fn is_hidden_by_pool(rtype: Type) -> bool {
    matches!(rtype, Type::A | Type::AAAA | Type::CNAME)
}

async fn list(State(api): State<Api>) -> Json<PoolList> {
    Json(PoolList { pools: api.shared.policy().pools.iter().map(PoolRow::new).collect() })
}

async fn set(State(api): State<Api>, body: Body<SetPool>) -> Reply<Confirmed> {
    let pool = body.map_err(bad_request)?.parse()?;
    let name = pool.name.clone();
    let policy = api.shared.policy();
    let lost = policy.pools.get(name.wire()).map(|before| replaced::pool(&before.pool, &pool));
    let mut confirmed = apply(&api, Batch::by(WHO).put(&pool)?).await?;
    confirmed.notes.extend(lost.into_iter().flatten());
    if policy.hosts.has(name.wire()) {
        confirmed.notes.push(format!("the pool hides the addresses that hosts files give {name}"));
    }
    let written =
        api.shared.catalog.read().types_at(name.wire(), &api.shared.settings.load().scopes);
    for rtype in written.into_iter().filter(|rtype| is_hidden_by_pool(*rtype)) {
        confirmed.notes.push(format!("the pool hides the own {rtype} records of {name}"));
    }
    Ok(confirmed)
}

async fn delete(State(api): State<Api>, named: Parameters<Named>) -> Reply<Confirmed> {
    let Query(Named { name }) = named.map_err(bad_request)?;
    apply(&api, Batch::by(WHO).delete(pool_key(&parse_name(&name)?))).await
}
