//! The `blocklist` commands.

use std::time::Duration;

use clap::{Args, Subcommand};
use serde::Deserialize;
use serde_json::json;

use super::own::{describe_confirmed, show};
use super::policy::{for_group, listing};
use super::remote::Remote;
use super::row;
use crate::app::admin::{Added, Body, ListRow, Method, PauseRow, RefreshList, SetPause, SetRule};
use crate::core::policy::MAX_LIST_BYTES;
use crate::net::feeds::Source;
use crate::net::text_file::read_unicode;
use crate::util::error::{Error, Result};

const ROUTE: &str = "/v1/blocklists";

#[derive(Subcommand)]
pub(super) enum Command {
    /// Add a list to the ring, or replace the one with the same name or source
    Add(Add),
    /// Remove a list from every node
    Remove {
        /// The list's name
        name: String,
        #[command(flatten)]
        remote: Remote,
    },
    /// Show the lists, the `block` and `allow` rules, and any pause
    List(Remote),
    /// Download the lists now; fails if a download is bad
    Refresh {
        /// Only this list
        name: Option<String>,
        #[command(flatten)]
        remote: Remote,
    },
    /// Stop blocking for a while, on every node
    Pause {
        /// How long, such as 5m
        #[arg(value_parser = parse_time)]
        time: Duration,
        /// Only for the clients in this group
        #[arg(long, value_name = "GROUP")]
        group: Option<String>,
        #[command(flatten)]
        remote: Remote,
    },
    /// End a pause
    Resume {
        /// End the pause of this group
        #[arg(long, value_name = "GROUP")]
        group: Option<String>,
        #[command(flatten)]
        remote: Remote,
    },
}

#[derive(Args)]
pub(super) struct Add {
    /// A URL, or a file, which is read here and once
    #[arg(value_hint = clap::ValueHint::FilePath)]
    source: Source,
    /// What to call it [default: the file's name, with a suffix if that may be taken]
    #[arg(long, value_name = "NAME")]
    name: Option<String>,
    /// Only for the clients in this group (repeats) [default: all clients]
    #[arg(long, value_name = "GROUP", value_delimiter = ',')]
    group: Vec<String>,
    /// How often to download a URL [default: 1d]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    interval: Option<Duration>,
    /// Allow the list's names, whatever other lists say. A list that is added again stays what it is,
    /// unless this is given as true or false
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true", hide_possible_values = true)]
    allowlist: Option<bool>,
    #[command(flatten)]
    remote: Remote,
}

#[derive(Deserialize)]
struct Overview {
    lists: Vec<ListRow>,
    rules: Vec<SetRule>,
    pauses: Vec<PauseRow>,
}

fn parse_time(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(text.trim()).ok().filter(|time| !time.is_zero());
    time.ok_or("expected a time with its unit, such as 30s, 5m or 1d")
}

pub(super) fn run(command: &Command) -> Result<()> {
    match command {
        Command::Add(args) => add(args),
        Command::Remove { name, remote } => {
            let reply =
                remote.client()?.call(Method::DELETE, ROUTE, &[("name", name)], Body::None)?;
            show(remote, reply, format!("removed the list {name}"), "")
        }
        Command::List(remote) => remote.show(remote.client()?.get(ROUTE, &[])?, describe),
        Command::Refresh { name, remote } => refresh(name.as_deref(), remote),
        Command::Pause { time, group, remote } => {
            let body = json!(SetPause { seconds: time.as_secs_f64(), group: group.clone() });
            let reply = remote.client()?.call(Method::PUT, "/v1/pause", &[], Body::Json(body))?;
            let time = humantime::format_duration(*time);
            show(
                remote,
                reply,
                format!("paused blocking{} for {time}", for_group(group.as_ref())),
                "",
            )
        }
        Command::Resume { group, remote } => {
            let query = Vec::from_iter(group.as_deref().map(|group| ("group", group)));
            let reply = remote.client()?.call(Method::DELETE, "/v1/pause", &query, Body::None)?;
            let scope = for_group(group.as_ref());
            show(
                remote,
                reply,
                format!("resumed blocking{scope}"),
                &format!("there was no pause{scope}"),
            )
        }
    }
}

fn add(Add { source, name, group, interval, allowlist, remote }: &Add) -> Result<()> {
    let client = remote.client()?;
    let (kind, location, body) = match source {
        Source::Url(url) => ("url", url.to_string(), Body::None),
        Source::File(_) if interval.is_some() => {
            let cause = "a file is read only once; to follow one, name it in a node's --blocklist";
            return Err(Error::Usage(cause.into()));
        }
        Source::File(path) => {
            let bytes = read_unicode(path, MAX_LIST_BYTES as u64)?;
            ("file", path.display().to_string(), Body::Bytes(bytes))
        }
    };
    let seconds = interval.map(|interval| interval.as_secs().to_string());
    let mut query = vec![(kind, &*location)];
    query.extend(name.as_deref().map(|name| ("name", name)));
    query.extend(group.iter().map(|group| ("group", &**group)));
    query.extend(seconds.as_deref().map(|seconds| ("interval_seconds", seconds)));
    query.extend(allowlist.map(|is_set| ("allowlist", if is_set { "true" } else { "false" })));
    remote.show(client.call(Method::POST, ROUTE, &query, body)?, |added: Added| {
        let Added { name, groups, allowlist, replaced, report, confirmed } = added;
        let verb = if replaced { "replaced" } else { "added" };
        let kind = if allowlist { "allowlist" } else { "list" };
        let done = format!("{verb} the {kind} {name} for {}", audience(&groups));
        let example =
            report.examples.first().map(|it| format!(", such as line {}: {}", it.line, it.text));
        let taken = format!("took {report}{}", example.unwrap_or_default());
        let lines = [describe_confirmed(confirmed, &done, ""), taken].into_iter();
        lines.chain(report.describe_skipped()).collect::<Vec<_>>().join("\n")
    })
}

fn refresh(name: Option<&str>, remote: &Remote) -> Result<()> {
    let query = Vec::from_iter(name.map(|name| ("name", name)));
    let reply =
        remote.client()?.call(Method::POST, "/v1/blocklists/refresh", &query, Body::None)?;
    let lists = reply["lists"].as_array().into_iter().flatten();
    let failure = |list: &serde_json::Value| {
        Some(format!(
            "the list {} stays as it was: {}",
            list["name"].as_str()?,
            list["error"].as_str()?
        ))
    };
    let failures: Vec<_> = lists.filter_map(failure).collect();
    remote.show(reply, |RefreshList { lists }| {
        let rows = lists.iter().map(|list| match (&list.error, list.changed) {
            (Some(_), _) => row![list.name, "failed"],
            (None, true) => row![list.name, "updated"],
            (None, false) => row![list.name, "unchanged"],
        });
        listing(row!["LIST", "RESULT"], rows, "no list has a URL")
    })?;
    if failures.is_empty() { Ok(()) } else { Err(Error::Failed(failures.join("; "))) }
}

fn audience(groups: &[String]) -> String {
    if groups.is_empty() { "all clients".into() } else { groups.join(",") }
}

pub(super) fn describe_pause(PauseRow { group, until }: &PauseRow) -> String {
    format!("blocking is paused{} until {until}", for_group(group.as_ref()))
}

pub(super) fn describe_lists(lists: &[ListRow]) -> String {
    let rows = lists.iter().map(|list| {
        let skipped: u64 = list.report.skipped.iter().map(|skipped| skipped.lines).sum();
        let updated = list.updated.as_deref().unwrap_or("not yet");
        let state = if list.error.is_some() { " (failing)" } else { "" };
        let origin = list.named_by.first().map(|node| format!(" (in the settings of {node})"));
        let kind = if list.allowlist { " (allowlist)" } else { "" };
        let source = format!("{}{kind}{}", list.source, origin.unwrap_or_default());
        row![
            list.name,
            audience(&list.groups),
            list.report.rules(),
            skipped,
            list.blocked,
            format!("{updated}{state}"),
            source
        ]
    });
    listing(
        row!["LIST", "FOR", "RULES", "SKIPPED", "BLOCKED", "UPDATED", "SOURCE"],
        rows,
        "no lists",
    )
}

fn describe(Overview { lists, rules, pauses }: Overview) -> String {
    let rule_rows =
        rules.iter().map(|rule| row![rule.action, rule.name, audience(rule.group.as_slice())]);
    let failures = lists.iter().filter_map(|list| {
        let pause = list.retry_at.as_ref().map(|time| format!("; it asks to be left until {time}"));
        let (error, pause) = (list.error.as_ref()?, pause.unwrap_or_default());
        Some(format!("the last download of {} failed: {error}{pause}", list.name))
    });
    let notes: Vec<_> = failures.chain(pauses.iter().map(describe_pause)).collect();
    let mut parts = vec![
        describe_lists(&lists),
        listing(row!["RULE", "NAME", "FOR"], rule_rows, ""),
        notes.join("\n"),
    ];
    parts.retain(|part| !part.is_empty());
    parts.join("\n\n")
}
