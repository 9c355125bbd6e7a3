//! Picks the queries that match a filter out of this node's recent and kept ones.

use std::net::IpAddr;
use std::ops::ControlFlow;
use std::time::{Duration, UNIX_EPOCH};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Reporter;
use super::model::millis;
use crate::core::policy::Grounds;
use crate::net::history::{Client, Details, Filter, Resume, Row};
use crate::net::server::RecentQueries;
use crate::util::time::{LAST_TIME, micros};

/// A report stops at this many bytes, by an estimate that errs high, so that it fits in one message.
const MAX_BYTES: usize = 900_000;
const ROW_BYTES: usize = 420;

/// The fields of the query log, and a few more.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct QueryRow {
    pub time: String,
    pub client: IpAddr,
    pub transport: String,
    pub name: Option<String>,
    #[serde(rename = "type")]
    pub rtype: Option<String>,
    pub rcode: String,
    pub source: String,
    pub ms: f64,
    /// The reply's extended error, in words.
    pub reason: Option<String>,
    #[serde(default)]
    pub node: String,
    pub client_name: Option<String>,
    /// The client's MAC address, if it was known.
    pub hardware: Option<String>,
    /// The groups that the client is in now.
    #[serde(default)]
    pub groups: Vec<String>,
    /// The answer's first few values.
    #[serde(default)]
    pub answer: Vec<String>,
    /// Its fields are all null unless the query was blocked.
    #[serde(flatten)]
    pub grounds: Grounds,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Selection {
    pub name: String,
    pub has_history: bool,
    /// Whether it keeps queries on disk.
    pub keeps_history: bool,
    /// The latest first.
    pub queries: Vec<QueryRow>,
    /// The place of each. The release before gives none, and does not go by times, places or hardware addresses.
    pub places: Option<Vec<u64>>,
    /// Where a search for the queries before these goes on, unless there are none.
    pub resume: Option<Resume>,
    pub next: u64,
    /// Queries that match, or might, have been left out.
    pub truncated: bool,
    /// Why the kept queries could not be searched.
    pub fault: Option<String>,
}

pub(super) fn format_micros(unix_micros: u64) -> String {
    let time = UNIX_EPOCH + Duration::from_micros(unix_micros).min(Duration::from_secs(LAST_TIME));
    humantime::format_rfc3339_micros(time).to_string()
}

impl QueryRow {
    fn new(row: Row) -> Self {
        let Row {
            unix_micros,
            client: Client(client, hardware),
            name,
            rtype,
            transport,
            origin,
            rcode,
            ede,
            took,
            details,
        } = row;
        let Details { answer, grounds } = details;
        Self {
            time: format_micros(unix_micros),
            client,
            transport: transport.label().into(),
            rtype: name.is_some().then(|| rtype.to_string()),
            name,
            rcode: rcode.to_string(),
            source: origin.label().into(),
            ms: millis(took),
            reason: ede.map(|ede| ede.to_string()),
            node: String::new(),
            client_name: None,
            hardware: hardware.map(|it| it.to_string()),
            groups: Vec::new(),
            answer,
            grounds,
        }
    }

    pub(super) fn unix_micros(&self) -> u64 {
        let time = humantime::parse_rfc3339(&self.time)
            .ok()
            .and_then(|it| it.duration_since(UNIX_EPOCH).ok());
        time.map_or(0, micros)
    }

    pub(super) fn asker(&self) -> Client {
        Client(self.client, self.hardware.as_ref().and_then(|it| it.parse().ok()))
    }

    fn size(&self) -> usize {
        let Grounds { rule, list, group, alias } = &self.grounds;
        let texts =
            [&self.name, rule, list, group, alias].into_iter().flatten().chain(&self.answer);
        ROW_BYTES + texts.map(|text| 2 * text.len() + 4).sum::<usize>()
    }
}

/// Takes rows until the report is full.
struct Collector {
    found: Selection,
    limit: usize,
    bytes: usize,
}

impl Collector {
    fn take(&mut self, place: u64, row: Row) -> ControlFlow<()> {
        let (reached, row) = (row.unix_micros, QueryRow::new(row));
        self.bytes += row.size();
        if self.found.queries.len() >= self.limit || self.bytes > MAX_BYTES {
            self.found.resume = Some(Resume { before: place.saturating_add(1), reached });
            return ControlFlow::Break(());
        }
        self.found.queries.push(row);
        self.found.places.get_or_insert_default().push(place);
        ControlFlow::Continue(())
    }

    /// A recent query's place is its serial number.
    fn take_recent(
        &mut self,
        reporter: &Reporter,
        recent: &RecentQueries,
        filter: &Filter,
        before: Option<u64>,
    ) {
        let from = filter.from.get(&reporter.me.id.to_string()).copied().unwrap_or(0);
        let (serials, names, clock) =
            (recent.serials(from), filter.names(), reporter.history.clock());
        (self.found.next, self.found.truncated) = (serials.end, recent.has_lost_since(from));
        for serial in (serials.start..serials.end.min(before.unwrap_or(u64::MAX))).rev() {
            let Some(asked) = recent.get(serial) else {
                self.found.truncated |= from != 0;
                continue;
            };
            let row = Row::bare(&asked, clock, &reporter.shared);
            if filter.matches(&names, &row)
                && self.take(serial, row.with_details(&asked)).is_break()
            {
                break;
            }
        }
    }
}

pub(super) fn select(reporter: &Reporter, filter: &Filter) -> Selection {
    let (history, name) = (&reporter.history, reporter.shared.name.to_string());
    let Some(recent) = history.recent() else { return Selection { name, ..Selection::default() } };
    let (keeps_history, places) = (history.retention().is_some(), Some(Vec::new()));
    let found =
        Selection { name, has_history: true, keeps_history, places, ..Selection::default() };
    let mut collector = Collector { found, limit: filter.limit, bytes: 0 };
    let before = filter.before.get(&reporter.me.id.to_string()).copied();
    if keeps_history && filter.since.is_some() && filter.from.is_empty() {
        match history.search(filter, before, |place, row| collector.take(place, row)) {
            Ok((resume, next)) => {
                (collector.found.resume, collector.found.next) =
                    (collector.found.resume.or(resume), next)
            }
            Err(fault) => {
                (collector.found.fault, collector.found.next) = (Some(fault), recent.serials(0).end)
            }
        }
    } else {
        collector.take_recent(reporter, &recent, filter, before);
    }
    Selection {
        truncated: collector.found.truncated || collector.found.resume.is_some(),
        ..collector.found
    }
}
