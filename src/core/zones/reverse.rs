//! Finds the own name that has a private address, so that the address can be answered in reverse.
//!
//! The indexes only suggest names. Each is looked up before it is given, so they need not follow
//! deletions, delegations or forward rules.

use std::collections::BTreeSet;
use std::net::IpAddr;

use super::catalog::Catalog;
use super::item::Change;
use super::set::Set;
use super::{Content, path};
use crate::dns::{Name, Record, Scopes, Type};
use crate::util::values::is_private;

/// Each private address in a zone's file with the position of its set, sorted by address.
pub(super) type FileIndex = Box<[(IpAddr, u32)]>;

#[derive(Clone, Default)]
pub(super) struct Reverse {
    written: BTreeSet<(IpAddr, Name)>,
    /// The zones whose files have any private address.
    zones: BTreeSet<Name>,
}

/// Loopback addresses keep the name `localhost`.
fn is_indexed(addr: IpAddr) -> bool {
    is_private(addr) && !addr.to_canonical().is_loopback()
}

fn addresses(set: Set<'_>) -> impl Iterator<Item = IpAddr> {
    let is_address = matches!(set.rtype, Type::A | Type::AAAA);
    let items = is_address.then(|| set.items()).into_iter().flatten();
    let read = |(_, data): (u32, &[u8])| {
        let v4 = <[u8; 4]>::try_from(data).map(IpAddr::from);
        v4.or_else(|_| <[u8; 16]>::try_from(data).map(IpAddr::from)).ok()
    };
    items.filter_map(read).filter(|addr| is_indexed(*addr))
}

fn entries(changes: &[Change]) -> impl Iterator<Item = (IpAddr, Name)> {
    changes.iter().flat_map(|change| {
        let set = Set { path: &[], rtype: change.rtype, data: &change.data };
        addresses(set).map(|addr| (addr, change.name.clone()))
    })
}

/// Of the names for one address, the zone's apex comes last, since it is seldom the machine's own.
pub(super) fn index_file(content: &Content) -> FileIndex {
    let mut index = Vec::new();
    for (position, set) in (0..).zip(content.sets()) {
        index.extend(addresses(set).map(|addr| (addr, *set.path == *content.apex, position)));
    }
    index.sort_unstable();
    index.into_iter().map(|(addr, _, position)| (addr, position)).collect()
}

impl Reverse {
    /// `changes` are all those at one name, here and in `add`.
    pub fn remove(&mut self, changes: &[Change]) {
        entries(changes).for_each(|entry| _ = self.written.remove(&entry));
    }

    pub fn add(&mut self, changes: &[Change]) {
        self.written.extend(entries(changes));
    }

    pub fn note_file(&mut self, origin: &Name, content: Option<&Content>) {
        match content.filter(|content| !content.private_addresses.is_empty()) {
            Some(_) => self.zones.insert(origin.clone()),
            None => self.zones.remove(origin),
        };
    }
}

impl Catalog {
    /// The own record that gives this private address to a name other than a wildcard. Every node finds
    /// the same one: written records come before those in files.
    pub fn record_with_address(&self, addr: IpAddr, scopes: &Scopes) -> Option<Record> {
        let written = self.reverse.written.range((addr, Name::root())..);
        let written = written.take_while(|(it, _)| *it == addr).map(|(_, name)| name.clone());
        let zones = self.reverse.zones.iter().filter_map(|origin| self.zone(origin.wire()));
        let filed = zones.flat_map(|view| {
            let index = &view.content.private_addresses;
            let found = &index[index.partition_point(|(it, _)| *it < addr)..];
            let found = found.iter().take_while(|(it, _)| *it == addr);
            found.filter_map(move |(_, at)| path::name(view.content.set(*at as usize)?.path))
        });
        let rtype = if addr.is_ipv4() { Type::A } else { Type::AAAA };
        let is_written = |name: &Name| {
            !name.wire().starts_with(b"\x01*")
                && self.types_at(name.wire(), scopes).contains(&rtype)
        };
        written.chain(filed).filter(is_written).find_map(|name| {
            let answers = self.resolve(name.wire(), rtype, false, scopes)?.sections.answers;
            answers.into_iter().find(|record| record.name == name && record.address() == Some(addr))
        })
    }
}
