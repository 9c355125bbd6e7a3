//! The routes for own records, zones and purges.

use std::collections::BTreeSet;
use std::path::Path;

use axum::Json;
use axum::body::Bytes;
use axum::extract::Query;
use axum::extract::rejection::{BytesRejection, JsonRejection, QueryRejection};
use axum::http::StatusCode;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::task::spawn_blocking;

use super::pools::is_hidden_by_pool;
use super::refusal::{Refusal, bad_request, invalid, parse_name};
use super::server::Api;
use super::{Request, confirmed, group_records, replaced};
use crate::core::config::{ConfigError, Group, GroupRecords, check_unreserved};
use crate::core::wire::EditReport;
use crate::core::zones::{Edit, Listed, Snapshot, text};
use crate::dns::{Name, Record, Type};
use crate::net::server::Stages;

const DEFAULT_LIMIT: usize = 10_000;
const MAX_LIMIT: usize = 100_000;

pub(super) type Reply<T> = Result<Json<T>, Refusal>;
type Parameters<T> = Result<Query<T>, QueryRejection>;

/// The reply to a change that is confirmed.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Confirmed {
    /// The number of things written.
    pub changed: u32,
    /// The number of nodes that now serve them.
    pub nodes: u32,
    /// Sentences for a person, such as on a node that was not reached or on what the change has replaced.
    pub notes: Vec<String>,
}

#[derive(Serialize, JsonSchema)]
pub(super) struct ImportedZone {
    #[serde(flatten)]
    confirmed: Confirmed,
    /// What was skipped in the file, or read otherwise than it is written.
    warnings: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SetRecords {
    /// A domain name, or a wildcard such as `*.dev.lan`.
    pub name: String,
    #[serde(rename = "type")]
    pub rtype: String,
    /// In seconds. The default is 300.
    pub ttl: Option<u32>,
    /// The data of each record, as in a zone file. Names in it are absolute.
    pub data: Vec<String>,
    /// The group that alone is to see them.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct Purge {
    pub name: String,
    /// Also purge every name below it.
    #[serde(default)]
    pub subtree: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct RecordList {
    pub records: Vec<RecordRow>,
    /// There are more than `limit`.
    pub truncated: bool,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct RecordRow {
    pub name: String,
    pub ttl: u32,
    #[serde(rename = "type")]
    pub rtype: String,
    pub data: String,
    pub zone: Option<String>,
    /// `file`, `change`, `override`, `hosts` or `group`.
    pub source: String,
    pub group: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ZoneList {
    pub zones: Vec<ZoneRow>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ZoneRow {
    pub origin: String,
    /// The serial that is served.
    pub serial: u32,
    pub file_serial: u32,
    pub file_records: u64,
    /// The record sets that have been changed on top of the file.
    pub changed_sets: usize,
}

// The query parameters of all routes in this module. Each route reads only those that it needs.
#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Selection {
    name: Option<String>,
    /// Only this type. The default is all types.
    #[serde(rename = "type")]
    rtype: Option<String>,
    /// The zone's name. A file that gives it needs none.
    origin: Option<String>,
    /// Only this group's records.
    group: Option<String>,
    /// The records of all groups are listed too.
    #[serde(default)]
    groups: bool,
    /// The most records to give, up to 100,000. The default is 10,000.
    limit: Option<usize>,
    /// Replace the ring's version even if it has the same serial, and take back the changes that hide any of the file's
    /// record sets.
    #[serde(default)]
    force: bool,
    /// Leave out the changes made on top of the zone's file.
    #[serde(default)]
    file_only: bool,
}

fn required(name: &str, value: Option<&String>) -> Result<Name, Refusal> {
    parse_name(value.ok_or_else(|| bad_request(format!("`{name}` is missing")))?)
}

pub(super) fn confirm(report: EditReport) -> Reply<Confirmed> {
    let report = confirmed(report)?;
    Ok(Json(Confirmed { changed: report.changed, nodes: report.nodes, notes: report.notes() }))
}

pub(super) async fn edit(api: &Api, edit: Edit) -> Reply<Confirmed> {
    check_unreserved(edit.name())?;
    confirm(
        api.ask(|reply| Request::Edit(api.who().into(), edit, reply))
            .await?
            .map_err(ConfigError::from)?,
    )
}

/// The records that the name itself is given, by own records or else by hosts files.
fn records_at(api: &Api, name: &Name) -> Vec<Record> {
    let (catalog, settings) = (api.shared.catalog.read(), api.shared.settings.load());
    let local = settings.policy.hosts.get(name.wire()).into_iter().flat_map(|it| it.records);
    let written = catalog.types_at(name.wire(), &settings.scopes);
    let types = BTreeSet::from_iter(local.map(|record| record.rtype).chain(written));
    let stages = Stages::new(&catalog, &settings);
    let of_type = |rtype| {
        let records = stages.own_records(name, rtype).into_iter().flat_map(|(records, _)| records);
        records.filter(move |record| record.name == *name && record.rtype == rtype)
    };
    types.into_iter().filter(|rtype| *rtype != Type::SOA).flat_map(of_type).collect()
}

/// Carries out an edit of one name, and says which records that has cost the name.
async fn edit_records(api: &Api, change: Edit) -> Reply<Confirmed> {
    let name = change.name().clone();
    let before = records_at(api, &name);
    let mut confirmed = edit(api, change).await?;
    confirmed.notes.extend(replaced::records(&name, &before, &records_at(api, &name)));
    confirmed.notes.extend(group_records::note_on(&api.shared.policy(), &name));
    Ok(confirmed)
}

/// A sentence on the records in an own zone that a new delegation or DNAME hides.
fn cut_off_by(api: &Api, name: &Name, rtype: Type) -> Option<String> {
    let catalog = api.shared.catalog.read();
    let origin = catalog.origin_of(name)?;
    let hides = rtype == Type::DNAME || (rtype == Type::NS && origin != name);
    let below = catalog.list(name, DEFAULT_LIMIT * usize::from(hides)).into_iter();
    let below = below.filter(|it| it.zone.as_ref() == Some(origin) && it.record.name != *name);
    replaced::zone(below.map(|listed| listed.record), |_| false)
}

/// Runs `work` on a blocking thread, because it may take seconds with a large zone.
pub(super) async fn apart<T: Send + 'static>(
    work: impl FnOnce() -> Result<T, Refusal> + Send + 'static,
) -> Result<T, Refusal> {
    spawn_blocking(work)
        .await
        .map_err(|cause| Refusal::new(StatusCode::INTERNAL_SERVER_ERROR, cause.to_string()))?
}

pub(super) async fn purge(api: Api, body: Result<Json<Purge>, JsonRejection>) -> Reply<Confirmed> {
    let Json(Purge { name, subtree }) = body.map_err(bad_request)?;
    edit(&api, Edit::Purge { name: parse_name(&name)?, subtree }).await
}

pub(super) async fn set_records(
    api: Api,
    body: Result<Json<SetRecords>, JsonRejection>,
) -> Reply<Confirmed> {
    let Json(SetRecords { name, rtype, ttl, data, group }) = body.map_err(bad_request)?;
    let name = parse_name(&name)?;
    let rtype = rtype.parse::<Type>().map_err(invalid("type"))?;
    let ttl = ttl.unwrap_or(text::DEFAULT_TTL);
    if ttl > text::MAX_TTL {
        return Err(invalid("ttl")(format!("expected a TTL of at most {}", text::MAX_TTL)));
    } else if !rtype.is_data() {
        return Err(invalid("type")("expected a type that has records"));
    } else if data.is_empty() {
        return Err(invalid("data")("expected some data"));
    }
    let data = text::parse_arguments(rtype, &data).map_err(invalid("data"))?;
    text::check_owner(&name, rtype).map_err(invalid("name"))?;
    if let Some(group) = group {
        return group_records::set(&api, GroupRecords::new(group, name, rtype, ttl, data)).await;
    }
    let mut confirmed =
        edit_records(&api, Edit::Set { name: name.clone(), rtype, ttl, data }).await?;
    let scopes = &api.shared.settings.load().scopes;
    confirmed.notes.extend(api.shared.catalog.read().hidden_by_rule(&name, rtype, scopes));
    confirmed.notes.extend(cut_off_by(&api, &name, rtype));
    confirmed.notes.extend(super::rules::defeated_at(&api.shared.policy(), &name));
    if is_hidden_by_pool(rtype) && api.shared.policy().pools.get(name.wire()).is_some() {
        confirmed.notes.push(format!("{name} is a pool, which hides these records"));
    }
    Ok(confirmed)
}

pub(super) async fn delete_records(api: Api, selection: Parameters<Selection>) -> Reply<Confirmed> {
    let Query(selection) = selection.map_err(bad_request)?;
    let rtype = selection.rtype.map(|rtype| rtype.parse()).transpose().map_err(invalid("type"))?;
    let (name, rtype) =
        (required("name", selection.name.as_ref())?, rtype.filter(|it| *it != Type::ANY));
    match selection.group {
        Some(group) => group_records::delete(&api, &group, &name, rtype).await,
        None => edit_records(&api, Edit::Delete { name, rtype }).await,
    }
}

pub(super) async fn list_records(api: Api, selection: Parameters<Selection>) -> Reply<RecordList> {
    let Query(selection) = selection.map_err(bad_request)?;
    let name = parse_name(selection.name.as_deref().unwrap_or("."))?;
    let limit = selection.limit.unwrap_or(DEFAULT_LIMIT).min(MAX_LIMIT);
    apart(move || {
        let row = |record: &Record, zone: Option<&Name>, source: &str| RecordRow {
            name: record.name.to_string(),
            ttl: record.ttl,
            rtype: record.rtype.to_string(),
            data: text::format_data(record.rtype, &record.data),
            zone: zone.map(Name::to_string),
            source: source.into(),
            group: None,
        };
        let own_row = |Listed { record, zone, changed }| {
            let written = if zone.is_some() { "change" } else { "override" };
            row(&record, zone.as_ref(), if changed { written } else { "file" })
        };
        let (policy, group) = (api.shared.policy(), selection.group.as_deref());
        let has_groups = selection.groups || group.is_some();
        let mut records =
            if has_groups { group_records::rows(&policy, &name, group) } else { Vec::new() };
        if let Some(group) = group {
            policy
                .group(group)
                .map(drop)
                .or(records.first().map(drop))
                .ok_or_else(|| Group::missing(group))?;
        } else {
            records
                .extend(api.shared.catalog.read().list(&name, limit + 1).into_iter().map(own_row));
            records.extend(
                policy.hosts.records(&name).take(limit + 1).map(|it| row(&it, None, "hosts")),
            );
        }
        let truncated = records.drain(records.len().min(limit)..).count() > 0;
        Ok(Json(RecordList { records, truncated }))
    })
    .await
}

pub(super) async fn list_zones(api: Api) -> Reply<ZoneList> {
    let row = |zone: crate::core::zones::ZoneSummary| ZoneRow {
        origin: zone.origin.to_string(),
        serial: zone.serial,
        file_serial: zone.file_serial,
        file_records: zone.file_records,
        changed_sets: zone.changes,
    };
    let zones = apart(move || Ok(api.shared.catalog.read().zone_summaries())).await?;
    Ok(Json(ZoneList { zones: zones.into_iter().map(row).collect() }))
}

pub(super) async fn import_zone(
    api: Api,
    selection: Parameters<Selection>,
    body: Result<Bytes, BytesRejection>,
) -> Reply<ImportedZone> {
    let Query(selection) = selection.map_err(bad_request)?;
    let body = body.map_err(bad_request)?;
    let origin =
        selection.origin.as_deref().map(parse_name).transpose().map_err(invalid("origin"))?;
    // Refuse `$INCLUDE`, so that an API caller cannot read files on the node's machine.
    let mut include = |_: &Path| {
        Err("$INCLUDE cannot be used over the API; `beehive zone import` resolves it".into())
    };
    let parse = move || {
        text::parse(&body, Path::new(""), origin, &mut include)
            .map_err(|problem| format!("line {}: {}", problem.line, problem.cause))
            .map_err(invalid("body"))
    };
    let text::Parsed { content, warnings } = apart(parse).await?;
    let origin = content.origin.clone();
    let (earlier, outside) = {
        let catalog = api.shared.catalog.read();
        let earlier = catalog.snapshot(&origin);
        // A new zone hides the records that overrides and the zone above it have for its names.
        let outside =
            if earlier.is_some() { Vec::new() } else { catalog.list(&origin, DEFAULT_LIMIT) };
        (earlier, outside)
    };
    let batch = api.batch().import(content, selection.force);
    let Json(mut confirmed) = confirm(api.node.apply(batch).await?)?;
    let lost = apart(move || {
        let Some(zone) = api.shared.catalog.read().snapshot(&origin) else {
            return Ok([None, None]);
        };
        let is_hidden = |it: &Listed| it.zone.as_ref().is_none_or(|zone| !zone.is_within(&origin));
        let outside = outside.into_iter().filter(is_hidden).map(|listed| listed.record);
        let outside =
            outside.filter(|it| it.name != origin || !matches!(it.rtype, Type::NS | Type::DS));
        let before = earlier.iter().flat_map(Snapshot::records).chain(outside);
        Ok([replaced::zone(before, |record| zone.has(record)), replaced::hidden(&zone)])
    });
    confirmed.notes.extend(lost.await?.into_iter().flatten());
    let warnings = warnings.iter().map(|it| format!("line {}: {}", it.line, it.cause)).collect();
    Ok(Json(ImportedZone { confirmed, warnings }))
}

pub(super) async fn export_zone(
    api: Api,
    selection: Parameters<Selection>,
) -> Result<String, Refusal> {
    let Query(selection) = selection.map_err(bad_request)?;
    let origin = required("origin", selection.origin.as_ref())?;
    apart(move || {
        let missing = || Refusal::new(StatusCode::NOT_FOUND, format!("there is no zone {origin}"));
        let zone = api.shared.catalog.read().snapshot(&origin).ok_or_else(missing)?;
        Ok(if selection.file_only { zone.without_changes() } else { zone }.to_text())
    })
    .await
}

pub(super) async fn delete_zone(api: Api, selection: Parameters<Selection>) -> Reply<Confirmed> {
    let origin = required("origin", selection.map_err(bad_request)?.origin.as_ref())?;
    let zone = api.shared.catalog.read().snapshot(&origin);
    let mut confirmed = confirm(api.node.apply(api.batch().delete_zone(origin)).await?)?;
    let lost = apart(move || {
        let scopes = api.shared.settings.load().scopes.clone();
        let stays = |it: &Record| {
            api.shared.catalog.read().types_at(it.name.wire(), &scopes).contains(&it.rtype)
        };
        Ok(replaced::zone(zone.iter().flat_map(Snapshot::records), stays))
    });
    confirmed.notes.extend(lost.await?);
    Ok(confirmed)
}
