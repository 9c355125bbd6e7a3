//! The routes for blocklists.

use std::time::Duration;

use axum::body::Bytes;
use axum::extract::rejection::{BytesRejection, QueryRejection};
use axum::extract::{Query, RawQuery, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use super::own::Reply;
use super::policy::{apply, confirm_policy, rule_rows};
use super::policy_model::RefreshRow;
use super::server::{Api, Refusal, bad_request, invalid};
use super::{
    Added, AddedList, Blocking, Confirmed, RefreshList, Refreshed, Request, WHO, replaced,
};
use crate::core::config::{Batch, Definition, Group, Location, parse_url};
use crate::core::policy::{Blocklist, NewList};

pub(super) fn routes() -> Router<Api> {
    let lists = get(list).post(add).delete(remove);
    Router::new().route("/v1/blocklists", lists).route("/v1/blocklists/refresh", post(refresh))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Named {
    name: Option<String>,
}

async fn list(State(api): State<Api>) -> Json<Value> {
    let policy = api.shared.policy();
    let Blocking { lists, pauses, .. } = Blocking::new(&policy);
    Json(json!({ "lists": lists, "rules": rule_rows(&policy), "pauses": pauses }))
}

/// The query is read here, because `group` may be repeated.
fn read_new_list(api: &Api, query: &str, has_body: bool) -> Result<NewList, Refusal> {
    let mut list = NewList::new(Location::File("upload".into()));
    for (key, value) in form_urlencoded::parse(query.as_bytes()) {
        match &*key {
            "name" => list.name = Some(value.into()),
            "url" if !has_body => {
                list.location = Location::Url(parse_url(&value).map_err(invalid("url"))?.into())
            }
            "file" => list.location = Location::File(value.into()),
            "group" => {
                let groups = list.groups.get_or_insert_default();
                if !value.is_empty() && !groups.iter().any(|group| *group == value) {
                    api.shared.policy().group(&value).ok_or_else(|| Group::missing(&value))?;
                    groups.push(value.into());
                }
            }
            "allowlist" => list.is_allowlist = Some(value.parse().map_err(invalid("allowlist"))?),
            "interval_seconds" => {
                list.interval = Some(Duration::from_secs(value.parse().unwrap_or_default()))
            }
            _ => {
                return Err(bad_request(format!(
                    "`{key}` is unknown, or cannot be used like this"
                )));
            }
        }
    }
    restore_password(api, &mut list)?;
    Ok(list)
}

/// A list's URL is shown with its password masked. Given in that form, it stands for the stored one.
fn restore_password(api: &Api, new: &mut NewList) -> Result<(), Refusal> {
    let shown = new.location.to_string();
    if !new.location.has_password() || new.location != Location::Url(shown.clone()) {
        return Ok(());
    }
    let policy = api.shared.policy();
    let mut lists = policy.lists.iter().filter(|it| it.location.to_string() == shown);
    let list = lists.find(|list| new.name.as_ref().is_none_or(|name| *name == list.name));
    let cause = "give the password again, since the list's name or URL is new";
    new.location = list.ok_or_else(|| invalid("url")(cause))?.location.clone();
    Ok(())
}

async fn add(
    State(api): State<Api>,
    RawQuery(query): RawQuery,
    body: Result<Bytes, BytesRejection>,
) -> Reply<Added> {
    let bytes = Vec::from(body.map_err(bad_request)?);
    let list = read_new_list(&api, &query.unwrap_or_default(), !bytes.is_empty())?;
    let AddedList { list, replaced: before, report, doubt, outcome } =
        api.ask(|reply| Request::AddList(list, bytes, reply)).await??;
    let Json(mut confirmed) = confirm_policy(&api, outcome).await?;
    confirmed.changed = 1;
    confirmed
        .notes
        .extend(before.iter().flat_map(|before| replaced::list(before, &list)).chain(doubt));
    let policy = api.shared.policy();
    let twins = policy
        .lists
        .iter()
        .filter(|it| it.name != list.name && it.location.is_like(&list.location));
    confirmed.notes.extend(twins.map(replaced::twin));
    let Definition { name, groups, is_allowlist: allowlist, .. } = list;
    Ok(Json(Added { name, groups, allowlist, replaced: before.is_some(), report, confirmed }))
}

async fn remove(
    State(api): State<Api>,
    named: Result<Query<Named>, QueryRejection>,
) -> Reply<Confirmed> {
    let name =
        named.map_err(bad_request)?.0.name.ok_or_else(|| bad_request("`name` is missing"))?;
    let nodes = api.ask(Request::View).await?.nodes;
    let batch = api.shared.policy().remove_list(Batch::by(WHO), &name, |id| nodes.contains(&id))?;
    Ok(Json(Confirmed { changed: 1, ..apply(&api, batch).await?.0 }))
}

async fn refresh(
    State(api): State<Api>,
    named: Result<Query<Named>, QueryRejection>,
) -> Reply<RefreshList> {
    let Query(Named { name }) = named.map_err(bad_request)?;
    let policy = api.shared.policy();
    let has_url = |list: &&Blocklist| matches!(list.location, Location::Url(_));
    let lists = match name {
        Some(name) => vec![policy.find_list(&name)?.definition()],
        None => policy.lists.iter().filter(has_url).map(Blocklist::definition).collect(),
    };
    drop(policy);
    let all = api.ask(|reply| Request::RefreshLists(lists, reply)).await?;
    let row = |Refreshed { name, result }| RefreshRow {
        name,
        changed: result == Ok(true),
        error: result.err().map(|error| error.cause),
    };
    Ok(Json(RefreshList { lists: all.into_iter().map(row).collect() }))
}
