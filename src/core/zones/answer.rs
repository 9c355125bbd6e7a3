//! Authoritative answers: the algorithm of RFC 1034 §4.3.2, with RFC 4592 and RFC 6672.

use super::catalog::Catalog;
use super::item::Change;
use super::overrides::Override;
use super::view::{Layered, View};
use super::{path, set};
use crate::dns::{Name, Rcode, Record, Scopes, Sections, Type};

/// The maximum length of an alias chain in one answer.
const MAX_CHAIN: usize = 16;
/// The maximum number of hosts whose addresses are added for one record set.
const MAX_ADDITIONAL: usize = 16;

/// The part of an answer that comes from own records.
#[derive(Debug)]
pub struct Lookup {
    /// The sections of the reply. They are complete for a client that does not ask for recursion.
    pub sections: Sections,
    /// The name at which the chain leaves our data, or is delegated to other servers.
    pub rest: Option<Name>,
}

impl Lookup {
    /// Ends the chain of aliases at the first target that has to be answered elsewhere.
    pub fn cut_at(mut self, rtype: Type, is_elsewhere: impl Fn(&[u8]) -> bool) -> Self {
        if matches!(rtype, Type::CNAME | Type::ANY) {
            return self;
        }
        let answers = &mut self.sections.answers;
        let ends = |(place, record): (usize, &Record)| {
            let target = if record.rtype == Type::CNAME { record.target()? } else { return None };
            is_elsewhere(target.wire()).then_some((place, target))
        };
        let Some((place, target)) = answers.iter().enumerate().find_map(ends) else { return self };
        let signatures = answers[place + 1..].iter().take_while(|it| it.rtype == Type::RRSIG);
        answers.truncate(place + 1 + signatures.count());
        let answers = std::mem::take(answers);
        Self {
            sections: Sections { authoritative: true, answers, ..Sections::default() },
            rest: Some(target),
        }
    }
}

/// The result of looking up one name in an alias chain.
enum Step {
    Done,
    Alias(Name),
    NotOurs,
}

struct Search<'a> {
    catalog: &'a Catalog,
    rtype: Type,
    dnssec_ok: bool,
    found: Sections,
    /// A DNAME has been followed twice.
    looping: bool,
}

impl Catalog {
    /// Answers as an authoritative server would. Returns `None` if own records do not cover the
    /// question.
    pub fn lookup(&self, wire: &[u8], rtype: Type, dnssec_ok: bool) -> Option<Lookup> {
        self.resolve(wire, rtype, dnssec_ok, &Scopes::default())
    }

    /// Like [`Self::lookup`], but respects the forward rules in `scopes`. A name that is in no own
    /// zone and has no override returns `None` without allocating.
    #[inline]
    pub fn resolve(
        &self,
        wire: &[u8],
        rtype: Type,
        dnssec_ok: bool,
        scopes: &Scopes,
    ) -> Option<Lookup> {
        if self.zone_serving(wire, rtype, scopes).is_none() && !self.has_overrides_for(wire) {
            return None;
        }
        self.search(wire, rtype, dnssec_ok, scopes)
    }

    fn search(&self, wire: &[u8], rtype: Type, dnssec_ok: bool, scopes: &Scopes) -> Option<Lookup> {
        let mut search =
            Search { catalog: self, rtype, dnssec_ok, found: Sections::default(), looping: false };
        let mut names = vec![Name::from_wire(wire)?];
        let rest = loop {
            let name = &names[names.len() - 1];
            let step = match self.zone_serving(name.wire(), rtype, scopes) {
                Some(view) => search.in_zone(view, name),
                None => search.in_overrides(name, scopes),
            };
            match step {
                Step::Done => break None,
                Step::Alias(target) if names.contains(&target) => break None,
                Step::Alias(target) if names.len() < MAX_CHAIN => names.push(target),
                // A DNAME that points below itself is also a loop, although no name repeats.
                Step::Alias(_) if search.looping => break None,
                Step::Alias(_) => {
                    search.found.rcode = Rcode::SERVFAIL;
                    break None;
                }
                Step::NotOurs => break names.pop(),
            }
        };
        let mut sections = search.found;
        sections.authoritative = rest.is_none() || !sections.answers.is_empty();
        (sections.authoritative || !sections.authorities.is_empty())
            .then_some(Lookup { sections, rest })
    }
}

pub(super) fn of_type<'a>(sets: &[Layered<'a>], rtype: Type) -> Option<Layered<'a>> {
    sets.iter().copied().find(|(set, _)| set.rtype == rtype)
}

/// Picks the set of type `rtype`, or else a CNAME. For ANY, one set is enough (RFC 8482 §4.1).
pub(super) fn choose<'a>(sets: &[Layered<'a>], rtype: Type) -> Option<Layered<'a>> {
    let any =
        || sets.iter().copied().find(|(set, _)| rtype == Type::ANY && set.rtype != Type::RRSIG);
    of_type(sets, rtype).or_else(|| of_type(sets, Type::CNAME)).or_else(any)
}

impl Search<'_> {
    fn in_overrides(&mut self, name: &Name, scopes: &Scopes) -> Step {
        match self.catalog.overriding(name.wire(), self.rtype, scopes) {
            Some(Override::Set(set)) => self.add_answer(set.records_for(name)),
            Some(Override::NoData) => Step::Done,
            None => Step::NotOurs,
        }
    }

    fn add_answer(&mut self, records: Vec<Record>) -> Step {
        let follows = |first: &&Record| {
            first.rtype == Type::CNAME && !matches!(self.rtype, Type::CNAME | Type::ANY)
        };
        let target = records.first().filter(follows).and_then(Record::target);
        self.add_addresses(&records);
        self.found.answers.extend(records);
        target.map_or(Step::Done, Step::Alias)
    }

    fn in_zone(&mut self, view: View, name: &Name) -> Step {
        let target = path::of(name.wire());
        let apex = &view.content.apex[..];
        let mut encloser = apex;
        let mut sets = view.at(apex);
        for below in path::descent(apex, &target) {
            if let Some(dname) = of_type(&sets, Type::DNAME) {
                return self.redirect(view, name, dname, &sets);
            }
            sets = view.at(below);
            if sets.is_empty() && !view.exists(below) {
                let wildcard = [encloser, b"*\0"].concat();
                sets = view.at(&wildcard);
                if sets.is_empty() && !view.exists(&wildcard) {
                    return self.deny(view, Rcode::NXDOMAIN);
                }
                break;
            }
            // Refer at a zone cut, except for the cut's own DS, which the parent zone holds.
            if of_type(&sets, Type::NS).is_some()
                && (below.len() < target.len() || self.rtype != Type::DS)
            {
                return self.refer(view, &sets);
            }
            encloser = below;
        }
        match choose(&sets, self.rtype) {
            Some(chosen) => self.add_answer(self.signed(view, chosen, &sets, name)),
            None => self.deny(view, Rcode::NOERROR),
        }
    }

    fn redirect(&mut self, view: View, name: &Name, dname: Layered, sets: &[Layered]) -> Step {
        let Some(owner) = path::name(dname.0.path) else { return Step::Done };
        let records = self.signed(view, dname, sets, &owner);
        let Some((ttl, to)) = records.first().and_then(|first| Some((first.ttl, first.target()?)))
        else {
            return Step::Done;
        };
        if self.found.answers.contains(&records[0]) {
            self.looping = true;
        } else {
            self.found.answers.extend(records);
        }
        match name.rebased(&owner, &to) {
            Some(target) => {
                self.add_answer(vec![Record::new(name.clone(), Type::CNAME, ttl, target.wire())])
            }
            None => {
                self.found.rcode = Rcode::YXDOMAIN;
                Step::Done
            }
        }
    }

    fn refer(&mut self, view: View, sets: &[Layered]) -> Step {
        let proof = if self.dnssec_ok { of_type(sets, Type::DS) } else { None };
        for set in of_type(sets, Type::NS).into_iter().chain(proof) {
            let records = path::name(set.0.path)
                .map(|cut| self.signed(view, set, sets, &cut))
                .unwrap_or_default();
            self.add_addresses(&records);
            self.found.authorities.extend(records);
        }
        Step::NotOurs
    }

    fn deny(&mut self, view: View, rcode: Rcode) -> Step {
        self.found.rcode = rcode;
        let capped = |soa: Record| Record { ttl: soa.negative_ttl().unwrap_or(0), ..soa };
        self.found.authorities.extend(view.soa().map(capped));
        Step::Done
    }

    /// Returns a set's records. If the DO bit is set and the set is unchanged from the zone file,
    /// the file's signatures for it are included.
    fn signed(
        &self,
        view: View,
        (set, change): Layered,
        sets: &[Layered],
        owner: &Name,
    ) -> Vec<Record> {
        let mut records = view.records(set, owner);
        if change.is_some() {
            // Concurrent adds can leave more records than a message holds. A transfer has them all.
            records.truncate(set::count_that_fit(records.iter().map(|record| &record.data[..])));
        }
        let as_in_file = |change: &Change| {
            change.basis.as_ref().is_some_and(|basis| basis.replaces == set::fingerprint(set.data))
        };
        let as_signed = change.is_none_or(as_in_file)
            && (set.rtype != Type::SOA || view.serial == view.content.serial);
        if self.dnssec_ok
            && as_signed
            && let Some((signatures, _)) = of_type(sets, Type::RRSIG)
        {
            records.extend(
                signatures
                    .records_for(owner)
                    .into_iter()
                    .filter(|record| record.covers() == Some(set.rtype)),
            );
        }
        records
    }

    /// Adds the addresses that own zones have, including glue, for the hosts named in `records`.
    fn add_addresses(&mut self, records: &[Record]) {
        let host = |record: &Record| match record.rtype {
            Type::NS => record.target(),
            Type::MX => Name::from_wire(record.data.get(2..)?),
            Type::SRV => Name::from_wire(record.data.get(6..)?),
            _ => None,
        };
        for host in records.iter().filter_map(host).take(MAX_ADDITIONAL) {
            if self.found.additionals.iter().any(|record| record.name == host) {
                continue;
            }
            let Some(view) = self.catalog.zone_for(host.wire()) else { continue };
            let addresses = view
                .at(&path::of(host.wire()))
                .into_iter()
                .filter(|(set, _)| matches!(set.rtype, Type::A | Type::AAAA));
            self.found.additionals.extend(addresses.flat_map(|(set, _)| set.records_for(&host)));
        }
    }
}
