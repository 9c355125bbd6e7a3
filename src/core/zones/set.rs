//! The records of one name and type, packed into bytes.

use siphasher::sip::SipHasher13;

use super::path;
use crate::dns::{Name, Record, Type};

/// Leaves room in a message for the question, an alias before the set, and a signature.
const MAX_SET_BYTES: usize = 60_000;
/// The bytes that a record takes besides its data: a compressed owner, type, class, TTL and length.
const RECORD_OVERHEAD: usize = 12;

/// A record set. For each record in sorted order, `data` holds a four-byte TTL, a two-byte length
/// and the record's data. Empty `data` means that the set has been deleted.
#[derive(Clone, Copy, Debug)]
pub struct Set<'a> {
    pub path: &'a [u8],
    pub rtype: Type,
    pub data: &'a [u8],
}

impl<'a> Set<'a> {
    pub fn key(&self) -> (&'a [u8], Type) {
        (self.path, self.rtype)
    }

    /// Each record's TTL and data.
    pub fn items(&self) -> impl Iterator<Item = (u32, &'a [u8])> + use<'a> {
        let mut rest = self.data;
        std::iter::from_fn(move || {
            let ttl = u32::from_be_bytes(*rest.split_off(..4)?.first_chunk()?);
            let len = u16::from_be_bytes(*rest.split_off(..2)?.first_chunk()?);
            Some((ttl, rest.split_off(..usize::from(len))?))
        })
    }

    /// Returns the records with `owner` as their name, which for a wildcard differs from the set's.
    pub fn records_for(&self, owner: &Name) -> Vec<Record> {
        self.items().map(|(ttl, data)| Record::new(owner.clone(), self.rtype, ttl, data)).collect()
    }

    pub fn records(&self) -> Vec<Record> {
        path::name(self.path).map(|owner| self.records_for(&owner)).unwrap_or_default()
    }
}

/// Packs records into a set's data. It sorts them, drops duplicates and gives them all the lowest
/// TTL (RFC 2181 §5.2). RRSIGs keep their own TTLs, which match the sets that they sign.
pub fn pack(rtype: Type, items: &mut Vec<(u32, &[u8])>) -> Vec<u8> {
    let lowest = if rtype == Type::RRSIG { None } else { items.iter().map(|(ttl, _)| *ttl).min() };
    items.sort_by_key(|(ttl, data)| (*data, *ttl));
    items.dedup_by_key(|(_, data)| *data);
    let mut packed = Vec::new();
    for (ttl, data) in items.iter() {
        packed.extend(lowest.unwrap_or(*ttl).to_be_bytes());
        packed.extend((data.len() as u16).to_be_bytes());
        packed.extend_from_slice(data);
    }
    packed
}

/// How many of a set's records, given by their data, fit in one message.
pub fn count_that_fit<'a>(records: impl IntoIterator<Item = &'a [u8]>) -> usize {
    let mut size = 0;
    let fits = |data: &&[u8]| {
        size += RECORD_OVERHEAD + data.len();
        size <= MAX_SET_BYTES
    };
    records.into_iter().take_while(fits).count()
}

/// This hash is part of the stored format and the peer protocol, so no release may change it.
pub fn fingerprint(bytes: &[u8]) -> u64 {
    SipHasher13::new_with_key(b"beehive own data").hash(bytes)
}

/// Whether records of this type may share a name with a CNAME (RFC 4035 §2.5).
pub fn goes_with_alias(rtype: Type) -> bool {
    matches!(rtype, Type::CNAME | Type::RRSIG | Type::NSEC | Type::KEY)
}

/// Whether one of the two is a CNAME, and the other may not share a name with it.
pub fn clash(one: Type, other: Type) -> bool {
    (one == Type::CNAME && !goes_with_alias(other))
        || (other == Type::CNAME && !goes_with_alias(one))
}

/// Whether a name can have only one record of this type.
pub fn is_singleton(rtype: Type) -> bool {
    matches!(rtype, Type::CNAME | Type::DNAME | Type::SOA)
}

/// The place of the serial in an SOA's data.
pub fn serial_at(soa: &[u8]) -> Option<std::ops::Range<usize>> {
    soa.len().checked_sub(20).map(|start| start..start + 4)
}

/// The data of an SOA's set with another serial.
pub fn with_serial(soa: &[u8], serial: u32) -> Box<[u8]> {
    let mut soa = Box::<[u8]>::from(soa);
    if let Some(place) = serial_at(&soa) {
        soa[place].copy_from_slice(&serial.to_be_bytes());
    }
    soa
}

pub fn serial(soa: &[u8]) -> Option<u32> {
    Some(u32::from_be_bytes(*soa[serial_at(soa)?].first_chunk()?))
}

/// Whether `serial` comes after `other`, allowing for wrap-around (RFC 1982).
pub fn is_later(serial: u32, other: u32) -> bool {
    serial.wrapping_sub(other).cast_signed() > 0
}
