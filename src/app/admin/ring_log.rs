//! The route that merges the queries of all nodes, a page at a time.

use std::collections::{BTreeMap, VecDeque};

use axum::Json;
use axum::extract::Query;
use jiff::tz::TimeZone;
use jiff::{Timestamp, civil};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::client_names::{client_filter, names_of};
use super::own::Reply;
use super::policy::Parameters;
use super::recent::{QueryRow, Selection};
use super::refusal::{Refusal, bad_request, invalid, parse_name};
use super::reports::{Absence, AbsentNode, Question, gather};
use super::server::Api;
use crate::net::history::{Filter, Resume};
use crate::net::server::Asker;
use crate::util::time::micros;

const DEFAULT_LIMIT: usize = 100;
pub const MAX_LOG_LIMIT: usize = 2_000;

#[derive(Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Wanted {
    /// Only the client with this address, prefix, MAC address or name.
    client: Option<String>,
    /// Only this name and those below it.
    name: Option<String>,
    /// Only the names that have this text in them.
    search: Option<String>,
    /// Only replies with this code, such as `SERVFAIL`.
    rcode: Option<String>,
    /// Only queries that were blocked.
    #[serde(default)]
    blocked: bool,
    /// Only queries since this time, and those on disk too: `2h` for two hours ago, or `21:30` or `2026-12-24 21:30` in
    /// the ring's time zone.
    since: Option<String>,
    /// Only queries until this time, in the same forms as `since`.
    until: Option<String>,
    /// The most queries to give, up to 2,000. The default is 100.
    limit: Option<usize>,
    /// A reply's `cursor`, for the queries since that reply.
    after: Option<String>,
    /// A reply's `earlier`, for the page before that reply.
    before: Option<String>,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Log {
    /// The earliest first.
    pub queries: Vec<QueryRow>,
    /// Earlier queries that match have been left out.
    pub truncated: bool,
    /// Given as `after`, it asks for the queries since this reply.
    pub cursor: String,
    /// Given as `before`, it asks for the page before this one. It is null on the last page.
    pub earlier: Option<String>,
    /// The nodes that sent no report.
    pub silent: Vec<AbsentNode>,
    /// The names of the nodes that keep no history.
    pub without_history: Vec<String>,
    /// The number of nodes that keep one.
    pub nodes: usize,
    /// The names of the nodes that have recent queries in memory, and none on disk.
    pub memory_only: Vec<String>,
    /// A sentence for each node that could not read its disk.
    pub notes: Vec<String>,
}

/// A number for each node, by its id.
type Cursor = BTreeMap<String, u64>;

fn read_cursor(cursor: Option<String>) -> Option<Cursor> {
    let place = |text: &str| {
        let (id, serial) = text.split_once('-')?;
        Some((id.to_owned(), serial.parse().ok()?))
    };
    cursor.unwrap_or_default().split_terminator('.').map(place).collect()
}

fn write_cursor(cursor: &Cursor) -> String {
    cursor.iter().map(|(id, number)| format!("{id}-{number}.")).collect()
}

/// Spells an international name as it appears in queries.
fn ascii(text: String) -> String {
    if text.is_ascii() { text } else { idna::domain_to_ascii(text.trim()).unwrap_or(text) }
}

/// Reads a time ago, an instant with its offset, or a date or time of day in `zone`, as microseconds since 1970. A time
/// of day is the first one from `start` on, or else the latest that has passed.
fn parse_moment(text: &str, now: u64, start: Option<u64>, zone: &TimeZone) -> Result<u64, String> {
    let text = text.trim();
    if let Ok(ago) = humantime::parse_duration(text.strip_suffix(" ago").unwrap_or(text)) {
        return Ok(now.saturating_sub(micros(ago)));
    }
    let on_wall = || {
        let time_of_day = || {
            // Without a colon, `2026` would be read as 20:26.
            let time = text.parse::<civil::Time>().ok().filter(|_| text.contains(':'))?;
            let near = zone.to_datetime(
                Timestamp::from_microsecond(start.unwrap_or(now).try_into().ok()?).ok()?,
            );
            let date = match start {
                Some(_) if time < near.time() => near.date().tomorrow().ok()?,
                None if time > near.time() => near.date().yesterday().ok()?,
                _ => near.date(),
            };
            Some(date.to_datetime(time))
        };
        zone.to_timestamp(text.parse().ok().or_else(time_of_day)?).ok()
    };
    let instant = text.parse::<Timestamp>().ok().or_else(on_wall);
    instant.map(|it| it.as_microsecond().try_into().unwrap_or(0)).ok_or_else(|| {
        format!("`{text}` is not a time ago such as 2h, a time such as 21:30, or a date such as '2026-12-24 21:30'")
    })
}

async fn read_filter(api: &Api, wanted: Wanted) -> Result<Filter, Refusal> {
    let Wanted { client, name, search, rcode, blocked, since, until, limit, after, before } =
        wanted;
    let limit = limit.unwrap_or(DEFAULT_LIMIT);
    if !(1..=MAX_LOG_LIMIT).contains(&limit) {
        return Err(invalid("limit")(format!("the limit is from 1 to {MAX_LOG_LIMIT}")));
    }
    let now = api.ask(super::Request::View).await?.unix_micros;
    let zone = api.shared.policy().time_zone.clone().unwrap_or(TimeZone::UTC);
    let moment = |text: Option<String>, start, field| {
        text.map(|it| parse_moment(&it, now, start, &zone)).transpose().map_err(invalid(field))
    };
    // After a time ago, `--until 21:00` means the latest such time.
    let is_on_wall = since.as_ref().is_some_and(|it| it.contains([':', '-']));
    let since = moment(since, None, "since")?;
    let until = moment(until, since.filter(|_| is_on_wall), "until")?;
    if since.zip(until).is_some_and(|(since, until)| until < since) {
        return Err(invalid("until")("the end of the range is before its start"));
    }
    Ok(Filter {
        client: client.map(|text| client_filter(api, &text)).transpose()?.unwrap_or_default(),
        suffix: name
            .map(|name| parse_name(&ascii(name)))
            .transpose()?
            .map(|name| name.wire().to_vec()),
        search: search.map(|text| ascii(text).trim().to_lowercase()),
        rcode: rcode.map(|text| text.parse()).transpose().map_err(invalid("rcode"))?,
        blocked,
        // A range without a start reaches back as far as there are queries.
        since: since.or(until.map(|_| 0)),
        until,
        limit,
        from: read_cursor(after)
            .ok_or_else(|| invalid("after")("expected the `cursor` of an earlier reply"))?,
        before: read_cursor(before)
            .ok_or_else(|| invalid("before")("expected the `earlier` of a reply"))?,
    })
}

/// One node's rows that are not on the page yet.
struct Stream {
    id: String,
    /// The latest first, each with its time and place.
    rows: VecDeque<(u64, u64, QueryRow)>,
    resume: Option<Resume>,
}

impl Stream {
    /// No row that it has yet to give is later than this.
    fn latest(&self) -> Option<u64> {
        self.rows.front().map(|(time, ..)| *time).or(self.resume.map(|it| it.reached))
    }

    /// The place before which its next page starts. It is 0 if there is none.
    fn before(&self) -> u64 {
        let first = self.rows.front().map(|(_, place, _)| place.saturating_add(1));
        first.or(self.resume.map(|it| it.before)).unwrap_or(0)
    }
}

/// Takes the latest rows of all streams. It stops where a node may have later rows than it has sent.
fn merge(streams: &mut [Stream], limit: usize) -> Vec<QueryRow> {
    let next = || streams.iter_mut().max_by_key(|it| it.latest())?.rows.pop_front();
    let mut page = Vec::from_iter(std::iter::from_fn(next).take(limit));
    page.reverse();
    page.sort_by_key(|(time, ..)| *time);
    page.into_iter().map(|(.., row)| row).collect()
}

pub(super) async fn log(api: Api, wanted: Parameters<Wanted>) -> Reply<Log> {
    let Query(wanted) = wanted.map_err(bad_request)?;
    let filter = read_filter(&api, wanted).await?;
    let (reports, silent) = gather::<Selection>(&api, Question::Log(filter.clone())).await?;
    // A node that is silent for the moment keeps its places.
    let [mut after, mut before] = [&filter.from, &filter.before].map(Cursor::clone);
    [&mut after, &mut before]
        .into_iter()
        .for_each(|it| it.retain(|id, _| silent.iter().any(|node| node.id == *id)));
    let (mut log, mut streams) = (Log { silent, ..Log::default() }, Vec::new());
    for (
        peer,
        Selection {
            name,
            has_history,
            keeps_history,
            queries,
            places,
            resume,
            next,
            truncated,
            fault,
        },
    ) in reports
    {
        if !has_history {
            log.without_history.push(name);
            continue;
        }
        let id = peer.id.to_string();
        log.nodes += 1;
        log.truncated |= truncated;
        log.memory_only.extend((!keeps_history).then(|| name.clone()));
        log.notes
            .extend(fault.map(|fault| format!("{name} cannot search its kept queries: {fault}")));
        after.insert(id.clone(), next);
        // The release before has sent its latest queries whatever the range, and cannot be asked for earlier ones.
        let is_older = places.is_none();
        if is_older && truncated && (filter.since.is_some() || !filter.before.is_empty()) {
            log.silent.push(AbsentNode {
                id: id.clone(),
                addr: peer.addr,
                name: Some(name.clone()),
                state: Absence::OlderRelease,
            });
        }
        let places = places.unwrap_or_else(|| (0..queries.len() as u64).rev().collect());
        let rows = queries
            .into_iter()
            .zip(places)
            .map(|(row, place)| (row.unix_micros(), place, QueryRow { node: name.clone(), ..row }));
        let is_wanted = |(time, place, row): &(u64, u64, QueryRow)| {
            filter.has_time(*time)
                && filter.client.matches(row.asker())
                && filter.before.get(&id).is_none_or(|it| place < it)
        };
        streams.push(Stream { rows: rows.filter(is_wanted).collect(), resume, id });
    }
    log.queries = merge(&mut streams, filter.limit);
    before.extend(streams.iter().map(|it| (it.id.clone(), it.before())));
    log.earlier = streams.iter().any(|it| it.latest().is_some()).then(|| write_cursor(&before));
    log.truncated |= log.earlier.is_some();
    log.cursor = write_cursor(&after);

    let names = names_of(&api, log.queries.iter().map(QueryRow::asker).collect()).await;
    let settings = api.shared.settings.load();
    for row in &mut log.queries {
        row.client_name = names.get(&row.asker()).cloned();
        row.groups
            .clone_from(&settings.audience(Asker::known_as(row.client, row.asker().1)).groups);
    }
    log.without_history.sort();
    log.memory_only.sort();
    Ok(Json(log))
}

#[test]
fn a_moment_is_a_time_ago_an_instant_or_a_time_on_the_rings_wall_clock() {
    let at = |text: &str| text.parse::<Timestamp>().unwrap().as_microsecond() as u64;
    let (now, zone) = (at("2027-01-02T23:30Z"), TimeZone::get("Europe/Berlin").unwrap());
    for (text, meant) in [
        ("90m", "2027-01-02T22:00Z"),
        ("2 days ago", "2026-12-31T23:30Z"),
        ("2027-01-01T10:00:00.000Z", "2027-01-01T10:00Z"),
        ("2026-07-01 10:00", "2026-07-01T08:00Z"),
        ("2026-12-24", "2026-12-23T23:00Z"),
        ("00:15", "2027-01-02T23:15Z"),
        ("21:00", "2027-01-02T20:00Z"),
    ] {
        assert_eq!(parse_moment(text, now, None, &zone), Ok(at(meant)), "{text}");
    }
    let from_ten = |text| parse_moment(text, now, Some(at("2027-01-02T21:00Z")), &zone);
    assert_eq!(
        [from_ten("23:30"), from_ten("06:00")],
        [Ok(at("2027-01-02T22:30Z")), Ok(at("2027-01-03T05:00Z"))]
    );
    for text in ["", "7", "2026", "yesterday", "25:00", "24.12.2026"] {
        assert!(parse_moment(text, now, None, &zone).is_err(), "{text}");
    }
}
