//! Record sets, their conversion to hickory's types, and the results of validating them.

use hickory_proto::dnssec::rdata::RRSIG;
use hickory_proto::rr::{self, RData, RecordData, rdata};
use hickory_proto::serialize::binary::{BinDecodable, BinDecoder, Restrict};

use crate::dns::{Ede, Name, Record, Type};
use crate::net::clock;

/// Data stops counting as secure this many seconds before its signature expires. The margin is
/// needed because a copy's expiry is rounded and converted between nodes' clocks.
const MARGIN: u64 = 2;
/// A signature is accepted for a tenth of its validity period before inception and after expiry,
/// since the signer's clock or ours may be wrong. The allowance is clamped to these limits, in
/// seconds, which are the same as Unbound's.
const MIN_SKEW: i64 = 3_600;
const MAX_SKEW: i64 = 86_400;
/// The longest TTL for data whose signature is valid only because of the allowance for clock skew.
const GRACE_TTL: u64 = 60;

/// When a signature runs out, in seconds since 1970.
#[derive(Clone, Copy, Debug)]
pub(super) struct Expiry {
    stated: u64,
    with_skew: u64,
}

impl Expiry {
    pub const NEVER: Self = Self { stated: u64::MAX, with_skew: u64::MAX };

    pub fn min(self, other: Self) -> Self {
        Self {
            stated: self.stated.min(other.stated),
            with_skew: self.with_skew.min(other.with_skew),
        }
    }

    /// The seconds for which signed data may be cached; `None` if it is about to be bogus.
    pub fn lifetime(self) -> Option<u32> {
        let soon = unix_seconds() + MARGIN;
        let grace = GRACE_TTL.min(self.with_skew.checked_sub(soon)?);
        Some(self.stated.checked_sub(soon).unwrap_or(grace).try_into().unwrap_or(u32::MAX))
    }
}

/// The records of one name and type, at least one, and then their signatures.
#[derive(Clone)]
pub(super) struct Set(pub Vec<Record>);

impl Set {
    /// `records` must be in the order of a clean answer.
    pub fn split(records: &[Record]) -> Vec<Self> {
        let together = |a: &Record, b: &Record| {
            a.name == b.name && (a.rtype == b.rtype || b.rtype == Type::RRSIG)
        };
        records.chunk_by(together).map(|set| Self(set.to_vec())).collect()
    }

    pub fn first(&self) -> &Record {
        &self.0[0]
    }

    /// The extended error that best explains why the set failed to validate, judging by the
    /// presence and dates of its signatures.
    pub fn fault(&self) -> Ede {
        let windows: Vec<_> =
            self.0.iter().filter_map(data::<RRSIG>).map(|signature| window(&signature)).collect();
        match &windows[..] {
            [] => Ede::RRSIGS_MISSING,
            all if all.iter().all(|(_, left)| *left < 0) => Ede::SIGNATURE_EXPIRED,
            all if all.iter().all(|(age, _)| *age < 0) => Ede::SIGNATURE_NOT_YET_VALID,
            _ => Ede::BOGUS,
        }
    }
}

/// The result of validating data that turned out to be secure or insecure, but not bogus.
#[derive(Clone, Debug)]
pub(super) struct Checked {
    /// False if the data is provably insecure, and so needs no signature.
    pub secure: bool,
    /// The earliest expiry among the signatures that the data depends on.
    pub expiry: Expiry,
    /// The lowest original TTL among those signatures.
    pub signed_ttl: u32,
    /// The record sets in the authority section whose signatures have been verified.
    pub proven: Vec<(Name, Type)>,
}

impl Checked {
    pub fn secure() -> Self {
        Self { secure: true, expiry: Expiry::NEVER, signed_ttl: u32::MAX, proven: Vec::new() }
    }

    pub fn insecure() -> Self {
        Self { secure: false, ..Self::secure() }
    }

    pub fn by(signature: &RRSIG) -> Self {
        let with_skew = unix_seconds().saturating_add_signed(window(signature).1);
        let expiry =
            Expiry { stated: with_skew.saturating_add_signed(-skew(signature)), with_skew };
        Self { expiry, signed_ttl: signature.input().original_ttl, ..Self::secure() }
    }

    pub fn and(&mut self, other: Self) {
        self.secure &= other.secure;
        self.expiry = self.expiry.min(other.expiry);
        self.signed_ttl = self.signed_ttl.min(other.signed_ttl);
        self.proven.extend(other.proven);
    }

    /// The seconds for which it may be cached; `None` if a signature is about to expire.
    pub fn lifetime(&self) -> Option<u32> {
        Some(self.expiry.lifetime()?.min(self.signed_ttl))
    }

    pub fn vouches_for(&self, record: &Record) -> bool {
        let rtype = record.covers().unwrap_or(record.rtype);
        self.proven.iter().any(|set| set.0 == record.name && set.1 == rtype)
    }
}

fn unix_seconds() -> u64 {
    clock::unix_micros() / 1_000_000
}

/// Times are compared in serial arithmetic (RFC 4034 §3.1.5).
fn between(earlier: u32, later: u32) -> i64 {
    later.wrapping_sub(earlier).cast_signed().into()
}

/// The allowance for clock skew, in seconds. It is zero for a signature that expires before its
/// inception.
fn skew(signature: &RRSIG) -> i64 {
    let input = signature.input();
    match between(input.sig_inception.get(), input.sig_expiration.get()) {
        ..0 => 0,
        period => (period / 10).clamp(MIN_SKEW, MAX_SKEW),
    }
}

/// Returns the seconds since the signature became valid and the seconds until it expires, both
/// including the allowance for clock skew.
pub(super) fn window(signature: &RRSIG) -> (i64, i64) {
    let now = unix_seconds() as u32;
    let input = signature.input();
    let skew = skew(signature);
    (
        between(input.sig_inception.get(), now) + skew,
        between(now, input.sig_expiration.get()) + skew,
    )
}

pub(super) fn to_hickory(name: &Name) -> rr::Name {
    rr::Name::from_bytes(name.wire()).expect("a name is checked when it is made")
}

pub(super) fn from_hickory(name: &rr::Name) -> Option<Name> {
    let labels =
        name.iter().flat_map(|label| [label.len() as u8].into_iter().chain(label.iter().copied()));
    Name::from_wire(&labels.chain([0]).collect::<Vec<_>>())
}

pub(super) fn decode(record: &Record) -> Option<RData> {
    let length = Restrict::new(record.data.len().try_into().ok()?);
    RData::read(&mut BinDecoder::new(&record.data), record.rtype.0.into(), length).ok()
}

pub(super) fn data<T: RecordData + Clone>(record: &Record) -> Option<T> {
    T::try_borrow(&decode(record)?).cloned()
}

/// Converts a record to hickory's type, keeping its data as the opaque bytes that were signed.
/// hickory cannot decode every record, and does not re-encode all the others unchanged.
pub(super) fn convert(record: &Record) -> rr::Record {
    let bytes = record.rtype.canonical(&record.data);
    let rdata = if bytes.is_empty() { rdata::NULL::new() } else { rdata::NULL::with(bytes) };
    let data = RData::Unknown { code: record.rtype.0.into(), rdata };
    rr::Record::from_rdata(to_hickory(&record.name), record.ttl, data)
}
