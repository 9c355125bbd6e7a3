//! All own records at one moment, as a backup has them.

use std::collections::{BTreeMap, BTreeSet};

use super::catalog::Catalog;
use super::item::Change;
use super::path::Path;
use super::set::{Set, with_serial};
use super::view::{Layered, settled};
use super::{Content, path, text};
use crate::dns::{Name, Type};

pub(super) type SetKey = (Path, Type);

/// Who has written a set that is served.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Author {
    File,
    /// A command, or an update that a backup treats like one.
    Command,
    /// An update that a backup neither has nor deletes.
    Dynamic,
    /// Such an update has changed an operator's set, and the data is the operator's.
    Both,
}

pub(super) type Served = BTreeMap<SetKey, (Box<[u8]>, Author)>;

/// It can be read without holding the catalog's lock.
pub struct Inventory {
    pub(super) catalog: Catalog,
    /// What dynamic updates have written is left out, and left alone.
    skips_dynamic: bool,
}

impl Catalog {
    pub fn inventory(&self, skips_dynamic: bool) -> Inventory {
        Inventory { catalog: self.clone(), skips_dynamic }
    }
}

impl Inventory {
    /// In canonical order.
    pub fn origins(&self) -> Vec<Name> {
        let mut origins =
            Vec::from_iter(self.catalog.served_zones().map(|(origin, _)| origin.clone()));
        origins.sort_by_cached_key(|origin| path::of(origin.wire()));
        origins
    }

    /// A name with a DHCID record from an update is a DHCP server's (RFC 4703), and is always left alone.
    fn with_authors<'a>(
        &self,
        sets: impl Iterator<Item = Layered<'a>>,
        file: Option<&Content>,
    ) -> Served {
        let dynamic = |(set, change): Layered<'a>| {
            (set, change, change.and_then(|it| self.catalog.dynamic.get(&it.id())))
        };
        let sets = Vec::from_iter(sets.map(dynamic));
        let leases =
            sets.iter().filter(|(set, _, written)| set.rtype == Type::DHCID && written.is_some());
        let leased = BTreeSet::from_iter(leases.map(|(set, ..)| set.path));
        let authored = |&(Set { path, rtype, data }, change, written): &(
            Set<'a>,
            Option<&Change>,
            Option<&Box<[u8]>>,
        )| {
            let skips = (self.skips_dynamic || leased.contains(path)) && rtype != Type::SOA;
            let filed = || Some(file?.get(path, rtype)?.data);
            let (data, author) = match written.filter(|_| skips) {
                Some(written) => {
                    let written = Some(&**written).filter(|it| !it.is_empty()).or_else(filed);
                    written.map_or((data, Author::Dynamic), |data| (data, Author::Both))
                }
                None => (data, if change.is_some() { Author::Command } else { Author::File }),
            };
            ((path.into(), rtype), (data.into(), author))
        };
        sets.iter().map(authored).collect()
    }

    /// The SOA has the serial of the zone's file. The one that is served counts changes.
    pub(super) fn in_zone(&self, origin: &Name) -> Option<Served> {
        let view = self.catalog.zone(origin.wire())?;
        let mut served = self.with_authors(view.served(), Some(view.content));
        if let Some((soa, _)) = served.get_mut(&(view.content.apex.clone(), Type::SOA)) {
            *soa = with_serial(soa, view.content.serial);
        }
        Some(served)
    }

    /// The sets that were written outside any zone, although one may have come to hold them since.
    pub(super) fn overrides(&self) -> Served {
        let all = self.catalog.changes_below(&[]).filter(|(_, change)| change.basis.is_none());
        self.with_authors(settled(all.map(|(set, change)| (set, Some(change)))), None)
    }

    /// The zone as a master file, with its changes.
    pub fn zone_text(&self, origin: &Name) -> String {
        let served = self.in_zone(origin).unwrap_or_default();
        let (soa, others): (Vec<_>, Vec<_>) =
            served.iter().partition(|((_, rtype), _)| *rtype == Type::SOA);
        to_text(soa.into_iter().chain(others))
    }

    /// The same for the records that lie in no zone.
    pub fn loose_text(&self) -> String {
        let is_loose = |((path, rtype), _): &(&SetKey, _)| {
            path::name(path)
                .is_some_and(|name| self.catalog.zone_holding(name.wire(), *rtype).is_none())
        };
        to_text(self.overrides().iter().filter(is_loose))
    }
}

fn to_text<'a>(sets: impl Iterator<Item = (&'a SetKey, &'a (Box<[u8]>, Author))>) -> String {
    let mut out = String::new();
    for ((path, rtype), (data, _)) in sets.filter(|(_, (_, author))| *author != Author::Dynamic) {
        Set { path, rtype: *rtype, data }
            .records()
            .iter()
            .for_each(|record| text::write_record(&mut out, record));
    }
    out
}
