//! The routes for blocklists.

use std::time::Duration;

use axum::body::Bytes;
use axum::extract::rejection::{BytesRejection, QueryRejection};
use axum::extract::{Query, RawQuery, State};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;
use serde_json::{Value, json};

use super::backup::catch_up;
use super::own::Reply;
use super::policy::{apply, confirm_policy};
use super::policy_model::{RefreshRow, TermsRow};
use super::rules::{self, settle_time_zone};
use super::server::{Api, Refusal, bad_request, invalid};
use super::{
    Added, AddedList, Blocking, Confirmed, RefreshList, Refreshed, Request, WHO, replaced,
};
use crate::core::config::{Batch, ConfigError, Definition, Group, Location, parse_url};
use crate::core::policy::{Blocklist, ListOptions, NewList};

pub(super) fn routes() -> Router<Api> {
    let lists = get(list).post(add).patch(change).delete(remove);
    Router::new().route("/v1/blocklists", lists).route("/v1/blocklists/refresh", post(refresh))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Named {
    name: Option<String>,
}

async fn list(State(api): State<Api>) -> Json<Value> {
    let policy = api.shared.policy();
    let Blocking { lists, pauses, client_pauses, .. } = Blocking::new(&policy);
    let time_zone =
        policy.time_zone.as_ref().map_or("UTC", |it| it.iana_name().unwrap_or("this machine"));
    Json(json!({
        "lists": lists, "rules": rules::rows(&policy),
        "pauses": pauses, "client_pauses": client_pauses, "time_zone": time_zone,
    }))
}

/// An empty value clears what the list has.
fn read_option(
    api: &Api,
    options: &mut ListOptions,
    key: &str,
    value: &str,
) -> Result<(), Refusal> {
    match key {
        "group" | "except_group" => {
            let groups =
                if key == "group" { &mut options.groups } else { &mut options.except_groups };
            let groups = groups.get_or_insert_default();
            if !value.is_empty() && !groups.iter().any(|group| group == value) {
                api.shared.policy().group(value).ok_or_else(|| Group::missing(value))?;
                groups.push(value.into());
            }
        }
        "during" if matches!(value.trim(), "" | "always") => options.during = Some(None),
        "during" => options.during = Some(Some(value.parse().map_err(invalid("during"))?)),
        "disabled" => options.is_disabled = Some(value.parse().map_err(invalid("disabled"))?),
        "interval_seconds" => {
            options.interval = Some(Duration::from_secs(value.parse().unwrap_or_default()))
        }
        _ => return Err(bad_request(format!("`{key}` is unknown, or cannot be used like this"))),
    }
    Ok(())
}

/// Changes to whom and when a list applies. It keeps its rules.
async fn change(State(api): State<Api>, RawQuery(query): RawQuery) -> Reply<Confirmed> {
    catch_up(&api).await?;
    let (mut name, mut options) = (None, ListOptions::default());
    for (key, value) in form_urlencoded::parse(query.unwrap_or_default().as_bytes()) {
        match &*key {
            "name" => name = Some(value.into_owned()),
            _ => read_option(&api, &mut options, &key, &value)?,
        }
    }
    let policy = api.shared.policy();
    let held = policy.find_list(&name.ok_or_else(|| bad_request("`name` is missing"))?)?;
    if let Some(node) = held.named_by.first() {
        let cause = format!(
            "the list {} is in the settings of {node}; take it out there, and add it with `beehive blocklist add`",
            held.name
        );
        return Err(ConfigError::conflict(cause).into());
    } else if options.interval.is_some() && matches!(held.location, Location::File(_)) {
        return Err(invalid("interval_seconds")("a file is read only once, and has no interval"));
    }
    let (before, list) = (held.definition(), options.apply_to(held.definition()));
    let Json(mut confirmed) =
        apply(&api, policy.restore_list(Batch::by(WHO), &list, None)?).await?;
    confirmed.notes.extend(replaced::list(&before, &list));
    if list.terms.during.is_some() {
        confirmed.notes.extend(settle_time_zone(&api).await?);
    }
    Ok(Json(Confirmed { changed: (list != before).into(), ..confirmed }))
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
            "allowlist" => list.is_allowlist = Some(value.parse().map_err(invalid("allowlist"))?),
            _ => read_option(api, &mut list.options, &key, &value)?,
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
    if list.terms.during.is_some() {
        confirmed.notes.extend(settle_time_zone(&api).await?);
    }
    let Definition { name, groups, is_allowlist: allowlist, terms, .. } = list;
    Ok(Json(Added {
        name,
        groups,
        allowlist,
        terms: TermsRow::new(&terms),
        replaced: before.is_some(),
        report,
        confirmed,
    }))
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
    let has_url =
        |list: &&Blocklist| matches!(list.location, Location::Url(_)) && !list.terms.is_disabled;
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
