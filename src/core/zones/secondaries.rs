//! Finds a zone's secondary name servers, so that they can be notified of changes.

use super::answer::of_type;
use super::catalog::Catalog;
use super::path;
use crate::dns::{Name, Record, Type, plain_len};

const MAX_HOSTS: usize = 16;

pub struct Secondaries {
    pub soa: Record,
    /// The address records of the name servers that own records can resolve.
    pub own_addresses: Vec<Record>,
    /// The name servers that have to be looked up.
    pub other_hosts: Vec<Name>,
}

impl Catalog {
    /// Each zone's origin and served serial, in arbitrary order.
    pub fn serials(&self) -> impl Iterator<Item = (&Name, u32)> {
        self.served_zones().map(|(origin, zone)| (origin, self.serial(&zone.zone_version)))
    }

    /// The hosts in the zone's NS records, except the primary that its SOA names (RFC 1996 §3.6).
    pub fn secondaries(&self, origin: &Name) -> Option<Secondaries> {
        let view = self.zone(origin.wire())?;
        let soa = view.soa()?;
        let primary = Name::from_wire(&soa.data[..plain_len(&soa.data)?])?;
        let servers = of_type(&view.at(&view.content.apex), Type::NS);
        let servers = servers.map(|(set, _)| set.records()).unwrap_or_default();
        let hosts = servers.iter().filter_map(Record::target).filter(|host| *host != primary);
        let mut found = Secondaries { soa, own_addresses: Vec::new(), other_hosts: Vec::new() };
        for host in hosts.take(MAX_HOSTS) {
            match self.addresses_of(&host) {
                addresses if addresses.is_empty() => found.other_hosts.push(host),
                addresses => found.own_addresses.extend(addresses),
            }
        }
        Some(found)
    }

    /// Finds the addresses of `host` with a normal lookup in own records, and falls back to glue.
    fn addresses_of(&self, host: &Name) -> Vec<Record> {
        let is_address = |record: &Record| matches!(record.rtype, Type::A | Type::AAAA);
        let lookups = [Type::A, Type::AAAA].map(|rtype| self.lookup(host.wire(), rtype, false));
        let mut records: Vec<_> =
            lookups.into_iter().flatten().flat_map(|own| own.sections.answers).collect();
        if records.is_empty()
            && let Some(view) = self.zone_for(host.wire())
        {
            records
                .extend(view.at(&path::of(host.wire())).iter().flat_map(|(set, _)| set.records()));
        }
        records.retain(is_address);
        records
    }
}
