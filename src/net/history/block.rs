//! Blocks of kept queries.
//!
//! A block has each of its clients, names, kinds of reply and details once, and its rows refer to them by number.
//! That makes it small, and lets a search pass over most blocks after one look at their names or clients. There is
//! no index by name, since keeping one would rewrite pages all over the file for each block.
//!
//! The layout is stored, and is encoded by position. A change to it needs a new version of the file.

use std::hash::Hash;
use std::ops::{ControlFlow, RangeInclusive};
use std::time::Duration;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use super::database::{deflate, inflate};
use super::filter::NameFilter;
use super::{Client, Details, Filter, Row};
use crate::core::policy::Grounds;
use crate::dns::{Ede, Rcode, Transport, Type};
use crate::net::server::Origin;
use crate::util::time::micros;

pub const MAX_ROWS: usize = 8_192;
const TRANSPORTS: [Transport; 4] =
    [Transport::Datagram, Transport::Stream, Transport::Tls, Transport::Https];
const ORIGINS: [Origin; 8] = [
    Origin::Own,
    Origin::BuiltIn,
    Origin::Cache,
    Origin::Peer,
    Origin::Upstream,
    Origin::Stale,
    Origin::None,
    Origin::Blocked,
];

/// The type, the places of the transport and the origin in the lists above, the code, and the extended error.
type ReplyKind = (Type, u8, u8, Rcode, Option<Ede>);
/// The answer, and then the rule, list, group and alias that blocked the query.
type StoredDetails = (Vec<String>, [Option<String>; 4]);
/// The microseconds since the row before, and those that the reply took. Then its client, kind, name and details.
type StoredRow = (i64, u64, [u16; 4]);

#[derive(Serialize, Deserialize)]
struct Layout<'a> {
    clients: Vec<Client>,
    kinds: Vec<ReplyKind>,
    /// One on each line. A message without a question has an empty line.
    names: &'a str,
    /// Each `StoredRow` in turn. They are decoded only if the fields above leave a match possible.
    rows: &'a [u8],
    /// A `Vec<StoredDetails>`, compressed.
    details: &'a [u8],
}

#[derive(Clone)]
pub struct Block {
    /// The times of its earliest and latest query, in microseconds since 1970.
    pub times: RangeInclusive<u64>,
    pub body: Vec<u8>,
}

/// Numbers values in the order in which they first come.
struct Dictionary<T>(HashMap<T, u16>);

impl<T> Default for Dictionary<T> {
    fn default() -> Self {
        Self(HashMap::default())
    }
}

impl<T: Hash + Eq> Dictionary<T> {
    /// A new value adds its `size` to `bytes`.
    fn number(&mut self, value: T, size: usize, bytes: &mut usize) -> u16 {
        let next = self.0.len() as u16;
        *self.0.entry(value).or_insert_with(|| {
            *bytes += size;
            next
        })
    }

    fn values(&self) -> impl Iterator<Item = &T> {
        let mut all = Vec::from_iter(&self.0);
        all.sort_unstable_by_key(|(_, number)| **number);
        all.into_iter().map(|(value, _)| value)
    }
}

#[derive(Default)]
pub struct BlockBuilder {
    clients: Dictionary<Client>,
    kinds: Dictionary<ReplyKind>,
    names: Dictionary<String>,
    details: Dictionary<StoredDetails>,
    rows: Vec<u8>,
    count: usize,
    /// The size of the dictionaries before compression, by an estimate that errs high.
    bytes: usize,
    latest: u64,
    times: Option<RangeInclusive<u64>>,
}

/// It follows the layout. SQLite does not notice damage within a value.
pub fn checksum(layout: &[u8]) -> [u8; 4] {
    let mut crc = flate2::Crc::new();
    crc.update(layout);
    crc.sum().to_le_bytes()
}

fn place_in<T: PartialEq>(all: &[T], value: T) -> u8 {
    all.iter().position(|it| *it == value).unwrap_or_default() as u8
}

impl BlockBuilder {
    pub fn push(&mut self, row: Row) {
        let Row {
            unix_micros: time,
            client,
            name,
            rtype,
            transport,
            origin,
            rcode,
            ede,
            took,
            details,
        } = row;
        let Details { answer, grounds: Grounds { rule, list, group, alias } } = details;
        let (name, grounds) = (name.unwrap_or_default(), [rule, list, group, alias]);
        let kind =
            (rtype, place_in(&TRANSPORTS, transport), place_in(&ORIGINS, origin), rcode, ede);
        let texts = answer.iter().chain(grounds.iter().flatten());
        let sizes = (name.len() + 1, texts.map(|it| it.len() + 2).sum::<usize>() + 5);
        let numbers = [
            self.clients.number(client, 24, &mut self.bytes),
            self.kinds.number(kind, 12, &mut self.bytes),
            self.names.number(name, sizes.0, &mut self.bytes),
            self.details.number((answer, grounds), sizes.1, &mut self.bytes),
        ];
        let gap = time.wrapping_sub(std::mem::replace(&mut self.latest, time)) as i64;
        let stored: StoredRow = (gap, micros(took), numbers);
        self.rows =
            postcard::to_extend(&stored, std::mem::take(&mut self.rows)).unwrap_or_default();
        self.count += 1;
        let (first, last) = self.times.take().map_or((time, time), RangeInclusive::into_inner);
        self.times = Some(first.min(time)..=last.max(time));
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn is_full(&self, max_bytes: usize) -> bool {
        self.count >= MAX_ROWS || self.bytes + self.rows.len() >= max_bytes
    }

    /// `None` if it has no rows.
    pub fn block(&self) -> Option<Block> {
        let times = self.times.clone()?;
        let details = postcard::to_stdvec(&Vec::from_iter(self.details.values())).ok()?;
        let layout = Layout {
            clients: self.clients.values().copied().collect(),
            kinds: self.kinds.values().copied().collect(),
            names: &Vec::from_iter(self.names.values().map(String::as_str)).join("\n"),
            rows: &self.rows,
            details: &deflate(&details),
        };
        let mut body = postcard::to_stdvec(&layout).ok()?;
        body.extend(checksum(&body));
        Some(Block { times, body })
    }
}

/// Visits the rows that match and have a number under `before`, the latest first. Returns `None` if the block is damaged.
pub fn search(
    body: &[u8],
    (filter, names_wanted): (&Filter, &NameFilter),
    before: usize,
    visit: &mut dyn FnMut(usize, Row) -> ControlFlow<()>,
) -> Option<ControlFlow<()>> {
    let (body, _) = body.split_last_chunk().filter(|(layout, sum)| checksum(layout) == **sum)?;
    let Layout { clients, kinds, names, mut rows, details } = postcard::from_bytes(body).ok()?;
    let has_client = Vec::from_iter(clients.iter().map(|it| filter.client.matches(*it)));
    let is_wanted = |(_, _, origin, rcode, _): &ReplyKind| {
        ORIGINS.get(usize::from(*origin)).is_some_and(|origin| filter.has_outcome(*origin, *rcode))
    };
    let has_kind = Vec::from_iter(kinds.iter().map(is_wanted));
    if !has_client.contains(&true)
        || !has_kind.contains(&true)
        || !names_wanted.may_match_within(names)
    {
        return Some(ControlFlow::Continue(()));
    }

    let (mut candidates, mut time) = (Vec::new(), 0u64);
    for number in 0..before.min(MAX_ROWS) {
        if rows.is_empty() {
            break;
        }
        let (gap, took, parts): StoredRow;
        ((gap, took, parts), rows) = postcard::take_from_bytes(rows).ok()?;
        time = time.wrapping_add_signed(gap);
        let parts = parts.map(usize::from);
        if *has_client.get(parts[0])? && *has_kind.get(parts[1])? && filter.has_time(time) {
            candidates.push((number, time, took, parts));
        }
    }
    let names = if candidates.is_empty() { Vec::new() } else { Vec::from_iter(names.split('\n')) };
    let mut has_name = vec![None; names.len()];
    let mut all_details = None::<Vec<StoredDetails>>;
    for (number, unix_micros, took, [client, kind, name, detail]) in candidates.into_iter().rev() {
        if !*has_name.get_mut(name)?.get_or_insert_with(|| names_wanted.matches(names[name])) {
            continue;
        }
        if all_details.is_none() {
            all_details = postcard::from_bytes(&inflate(details)?).ok();
        }
        let (answer, [rule, list, group, alias]) = all_details.as_ref()?.get(detail)?.clone();
        let (rtype, transport, origin, rcode, ede) = kinds[kind];
        let row = Row {
            unix_micros,
            client: clients[client],
            name: Some(names[name].to_owned()).filter(|it| !it.is_empty()),
            rtype,
            transport: *TRANSPORTS.get(usize::from(transport))?,
            origin: ORIGINS[usize::from(origin)],
            rcode,
            ede,
            took: Duration::from_micros(took),
            details: Details { answer, grounds: Grounds { rule, list, group, alias } },
        };
        if visit(number, row).is_break() {
            return Some(ControlFlow::Break(()));
        }
    }
    Some(ControlFlow::Continue(()))
}
