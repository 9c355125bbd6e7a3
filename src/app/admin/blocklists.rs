//! The routes for blocklists.

use std::time::Duration;

use axum::Json;
use axum::body::Bytes;
use axum::extract::rejection::{BytesRejection, QueryRejection};
use axum::extract::{FromRequestParts, Query};
use axum::http::request::Parts;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::backup::catch_up;
use super::openapi::{Operation, Part};
use super::own::Reply;
use super::policy::{apply, confirm_policy};
use super::policy_model::{RefreshRow, TermsRow};
use super::refusal::{Refusal, bad_request, invalid};
use super::rules::{self, settle_time_zone};
use super::server::Api;
use super::{Added, AddedList, Blocking, Confirmed, RefreshList, Refreshed, Request, replaced};
use super::{ClientPauseRow, ListRow, PauseRow, SetRule};
use crate::core::config::{ConfigError, Definition, Group, Location, parse_url};
use crate::core::policy::{Blocklist, ListOptions, NewList};

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Named {
    /// The list to download. The default is all of them.
    name: Option<String>,
}

/// What is left out stays as the list has it.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct ListQuery {
    /// The list's name. For a new list, the default comes from its source.
    name: Option<String>,
    /// Where to download it from. Without this, the body is the list.
    url: Option<String>,
    /// What to show as the source of the list in the body.
    file: Option<String>,
    /// Allow the list's names, whatever other lists say.
    allowlist: Option<bool>,
    /// The groups that it is for. An empty value stands for all clients.
    group: Option<Vec<String>>,
    /// The groups that skip it. An empty value stands for none.
    except_group: Option<Vec<String>>,
    /// A weekly schedule such as `mon-fri 08:00-15:00`, or `always`.
    during: Option<String>,
    /// Keep the list, but do not apply it.
    disabled: Option<bool>,
    /// How often it is downloaded.
    interval_seconds: Option<u64>,
}

#[derive(Serialize, JsonSchema)]
pub(super) struct BlockingRules {
    lists: Vec<ListRow>,
    rules: Vec<SetRule>,
    pauses: Vec<PauseRow>,
    client_pauses: Vec<ClientPauseRow>,
    /// The time zone of the schedules.
    time_zone: String,
}

/// Unlike other queries, it may repeat a parameter.
impl FromRequestParts<Api> for ListQuery {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &Api) -> Result<Self, Refusal> {
        serde_html_form::from_str(parts.uri.query().unwrap_or_default()).map_err(bad_request)
    }
}

impl Part for ListQuery {
    const IS_QUERY: bool = true;

    fn as_input(operation: &mut Operation) {
        operation.takes_query::<Self>();
    }
}

impl ListQuery {
    fn options(&self, api: &Api) -> Result<ListOptions, Refusal> {
        let policy = api.shared.policy();
        let known = |given: &Vec<String>| {
            let mut groups = Vec::new();
            for name in given.iter().filter(|it| !it.is_empty()) {
                policy.group(name).ok_or_else(|| Group::missing(name))?;
                groups.extend((!groups.contains(name)).then(|| name.clone()));
            }
            Ok::<_, Refusal>(groups)
        };
        let schedule = |text: &str| match text.trim() {
            "" | "always" => Ok(None),
            _ => text.parse().map(Some).map_err(invalid("during")),
        };
        Ok(ListOptions {
            groups: self.group.as_ref().map(known).transpose()?,
            except_groups: self.except_group.as_ref().map(known).transpose()?,
            during: self.during.as_deref().map(schedule).transpose()?,
            is_disabled: self.disabled,
            interval: self.interval_seconds.map(Duration::from_secs),
        })
    }
}

pub(super) async fn list(api: Api) -> Json<BlockingRules> {
    let policy = api.shared.policy();
    let Blocking { lists, pauses, client_pauses, .. } = Blocking::new(&policy);
    let time_zone = policy
        .time_zone
        .as_ref()
        .map_or("UTC", |it| it.iana_name().unwrap_or("this machine"))
        .into();
    Json(BlockingRules { lists, rules: rules::rows(&policy), pauses, client_pauses, time_zone })
}

/// Changes to whom and when a list applies. It keeps its rules.
pub(super) async fn change(api: Api, query: ListQuery) -> Reply<Confirmed> {
    if query.url.is_some() || query.file.is_some() || query.allowlist.is_some() {
        return Err(bad_request("to change a list's `url`, `file` or `allowlist`, add it again"));
    }
    catch_up(&api).await?;
    let (options, name) = (query.options(&api)?, query.name);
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
    let Json(mut confirmed) = apply(&api, policy.restore_list(api.batch(), &list, None)?).await?;
    confirmed.notes.extend(replaced::list(&before, &list));
    if list.terms.during.is_some() {
        confirmed.notes.extend(settle_time_zone(&api).await?);
    }
    Ok(Json(Confirmed { changed: (list != before).into(), ..confirmed }))
}

fn read_new_list(api: &Api, query: ListQuery, has_body: bool) -> Result<NewList, Refusal> {
    let options = query.options(api)?;
    let location = match (query.url, query.file) {
        (None, file) => Location::File(file.unwrap_or("upload".into())),
        (Some(url), None) if !has_body => {
            Location::Url(parse_url(&url).map_err(invalid("url"))?.into())
        }
        (Some(_), _) => {
            return Err(invalid("url")(
                "a list comes from `url` or from a file, and not from both",
            ));
        }
    };
    let mut list = NewList { name: query.name, location, is_allowlist: query.allowlist, options };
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

pub(super) async fn add(
    api: Api,
    query: ListQuery,
    body: Result<Bytes, BytesRejection>,
) -> Reply<Added> {
    let bytes = Vec::from(body.map_err(bad_request)?);
    let list = read_new_list(&api, query, !bytes.is_empty())?;
    let AddedList { list, replaced: before, report, doubt, outcome } =
        api.ask(|reply| Request::AddList(api.who().into(), list, bytes, reply)).await??;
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

pub(super) async fn remove(
    api: Api,
    named: Result<Query<Named>, QueryRejection>,
) -> Reply<Confirmed> {
    let name =
        named.map_err(bad_request)?.0.name.ok_or_else(|| bad_request("`name` is missing"))?;
    let nodes = api.ask(Request::View).await?.nodes;
    let batch = api.shared.policy().remove_list(api.batch(), &name, |id| nodes.contains(&id))?;
    Ok(Json(Confirmed { changed: 1, ..apply(&api, batch).await?.0 }))
}

pub(super) async fn refresh(
    api: Api,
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
