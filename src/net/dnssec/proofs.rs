//! What NSEC and NSEC3 records prove (RFC 4035 §5.4, RFC 5155 §8).
//!
//! hickory's own check of denials is not used. It refuses most wildcard answers under NSEC, and
//! accepts forgeries: a denial of a name that a wildcard or a DNAME covers, and opt-out across a
//! secure zone.

use data_encoding::BASE32_DNSSEC;
use hickory_proto::dnssec::rdata::{NSEC, NSEC3};
use hickory_proto::rr::{self, RecordType, RecordTypeSet};

use super::verify::{data, to_hickory};
use crate::dns::{Name, Rcode, Record, Type};

/// An NSEC3 proof with more iterations than this is not hashed, and counts as insecure
/// (RFC 9276 §3.2).
const MAX_ITERATIONS: u16 = 150;
/// The most sets of NSEC3 parameters with which each name is hashed. An upstream may have cached
/// records from both before and after a change of salt.
const MAX_CHAINS: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Proved {
    Securely,
    /// The proof shows only that the name may be in an unsigned delegation (RFC 5155 §9.2).
    Insecurely,
}

/// What the records say of a name that has no data of some type.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Denial {
    NoName,
    NoData,
    /// The name has no data of that type, and is a delegation.
    NoDataAtCut,
    /// The proof shows only that the name may be in an unsigned delegation (RFC 5155 §9.2).
    OptedOut,
}

impl Denial {
    /// The rcode that the proof implies. The response's own rcode is not trusted, because no
    /// signature covers it and some servers get it wrong.
    pub fn rcode(self) -> Option<Rcode> {
        match self {
            Self::NoName => Some(Rcode::NXDOMAIN),
            Self::NoData | Self::NoDataAtCut => Some(Rcode::NOERROR),
            Self::OptedOut => None,
        }
    }
}

enum Standing<'a> {
    /// The name exists and has these types. An empty non-terminal has none.
    Exists(Option<&'a RecordTypeSet>),
    /// The name exists, because a record mentions it or a descendant, but its types are unknown.
    Implied,
    Absent,
    /// The name either does not exist or is an unsigned delegation.
    OptedOut,
}

/// The NSEC and NSEC3 records of one zone whose signatures have been verified.
pub(super) struct Proofs {
    apex: Name,
    plain: Vec<(rr::Name, NSEC)>,
    /// One list for each salt and number of iterations.
    chains: Vec<Hashed>,
    /// Whether an NSEC3 record was ignored for having too many iterations.
    costly: bool,
}

/// NSEC3 records, each with the hash decoded from its owner name.
type Hashed = Vec<(Vec<u8>, NSEC3)>;

impl Proofs {
    pub fn new(apex: Name) -> Self {
        Self { apex, plain: Vec::new(), chains: Vec::new(), costly: false }
    }

    pub fn add(&mut self, record: &Record) {
        let owner = to_hickory(&record.name);
        let hash = owner.iter().next().and_then(|label| BASE32_DNSSEC.decode(label).ok());
        self.plain.extend(data(record).map(|nsec| (owner, nsec)));
        let Some((hash, new)) = hash.zip(data::<NSEC3>(record)) else { return };
        let alike = |chain: &Hashed| {
            let (_, old) = &chain[0];
            old.salt() == new.salt() && old.iterations() == new.iterations()
        };
        if new.iterations() > MAX_ITERATIONS {
            self.costly = true;
        } else if let Some(place) = self.chains.iter().position(alike) {
            self.chains[place].push((hash, new));
        } else if self.chains.len() < MAX_CHAINS {
            self.chains.push(vec![(hash, new)]);
        }
    }

    /// Proves that `name` has no `rtype` or does not exist. Returns `None` if the records prove
    /// neither.
    pub fn denial(&self, name: &Name, rtype: Type) -> Option<Denial> {
        let lacks = |types: Option<&RecordTypeSet>| {
            // At a zone cut, the parent can deny only DS, and the child only the other types
            // (RFC 6840 §4.1).
            let other_side = if rtype == Type::DS { has(types, Type::SOA) } else { is_cut(types) };
            !has(types, rtype) && !has(types, Type::CNAME) && !other_side
        };
        let mut below = match self.standing(name) {
            Some(Standing::Exists(types)) => {
                let denial = if is_cut(types) { Denial::NoDataAtCut } else { Denial::NoData };
                return lacks(types).then_some(denial);
            }
            other => other,
        };
        for ancestor in name.lineage().skip(1).take_while(|ancestor| ancestor.is_within(&self.apex))
        {
            match (self.standing(&ancestor), below) {
                (Some(Standing::Exists(types)), _) if hides_below(types) => return None,
                (Some(Standing::Exists(_) | Standing::Implied), Some(Standing::OptedOut)) => {
                    return Some(Denial::OptedOut);
                }
                (Some(Standing::Exists(_) | Standing::Implied), Some(Standing::Absent)) => {
                    let wildcard = Name::from_wire(&[b"\x01*", ancestor.wire()].concat())?;
                    return match self.standing(&wildcard)? {
                        Standing::Exists(types) => lacks(types).then_some(Denial::NoData),
                        Standing::Absent | Standing::OptedOut => Some(Denial::NoName),
                        Standing::Implied => None,
                    };
                }
                (Some(Standing::Exists(_) | Standing::Implied), _) => return None,
                (standing, _) => below = standing,
            }
        }
        None
    }

    /// Proves that a wildcard with this many `labels`, not counting the `*`, applies to `name`
    /// (RFC 4035 §5.3.4).
    pub fn wildcard(&self, name: &Name, labels: u8) -> Option<Proved> {
        let way: Vec<_> = name.lineage().collect();
        let next_closer = way.iter().nth_back(usize::from(labels) + 1);
        match self.standing(
            next_closer.filter(|name| **name != self.apex && name.is_within(&self.apex))?,
        )? {
            Standing::Absent => Some(Proved::Securely),
            Standing::OptedOut => Some(Proved::Insecurely),
            Standing::Exists(_) | Standing::Implied => None,
        }
    }

    /// Returns what the records show about the existence of `name`. Each NSEC or NSEC3 chain covers
    /// the whole zone, so any of them can be used.
    fn standing(&self, name: &Name) -> Option<Standing<'_>> {
        let unhashed = if *name == self.apex { Standing::Implied } else { Standing::OptedOut };
        let name = to_hickory(name);
        let hashed = self.chains.iter().filter_map(|chain| by_hash(chain, &name));
        let exists_first = |standing: &Standing| match standing {
            Standing::Exists(_) => 0,
            Standing::Implied => 1,
            Standing::Absent => 2,
            Standing::OptedOut => 3,
        };
        let known = hashed.chain(self.by_name(&name)).min_by_key(exists_first);
        known.or(self.costly.then_some(unhashed))
    }

    fn by_name(&self, name: &rr::Name) -> Option<Standing<'_>> {
        if let Some((_, matching)) = self.plain.iter().find(|(owner, _)| owner == name) {
            return Some(Standing::Exists(Some(matching.type_set())));
        }
        let covers = |(owner, nsec): &&(rr::Name, NSEC)| {
            between(owner, name, nsec.next_domain_name())
                && !(owner.zone_of(name) && hides_below(Some(nsec.type_set())))
        };
        let implies = |(owner, nsec): &(rr::Name, NSEC)| {
            name.zone_of(owner) || name.zone_of(nsec.next_domain_name())
        };
        match self.plain.iter().find(covers) {
            Some((_, nsec)) if name.zone_of(nsec.next_domain_name()) => {
                Some(Standing::Exists(None))
            }
            Some(_) => Some(Standing::Absent),
            None => self.plain.iter().any(implies).then_some(Standing::Implied),
        }
    }
}

fn by_hash<'a>(chain: &'a Hashed, name: &rr::Name) -> Option<Standing<'a>> {
    let (_, first) = chain.first()?;
    let hash = first.hash_algorithm().hash(first.salt(), name, first.iterations()).ok()?;
    let hash = hash.as_ref();
    if let Some((_, matching)) = chain.iter().find(|(owner, _)| owner == hash) {
        return Some(Standing::Exists(Some(matching.type_set())));
    }
    let (_, covering) = chain
        .iter()
        .find(|(owner, nsec3)| between(&owner[..], hash, nsec3.next_hashed_owner_name()))?;
    Some(if covering.opt_out() { Standing::OptedOut } else { Standing::Absent })
}

fn has(types: Option<&RecordTypeSet>, rtype: Type) -> bool {
    types.is_some_and(|types| types.contains(RecordType::from(rtype.0)))
}

fn is_cut(types: Option<&RecordTypeSet>) -> bool {
    has(types, Type::NS) && !has(types, Type::SOA)
}

/// Whether these types mark a delegation or a DNAME, so that the zone can prove nothing about the
/// names below.
fn hides_below(types: Option<&RecordTypeSet>) -> bool {
    is_cut(types) || has(types, Type::DNAME)
}

/// Whether `point` lies strictly between `owner` and `next`. The last record of a chain wraps round
/// to the first.
fn between<T: Ord + ?Sized>(owner: &T, point: &T, next: &T) -> bool {
    if owner < next { owner < point && point < next } else { owner < point || point < next }
}
