//! The `blocklist` commands.

use std::time::Duration;

use clap::{Args, Subcommand};
use serde::Deserialize;
use serde_json::json;

use super::own::{describe_confirmed, show};
use super::policy::{for_group, listing};
use super::remote::Remote;
use super::row;
use crate::app::admin::{
    Added, Body, ClientPauseRow, ListRow, Method, PauseRow, RefreshList, SetPause, SetRule,
    TermsRow,
};
use crate::core::policy::MAX_LIST_BYTES;
use crate::net::feeds::Source;
use crate::net::text_file::read_unicode;
use crate::util::error::{Error, Result};

const ROUTE: &str = "/v1/blocklists";

#[derive(Subcommand)]
pub(super) enum Command {
    /// Add a list to the ring, or replace the one with the same name or source
    Add(Add),
    /// Change to whom and when a list applies, without reading it again
    Set {
        /// The list's name
        name: String,
        #[command(flatten)]
        options: Options,
        #[command(flatten)]
        remote: Remote,
    },
    /// Stop applying and downloading a list, but keep it
    Disable(Named),
    /// Apply a disabled list again
    Enable(Named),
    /// Remove a list from every node
    Remove(Named),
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
        /// Only for the device with this MAC address, address or name
        #[arg(long, value_name = "CLIENT", conflicts_with = "group")]
        client: Option<String>,
        #[command(flatten)]
        remote: Remote,
    },
    /// End a pause
    Resume {
        /// End the pause of this group
        #[arg(long, value_name = "GROUP")]
        group: Option<String>,
        /// End the pause of this device
        #[arg(long, value_name = "CLIENT", conflicts_with = "group")]
        client: Option<String>,
        #[command(flatten)]
        remote: Remote,
    },
}

#[derive(Args)]
pub(super) struct Named {
    /// The list's name
    name: String,
    #[command(flatten)]
    remote: Remote,
}

/// A list keeps whatever is not given.
#[derive(Args)]
pub(super) struct Options {
    /// Only for the clients in this group (repeats) [default: all clients]
    #[arg(long, value_name = "GROUP", value_delimiter = ',')]
    group: Vec<String>,
    /// Not for the clients in this group (repeats)
    #[arg(long, value_name = "GROUP", value_delimiter = ',')]
    except_group: Vec<String>,
    /// For all clients again, apart from any --except-group that is given with it
    #[arg(long, conflicts_with = "group")]
    all_clients: bool,
    /// Only at these times, such as 'mon-fri 08:00-15:00', or `always`
    #[arg(long, value_name = "WHEN")]
    during: Option<String>,
    /// How often to download a URL [default: 1d]
    #[arg(long, value_name = "TIME", value_parser = parse_time)]
    interval: Option<Duration>,
}

impl Options {
    fn query(&self) -> Vec<(&'static str, String)> {
        let cleared = ["group", "except_group"].map(|key| (key, String::new()));
        let mut query = Vec::from_iter(cleared.into_iter().filter(|_| self.all_clients));
        query.extend(self.group.iter().map(|group| ("group", group.clone())));
        query.extend(self.except_group.iter().map(|group| ("except_group", group.clone())));
        query.extend(self.during.clone().map(|during| ("during", during)));
        query.extend(self.interval.map(|it| ("interval_seconds", it.as_secs().to_string())));
        query
    }
}

fn change(remote: &Remote, name: &str, options: &[(&str, String)], verb: &str) -> Result<()> {
    if options.is_empty() {
        return Err(Error::Usage("say what is to change, as with --group or --during".into()));
    }
    let query = Vec::from_iter(
        options.iter().map(|(key, value)| (*key, value.as_str())).chain([("name", name)]),
    );
    let reply = remote.client()?.call(Method::PATCH, ROUTE, &query, Body::None)?;
    show(
        remote,
        reply,
        format!("{verb} the list {name}"),
        &format!("the list {name} is so already"),
    )
}

#[derive(Args)]
pub(super) struct Add {
    /// A URL, or a file, which is read here and once
    #[arg(value_hint = clap::ValueHint::FilePath)]
    source: Source,
    /// What to call it [default: the file's name, with a suffix if that may be taken]
    #[arg(long, value_name = "NAME")]
    name: Option<String>,
    #[command(flatten)]
    options: Options,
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
    #[serde(default)]
    client_pauses: Vec<ClientPauseRow>,
    time_zone: Option<String>,
}

fn parse_time(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(text.trim()).ok().filter(|time| !time.is_zero());
    time.ok_or("expected a time with its unit, such as 30s, 5m or 1d")
}

pub(super) fn run(command: &Command) -> Result<()> {
    match command {
        Command::Add(args) => add(args),
        Command::Set { name, options, remote } => change(remote, name, &options.query(), "changed"),
        Command::Disable(Named { name, remote }) => {
            change(remote, name, &[("disabled", "true".into())], "disabled")
        }
        Command::Enable(Named { name, remote }) => {
            change(remote, name, &[("disabled", "false".into())], "enabled")
        }
        Command::Remove(Named { name, remote }) => {
            let reply =
                remote.client()?.call(Method::DELETE, ROUTE, &[("name", name)], Body::None)?;
            show(remote, reply, format!("removed the list {name}"), "")
        }
        Command::List(remote) => remote.show(remote.client()?.get(ROUTE, &[])?, describe),
        Command::Refresh { name, remote } => refresh(name.as_deref(), remote),
        Command::Pause { time, group, client, remote } => {
            let body = json!(SetPause {
                seconds: time.as_secs_f64(),
                group: group.clone(),
                client: client.clone()
            });
            let reply = remote.client()?.call(Method::PUT, "/v1/pause", &[], Body::Json(body))?;
            let time = humantime::format_duration(*time);
            show(remote, reply, format!("paused blocking{} for {time}", paused(group, client)), "")
        }
        Command::Resume { group, client, remote } => {
            let given = [("group", group), ("client", client)].into_iter();
            let query =
                Vec::from_iter(given.filter_map(|(key, value)| Some((key, value.as_deref()?))));
            let reply = remote.client()?.call(Method::DELETE, "/v1/pause", &query, Body::None)?;
            let scope = paused(group, client);
            show(
                remote,
                reply,
                format!("resumed blocking{scope}"),
                &format!("there was no pause{scope}"),
            )
        }
    }
}

fn add(Add { source, name, options, allowlist, remote }: &Add) -> Result<()> {
    let client = remote.client()?;
    let (kind, location, body) = match source {
        Source::Url(url) => ("url", url.to_string(), Body::None),
        Source::File(_) if options.interval.is_some() => {
            let cause = "a file is read only once; to follow one, name it in a node's --blocklist";
            return Err(Error::Usage(cause.into()));
        }
        Source::File(path) => {
            let bytes = read_unicode(path, MAX_LIST_BYTES as u64)?;
            ("file", path.display().to_string(), Body::Bytes(bytes))
        }
    };
    let options = options.query();
    let mut query = vec![(kind, &*location)];
    query.extend(name.as_deref().map(|name| ("name", name)));
    query.extend(options.iter().map(|(key, value)| (*key, value.as_str())));
    query.extend(allowlist.map(|is_set| ("allowlist", if is_set { "true" } else { "false" })));
    remote.show(client.call(Method::POST, ROUTE, &query, body)?, |added: Added| {
        let Added { name, groups, allowlist, terms, replaced, report, confirmed } = added;
        let verb = if replaced { "replaced" } else { "added" };
        let kind = if allowlist { "allowlist" } else { "list" };
        let done = format!("{verb} the {kind} {name} for {}", audience(&groups, &terms));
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

fn audience(groups: &[String], TermsRow { except_groups, during, disabled }: &TermsRow) -> String {
    let mut text = if groups.is_empty() { "all clients".into() } else { groups.join(",") };
    text.extend((!except_groups.is_empty()).then(|| format!(" but {}", except_groups.join(","))));
    text.extend(during.as_ref().map(|it| format!(" during {it}")));
    text + if *disabled { " (disabled)" } else { "" }
}

fn paused(group: &Option<String>, client: &Option<String>) -> String {
    client
        .as_ref()
        .map_or_else(|| for_group(group.as_ref()), |client| format!(" for the client {client}"))
}

pub(super) fn describe_pauses(pauses: &[PauseRow], of_clients: &[ClientPauseRow]) -> Vec<String> {
    let of_client = |it: &ClientPauseRow| {
        paused(&None, &Some(super::log::named(it.client_name.as_deref(), &it.client)))
    };
    let all = pauses.iter().map(|it| (paused(&it.group, &None), &it.until));
    let all = all.chain(of_clients.iter().map(|it| (of_client(it), &it.until)));
    all.map(|(clients, until)| format!("blocking is paused{clients} until {until}")).collect()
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
            audience(&list.groups, &list.terms),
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

fn describe_rule(
    SetRule { name, action, group, exact, regex, during, own_names, comment }: &SetRule,
) -> Vec<String> {
    let name = regex.as_ref().map_or(name.clone(), |regex| format!("/{regex}/"));
    let marks = [(*exact, " (exact)"), (*own_names, " (own names too)")]
        .map(|it| if it.0 { it.1 } else { "" });
    let terms = TermsRow { during: during.clone(), ..TermsRow::default() };
    let comment = comment.as_ref().map(|it| format!("# {it}")).unwrap_or_default();
    row![action, name + &marks.concat(), audience(group.as_slice(), &terms), comment]
}

fn describe(Overview { lists, rules, pauses, client_pauses, time_zone }: Overview) -> String {
    let rule_rows = rules.iter().map(describe_rule);
    let has_times = rules.iter().any(|it| it.during.is_some())
        || lists.iter().any(|it| it.terms.during.is_some());
    let time_zone =
        time_zone.filter(|_| has_times).map(|zone| format!("the times are those of {zone}"));
    let failures = lists.iter().filter_map(|list| {
        let pause = list.retry_at.as_ref().map(|time| format!("; it asks to be left until {time}"));
        let (error, pause) = (list.error.as_ref()?, pause.unwrap_or_default());
        Some(format!("the last download of {} failed: {error}{pause}", list.name))
    });
    let notes: Vec<_> =
        failures.chain(describe_pauses(&pauses, &client_pauses)).chain(time_zone).collect();
    let mut parts = vec![
        describe_lists(&lists),
        listing(row!["RULE", "NAME", "FOR"], rule_rows, ""),
        notes.join("\n"),
    ];
    parts.retain(|part| !part.is_empty());
    parts.join("\n\n")
}
