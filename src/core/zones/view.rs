//! A view of one zone that merges its two layers: the zone file and the changes on top of it.

use std::collections::BTreeMap;
use std::ops::Bound;
use std::sync::Arc;

use super::content::Content;
use super::deleted::Deleted;
use super::item::{Change, Rank};
use super::path::{self, Path};
use super::set::{self, Set};
use crate::dns::{Name, Record, Type};

/// The changes that have records, by name. Those of one name are sorted by type and zone. Each has
/// the time of its latest write as its version.
pub(super) type Changes = BTreeMap<Path, Vec<Change>>;

/// A set and the change that it comes from. The change is `None` if the set is from the zone file.
pub(super) type Layered<'a> = (Set<'a>, Option<&'a Change>);

#[derive(Clone, Copy)]
pub(super) struct View<'a> {
    pub content: &'a Arc<Content>,
    pub rank: Rank,
    /// The serial to serve.
    pub serial: u32,
    pub changes: &'a Changes,
    pub deleted: &'a Deleted,
}

fn changes_from<'a>(
    changes: &'a Changes,
    path: &[u8],
) -> impl Iterator<Item = (Set<'a>, &'a Change)> + use<'a> {
    let names = changes.range::<[u8], _>((Bound::Included(path), Bound::Unbounded));
    names.flat_map(|(path, sets)| {
        sets.iter().map(|change| (Set { path, rtype: change.rtype, data: &change.data }, change))
    })
}

pub(super) fn changes_below(
    changes: &Changes,
    path: Path,
) -> impl Iterator<Item = (Set<'_>, &Change)> {
    changes_from(changes, &path).take_while(move |(set, _)| set.path.starts_with(&path))
}

/// Resolves a conflict between a CNAME and other data at one name by dropping one of the two from
/// `sets`. A new file, or writes that merge after a partition, can cause such a conflict. An SOA
/// always wins, then data from the file, and then the later write.
pub(super) fn settle_alias(sets: &mut Vec<Layered>) {
    let latest = |alias: bool| {
        let side = sets.iter().filter(|(set, _)| {
            if alias { set.rtype == Type::CNAME } else { !set::goes_with_alias(set.rtype) }
        });
        side.map(|(set, change)| {
            (set.rtype == Type::SOA, change.is_none(), change.map(|change| change.version))
        })
        .max()
    };
    if let (Some(alias), Some(other)) = (latest(true), latest(false)) {
        sets.retain(|(set, _)| {
            if alias > other { set::goes_with_alias(set.rtype) } else { set.rtype != Type::CNAME }
        });
    }
}

/// Applies [`settle_alias`] to each name among sets that are in order.
pub(super) fn settled<'a>(
    sets: impl Iterator<Item = Layered<'a>>,
) -> impl Iterator<Item = Layered<'a>> {
    let mut sets = sets.peekable();
    let next_name = move || {
        let mut here = vec![sets.next()?];
        let path = here[0].0.path;
        here.extend(std::iter::from_fn(|| sets.next_if(|(set, _)| set.path == path)));
        settle_alias(&mut here);
        Some(here)
    };
    std::iter::from_fn(next_name).flatten()
}

impl<'a> View<'a> {
    /// Whether `change` takes effect in this zone. A change applies to the zone that it was made
    /// in. One made before the zone existed applies only if neither the zone's file nor a change in
    /// the zone has a set of that name and type.
    pub fn applies(&self, set: Set, change: &Change) -> bool {
        let origin = &self.content.origin;
        let written = || {
            let mut here = self.changes.get(set.path).into_iter().flatten();
            here.any(|other| other.rtype == set.rtype && other.origin() == Some(origin))
        };
        match change.origin() {
            Some(own) => own == origin,
            None => self.content.get(set.path, set.rtype).is_none() && !written(),
        }
    }

    /// Iterates in order over the sets from `start`, for as long as `wanted` accepts their paths.
    /// Deleted sets are skipped.
    fn merged<W: Fn(&[u8]) -> bool + Clone>(
        self,
        start: &[u8],
        wanted: W,
    ) -> impl Iterator<Item = Layered<'a>> + use<'a, W> {
        let also = wanted.clone();
        let mut position = self.content.position((start, Type(0)));
        let next_filed = move || {
            position = self.deleted.next_kept(position) + 1;
            self.content.set(position - 1)
        };
        let mut filed =
            std::iter::from_fn(next_filed).take_while(move |set| wanted(set.path)).peekable();
        let changed = changes_from(self.changes, start).take_while(move |(set, _)| also(set.path));
        let mut changed = changed.peekable();
        let next = move || loop {
            let Some((set, change)) =
                changed.next_if(|(set, _)| filed.peek().is_none_or(|old| set.key() <= old.key()))
            else {
                return filed.next().map(|set| (set, None));
            };
            if self.applies(set, change) {
                filed.next_if(|old| old.key() == set.key());
                return Some((set, Some(change)));
            }
        };
        std::iter::from_fn(next)
    }

    /// The sets at and below `path`.
    pub fn below(self, path: &[u8]) -> impl Iterator<Item = Layered<'a>> + use<'a> {
        let top: Path = if path.starts_with(&self.content.apex) {
            path.into()
        } else {
            self.content.apex.clone()
        };
        self.merged(&top.clone(), move |other| other.starts_with(&top))
    }

    /// All the sets that are served, in order.
    pub fn served(self) -> impl Iterator<Item = Layered<'a>> + Send + use<'a> {
        settled(self.below(&[]))
    }

    /// The sets of one name.
    pub fn at(self, path: &[u8]) -> Vec<Layered<'a>> {
        let mut sets = self.unsettled(path);
        settle_alias(&mut sets);
        sets
    }

    /// Like [`Self::at`], but includes the sets that [`settle_alias`] hides.
    pub fn unsettled(self, path: &[u8]) -> Vec<Layered<'a>> {
        self.merged(path, |other| other == path).collect()
    }

    /// Whether the name has records, or names below it do (RFC 4592 §2.2.2).
    pub fn exists(self, path: &[u8]) -> bool {
        self.merged(path, |other| other.starts_with(path)).next().is_some()
    }

    /// Returns a set's records as they are served, with the current serial in any SOA.
    pub fn records(&self, set: Set, owner: &Name) -> Vec<Record> {
        let mut records = set.records_for(owner);
        for soa in records.iter_mut().filter(|record| record.rtype == Type::SOA) {
            if let Some(place) = set::serial_at(&soa.data) {
                soa.data[place].copy_from_slice(&self.serial.to_be_bytes());
            }
        }
        records
    }

    pub fn soa(self) -> Option<Record> {
        let (set, _) =
            self.at(&self.content.apex).into_iter().find(|(set, _)| set.rtype == Type::SOA)?;
        self.records(set, &self.content.origin).pop()
    }
}

/// A zone at one moment, for an export or a transfer.
pub struct Snapshot {
    pub(super) content: Arc<Content>,
    pub(super) rank: Rank,
    pub(super) serial: u32,
    pub(super) changes: Changes,
    pub(super) deleted: Deleted,
}

impl Snapshot {
    pub(super) fn view(&self) -> View<'_> {
        View {
            content: &self.content,
            rank: self.rank,
            serial: self.serial,
            changes: &self.changes,
            deleted: &self.deleted,
        }
    }

    /// Makes a snapshot of a zone file alone, with no changes on top.
    pub fn without_changes(self) -> Self {
        Self::of_file(self.content)
    }

    pub fn of_file(content: impl Into<Arc<Content>>) -> Self {
        let content = content.into();
        Self {
            serial: content.serial,
            content,
            rank: Rank::default(),
            changes: Changes::new(),
            deleted: Deleted::default(),
        }
    }

    pub fn soa(&self) -> Option<Record> {
        self.view().soa()
    }

    /// Whether it has a record with this name, type and data.
    pub fn has(&self, record: &Record) -> bool {
        let sets = self.view().at(&path::of(record.name.wire()));
        let mut sets = sets.iter().filter(|(set, _)| set.rtype == record.rtype);
        sets.any(|(set, _)| set.items().any(|(_, data)| *data == *record.data))
    }

    /// The file's record sets that are not served as the file has them. The SOA is left out, since its
    /// serial rises with every change.
    pub fn hidden_sets(&self) -> impl Iterator<Item = (Name, Type)> {
        let view = self.view();
        let is_changed = !self.changes.is_empty() || self.deleted.count() > 0;
        let sets = self.content.sets().take_while(move |_| is_changed);
        let is_hidden = move |filed: &Set| {
            let is_same = |served: &Set| served.rtype == filed.rtype && served.data == filed.data;
            filed.rtype != Type::SOA && !view.at(filed.path).iter().any(|(it, _)| is_same(it))
        };
        sets.filter(is_hidden).filter_map(|set| Some((path::name(set.path)?, set.rtype)))
    }

    pub fn is_newer_than(&self, serial: u32) -> bool {
        serial != self.serial && !set::is_later(serial, self.serial)
    }

    /// A master file with every name absolute.
    pub fn to_text(&self) -> String {
        let mut text = String::new();
        self.records().for_each(|record| super::text::write_record(&mut text, &record));
        text
    }

    /// Every record, the SOA first.
    pub fn records(&self) -> impl Iterator<Item = Record> + Send {
        let view = self.view();
        let others = view.served().filter(|(set, _)| set.rtype != Type::SOA);
        self.soa().into_iter().chain(others.flat_map(|(set, _)| set.records()))
    }
}
