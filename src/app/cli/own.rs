//! The `purge`, `record` and `zone` commands.

use std::io::{Write, stderr};
use std::path::PathBuf;

use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::policy::for_group;
use super::remote::Remote;
use super::{row, table};
use crate::app::admin::{self, Body, Confirmed, Method, RecordList, SetRecords, ZoneList};
use crate::app::config::read_zone;
use crate::core::zones::{Snapshot, text};
use crate::dns::{Name, Type};
use crate::util::error::Result;
use crate::util::values::format_count;

#[derive(Args)]
pub(super) struct Purge {
    /// A domain name
    name: Name,
    /// Also purge every name below it
    #[arg(long)]
    subtree: bool,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Subcommand)]
pub(super) enum Record {
    /// Replace the records of one name and type, in a zone or outside any
    #[command(after_help = "Examples:\n  beehive record set db.lan A 192.0.2.1 192.0.2.2\n  \
        beehive record set lan MX '10 mail.lan' --ttl 1h\n  beehive record set lan TXT 'v=spf1 -all'")]
    Set {
        /// A domain name, or a wildcard such as `*.dev.lan`
        name: Name,
        /// A record type, such as A
        #[arg(value_name = "TYPE")]
        rtype: Type,
        /// The data of each record, as in a zone file; names in it are absolute
        #[arg(required = true, allow_negative_numbers = true)]
        data: Vec<String>,
        /// Seconds, or a time such as 1h
        #[arg(long, value_name = "T", default_value_t = text::DEFAULT_TTL, value_parser = parse_ttl)]
        ttl: u32,
        /// Only the clients in this group see these records, and see them before any others
        #[arg(long, value_name = "GROUP")]
        group: Option<String>,
        #[command(flatten)]
        remote: Remote,
    },
    /// Delete a name's own records: those of one type, or all
    Delete {
        /// A domain name
        name: Name,
        /// A record type [default: all]
        #[arg(value_name = "TYPE")]
        rtype: Option<Type>,
        /// Delete the records of this group instead
        #[arg(long, value_name = "GROUP")]
        group: Option<String>,
        #[command(flatten)]
        remote: Remote,
    },
    /// List own records: written ones first, then those from zone files and hosts files
    List {
        /// Only this name and those below it
        #[arg(default_value = ".")]
        name: Name,
        /// Only the records of this group
        #[arg(long, value_name = "GROUP")]
        group: Option<String>,
        #[command(flatten)]
        remote: Remote,
    },
}

#[derive(Subcommand)]
pub(super) enum Zone {
    /// Load a zone file into the ring
    Import {
        /// A zone file
        #[arg(value_hint = clap::ValueHint::FilePath)]
        file: PathBuf,
        /// The zone's name, if the file does not give it; the file's records must match
        #[arg(long, value_name = "NAME")]
        origin: Option<Name>,
        /// Replace the ring's version even if it has the same serial, and take back the changes
        /// that hide any of the file's record sets
        #[arg(long)]
        force: bool,
        #[command(flatten)]
        remote: Remote,
    },
    /// Print a zone as it is served, changes included
    Export {
        /// The zone's name
        origin: Name,
        #[command(flatten)]
        remote: Remote,
    },
    /// List the ring's zones
    List(Remote),
    /// Remove a zone, and the changes made in it, from every node
    Delete {
        /// The zone's name
        origin: Name,
        #[command(flatten)]
        remote: Remote,
    },
}

pub(super) fn parse_ttl(text: &str) -> Result<u32, &'static str> {
    text::parse_ttl(text)
        .filter(|ttl| *ttl <= text::MAX_TTL)
        .ok_or("expected seconds, or a time such as 1h30m")
}

/// Prints `done` with the number of nodes that confirmed it, or `idle` if nothing had to change.
pub(super) fn show(remote: &Remote, reply: Value, done: String, idle: &str) -> Result<()> {
    remote.show(reply, |confirmed| describe_confirmed(confirmed, &done, idle))
}

pub(super) fn describe_confirmed(
    Confirmed { changed, nodes, notes }: Confirmed,
    done: &str,
    idle: &str,
) -> String {
    let outcome = if changed == 0 {
        idle.into()
    } else {
        format!("{done} on {}", format_count(nodes, "node"))
    };
    std::iter::once(outcome).chain(notes).collect::<Vec<_>>().join("\n")
}

pub(super) fn purge(Purge { name, subtree, remote }: &Purge) -> Result<()> {
    let body = Body::Json(json!(admin::Purge { name: name.to_string(), subtree: *subtree }));
    let done = format!("purged {name}{}", if *subtree { " and all below it" } else { "" });
    show(remote, remote.client()?.call(Method::POST, "/v1/purge", &[], body)?, done, "")
}

pub(super) fn record(command: &Record) -> Result<()> {
    const ROUTE: &str = "/v1/records";
    match command {
        Record::Set { name, rtype, data, ttl, group, remote } => {
            let body = json!(SetRecords {
                name: name.to_string(),
                rtype: rtype.to_string(),
                ttl: Some(*ttl),
                data: data.clone(),
                group: group.clone()
            });
            show(
                remote,
                remote.client()?.call(Method::PUT, ROUTE, &[], Body::Json(body))?,
                format!("set {name} {rtype}{}", for_group(group.as_ref())),
                "",
            )
        }
        Record::Delete { name, rtype, group, remote } => {
            let texts = [name.to_string(), rtype.unwrap_or(Type::ANY).to_string()];
            let mut query = vec![("name", &*texts[0]), ("type", &texts[1])];
            query.extend(group.as_deref().map(|group| ("group", group)));
            let of_type = rtype.map(|rtype| format!(" {rtype}")).unwrap_or_default();
            let done = format!("deleted {name}{of_type}{}", for_group(group.as_ref()));
            show(
                remote,
                remote.client()?.call(Method::DELETE, ROUTE, &query, Body::None)?,
                done,
                "there was no such record",
            )
        }
        Record::List { name, group, remote } => {
            let name = name.to_string();
            let query =
                [("name", &*name), group.as_deref().map_or(("groups", "true"), |it| ("group", it))];
            remote.show(remote.client()?.get(ROUTE, &query)?, describe_records)
        }
    }
}

fn describe_records(RecordList { records, truncated }: RecordList) -> String {
    if records.is_empty() {
        return "no own records".into();
    }
    let rows = records.iter().map(|record| {
        let source =
            record.group.as_ref().map_or(record.source.clone(), |group| format!("group {group}"));
        row![source, record.name, record.ttl, record.rtype, record.data]
    });
    let text = table(
        &[row!["SOURCE", "NAME", "TTL", "TYPE", "DATA"]]
            .into_iter()
            .chain(rows)
            .collect::<Vec<_>>(),
    );
    text + if truncated {
        "\nThere are more. Give a name to narrow the list, or use `beehive zone export`."
    } else {
        ""
    }
}

pub(super) fn zone(command: &Zone) -> Result<()> {
    const ROUTE: &str = "/v1/zone";
    match command {
        Zone::Import { file, origin, force, remote } => {
            let parsed = read_zone(file, origin.clone())?;
            parsed.warnings.iter().for_each(|warning| _ = writeln!(stderr(), "warning: {warning}"));
            let origin = parsed.content.origin.clone();
            let serial = parsed.content.serial;
            let body = Body::Text(Snapshot::of_file(parsed.content).to_text());
            let reply = remote.client()?.call(
                Method::PUT,
                ROUTE,
                &[("force", &force.to_string())],
                body,
            )?;
            show(
                remote,
                reply,
                format!("imported {origin} with serial {serial}"),
                "the ring has this file already",
            )
        }
        Zone::Export { origin, remote } => {
            let text = remote.client()?.text(
                Method::GET,
                ROUTE,
                &[("origin", &origin.to_string())],
                Body::None,
            )?;
            let describe =
                |reply: Value| reply["text"].as_str().unwrap_or_default().trim_end().into();
            remote.show(json!({ "origin": origin.to_string(), "text": text }), describe)
        }
        Zone::List(remote) => {
            remote.show(remote.client()?.get("/v1/zones", &[])?, |ZoneList { zones }| {
                let rows = zones.iter().map(|zone| {
                    row![
                        zone.origin,
                        zone.serial,
                        zone.file_serial,
                        zone.file_records,
                        zone.changed_sets
                    ]
                });
                let head = row!["ORIGIN", "SERIAL", "FILE SERIAL", "FILE RECORDS", "CHANGED SETS"];
                if zones.is_empty() {
                    "no zones".into()
                } else {
                    table(&[head].into_iter().chain(rows).collect::<Vec<_>>())
                }
            })
        }
        Zone::Delete { origin, remote } => {
            let reply = remote.client()?.call(
                Method::DELETE,
                ROUTE,
                &[("origin", &origin.to_string())],
                Body::None,
            )?;
            show(remote, reply, format!("deleted the zone {origin}"), "the zone was deleted before")
        }
    }
}
