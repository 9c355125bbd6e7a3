//! The routes that export the whole configuration, and compare and apply a folder.

use std::time::Duration;

use axum::Json;
use axum::body::Bytes;
use axum::extract::Query;
use axum::extract::rejection::BytesRejection;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures_util::future::join_all;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;

use super::addresses::vet;
use super::credentials::left_out;
use super::openapi::{Operation, Part};
use super::own::Reply;
use super::policy::{Parameters, apply};
use super::refusal::{Refusal, bad_request, invalid};
use super::server::Api;
use super::settings::own_settings_note;
use super::trial::try_settings;
use super::{Confirmed, Refreshed, Request, View};
use crate::app::backup::{self, Action, Difference, Folder, Plan, Ring};
use crate::core::config::{Batch, ConfigError, FloatingAddress, RingSettings};
use crate::net::background;
use crate::net::memory::max_list_bytes;
use crate::util::values::format_size;

/// The header of an export that has its notes, as a JSON array that is percent-encoded.
pub const NOTES_HEADER: &str = "beehive-notes";
/// Downloads go on after this, but `apply` no longer waits for them.
const DOWNLOAD_WAIT: Duration = Duration::from_secs(60);

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ExportOptions {
    /// Include the tokens, users and keys, and the passwords in URLs.
    secrets: bool,
    /// Leave out the records that dynamic updates have written.
    skip_dynamic: bool,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub(super) struct ApplyOptions {
    /// Also delete what the folder lacks.
    prune: bool,
    /// Never prune the records that dynamic updates have written.
    skip_dynamic: bool,
    /// Apply settings and addresses even if their trial fails, and prune even if some input is not read.
    force: bool,
    /// Give the differences, and change nothing.
    dry_run: bool,
    /// The `deletions` of a dry run. If other things would be deleted by now, the reply is 409.
    deletions: Option<String>,
    /// What messages call the folder.
    folder: String,
}

// Programs rely on this JSON, so fields may be added but not changed.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Applied {
    pub differences: Vec<Difference>,
    /// A digest of what is deleted.
    pub deletions: String,
    /// The folder has no configuration in it, and so cannot be used to prune.
    pub folder_is_empty: bool,
    #[serde(flatten)]
    pub confirmed: Confirmed,
}

/// A folder as a zip archive.
pub(super) struct Archive {
    bytes: Vec<u8>,
    notes: Vec<String>,
}

impl IntoResponse for Archive {
    fn into_response(self) -> Response {
        let notes = serde_json::to_string(&self.notes).unwrap_or_default();
        let notes =
            percent_encoding::utf8_percent_encode(&notes, percent_encoding::NON_ALPHANUMERIC);
        (
            [(header::CONTENT_TYPE, "application/zip")],
            [(NOTES_HEADER, notes.to_string())],
            self.bytes,
        )
            .into_response()
    }
}

impl Part for Archive {
    fn as_output(operation: &mut Operation) {
        operation
            .gives("application/zip", serde_json::json!({ "type": "string", "format": "binary" }));
    }
}

/// Waits until this node has every change that the peers within its reach have.
pub(super) async fn catch_up(api: &Api) -> Result<View, Refusal> {
    api.node.apply(Batch::unrecorded(api.who())).await?;
    let view = Some(api.node.view_when_current().await?).filter(|it| it.is_policy_current);
    Ok(view.ok_or_else(|| {
        ConfigError::unavailable("this node is still taking up an earlier change; try again")
    })?)
}

pub(super) async fn export(
    api: Api,
    options: Parameters<ExportOptions>,
) -> Result<Archive, Refusal> {
    let Query(ExportOptions { secrets, skip_dynamic }) = options.map_err(bad_request)?;
    let _turn = api.backups.lock().await;
    if catch_up(&api).await?.awaits_ring {
        let cause = "this node has yet to reach its ring, so it may lack most of the configuration; export from another";
        return Err(ConfigError::unavailable(cause).into());
    }
    let shared = api.shared.clone();
    let pack = background::run(move || {
        let records = shared.catalog.read().inventory(skip_dynamic);
        let (folder, mut notes) = backup::export(&shared.policy(), &records, secrets);
        let [size, limit] =
            [folder.0.values().map(Vec::len).sum::<usize>() as u64, max_list_bytes() as u64];
        notes.extend((size > limit).then(|| {
            format!(
                "it takes {}, and this node applies at most {} at once; restore it in parts",
                format_size(size),
                format_size(limit)
            )
        }));
        folder.to_zip().map(|archive| (archive, notes))
    });
    let (packed, own) = tokio::join!(pack, own_settings_note(&api));
    let (archive, mut notes) = packed.map_err(ConfigError::unavailable)?;
    notes.extend(own?);
    Ok(Archive { bytes: archive, notes })
}

async fn make_plan(api: &Api, archive: Bytes, options: &ApplyOptions) -> Result<Plan, Refusal> {
    let view = catch_up(api).await?;
    let ApplyOptions { prune, skip_dynamic, .. } = *options;
    let batch = api.batch();
    let (shared, shown_as, force) = (api.shared.clone(), options.folder.clone(), options.force);
    background::run(move || {
        let folder = Folder::from_zip(&archive, max_list_bytes()).map_err(invalid("body"))?;
        let (policy, records) = (shared.policy(), shared.catalog.read().inventory(skip_dynamic));
        let ring = Ring {
            policy: &policy,
            records: &records,
            node: view.me,
            unix_seconds: view.unix_micros / 1_000_000,
        };
        Ok(backup::plan(&folder, &shown_as, &ring, batch, prune, force)?)
    })
    .await
}

/// Refuses a plan that could do harm. Otherwise it returns notes on it.
async fn check(api: &Api, plan: &Plan, options: &ApplyOptions) -> Result<Vec<String>, Refusal> {
    let refuse =
        |cause: &str| Err(ConfigError::conflict(format!("{cause}; nothing was changed")).into());
    let deletes = options.prune && plan.differences.iter().any(|it| it.action == Action::Delete);
    if deletes && plan.is_empty {
        return refuse("the folder or its ring.toml is empty, so pruning would delete everything");
    }
    if deletes && !plan.oversights.is_empty() && !options.force {
        let cause = format!(
            "{}\npruning may delete what that was meant to keep. Nothing was changed; --force does it all the same",
            plan.oversights.join("\n")
        );
        return Err(ConfigError::conflict(cause).of_field("force").into());
    }
    if options.deletions.as_ref().is_some_and(|shown| *shown != plan.deletions_digest()) {
        return refuse(
            "the ring has changed meanwhile, and other things would be deleted than were shown; try again",
        );
    }
    try_out(api, &plan.new_addresses, plan.settings.as_ref(), options.force).await
}

/// Has every node look at the addresses that are new, and try the settings. Returns notes on that.
pub(super) async fn try_out(
    api: &Api,
    addresses: &[FloatingAddress],
    settings: Option<&RingSettings>,
    force: bool,
) -> Result<Vec<String>, Refusal> {
    let mut notes = Vec::new();
    for vetted in join_all(addresses.iter().map(|address| vet(api, address, false))).await {
        match vetted {
            Ok(more) => notes.extend(more),
            Err(objection) if force => notes.push(format!("forced, although {objection}")),
            Err(objection) => {
                let cause =
                    format!("{objection}. Nothing was changed; --force does it all the same");
                return Err(ConfigError::conflict(cause).of_field("force").into());
            }
        }
    }
    if let Some(settings) = settings {
        notes.extend(try_settings(api, settings, force).await?);
    }
    Ok(notes)
}

/// Downloads the lists that are new, so that they block by the time that the command returns.
async fn download(api: &Api, names: &[String]) -> Vec<String> {
    let policy = api.shared.policy();
    let lists = names.iter().filter_map(|name| Some(policy.list(name)?.definition())).collect();
    let Ok(Ok(results)) =
        timeout(DOWNLOAD_WAIT, api.ask(|reply| Request::RefreshLists(lists, reply))).await
    else {
        return vec![
            "some lists are still being downloaded; `beehive blocklist list` shows which".into(),
        ];
    };
    let failure = |Refreshed { name, result }| {
        Some(format!(
            "the list {name} has no rules yet, and the ring keeps trying: {}",
            result.err()?
        ))
    };
    results.into_iter().filter_map(failure).collect()
}

pub(super) async fn apply_folder(
    api: Api,
    options: Parameters<ApplyOptions>,
    archive: Result<Bytes, BytesRejection>,
) -> Reply<Applied> {
    let (Query(options), archive) = (options.map_err(bad_request)?, archive.map_err(bad_request)?);
    let turn = api.backups.lock().await;
    let plan = make_plan(&api, archive, &options).await?;
    let (deletions, folder_is_empty) = (plan.deletions_digest(), plan.is_empty);
    let mut confirmed = Confirmed { changed: 0, nodes: 0, notes: plan.warnings.clone() };
    if !options.dry_run && !plan.differences.is_empty() {
        confirmed.notes.extend(check(&api, &plan, &options).await?);
        let Json(Confirmed { nodes, notes, .. }) = apply(&api, plan.batch).await?;
        drop(turn);
        (confirmed.changed, confirmed.nodes) = (plan.differences.len() as u32, nodes);
        confirmed.notes.extend(notes.into_iter().chain(download(&api, &plan.downloads).await));
        let of_credentials = plan.differences.iter().filter(|it| it.is_of_credential());
        if let Some(has_ended_any) = of_credentials.map(|it| it.action != Action::Add).max() {
            confirmed.notes.extend(left_out(&api, has_ended_any).await);
        }
    }
    Ok(Json(Applied { differences: plan.differences, deletions, folder_is_empty, confirmed }))
}
