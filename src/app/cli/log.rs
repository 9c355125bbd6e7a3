//! The `log` command.

use std::io::{self, Write};
use std::time::Duration;

use serde_json::json;

use super::policy::for_group;
use super::remote::Remote;
use super::{row, table_in, warn};
use crate::app::admin::{Client, Log, MAX_LOG_LIMIT, QueryRow};
use crate::core::policy::Grounds;
use crate::dns::Rcode;
use crate::util::error::{Error, Result};

const POLL: Duration = Duration::from_millis(500);
const MAX_LIMIT: i64 = 100_000;
const HEAD: [&str; 8] = ["TIME", "NODE", "CLIENT", "NAME", "TYPE", "RCODE", "SOURCE", "MS"];
/// The columns of `--follow` start wide enough for most queries that are yet to come.
const FOLLOW_WIDTHS: [usize; 8] = [24, 8, 15, 32, 5, 8, 8, 5];

#[derive(clap::Args)]
pub(super) struct Args {
    /// Only queries from the client with this address, prefix, MAC address or name
    #[arg(long, value_name = "CLIENT")]
    client: Option<String>,
    /// Only this name and those below it
    #[arg(long, value_name = "SUFFIX")]
    name: Option<String>,
    /// Only replies with this code, such as SERVFAIL
    #[arg(long, value_name = "CODE")]
    rcode: Option<Rcode>,
    /// Only queries that were blocked
    #[arg(long)]
    blocked: bool,
    /// Only queries since this time, and those kept on disk too: 2h for two hours ago, or 21:30 or '2026-12-24 21:30' in
    /// the ring's time zone
    #[arg(long, value_name = "TIME")]
    since: Option<String>,
    /// Only queries until this time
    #[arg(long, value_name = "TIME", conflicts_with = "follow")]
    until: Option<String>,
    /// Show at most this many of the latest
    #[arg(long, short = 'n', value_name = "N", default_value_t = 100, value_parser = clap::value_parser!(u32).range(1..=MAX_LIMIT))]
    limit: u32,
    /// Go on showing queries as they come; with --json, a line of JSON for each
    #[arg(long, short)]
    follow: bool,
    #[command(flatten)]
    remote: Remote,
}

impl Args {
    fn fetch(&self, client: &Client, limit: usize, (cursor, place): (&str, &str)) -> Result<Log> {
        let given = [
            ("client", self.client.clone()),
            ("name", self.name.clone()),
            ("rcode", self.rcode.map(|rcode| rcode.to_string())),
            ("blocked", Some(self.blocked.to_string())),
            ("since", self.since.clone().filter(|_| cursor != "after")),
            ("until", self.until.clone()),
            ("limit", Some(limit.min(MAX_LOG_LIMIT).to_string())),
            (cursor, Some(place.into()).filter(|_| !place.is_empty())),
        ];
        let query = given.iter().filter_map(|(key, value)| Some((*key, value.as_deref()?)));
        serde_json::from_value(client.get("/v1/log", &Vec::from_iter(query))?)
            .map_err(|cause| Error::Failed(format!("cannot read the node's reply ({cause})")))
    }

    /// Goes back page by page until it has as many queries as are wanted, or there are no more.
    fn fetch_all(&self, client: &Client) -> Result<Log> {
        let limit = self.limit as usize;
        let mut log = self.fetch(client, limit, ("before", ""))?;
        while let Some(earlier) = log.earlier.as_ref().filter(|_| log.queries.len() < limit) {
            let mut page = self.fetch(client, limit - log.queries.len(), ("before", earlier))?;
            page.queries.append(&mut log.queries);
            page.queries.sort_by(|a, b| a.time.cmp(&b.time));
            page.silent.retain(|node| log.silent.iter().all(|it| it.id != node.id));
            page.notes.retain(|note| !log.notes.contains(note));
            log.silent.extend(page.silent);
            log.notes.extend(page.notes);
            log = Log {
                queries: page.queries,
                earlier: page.earlier,
                truncated: page.truncated,
                ..log
            };
        }
        Ok(log)
    }
}

pub(super) fn run(args: &Args) -> Result<()> {
    let client = args.remote.client()?;
    let log = args.fetch_all(&client)?;
    let mut notes = notes(&log);
    if log.nodes == 0 && log.silent.is_empty() {
        return Err(Error::Failed(
            "no node keeps its queries; `beehive config set keep-history 7d` keeps them on disk, and --history 10000 in memory"
                .into(),
        ));
    }
    let memory_only =
        log.memory_only.iter().filter(|_| args.since.is_some() || args.until.is_some());
    memory_only.for_each(|node| {
        warn(&format!("{node} runs without keep-history, so it has only its recent queries"))
    });
    notes.iter().for_each(|note| warn(note));
    if args.follow {
        return follow(args, &client, log, &mut notes);
    }
    if log.truncated && !args.remote.json {
        warn("there are earlier queries; narrow the search, or raise --limit");
    }
    args.remote.show(json!(log), |log: Log| {
        let head = HEAD.map(String::from).into();
        let none = match (&args.since, &args.until) {
            (None, None) if log.memory_only.len() < log.nodes => {
                "no recent query matches; --since searches those on disk too"
            }
            (None, None) => "no recent query matches",
            _ => "no query matches",
        };
        super::policy::listing(head, log.queries.iter().map(cells), none)
    })
}

/// Runs until the output is closed. It outlasts a restart of the node.
fn follow(args: &Args, client: &Client, mut log: Log, said: &mut Vec<String>) -> Result<()> {
    let mut widths = FOLLOW_WIDTHS.to_vec();
    let mut head = Some(HEAD.map(String::from).into());
    loop {
        let text = if args.remote.json {
            Vec::from_iter(log.queries.iter().map(|it| json!(it).to_string())).join("\n")
        } else {
            let rows = head.take().into_iter().chain(log.queries.iter().map(cells));
            table_in(&mut widths, &Vec::from_iter(rows))
        };
        if !text.is_empty() && writeln!(io::stdout(), "{text}").is_err() {
            return Ok(());
        }
        log.queries.clear();
        std::thread::sleep(POLL);
        let now = match args.fetch(client, MAX_LOG_LIMIT, ("after", &log.cursor)) {
            Ok(next) => {
                log = next;
                let behind = "queries come faster than they can be shown, so some are left out";
                notes(&log).into_iter().chain(log.truncated.then(|| behind.into())).collect()
            }
            Err(error) => vec![format!("{error}; trying again meanwhile")],
        };
        now.iter().filter(|note| !said.contains(note)).for_each(|note| warn(note));
        *said = now;
    }
}

fn notes(log: &Log) -> Vec<String> {
    let without = log
        .without_history
        .iter()
        .map(|node| format!("{node} runs without --history or keep-history"));
    log.silent.iter().map(|node| node.describe()).chain(without).chain(log.notes.clone()).collect()
}

fn describe_grounds(Grounds { rule, list, group, alias }: &Grounds) -> Option<String> {
    let list = list.as_ref().map(|list| format!(" in the list {list}")).unwrap_or_default();
    let alias = alias.as_ref().map(|alias| format!(", at the alias {alias}")).unwrap_or_default();
    Some(format!("{}{list}{}{alias}", rule.as_ref()?, for_group(group.as_ref())))
}

pub(super) fn named(name: Option<&str>, client: &str) -> String {
    name.map_or(client.into(), |name| format!("{name} ({client})"))
}

fn cells(query: &QueryRow) -> Vec<String> {
    let time = query.time.get(..23).map_or(query.time.clone(), |time| format!("{time}Z"));
    let client = named(query.client_name.as_deref(), &query.client.to_string());
    let source = match query.source.as_str() {
        "legacy" => "upstream",
        "none" => "-",
        other => other,
    };
    let reason = query.reason.clone().filter(|reason| reason != source);
    let reason =
        describe_grounds(&query.grounds).or(reason).unwrap_or_else(|| query.answer.join(" "));
    let [name, rtype] = [&query.name, &query.rtype].map(|it| it.as_deref().unwrap_or("-"));
    let ms = format!("{:.1}", query.ms);
    row![time, query.node, client, name, rtype, query.rcode, source, ms, reason]
}
