//! The catalog: all own records, in the form that the worker threads read to answer queries.

use std::collections::BTreeMap;
use std::sync::{Arc, PoisonError};

use crossbeam_utils::sync::{ShardedLock, ShardedLockReadGuard, ShardedLockWriteGuard};
use foldhash::HashMap;

use super::content::Content;
use super::deleted::Deleted;
use super::item::{Change, ItemId, ZoneVersion};
use super::path::{self, Path};
use super::reverse::Reverse;
use super::set::Set;
use super::view::{Changes, Layered, Snapshot, View, settle_alias};
use crate::dns::{Name, NameMap, Record, Scopes, Type, holder, suffixes};

/// Fewer changes than this lock readers out for some milliseconds at most.
const MANY_CHANGES: usize = 2_000;
/// A copy of the catalog is not worth making if it has more names than this for each change.
const COPIED_PER_CHANGE: usize = 100;

/// The catalog behind a sharded lock, so that reading threads do not contend for one cache line.
#[derive(Clone, Default)]
pub struct SharedCatalog(Arc<ShardedLock<Catalog>>);

impl SharedCatalog {
    pub fn read(&self) -> ShardedLockReadGuard<'_, Catalog> {
        self.0.read().unwrap_or_else(PoisonError::into_inner)
    }

    pub(super) fn write(&self) -> ShardedLockWriteGuard<'_, Catalog> {
        self.0.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Makes `count` changes, of which readers see all or none. Many are made to a copy, so that queries are
    /// answered meanwhile. Only one thread may write.
    pub(super) fn change<T>(&self, count: usize, make: impl FnOnce(&mut Catalog) -> T) -> T {
        if count < MANY_CHANGES || count * COPIED_PER_CHANGE < self.read().changes.len() {
            return make(&mut self.write());
        }
        let mut copy = self.read().clone();
        let result = make(&mut copy);
        std::mem::swap(&mut copy, &mut self.write());
        result
    }
}

#[derive(Clone)]
pub(super) struct Zone {
    pub zone_version: ZoneVersion,
    /// `None` for a deleted zone.
    pub content: Option<Arc<Content>>,
    pub deleted: Deleted,
}

#[derive(Clone, Default)]
pub struct Catalog {
    pub(super) zones: NameMap<Zone>,
    /// The total of each zone's serial increments (its `Steps` items), keyed by origin.
    pub(super) steps: HashMap<Name, u32>,
    pub(super) changes: Changes,
    /// Those of the changes that dynamic updates have made, each with what an operator has written of its set.
    pub(super) dynamic: HashMap<ItemId, Box<[u8]>>,
    /// The number of override sets (record sets written outside any zone) at each name.
    overridden: NameMap<u32>,
    /// The number of override sets at each wildcard, keyed by the name after the `*`.
    wildcards: NameMap<u32>,
    pub(super) reverse: Reverse,
}

pub struct ZoneSummary {
    pub origin: Name,
    pub serial: u32,
    pub file_serial: u32,
    pub file_records: u64,
    pub changes: usize,
}

pub struct Listed {
    pub record: Record,
    pub zone: Option<Name>,
    /// Whether the record was written by a command or an update, and not loaded from a file.
    pub changed: bool,
}

impl Catalog {
    /// The closest zone at or above the name.
    pub(super) fn zone_for(&self, wire: &[u8]) -> Option<View<'_>> {
        if self.zones.is_empty() {
            return None;
        }
        suffixes(wire).filter_map(|suffix| self.zones.get(suffix)).find_map(|zone| self.view(zone))
    }

    pub(super) fn zone(&self, origin: &[u8]) -> Option<View<'_>> {
        self.view(self.zones.get(origin)?)
    }

    fn view<'a>(&'a self, Zone { zone_version, content, deleted }: &'a Zone) -> Option<View<'a>> {
        let content = content.as_ref()?;
        Some(View {
            content,
            rank: zone_version.rank,
            serial: self.serial(zone_version),
            changes: &self.changes,
            deleted,
        })
    }

    /// The zone that holds records of this name and type. At a zone cut, the parent holds the DS.
    pub(super) fn zone_holding(&self, wire: &[u8], rtype: Type) -> Option<View<'_>> {
        let parent = || self.zone_for(suffixes(wire).nth(1)?);
        (rtype == Type::DS).then(parent).flatten().or_else(|| self.zone_for(wire))
    }

    /// The zones that operators have loaded, without deleted ones.
    pub(super) fn served_zones(&self) -> impl Iterator<Item = (&Name, &Zone)> {
        self.zones.iter().filter(|(_, zone)| zone.content.is_some())
    }

    /// The types that are written at exactly this name, and so do not come from a wildcard.
    pub fn types_at(&self, wire: &[u8], scopes: &Scopes) -> Vec<Type> {
        let sets = match self.zone_serving(wire, Type::A, scopes) {
            Some(view) => view.at(&path::of(wire)),
            None if self.overridden.get(wire).is_some() => self.overrides_at(&path::of(wire)),
            None => Vec::new(),
        };
        sets.iter().map(|(set, _)| set.rtype).collect()
    }

    /// Whether a record has been written, or a zone starts, at or below this name.
    pub fn has_names_within(&self, wire: &[u8]) -> bool {
        self.changes_below(&path::of(wire)).next().is_some()
            || self.served_zones().any(|(origin, _)| suffixes(origin.wire()).any(|it| it == wire))
    }

    pub(super) fn serial(&self, zone_version: &ZoneVersion) -> u32 {
        zone_version
            .serial_base
            .wrapping_add(self.steps.get(&zone_version.origin).copied().unwrap_or(0))
    }

    /// Like [`Self::zone_holding`], but returns `None` if a `--forward` rule for a longer suffix
    /// takes the name out of that zone.
    pub(super) fn zone_serving(
        &self,
        wire: &[u8],
        rtype: Type,
        scopes: &Scopes,
    ) -> Option<View<'_>> {
        let view = self.zone_holding(wire, rtype)?;
        let rule = scopes.forwarded_by(holder(wire, rtype));
        rule.is_none_or(|suffix| suffix.len() <= view.content.origin.wire().len()).then_some(view)
    }

    /// Whether own records affect the answer for this name and type.
    pub fn covers(&self, wire: &[u8], rtype: Type, scopes: &Scopes) -> bool {
        self.zone_serving(wire, rtype, scopes).is_some()
            || (self.has_overrides_for(wire)
                && (self.overrides_address(wire, scopes)
                    || self.overriding(wire, rtype, scopes).is_some()))
    }

    #[inline]
    pub(super) fn has_overrides_for(&self, wire: &[u8]) -> bool {
        let under_wildcard =
            || suffixes(wire).skip(1).any(|parent| self.wildcards.get(parent).is_some());
        self.overridden.get(wire).is_some() || (!self.wildcards.is_empty() && under_wildcard())
    }

    /// The overrides that apply to a name: its own, then those of each wildcard above it, up to
    /// the suffix of a `--forward` rule.
    pub(super) fn overrides_for(
        &self,
        wire: &[u8],
        scopes: &Scopes,
    ) -> impl Iterator<Item = Vec<Layered<'_>>> {
        let rule = scopes.forwarded_by(wire).map_or(0, <[u8]>::len);
        let exact = self.overridden.get(wire).map(|_| path::of(wire));
        let wildcards = suffixes(wire)
            .skip(1)
            .take_while(move |parent| parent.len() >= rule)
            .filter(|parent| self.wildcards.get(parent).is_some())
            .map(|parent| [&path::of(parent)[..], b"*\0"].concat().into());
        exact.into_iter().chain(wildcards).map(|path| {
            let mut sets = self.overrides_at(&path);
            settle_alias(&mut sets);
            sets
        })
    }

    pub(super) fn overrides_at(&self, path: &[u8]) -> Vec<Layered<'_>> {
        let here = self.changes_below(path).take_while(|(set, _)| set.path == path);
        here.filter(|(_, change)| change.basis.is_none())
            .map(|(set, change)| (set, Some(change)))
            .collect()
    }

    pub(super) fn changes_below<'a>(
        &'a self,
        path: &[u8],
    ) -> impl Iterator<Item = (Set<'a>, &'a Change)> + use<'a> {
        super::view::changes_below(&self.changes, path.into())
    }

    /// Makes `change` the state of its set. Only a change that has records is kept here, so a query
    /// never passes over a deleted name.
    pub(super) fn put_change(&mut self, change: &Change) {
        let path = path::of(change.name.wire());
        self.mark_deleted(&path, change);
        let mut here = self.changes.remove(&path).unwrap_or_default();
        self.reverse.remove(&here);
        let key = (change.rtype, change.origin());
        let found = here.binary_search_by_key(&key, |held| (held.rtype, held.origin()));
        let place = found.inspect(|place| drop(here.remove(*place))).unwrap_or_else(|place| place);
        let has_records = !change.void && !change.data.is_empty();
        if has_records && change.is_dynamic() {
            self.dynamic.insert(change.id(), change.without_updates());
        } else if !self.dynamic.is_empty() {
            self.dynamic.remove(&change.id());
        }
        if has_records {
            let version = change.history.as_ref().map_or(change.version, |it| it.time());
            here.reserve_exact(1);
            here.insert(place, Change { version, history: None, ..change.clone() });
        }
        self.reverse.add(&here);
        if !here.is_empty() {
            self.changes.insert(path, here);
        }
        if change.basis.is_none() {
            self.count_overrides(&change.name, has_records.into(), found.is_ok().into());
        }
    }

    fn mark_deleted(&mut self, path: &[u8], change: &Change) {
        let Some(zone) = change.origin().and_then(|origin| self.zones.get_mut(origin.wire()))
        else {
            return;
        };
        let key = (path, change.rtype);
        if let Some(content) = &zone.content
            && content.get(path, change.rtype).is_some()
        {
            // Concurrent deletes can remove every name server of a zone. The file's then return.
            let essential = *content.apex == *path && matches!(change.rtype, Type::SOA | Type::NS);
            zone.deleted.set(content.position(key), change.deletes_from_file() && !essential);
        }
    }

    fn count_overrides(&mut self, name: &Name, gained: u32, lost: u32) {
        let parent = name.wire().strip_prefix(b"\x01*").and_then(Name::from_wire);
        let counted = [(&mut self.overridden, Some(name.clone())), (&mut self.wildcards, parent)];
        for (counts, name) in counted {
            let Some(name) = name else { continue };
            match counts.get(name.wire()).unwrap_or(&0) + gained - lost {
                0 => counts.remove(&name),
                count => counts.insert(name, count),
            };
        }
    }

    /// Drops the changes that were made in a zone.
    pub(super) fn clear_zone(&mut self, origin: &Name) {
        let apex = path::of(origin.wire());
        let mut end = apex.to_vec();
        // Every byte of a path's labels can follow the apex, but a path is shorter than this.
        end.resize(apex.len() + 1_024, u8::MAX);
        let emptied = self.changes.extract_if(apex..end.into(), |_, here| {
            self.reverse.remove(here);
            here.retain(|change| change.origin() != Some(origin));
            self.reverse.add(here);
            here.is_empty()
        });
        emptied.for_each(drop);
    }

    /// Takes a snapshot of the zone, which can be read without holding the catalog's lock.
    pub fn snapshot(&self, origin: &Name) -> Option<Snapshot> {
        let view = self.zone(origin.wire())?;
        let below = self.changes.range::<Path, _>(view.content.apex.clone()..);
        let below = below.take_while(|(path, _)| path.starts_with(&view.content.apex));
        let changes: BTreeMap<_, _> =
            below.map(|(path, sets)| (path.clone(), sets.clone())).collect();
        Some(Snapshot {
            content: Arc::clone(view.content),
            rank: view.rank,
            serial: view.serial,
            changes,
            deleted: view.deleted.clone(),
        })
    }

    /// The closest zone at or above `name`.
    pub fn origin_of(&self, name: &Name) -> Option<&Name> {
        self.zone_for(name.wire()).map(|view| &view.content.origin)
    }

    fn sorted_zones(&self) -> Vec<(View<'_>, &Zone)> {
        let mut zones: Vec<_> = self
            .served_zones()
            .filter_map(|(origin, zone)| Some((self.zone(origin.wire())?, zone)))
            .collect();
        zones.sort_by(|(a, _), (b, _)| a.content.apex.cmp(&b.content.apex));
        zones
    }

    pub fn zone_count(&self) -> usize {
        self.served_zones().count()
    }

    pub fn zone_summaries(&self) -> Vec<ZoneSummary> {
        let summary = |(view, zone): (View, &Zone)| ZoneSummary {
            origin: view.content.origin.clone(),
            serial: view.serial,
            file_serial: view.content.serial,
            file_records: zone.zone_version.records,
            changes: self
                .changes_below(&view.content.apex)
                .filter(|(set, change)| view.applies(*set, change))
                .count()
                + view.deleted.count(),
        };
        self.sorted_zones().into_iter().map(summary).collect()
    }

    /// Lists up to `limit` records at or below `name`. Records from commands and updates come
    /// first, then records from zone files.
    pub fn list(&self, name: &Name, limit: usize) -> Vec<Listed> {
        let top = path::of(name.wire());
        let listed = |records: Vec<Record>, view: Option<View>, changed| {
            let zone = view.map(|view| view.content.origin.clone());
            records.into_iter().map(move |record| Listed { record, zone: zone.clone(), changed })
        };
        let written = self.changes_below(&top).flat_map(|(set, change)| {
            let view = match change.origin() {
                Some(origin) => self.zone(origin.wire()),
                None => self.zone_holding(change.name.wire(), set.rtype),
            };
            let served =
                |view: View| view.at(set.path).iter().any(|(_, from)| *from == Some(change));
            let records = match view {
                Some(view) if served(view) => view.records(set, &change.name),
                None if change.basis.is_none() => set.records(),
                _ => Vec::new(),
            };
            listed(records, view, true)
        });
        let zones = self.sorted_zones().into_iter().map(|(view, _)| view);
        let filed = zones
            .filter(|view| {
                view.content.apex.starts_with(&top) || top.starts_with(&view.content.apex)
            })
            .flat_map(|view| {
                let sets = view.below(&top).filter(|(_, change)| change.is_none());
                sets.filter_map(move |(set, _)| Some(view.records(set, &path::name(set.path)?)))
                    .flat_map(move |records| listed(records, Some(view), false))
            });
        written.chain(filed).take(limit).collect()
    }
}

#[test]
fn readers_see_the_former_catalog_while_many_changes_are_made() {
    let shared = SharedCatalog::default();
    shared.change(MANY_CHANGES, |catalog| {
        catalog.steps.insert(Name::root(), 1);
        assert!(shared.0.try_read().unwrap().steps.is_empty());
    });
    assert_eq!(shared.read().steps.len(), 1);
}
