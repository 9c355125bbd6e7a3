//! The names that own records and hosts files give to clients. Nothing is asked of an upstream.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use crate::dns::{Name, Record, Type};
use crate::policy::reverse_name;
use crate::server::{Shared, Stages};

/// An address without a PTR record is looked for among this many own records.
const MAX_SEARCHED: usize = 5_000;

fn own_records(shared: &Shared, name: &Name, rtype: Type) -> Vec<Record> {
    let (catalog, settings) = (shared.catalog.read(), shared.settings.load());
    let found = Stages::new(&catalog, &settings).own_records(name, rtype);
    found.map(|(records, _)| records).unwrap_or_default()
}

/// Each address of an own name, as a prefix.
pub(super) fn addresses_of(shared: &Shared, name: &Name) -> Vec<(IpAddr, u8)> {
    let records = [Type::A, Type::AAAA].map(|rtype| own_records(shared, name, rtype)).concat();
    let addresses = records.iter().filter_map(Record::address);
    addresses.map(|addr| (addr, if addr.is_ipv4() { 32 } else { 128 })).collect()
}

pub(super) fn names_of(
    shared: &Shared,
    clients: impl Iterator<Item = IpAddr>,
) -> BTreeMap<IpAddr, String> {
    let spell = |name: &Name| name.to_string().trim_end_matches('.').to_owned();
    let mut names = BTreeMap::new();
    let mut unnamed = BTreeSet::from_iter(clients);
    unnamed.retain(|client| {
        let records = reverse_name(*client).map(|it| own_records(shared, &it, Type::PTR));
        let pointer = records.into_iter().flatten().find(|record| record.rtype == Type::PTR);
        let name = pointer.and_then(|record| Name::from_wire(&record.data));
        name.map(|name| names.insert(*client, spell(&name))).is_none()
    });
    if !unnamed.is_empty() {
        for listed in shared.catalog.read().list(&Name::root(), MAX_SEARCHED) {
            let Record { name, .. } = &listed.record;
            if let Some(addr) =
                listed.record.address().filter(|_| !name.wire().starts_with(b"\x01*"))
                && unnamed.remove(&addr)
            {
                names.insert(addr, spell(name));
            }
        }
    }
    names
}
