//! The stage of pools, of names from hosts and lease files, and of the reverse names of own
//! addresses, and how they rank beside own records.

use super::Stages;
use crate::core::policy::HOST_TTL;
use crate::core::pools::ServedPool;
use crate::core::zones::Lookup;
use crate::dns::{Answer, Name, Rcode, Record, Sections, Type, reversed_address};

fn is_address(rtype: Type) -> bool {
    matches!(rtype, Type::A | Type::AAAA)
}

impl Stages<'_> {
    /// Whether own records, the client's groups' records, pools or local names affect the answer.
    pub(super) fn is_local(&self, wire: &[u8], rtype: Type) -> bool {
        self.catalog.covers(wire, rtype, self.scopes)
            || self.policy.has_name(wire)
            || self.view.is_some_and(|it| it.records(wire, rtype).is_some())
    }

    /// Whether the name has an address in a pool, a hosts file, a group's record or an own record outside any zone.
    pub(super) fn has_own_address(&self, wire: &[u8]) -> bool {
        self.catalog.overrides_address(wire, self.scopes)
            || self.policy.has_name(wire)
            || self.view.is_some_and(|it| it.address(wire).is_some())
    }

    /// Whether `answer` is NXDOMAIN for a name in a home domain that has own or local names at or below
    /// it, which that would deny too (RFC 8020).
    pub(super) fn denies_home_names(&self, answer: &Answer) -> bool {
        let wire = answer.name_wire();
        answer.rcode() == Rcode::NXDOMAIN
            && self.scopes.home_domain(wire).is_some()
            && (self.policy.has_name_below(wire)
                || self.catalog.has_names_within(wire)
                || self.view.is_some_and(|it| it.has_records_within(wire)))
    }

    /// The answer for a pool or a local name. `is_own` says whether own records have an answer.
    #[inline]
    pub(super) fn local_name(&self, wire: &[u8], rtype: Type, is_own: bool) -> Option<Sections> {
        let answers = match self.policy.pools.get(wire) {
            Some(pool) => self.pool_records(pool, rtype, is_own)?,
            None => (self.host_records(wire, rtype, is_own))
                .or_else(|| self.bare_records(wire, rtype, is_own))
                .or_else(|| self.reverse_records(wire, rtype, is_own))?,
        };
        let is_denial = answers.is_empty() && is_own;
        let authorities = if is_denial { self.zone_soa(wire) } else { Vec::new() };
        Some(Sections { authoritative: true, answers, authorities, ..Sections::default() })
    }

    /// The SOA of the own zone that has the name, which lets a client cache a denial (RFC 2308). Its
    /// TTL is no longer than that of the addresses that might appear.
    fn zone_soa(&self, wire: &[u8]) -> Vec<Record> {
        let ttl = self.policy.pools.get(wire).map_or(HOST_TTL, |served| served.pool.ttl);
        let denial = self.catalog.lookup(wire, Type::NULL, false);
        let records = denial.into_iter().flat_map(|denial| denial.sections.authorities);
        let soa = records.filter(|record| record.rtype == Type::SOA);
        soa.map(|soa| Record { ttl: soa.ttl.min(ttl), ..soa }).collect()
    }

    /// A pool hides the addresses and any alias that are written at its name, and no other records.
    fn pool_records(&self, served: &ServedPool, rtype: Type, is_own: bool) -> Option<Vec<Record>> {
        let written = || self.catalog.types_at(served.pool.name.wire(), self.scopes);
        match rtype {
            Type::A | Type::AAAA | Type::ANY | Type::CNAME => Some(served.answer(rtype)),
            _ if is_own => (!written().contains(&rtype)).then(Vec::new),
            _ => matches!(rtype, Type::HTTPS | Type::SVCB).then(Vec::new),
        }
    }

    /// Records that are written at the name itself come first, but a wildcard does not, and nor does a
    /// zone that lacks the name.
    #[inline]
    fn host_records(&self, wire: &[u8], rtype: Type, is_own: bool) -> Option<Vec<Record>> {
        let host = self.policy.hosts.get(wire)?;
        if is_own && self.is_written(wire, rtype) {
            return None;
        }
        host.of_type(rtype).or_else(|| is_own.then(Vec::new))
    }

    /// Whether records at the name itself take the place of a local name's records of this type.
    fn is_written(&self, wire: &[u8], rtype: Type) -> bool {
        let replaces = |written: Type| {
            written == rtype
                || written == Type::CNAME
                || (is_address(written) && (is_address(rtype) || rtype == Type::ANY))
        };
        self.catalog.types_at(wire, self.scopes).into_iter().any(replaces)
    }

    /// A bare name has the addresses that its full name has, even if own records have replaced those.
    /// Its other types are left alone, since it may also be a top-level domain.
    #[inline]
    fn bare_records(&self, wire: &[u8], rtype: Type, is_own: bool) -> Option<Vec<Record>> {
        let full = self.policy.hosts.full_name(wire).filter(|_| is_address(rtype))?;
        if is_own && self.is_written(wire, rtype) {
            return None;
        }
        let name = Name::from_wire(wire)?;
        let (records, _) = self.own_records(full, rtype)?;
        let addresses = records.into_iter().filter(|record| record.rtype == rtype);
        Some(addresses.map(|record| Record { name: name.clone(), ..record }).collect())
    }

    /// The PTR record that an own private address implies, unless something else covers its name.
    #[inline]
    fn reverse_records(&self, wire: &[u8], rtype: Type, is_own: bool) -> Option<Vec<Record>> {
        let forward = self.catalog.record_with_address(reversed_address(wire)?, self.scopes)?;
        let is_covered = is_own
            || self.catalog.covers(wire, Type::PTR, self.scopes)
            || self.scopes.forwarded_by(wire).is_some();
        let name = Name::from_wire(wire).filter(|_| !is_covered)?;
        let pointer = Record::new(name, Type::PTR, forward.ttl, forward.name.wire());
        Some(matches!(rtype, Type::PTR | Type::ANY).then_some(pointer).into_iter().collect())
    }

    /// Corrects an own zone's answer for the pools and local names in it, of which it knows nothing.
    pub(super) fn with_local_names(&self, wire: &[u8], mut own: Lookup, rtype: Type) -> Lookup {
        if !self.policy.has_names() {
            return own;
        }
        // NXDOMAIN would deny the names below too (RFC 8020). A signed denial cannot be altered.
        let Sections { rcode, answers, authorities, .. } = &mut own.sections;
        if *rcode == Rcode::NXDOMAIN
            && answers.is_empty()
            && authorities.iter().all(|record| record.rtype != Type::RRSIG)
            && self.policy.has_name_below(wire)
        {
            *rcode = Rcode::NOERROR;
        }
        // Its zone would deny a target that is a pool or a local name.
        own.cut_at(rtype, |target| self.local_name(target, rtype, true).is_some())
    }
}
