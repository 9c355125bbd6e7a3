//! What verified NSEC and NSEC3 records say of one name.
//!
//! hickory judges a denial as a whole. Opt-out, zone cuts and wildcard answers need this closer look.

use data_encoding::BASE32_DNSSEC;
use hickory_proto::dnssec::rdata::{NSEC, NSEC3};
use hickory_proto::rr::{self, RecordData, RecordType, RecordTypeSet};

use super::verify::to_hickory;
use crate::dns::Name;

/// Beyond this a proof is not worth its hashing, and counts as insecure (RFC 9276 §3.2).
pub(super) const MAX_ITERATIONS: u16 = 150;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    /// It exists, and so may names below it.
    Plain,
    Delegation,
    /// It has a DNAME.
    Rewritten,
    Absent,
    /// It is absent, or else an unsigned delegation (RFC 5155 §6).
    OptedOut,
}

/// Records of one zone, whose signatures hold.
pub(super) struct Proofs(pub Vec<rr::Record>);

impl Proofs {
    pub fn are_too_costly(&self) -> bool {
        let mut hashed = self.0.iter().filter_map(|record| NSEC3::try_borrow(&record.data));
        hashed.any(|nsec3| nsec3.iterations() > MAX_ITERATIONS)
    }

    pub fn standing(&self, name: &Name) -> Option<Standing> {
        let name = to_hickory(name);
        let plain =
            |record: &rr::Record| by_nsec(&record.name, NSEC::try_borrow(&record.data)?, &name);
        let hashed =
            |record: &rr::Record| by_nsec3(&record.name, NSEC3::try_borrow(&record.data)?, &name);
        self.0.iter().find_map(|record| plain(record).or_else(|| hashed(record)))
    }

    pub fn exists(&self, name: &Name) -> bool {
        !matches!(self.standing(name), None | Some(Standing::Absent | Standing::OptedOut))
    }

    /// The standing of the nearest ancestor of `name` that is shown to exist, and that of the name
    /// just below it on the way (RFC 5155 §8.3).
    pub fn encloser(&self, name: &Name, apex: &Name) -> Option<(Standing, Option<Standing>)> {
        let mut below = None;
        for ancestor in name.lineage().take_while(|ancestor| ancestor.is_within(apex)) {
            match self.standing(&ancestor) {
                unproved @ (None | Some(Standing::Absent | Standing::OptedOut)) => below = unproved,
                Some(exists) => return Some((exists, below)),
            }
        }
        None
    }
}

fn by_types(types: &RecordTypeSet) -> Standing {
    if types.contains(RecordType::NS) && !types.contains(RecordType::SOA) {
        Standing::Delegation
    } else if types.contains(RecordType::DNAME) {
        Standing::Rewritten
    } else {
        Standing::Plain
    }
}

/// The last record of a chain leads back to the first.
fn between<T: Ord + ?Sized>(owner: &T, point: &T, next: &T) -> bool {
    if owner < next { owner < point && point < next } else { owner < point || point < next }
}

fn by_nsec(owner: &rr::Name, nsec: &NSEC, name: &rr::Name) -> Option<Standing> {
    let (next, own) = (nsec.next_domain_name(), by_types(nsec.type_set()));
    if owner == name {
        return Some(own);
    }
    // Below a cut or a DNAME this zone has no say (RFC 6840 §4.1).
    let covers = between(owner, name, next) && (own == Standing::Plain || !owner.zone_of(name));
    covers.then(|| if name.zone_of(next) { Standing::Plain } else { Standing::Absent })
}

fn by_nsec3(owner: &rr::Name, nsec3: &NSEC3, name: &rr::Name) -> Option<Standing> {
    let hash = nsec3.hash_algorithm().hash(nsec3.salt(), name, nsec3.iterations()).ok()?;
    let own = BASE32_DNSSEC.decode(&owner.iter().next()?.to_ascii_lowercase()).ok()?;
    if own == hash.as_ref() {
        return Some(by_types(nsec3.type_set()));
    }
    between(&own[..], hash.as_ref(), nsec3.next_hashed_owner_name())
        .then(|| if nsec3.opt_out() { Standing::OptedOut } else { Standing::Absent })
}
