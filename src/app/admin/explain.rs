//! The route for `explain`.

use std::net::{IpAddr, Ipv6Addr};

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use serde::Deserialize;

use super::explain_model::Decision;
use super::server::{Api, Refusal, bad_request, invalid, parse_name};
use super::{Explain, PoolRow, Request};
use crate::core::policy::{Block, Cause, Subject, Verdict};
use crate::dns::{Answer, Key, Name, Type};
use crate::net::server::{Stage, Stages, Wants};

/// Stands for a client that is in no group, unless one has every address.
const NO_CLIENT: IpAddr = IpAddr::V6(Ipv6Addr::UNSPECIFIED);

#[derive(Deserialize)]
pub(super) struct Question {
    name: String,
    #[serde(rename = "type")]
    rtype: Option<String>,
    client: Option<String>,
}

/// Which way a question goes on this node.
enum Way {
    Settled(Box<Explain>),
    /// The name is never looked up.
    Special(Key),
    Cache(Key),
}

impl Decision {
    fn note(&mut self, verdict: Verdict, asked: &[u8], alias: Option<Name>) {
        self.blocked = verdict.blocks();
        self.grounds = Block { cause: verdict.cause(), alias }.grounds(asked);
    }
}

pub(super) async fn explain(
    State(api): State<Api>,
    question: Result<Query<Question>, QueryRejection>,
) -> Result<Json<Explain>, Refusal> {
    let Query(Question { name, rtype, client }) = question.map_err(bad_request)?;
    let name = parse_name(&name)?;
    let rtype = rtype.map_or(Ok(Type::A), |text| text.parse()).map_err(invalid("type"))?;
    let client = client.map_or(Ok(NO_CLIENT), |it| it.trim().parse()).map_err(invalid("client"))?;
    let policy = api.shared.policy();
    let audience = policy.audience(client);
    let mut decision = Decision {
        groups: audience.groups.clone(),
        paused: audience.is_paused,
        ..Decision::default()
    };
    let trace = async |key: &Key, special| {
        let explanation = api.ask(|reply| Request::Explain(key.clone(), reply)).await?;
        Ok(Explain::new(key, special, explanation))
    };
    let mut explain = match choose(&api, &name, rtype, client, &mut decision) {
        Way::Settled(explain) => *explain,
        Way::Special(key) => trace(&key, true).await?,
        Way::Cache(key) => {
            let explain = trace(&key, false).await?;
            let is_screened = policy.blocking_for(client).is_some()
                || api.shared.settings.load().rebinding_guard.is_some();
            if is_screened && let Some(held) = api.ask(|reply| Request::Find(key, reply)).await? {
                screen(&api, &held.answer, client, &mut decision);
            }
            explain
        }
    };
    if decision.blocked {
        explain.source = "blocked".into();
    }
    Ok(Json(Explain { blocking: decision, ..explain }))
}

fn choose(api: &Api, name: &Name, rtype: Type, client: IpAddr, decision: &mut Decision) -> Way {
    let catalog = api.shared.catalog.read();
    let settings = api.shared.settings.load();
    let stages = Stages::new(&catalog, &settings).for_client(client, name.wire());
    let mut key = Key::new(name, rtype, false).to_buf();
    let stage = stages.choose(&mut key, Wants { recursion: true, dnssec: false });
    let key = key.to_key();
    match stage {
        Stage::Own(own) => {
            let pool =
                own.rest.and_then(|it| settings.policy.pools.get(it.wire()).map(PoolRow::new));
            Way::Settled(Explain { pool, ..Explain::own(&key, catalog.origin_of(name)) }.into())
        }
        Stage::Local(_) => {
            let pool = settings.policy.pools.get(name.wire()).map(PoolRow::new);
            let source = match (&pool, settings.policy.has_name(name.wire())) {
                (Some(_), _) => "pool",
                (None, true) => "hosts",
                (None, false) => "reverse",
            };
            Way::Settled(Explain { pool, ..Explain::unrouted(&key, source) }.into())
        }
        Stage::BuiltIn(_) | Stage::Any => Way::Special(key),
        _ if rtype == Type::DELEGATION => Way::Cache(settings.scopes.delegation_key(name)),
        Stage::Blocked(verdict) => {
            decision.note(verdict, name.wire(), None);
            Way::Settled(Explain::unrouted(&key, "blocked").into())
        }
        // A query for a transfer or the like is turned away before any stage.
        Stage::Cache if !rtype.is_data() => Way::Special(key),
        Stage::Cache => {
            let policy = &settings.policy;
            let allowing =
                policy.verdict(policy.audience(client), Subject::asked(name.wire(), rtype));
            allowing.into_iter().for_each(|verdict| decision.note(verdict, name.wire(), None));
            Way::Cache(key)
        }
    }
}

/// Notes it if the cached `answer` is blocked for its aliases or its addresses.
fn screen(api: &Api, answer: &Answer, client: IpAddr, decision: &mut Decision) {
    let catalog = api.shared.catalog.read();
    let settings = api.shared.settings.load();
    let stages = Stages::new(&catalog, &settings).for_client(client, answer.name_wire());
    if let Some((alias, verdict)) = stages.blocked_alias(answer) {
        decision.note(verdict, answer.name_wire(), Some(alias));
    } else if stages.refuses_addresses(answer) {
        decision.blocked = true;
        let block = Block { cause: Cause::PRIVATE_ANSWER, alias: None };
        decision.grounds = block.grounds(answer.name_wire());
    }
}
