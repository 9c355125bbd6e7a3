//! The routes for pools.

use std::time::Duration;

use axum::extract::{Query, State};
use axum::routing::get;
use axum::{Json, Router};

use super::own::Reply;
use super::policy::{Body, Named, Parameters, apply};
use super::pools_model::{PoolList, PoolRow, SetPool};
use super::server::{Api, Refusal, bad_request, invalid, parse_name};
use super::{Confirmed, WHO, replaced};
use crate::core::config::{Batch, pool_key};
use crate::core::pools::{
    Check, DEFAULT_INTERVAL, DEFAULT_TTL, DEFAULT_WATERMARKS, Member, PoolDefinition, parse_member,
};
use crate::core::replication::watermarks::Watermarks;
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

fn read_members(set: &SetPool) -> Result<Vec<Member>, Refusal> {
    let mut members = Vec::new();
    for (field, texts, is_backup) in
        [("members", &set.members, false), ("backups", &set.backups, true)]
    {
        for text in texts.iter().flat_map(|text| text.split(',')) {
            members.push(Member { addr: parse_member(text).map_err(invalid(field))?, is_backup });
        }
    }
    Ok(members)
}

fn read_watermarks(set: &SetPool) -> Result<Option<Watermarks>, Refusal> {
    let Watermarks { low, high } = DEFAULT_WATERMARKS;
    let given_high = set.high_watermark.unwrap_or(high);
    let marks = Watermarks {
        low: set.low_watermark.unwrap_or(low * (given_high / high)),
        high: given_high,
    };
    if !set.nearest && set.low_watermark.or(set.high_watermark).is_some() {
        Err(invalid("nearest")("watermarks apply only to a pool that gives the nearest member"))
    } else {
        Ok(set.nearest.then_some(marks))
    }
}

fn read_pool(set: &SetPool) -> Result<PoolDefinition, Refusal> {
    let name = parse_name(&set.name)?;
    let members = read_members(set)?;
    let check = Check::parse(&set.check, &name, !set.no_verify).map_err(invalid("check"))?;
    let seconds = set.interval_seconds.unwrap_or(DEFAULT_INTERVAL.as_secs_f64());
    let interval = Duration::try_from_secs_f64(seconds).unwrap_or_default();
    let ttl = set.ttl.unwrap_or(DEFAULT_TTL);
    Ok(PoolDefinition { name, members, check, interval, ttl, nearest: read_watermarks(set)? })
}

async fn set(State(api): State<Api>, body: Body<SetPool>) -> Reply<Confirmed> {
    let pool = read_pool(&body.map_err(bad_request)?.0)?;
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
