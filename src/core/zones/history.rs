//! Which write each record of a changed set comes from.
//!
//! A [`Change`] holds the records that are served, as format 1 has them. Its
//! [`History`] is kept beside that. For merging and writing, the two are unpacked into [`Entry`]s.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::item::Change;
use super::seen::{Seen, WriteId};
use super::set::{self, Set};
use crate::core::replication::Version;
use crate::dns::Type;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct History {
    /// The writes to this set that have been merged, whether or not any of their records is left.
    pub(super) seen: Seen,
    /// The writes that still have records. A record that none of them lists is from the file.
    pub(super) writes: Vec<Write>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Write {
    source: Source,
    /// The places of its records in the change's data.
    served: Vec<u32>,
    /// Its records, each with its TTL, if a concurrent replacement has won over it. They are kept
    /// until a write removes them, so that the order in which states are merged does not matter.
    hidden: Vec<(u32, Box<[u8]>)>,
}

/// The write that added a record. Later writes sort higher.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(super) struct Source {
    /// The ring's time when it was made. It only decides between concurrent writes.
    pub time: Version,
    pub id: WriteId,
    /// Whether it replaced the whole set, as opposed to adding to it.
    pub replaces: bool,
}

/// One record as one write added it. Two writes that add the same record make two entries.
#[derive(Clone, Debug)]
pub(super) struct Entry {
    /// The data with its names in lower case, by which records are compared.
    pub canonical: Vec<u8>,
    pub source: Source,
    pub ttl: u32,
    pub data: Box<[u8]>,
}

impl Source {
    pub const FILE: Self = Self { time: Version(0), id: WriteId::FILE, replaces: false };

    /// The release before does not mark its updates, but no command adds to a set without replacing it.
    fn is_update(self) -> bool {
        self.id.is_update() || (!self.replaces && !self.id.is_inferred())
    }

    /// For a change from format 1.
    pub fn of_version(version: Version) -> Self {
        Self { time: version, id: WriteId::of_version(version), replaces: false }
    }
}

impl Entry {
    pub fn new(rtype: Type, source: Source, ttl: u32, data: &[u8]) -> Self {
        Self { canonical: rtype.canonical(data), source, ttl, data: data.into() }
    }

    pub fn key(&self) -> (&[u8], Source) {
        (&self.canonical, self.source)
    }
}

pub(super) fn sort(entries: &mut [Entry]) {
    entries.sort_unstable_by(|a, b| a.key().cmp(&b.key()));
}

/// The entries for one record, among entries that are sorted.
pub(super) fn for_record<'a>(entries: &'a [Entry], canonical: &[u8]) -> &'a [Entry] {
    let start = entries.partition_point(|entry| entry.canonical[..] < *canonical);
    let count = entries[start..].partition_point(|entry| entry.canonical == canonical);
    &entries[start..start + count]
}

/// Splits entries into those that are served and those that lose to a later replacement. Where a
/// name can have only one record of the type, every write counts as a replacement.
pub(super) fn split_hidden(rtype: Type, entries: Vec<Entry>) -> (Vec<Entry>, Vec<Entry>) {
    let competes = |source: &Source| source.replaces || set::is_singleton(rtype);
    let winner = entries.iter().map(|entry| entry.source).filter(competes).max();
    entries.into_iter().partition(|entry| !competes(&entry.source) || Some(entry.source) == winner)
}

impl History {
    /// The time of the latest write that has a record served.
    pub(super) fn time(&self) -> Version {
        let served = self.writes.iter().filter(|write| !write.served.is_empty());
        served.map(|write| write.source.time).max().unwrap_or_default()
    }

    /// An upper bound on its size on the wire, in bytes.
    pub(super) fn size(&self) -> usize {
        let write = |write: &Write| {
            let hidden: usize = write.hidden.iter().map(|(_, data)| 8 + data.len()).sum();
            32 + 3 * write.served.len() + hidden
        };
        20 * self.seen.latest().len() + self.writes.iter().map(write).sum::<usize>()
    }
}

impl Change {
    /// A change from format 1 has no history, and counts as the source of all its records.
    pub(super) fn with_history(self) -> Self {
        if self.history.is_some() {
            return self;
        }
        let source = Source::of_version(self.version);
        let served: Vec<_> = (0..self.set().items().count() as u32).collect();
        let write = (!served.is_empty()).then_some(Write { source, served, hidden: Vec::new() });
        let history = History { seen: vec![source.id].into(), writes: Vec::from_iter(write) };
        Self { history: Some(Arc::new(history)), ..self }
    }

    fn set(&self) -> Set<'_> {
        Set { path: &[], rtype: self.rtype, data: &self.data }
    }

    pub(super) fn seen(&self) -> &Seen {
        self.history.as_ref().map_or(Seen::NOTHING, |history| &history.seen)
    }

    pub(super) fn writes(&self) -> &[Write] {
        self.history.as_ref().map_or(&[], |history| &history.writes)
    }

    /// Whether a dynamic update has written any of its records.
    pub(super) fn is_dynamic(&self) -> bool {
        self.writes().iter().any(|write| !write.served.is_empty() && write.source.is_update())
    }

    /// The data of the set without the records that only dynamic updates have written.
    pub(super) fn without_updates(&self) -> Box<[u8]> {
        let (served, _) = split_hidden(self.rtype, self.entries());
        let stay = served.iter().filter(|it| it.source == Source::FILE || !it.source.is_update());
        set::pack(self.rtype, &mut stay.map(|it| (it.ttl, &*it.data)).collect()).into()
    }

    pub(super) fn has_hidden(&self) -> bool {
        self.writes().iter().any(|write| !write.hidden.is_empty())
    }

    /// Every entry, hidden ones included, in sorted order. A void change has none.
    pub(super) fn entries(&self) -> Vec<Entry> {
        if self.void {
            return Vec::new();
        }
        let records: Vec<_> = self.set().items().collect();
        let mut from_file = vec![true; records.len()];
        let mut entries = Vec::new();
        for write in self.writes() {
            for place in write.served.iter().map(|place| *place as usize) {
                if let Some((ttl, data)) = records.get(place) {
                    from_file[place] = false;
                    entries.push(Entry::new(self.rtype, write.source, *ttl, data));
                }
            }
            for (ttl, data) in &write.hidden {
                entries.push(Entry::new(self.rtype, write.source, *ttl, data));
            }
        }
        for ((ttl, data), from_file) in records.into_iter().zip(from_file) {
            if from_file {
                entries.push(Entry::new(self.rtype, Source::FILE, ttl, data));
            }
        }
        sort(&mut entries);
        entries
    }

    /// Sets the data and the history from `entries`.
    pub(super) fn set_entries(&mut self, mut entries: Vec<Entry>, seen: Seen) {
        sort(&mut entries);
        let (served, hidden) = split_hidden(self.rtype, entries);
        // Of several entries for one record, the latest gives the spelling and the TTL.
        let records = served.chunk_by(|a, b| a.canonical == b.canonical);
        let latest = records.clone().filter_map(|record| record.last());
        let mut packed = latest.map(|entry| (entry.ttl, &entry.data[..])).collect();
        self.data = set::pack(self.rtype, &mut packed).into();

        let mut writes = Vec::<Write>::new();
        let mut change_write = |source: Source, change: &mut dyn FnMut(&mut Write)| {
            let found = writes.binary_search_by_key(&source, |write| write.source);
            let place = found.unwrap_or_else(|place| {
                writes.insert(place, Write { source, served: Vec::new(), hidden: Vec::new() });
                place
            });
            change(&mut writes[place]);
        };
        for record in records {
            let spelling = &record[record.len() - 1].data[..];
            let place = packed.partition_point(|(_, data)| *data < spelling) as u32;
            let only_from_file = record.len() == 1 && record[0].source == Source::FILE;
            if !only_from_file {
                for entry in record {
                    change_write(entry.source, &mut |write| write.served.push(place));
                }
            }
        }
        for Entry { source, ttl, data, .. } in hidden {
            change_write(source, &mut |write| write.hidden.push((ttl, data.clone())));
        }
        self.history = Some(Arc::new(History { seen, writes }));
    }

    /// The same change with no effect. It keeps its data, which digests cover.
    pub(super) fn voided(self, seen: Seen) -> Self {
        Self { void: true, history: Some(Arc::new(History { seen, writes: Vec::new() })), ..self }
    }
}
