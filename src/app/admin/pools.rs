//! The routes for pools.

use std::time::Duration;

use axum::extract::{Query, State};
use axum::routing::get;
use axum::{Json, Router};

use super::own::{Reply, check_unreserved};
use super::policy::{Body, Named, Parameters, at_limit, edit};
use super::pools_model::{PoolList, PoolRow, SetPool};
use super::server::{Api, Refusal, bad_request, invalid, parse_name};
use super::{Confirmed, replaced};
use crate::core::policy::Entry;
use crate::core::pools::{
    Check, DEFAULT_INTERVAL, DEFAULT_TTL, DEFAULT_WATERMARKS, MAX_ALL_MEMBERS, MAX_MEMBERS, Member,
    PoolDefinition, parse_member,
};
use crate::core::replication::watermarks::Watermarks;
use crate::dns::{Name, Type};

const MAX_SECONDS: u32 = 3_600;

pub(super) fn routes() -> Router<Api> {
    Router::new().route("/v1/pools", get(list).put(set).delete(delete))
}

pub(super) fn is_hidden_by_pool(rtype: Type) -> bool {
    matches!(rtype, Type::A | Type::AAAA | Type::CNAME)
}

async fn list(State(api): State<Api>) -> Json<PoolList> {
    Json(PoolList { pools: api.shared.policy().pools.iter().map(PoolRow::new).collect() })
}

fn read_name(text: &str) -> Result<Name, Refusal> {
    let name = parse_name(text)?;
    check_unreserved(&name)?;
    if name.is_root() || name.wire().starts_with(b"\x01*") {
        return Err(invalid("name")("a pool is one name; for a wildcard, set a CNAME to the pool"));
    }
    Ok(name)
}

fn read_members(set: &SetPool) -> Result<Vec<Member>, Refusal> {
    let mut members = Vec::<Member>::new();
    for (field, texts, is_backup) in
        [("members", &set.members, false), ("backups", &set.backups, true)]
    {
        for text in texts.iter().flat_map(|text| text.split(',')) {
            let addr = parse_member(text).map_err(invalid(field))?;
            if members.iter().any(|member| member.addr == addr) {
                return Err(invalid(field)(format!("{addr} is named twice")));
            }
            members.push(Member { addr, is_backup });
            if members.len() > MAX_MEMBERS {
                return Err(invalid(field)(format!("a pool has at most {MAX_MEMBERS} members")));
            }
        }
        if members.is_empty() {
            return Err(invalid(field)("a pool needs a member that is not a backup"));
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
    } else if !(0.0..marks.high).contains(&marks.low) {
        Err(invalid("high_watermark")(
            "the high watermark must be above the low one, which is 0 or more",
        ))
    } else {
        Ok(set.nearest.then_some(marks))
    }
}

fn read_pool(set: &SetPool) -> Result<PoolDefinition, Refusal> {
    let name = read_name(&set.name)?;
    let members = read_members(set)?;
    let check = Check::parse(&set.check, &name, !set.no_verify).map_err(invalid("check"))?;
    let seconds = set.interval_seconds.unwrap_or(DEFAULT_INTERVAL.as_secs_f64());
    if !(1.0..=MAX_SECONDS.into()).contains(&seconds) {
        return Err(invalid("interval_seconds")("an interval is from a second to an hour"));
    }
    let ttl = set.ttl.unwrap_or(DEFAULT_TTL);
    if ttl > MAX_SECONDS {
        return Err(invalid("ttl")("a pool's TTL is at most an hour"));
    }
    let interval = Duration::from_secs_f64(seconds);
    Ok(PoolDefinition { name, members, check, interval, ttl, nearest: read_watermarks(set)? })
}

async fn set(State(api): State<Api>, body: Body<SetPool>) -> Reply<Confirmed> {
    let pool = read_pool(&body.map_err(bad_request)?.0)?;
    let name = pool.name.clone();
    let policy = api.shared.policy();
    let others = policy.pools.iter().filter(|other| other.pool.name != name);
    let in_others: usize = others.map(|other| other.pool.members.len()).sum();
    if in_others + pool.members.len() > MAX_ALL_MEMBERS {
        let what = format!("members in other pools, and the limit is {MAX_ALL_MEMBERS} in all");
        return Err(at_limit(in_others, &what));
    }
    let lost = policy.pools.get(name.wire()).map(|before| replaced::pool(&before.pool, &pool));
    let mut confirmed = edit(&api, Entry::Pool(pool).put()).await?;
    confirmed.notes.extend(lost.into_iter().flatten());
    if policy.hosts.get(name.wire()).is_some() {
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
    edit(&api, Entry::delete_pool(&read_name(&name)?)).await
}
