//! The routes for blocklists.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Bytes;
use axum::extract::rejection::{BytesRejection, QueryRejection};
use axum::extract::{DefaultBodyLimit, Query, RawQuery, State};
use axum::http::StatusCode;
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use super::own::{Reply, refuse};
use super::policy::{check_group, confirm_policy, rule_rows};
use super::policy_model::RefreshRow;
use super::server::{Api, Refusal, bad_request, invalid};
use super::{Added, Blocking, Confirmed, RefreshList, Request, replaced};
use crate::core::policy::{Definition, Location, MAX_LIST_BYTES};
use crate::core::zones::Rejection;
use crate::net::feeds::{AddedList, NewList, Refreshed, check_name, parse_url};

const MAX_GROUPS: usize = 100;
const MAX_LABEL: usize = 2_048;
const MAX_INTERVAL: u64 = 366 * 86_400;

pub(super) fn routes() -> Router<Api> {
    let lists = get(list).post(add).delete(remove).layer(DefaultBodyLimit::max(MAX_LIST_BYTES));
    Router::new().route("/v1/blocklists", lists).route("/v1/blocklists/refresh", post(refresh))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Named {
    name: Option<String>,
}

/// Runs a command of several writes as a task, so that it is completed even if its client goes away.
async fn to_the_end<T: Send + 'static>(
    command: impl Future<Output = Result<T, Rejection>> + Send + 'static,
) -> Result<T, Refusal> {
    let ended = tokio::spawn(command).await;
    ended
        .map_err(|it| Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, it.to_string()))?
        .map_err(refuse)
}

async fn list(State(api): State<Api>) -> Json<Value> {
    let policy = api.shared.policy();
    let Blocking { lists, pauses, .. } = Blocking::new(&policy);
    Json(json!({ "lists": lists, "rules": rule_rows(&policy), "pauses": pauses }))
}

/// The query is read here, because `group` may be repeated.
fn read_new_list(api: &Api, query: &str, bytes: Vec<u8>) -> Result<NewList, Refusal> {
    let location = Location::File("upload".into());
    let mut list =
        NewList { name: None, location, bytes, groups: None, interval: None, is_allowlist: None };
    for (key, value) in form_urlencoded::parse(query.as_bytes()) {
        match &*key {
            "name" => {
                check_name(&value).map_err(invalid("name"))?;
                list.name = Some(value.into());
            }
            "url" if list.bytes.is_empty() => {
                list.location = Location::Url(parse_url(&value).map_err(invalid("url"))?.into())
            }
            "file" if value.len() <= MAX_LABEL && !value.contains(char::is_control) => {
                list.location = Location::File(value.into())
            }
            "group" => {
                let groups = list.groups.get_or_insert_default();
                if !value.is_empty() && !groups.iter().any(|group| *group == value) {
                    check_group(api, Some(&value))?;
                    groups.push(value.into());
                }
                if groups.len() > MAX_GROUPS {
                    return Err(bad_request(format!("a list can be for {MAX_GROUPS} groups")));
                }
            }
            "allowlist" => list.is_allowlist = Some(value.parse().map_err(invalid("allowlist"))?),
            "interval_seconds" => {
                let seconds = value.parse().ok().filter(|it| (1..=MAX_INTERVAL).contains(it));
                let seconds = seconds.ok_or_else(|| {
                    invalid("interval_seconds")("an interval is from a second to a year")
                })?;
                list.interval = Some(Duration::from_secs(seconds));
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
    let list = read_new_list(&api, &query.unwrap_or_default(), body.map_err(bad_request)?.into())?;
    if list.location.has_password() && api.ask(Request::HasOlderNode).await? {
        let cause = "a node of an older release would show this URL's password to any client; upgrade it first";
        return Err(invalid("url")(cause));
    }
    let feeds = Arc::clone(&api.feeds);
    let AddedList { list, replaced: before, report, doubt, outcome } =
        to_the_end(async move { feeds.add(list).await }).await?;
    let Json(mut confirmed) = confirm_policy(&api, Ok(outcome)).await?;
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
    let feeds = Arc::clone(&api.feeds);
    confirm_policy(&api, Ok(to_the_end(async move { feeds.remove(&name).await }).await?)).await
}

async fn refresh(
    State(api): State<Api>,
    named: Result<Query<Named>, QueryRejection>,
) -> Reply<RefreshList> {
    let Query(Named { name }) = named.map_err(bad_request)?;
    let all = to_the_end(async move { api.feeds.refresh(name.as_deref()).await }).await?;
    let row = |Refreshed { name, result }| RefreshRow {
        name,
        changed: result == Ok(true),
        error: result.err().map(|rejection| rejection.cause),
    };
    Ok(Json(RefreshList { lists: all.into_iter().map(row).collect() }))
}
