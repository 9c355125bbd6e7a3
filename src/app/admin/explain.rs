//! The route for `explain`.

use std::net::{IpAddr, Ipv6Addr};

use axum::Json;
use axum::extract::Query;
use axum::extract::rejection::QueryRejection;
use schemars::JsonSchema;
use serde::Deserialize;

use super::client_names::{hardware_at, one_client};
use super::explain_model::{Alias, Decision};
use super::refusal::{Refusal, bad_request, invalid, parse_name};
use super::server::Api;
use super::{Explain, PoolRow, Request};
use crate::core::policy::{Block, Subject};
use crate::dns::{Key, Name, Type};
use crate::net::history::answer_values;
use crate::net::server::{Asker, Rehearsal, Stage, Stages, Wants, rehearse};

/// Stands for a client that is in no group, unless one has every address.
const NO_CLIENT: IpAddr = IpAddr::V6(Ipv6Addr::UNSPECIFIED);

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Question {
    name: String,
    /// The default is `A`.
    #[serde(rename = "type")]
    rtype: Option<String>,
    /// An address, a MAC address or a name. The default is a client in no group.
    client: Option<String>,
}

/// Which way a question goes on this node.
enum Way {
    Settled(Box<Explain>),
    /// The name is never looked up.
    Special(Key),
    Cache(Key),
}

pub(super) async fn explain(
    api: Api,
    question: Result<Query<Question>, QueryRejection>,
) -> Result<Json<Explain>, Refusal> {
    let Query(Question { name, rtype, client }) = question.map_err(bad_request)?;
    let name = parse_name(&name)?;
    let rtype = rtype.map_or(Ok(Type::A), |text| text.parse()).map_err(invalid("type"))?;
    let client = identify(&api, client.as_deref()).await?;
    let trace = async |key: &Key, special| {
        let explanation = api.ask(|reply| Request::Explain(key.clone(), reply)).await?;
        Ok::<_, Refusal>(Explain::new(key, special, explanation))
    };
    let (way, allowing) = first_stage(&api, (&name, &name), rtype, client);
    let mut explain = match way {
        Way::Settled(explain) => *explain,
        Way::Special(key) => trace(&key, true).await?,
        Way::Cache(key) => trace(&key, false).await?,
    };
    // A delegation is an object of the cache that no client can ask for.
    let Rehearsal { block, end, targets, reply } =
        if rtype == Type::DELEGATION || explain.source == "special" {
            Rehearsal::default()
        } else {
            let api = &api;
            let find = |key| async move { api.ask(|reply| Request::Find(key, reply)).await.ok()? };
            rehearse(&api.shared, client, (&name, rtype), find).await
        };
    let alias = |target: &Name| match first_stage(&api, (&name, target), rtype, client).0 {
        Way::Settled(it) if block.is_none() => {
            Some(Alias { name: it.name, source: it.source, group: it.group, target: it.target })
        }
        _ => None,
    };
    explain.aliases = targets.iter().filter_map(alias).collect();
    explain.answer = reply.iter().flat_map(|(_, records)| answer_values(records, rtype)).collect();
    explain.rcode = reply.map(|(rcode, _)| rcode.to_string());
    explain.alone = api.ask(Request::View).await?.nodes.len() == 1;

    let settings = api.shared.settings.load();
    let (policy, audience) = (&settings.policy, settings.audience(client));
    let blocked = block.is_some();
    if blocked {
        explain.source = "blocked".into();
    }
    let grounds = block.or(allowing).map(|it| it.grounds(name.wire())).unwrap_or_default();
    let (groups, paused) = (audience.groups.clone(), audience.is_paused);
    let mut pool =
        end.filter(|_| !blocked).and_then(|end| policy.pools.get(end.wire()).map(PoolRow::new));
    pool.iter_mut().filter(|_| !api.is_admin()).for_each(PoolRow::hide_secrets);
    let explain = Explain {
        blocking: Decision {
            groups,
            hardware: client.hardware.map(|it| it.to_string()),
            paused,
            blocked,
            grounds,
        },
        pool,
        ..explain
    };
    Ok(Json(Explain { summary: explain.sentences(), ..explain }))
}

/// A client by its address, its MAC address or its name, with all that a query from it would be known by.
async fn identify(api: &Api, text: Option<&str>) -> Result<Asker, Refusal> {
    let Some(text) = text else { return Ok(Asker::at(NO_CLIENT)) };
    let (addr, hardware) = one_client(api, text)?;
    let mut asker = Asker::known_as(addr.unwrap_or(NO_CLIENT), hardware);
    if api.shared.settings.load().devices.as_ref().is_some_and(|it| it.needs_hardware(asker)) {
        asker.hardware = hardware_at(api, asker.addr).await?;
    }
    Ok(asker)
}

/// The source for `name`, which is the one that is `asked` or an alias's target, and any rule that allows it.
fn first_stage(
    api: &Api,
    (asked, name): (&Name, &Name),
    rtype: Type,
    client: Asker,
) -> (Way, Option<Block>) {
    let catalog = api.shared.catalog.read();
    let settings = api.shared.settings.load();
    let policy = &settings.policy;
    let stages = Stages::new(&catalog, &settings).for_client(client, asked.wire());
    let mut key = Key::new(name, rtype, false).to_buf();
    let stage = stages.choose(&mut key, Wants { recursion: true, dnssec: false });
    let key = key.to_key();
    let settled = |source| Way::Settled(Explain::unrouted(&key, source).into());
    let way = match stage {
        Stage::Own(_) => Way::Settled(Explain::own(&key, catalog.origin_of(name)).into()),
        Stage::Group(group, _) => Way::Settled(
            Explain { group: Some(group.into()), ..Explain::unrouted(&key, "group") }.into(),
        ),
        Stage::SafeSearch(alias) => {
            let target =
                alias.sections.answers.first().and_then(|it| Some(it.target()?.to_string()));
            Way::Settled(Explain { target, ..Explain::unrouted(&key, "safe-search") }.into())
        }
        Stage::Local(_) if policy.pools.get(name.wire()).is_some() => settled("pool"),
        Stage::Local(_) if policy.has_name(name.wire()) => settled("hosts"),
        Stage::Local(_) => settled("reverse"),
        Stage::BuiltIn(_) | Stage::Any => Way::Special(key),
        _ if rtype == Type::DELEGATION => Way::Cache(settings.scopes.delegation_key(name)),
        Stage::Blocked(_) => settled("blocked"),
        // A query for a transfer or the like is turned away before any stage.
        Stage::Cache if !rtype.is_data() => Way::Special(key),
        Stage::Cache => {
            let verdict =
                policy.verdict(settings.audience(client), Subject::asked(name.wire(), rtype));
            let allowing = verdict.filter(|it| !it.blocks());
            return (Way::Cache(key), allowing.map(|it| Block { cause: it.cause(), alias: None }));
        }
    };
    (way, None)
}
