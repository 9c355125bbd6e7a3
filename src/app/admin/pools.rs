//! The routes for pools.

use axum::Json;
use axum::extract::Query;

use super::own::Reply;
use super::policy::{Body, Named, Parameters, apply};
use super::pools_model::{PoolList, PoolRow};
use super::refusal::{bad_request, parse_name};
use super::server::Api;
use super::{Confirmed, replaced};
use crate::core::config::{SetPool, pool_key};
use crate::dns::Type;

pub(super) fn is_hidden_by_pool(rtype: Type) -> bool {
    matches!(rtype, Type::A | Type::AAAA | Type::CNAME)
}

pub(super) async fn list(api: Api) -> Json<PoolList> {
    let mut pools = Vec::from_iter(api.shared.policy().pools.iter().map(PoolRow::new));
    pools.iter_mut().filter(|_| !api.is_admin()).for_each(PoolRow::hide_secrets);
    Json(PoolList { pools })
}

pub(super) async fn set(api: Api, body: Body<SetPool>) -> Reply<Confirmed> {
    let pool = body.map_err(bad_request)?.parse()?;
    let name = pool.name.clone();
    let policy = api.shared.policy();
    let lost = policy.pools.get(name.wire()).map(|before| replaced::pool(&before.pool, &pool));
    let mut confirmed = apply(&api, api.batch().put(&pool)?).await?;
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

pub(super) async fn delete(api: Api, named: Parameters<Named>) -> Reply<Confirmed> {
    let Query(Named { name }) = named.map_err(bad_request)?;
    apply(&api, api.batch().delete(pool_key(&parse_name(&name)?))).await
}
