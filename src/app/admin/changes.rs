//! The routes that list changes and take one back.

use axum::Json;
use axum::extract::Query;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::backup::{catch_up, try_out};
use super::credentials::left_out;
use super::own::{Reply, apart};
use super::policy::{Body, Parameters, apply};
use super::refusal::bad_request;
use super::server::Api;
use super::settings::contradiction;
use super::{Confirmed, Request};
use crate::core::config::{
    Batch, Change, ChangeId, ChangeLog, ConfigError, Line, RingSetting, RingSettings,
};
use crate::net::background;
use crate::util::time::format_time;

const DEFAULT_LIMIT: usize = 100;
const MAX_DETAILS: usize = 10_000;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Wanted {
    /// The most changes to give, which are the latest. The default is 100.
    limit: Option<usize>,
    /// Leave out dynamic updates.
    #[serde(default)]
    skip_dynamic: bool,
    /// Only the changes that have this text in their id, or in who made them, or in what they did.
    search: Option<String>,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ChangeList {
    /// The earliest comes first.
    pub changes: Vec<ChangeRow>,
    /// There are earlier ones.
    pub truncated: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct ChangeRow {
    pub id: String,
    pub time: String,
    /// `admin.token`, or `token`, `user` or `key` and a name.
    pub who: String,
    /// The node at which it was asked for.
    pub node: String,
    pub summary: String,
    /// The first ten things that it has changed, or the first ten that match `search`. A search for its id gives up to 10,000.
    pub details: Vec<Line>,
    /// How many others there are.
    pub more: usize,
    /// It is a dynamic update.
    pub dynamic: bool,
    /// The id of the change that it has taken back.
    pub undoes: Option<String>,
    /// It can be taken back, unless a later change stands in the way.
    pub undoable: bool,
}

#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Undo {
    pub id: String,
    /// Go on even if the settings or addresses that come back fail their trial.
    #[serde(default)]
    pub force: bool,
}

fn row(change: Change) -> ChangeRow {
    ChangeRow {
        id: change.id.to_string(),
        time: format_time(change.time / 1_000_000),
        summary: change.summary(),
        dynamic: change.is_by_update(),
        undoable: change.can_be_undone(),
        undoes: change.undoes.map(|id| id.to_string()),
        who: change.by.who,
        node: change.by.node,
        details: change.lines,
        more: change.more,
    }
}

/// The change, if it has the text. If that is in only some of its many lines, it is given with those.
fn matching(log: &ChangeLog, mut change: Change, text: &str) -> Option<Change> {
    let is_named = change.id.to_string() == text;
    if !is_named
        && [change.id.to_string(), change.by.who.to_lowercase()].iter().any(|it| it.contains(text))
    {
        return Some(change);
    }
    let mut lines = log.lines(&change);
    let has_text = |line: &Line| is_named || line.to_string().to_lowercase().contains(text);
    if change.more == 0 {
        return lines.iter().any(has_text).then_some(change);
    }
    lines.retain(has_text);
    lines.truncate(if is_named { MAX_DETAILS } else { change.lines.len() });
    change.more = (change.more + change.lines.len()).saturating_sub(lines.len());
    change.lines = lines;
    (!change.lines.is_empty()).then_some(change)
}

pub(super) async fn list(api: Api, wanted: Parameters<Wanted>) -> Reply<ChangeList> {
    let Query(Wanted { limit, skip_dynamic, search }) = wanted.map_err(bad_request)?;
    let (log, text) =
        (api.ask(Request::Changes).await?, search.unwrap_or_default().trim().to_lowercase());
    let mut all = background::run(move || {
        let wanted = log.changes().filter(|it| !(skip_dynamic && it.is_by_update()));
        Vec::from_iter(wanted.filter_map(|change| matching(&log, change, &text)))
    })
    .await;
    let latest = all.split_off(all.len().saturating_sub(limit.unwrap_or(DEFAULT_LIMIT)));
    Ok(Json(ChangeList {
        changes: latest.into_iter().map(row).collect(),
        truncated: !all.is_empty(),
    }))
}

pub(super) async fn undo(api: Api, body: Body<Undo>) -> Reply<Confirmed> {
    let Json(Undo { id, force }) = body.map_err(bad_request)?;
    let id: ChangeId = id.trim().parse()?;
    catch_up(&api).await?;
    let (log, policy) = (api.ask(Request::Changes).await?, api.shared.policy());
    let effects = apart(move || Ok(log.effects(&log.find(id)?)?)).await?;
    let settings = effects.undone(policy.settings.values().cloned());
    let settings = RingSettings::from_iter(settings.into_iter().map(RingSetting::in_slot));
    let both = (policy.settings.clone(), settings.clone());
    if let Some(cause) = apart(move || Ok(contradiction(&both.0, &both.1))).await? {
        return Err(ConfigError::conflict(format!("{id} cannot be taken back: {cause}")).into());
    }
    let mut addresses = effects.undone(policy.addresses.iter().cloned());
    addresses.retain(|new| policy.addresses.iter().all(|held| held.addr != new.addr));
    let mut notes =
        try_out(&api, &addresses, Some(&settings).filter(|it| **it != policy.settings), force)
            .await?;

    let mut confirmed = apply(&api, Batch::undo(api.who(), id)).await?;
    if effects.has_ended_credentials {
        notes.push("the credentials that it replaced or deleted are not restored".into());
    }
    if api.shared.policy().credentials.count() < policy.credentials.count() {
        notes.extend(left_out(&api, true).await);
    }
    confirmed.notes.extend(notes);
    Ok(confirmed)
}
