//! All own records at one moment, as a backup has them.

use std::collections::BTreeMap;

use super::catalog::Catalog;
use super::path::Path;
use super::set::{self, Set};
use super::view::{Layered, settled};
use super::{path, text};
use crate::dns::{Name, Type};

pub(super) type SetKey = (Path, Type);

/// Who has written a set that is served.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Author {
    File,
    Command,
    Update,
    /// An update for a name that has a DHCID record, which marks it as a DHCP server's (RFC 4703).
    Lease,
}

pub(super) type Served = BTreeMap<SetKey, (Box<[u8]>, Author)>;

/// It can be read without holding the catalog's lock.
pub struct Inventory(pub(super) Catalog);

impl Author {
    /// Leases belong to their DHCP server, so a backup neither has them nor deletes them.
    pub fn is_left_alone(self, skips_dynamic: bool) -> bool {
        self == Self::Lease || (self == Self::Update && skips_dynamic)
    }
}

impl Catalog {
    pub fn inventory(&self) -> Inventory {
        Inventory(self.clone())
    }
}

/// The data of an SOA's set with another serial.
pub(super) fn with_serial(soa: &[u8], serial: u32) -> Box<[u8]> {
    let mut soa = Box::<[u8]>::from(soa);
    if let Some(place) = set::serial_at(&soa) {
        soa[place].copy_from_slice(&serial.to_be_bytes());
    }
    soa
}

impl Inventory {
    /// In canonical order.
    pub fn origins(&self) -> Vec<Name> {
        let mut origins = Vec::from_iter(self.0.served_zones().map(|(origin, _)| origin.clone()));
        origins.sort_by_cached_key(|origin| path::of(origin.wire()));
        origins
    }

    fn with_authors<'a>(&self, sets: impl Iterator<Item = Layered<'a>>) -> Served {
        let author = |(set, change): Layered| {
            let author = match change {
                None => Author::File,
                Some(change) if self.0.dynamic.contains(&change.id()) => Author::Update,
                Some(_) => Author::Command,
            };
            ((set.path.into(), set.rtype), (set.data.into(), author))
        };
        let mut served: Served = sets.map(author).collect();
        let is_mark = |((_, rtype), (_, author)): &(&SetKey, &(_, Author))| {
            *rtype == Type::DHCID && *author == Author::Update
        };
        for leased in
            Vec::from_iter(served.iter().filter(is_mark).map(|((path, _), _)| path.clone()))
        {
            let here = served.range_mut((leased.clone(), Type(0))..=(leased, Type(u16::MAX)));
            here.filter(|(_, (_, it))| *it == Author::Update)
                .for_each(|(_, (_, it))| *it = Author::Lease);
        }
        served
    }

    /// The SOA has the serial of the zone's file. The one that is served counts changes.
    pub(super) fn in_zone(&self, origin: &Name) -> Option<Served> {
        let view = self.0.zone(origin.wire())?;
        let mut served = self.with_authors(view.served());
        if let Some((soa, author)) = served.get_mut(&(view.content.apex.clone(), Type::SOA)) {
            *soa = with_serial(soa, view.content.serial);
            *author = if *author == Author::File { Author::File } else { Author::Command };
        }
        // No zone file is whole without its name servers, whoever has written them.
        if let Some((_, author @ (Author::Update | Author::Lease))) =
            served.get_mut(&(view.content.apex.clone(), Type::NS))
        {
            *author = Author::Command;
        }
        Some(served)
    }

    /// The sets that were written outside any zone, although one may have come to hold them since.
    pub(super) fn overrides(&self) -> Served {
        let all = self.0.changes_below(&[]).filter(|(_, change)| change.basis.is_none());
        self.with_authors(settled(all.map(|(set, change)| (set, Some(change)))))
    }

    /// The zone as a master file, with its changes.
    pub fn zone_text(&self, origin: &Name, skips_dynamic: bool) -> String {
        let served = self.in_zone(origin).unwrap_or_default();
        let (soa, others): (Vec<_>, Vec<_>) =
            served.iter().partition(|((_, rtype), _)| *rtype == Type::SOA);
        to_text(soa.into_iter().chain(others), skips_dynamic)
    }

    /// The same for the records that lie in no zone.
    pub fn loose_text(&self, skips_dynamic: bool) -> String {
        let is_loose = |((path, rtype), _): &(&SetKey, _)| {
            path::name(path).is_some_and(|name| self.0.zone_holding(name.wire(), *rtype).is_none())
        };
        to_text(self.overrides().iter().filter(is_loose), skips_dynamic)
    }
}

fn to_text<'a>(
    sets: impl Iterator<Item = (&'a SetKey, &'a (Box<[u8]>, Author))>,
    skips_dynamic: bool,
) -> String {
    let mut out = String::new();
    for ((path, rtype), (data, _)) in
        sets.filter(|(_, (_, author))| !author.is_left_alone(skips_dynamic))
    {
        Set { path, rtype: *rtype, data }
            .records()
            .iter()
            .for_each(|record| text::write_record(&mut out, record));
    }
    out
}
