//! Checks each record type's rules beyond the syntax of its fields.
//!
//! dig and BIND reject a whole message if one record breaks these rules, so a client would get no
//! answer and a secondary no zone. The rules apply only to new writes, never to records that are
//! already stored.

use data_encoding::BASE32_DNSSEC;

use super::fields::{take, take_counted};
use super::{naptr, svcb};
use crate::dns::{Name, Type, plain_len};

type Verdict = Result<(), String>;

const RKEY: Type = Type(57);
const TA: Type = Type(32_768);
const DLV: Type = Type(32_769);
const PRIVATE_DNS: u8 = 253;
const PRIVATE_OID: u8 = 254;

fn require(holds: bool, cause: &str) -> Verdict {
    if holds { Ok(()) } else { Err(cause.into()) }
}

/// An NSEC3 record's name is a hash (RFC 5155 §3). Any other record may have any name.
pub fn check_owner(owner: &Name, rtype: Type) -> Verdict {
    let label = &owner.wire()[1..=usize::from(owner.wire()[0])];
    let is_hash = || !label.is_empty() && BASE32_DNSSEC.decode(label).is_ok();
    require(
        rtype != Type::NSEC3 || is_hash(),
        "an NSEC3 record's name must start with a hash in base32hex",
    )
}

/// Checks the rules for `rtype`. The caller must have checked that `data` has the type's fields.
pub(super) fn check(rtype: Type, data: &[u8]) -> Verdict {
    let after_name = |at: usize| data.get(at + plain_len(data.get(at..)?)?..);
    match (rtype, data) {
        (Type::DS | Type::CDS | TA | DLV, [_, _, _, kind, digest @ ..]) => {
            digest_length(digest, &[(1, 20), (2, 32), (4, 48)], *kind)
        }
        (Type::SSHFP, [_, kind, digest @ ..]) => digest_length(digest, &[(1, 20), (2, 32)], *kind),
        (Type::ZONEMD, [_, _, _, _, _, kind, digest @ ..]) => {
            require(digest.len() >= 12, "the digest needs at least 12 bytes")?;
            digest_length(digest, &[(1, 48), (2, 64)], *kind)
        }
        (Type::TLSA | Type::SMIMEA, [_, _, kind, digest @ ..]) => {
            digest_length(digest, &[(1, 32), (2, 64)], *kind)
        }
        (Type::CERT, _) => require(data.len() > 5, "the certificate is empty"),
        (Type::DHCID | Type::OPENPGPKEY, _) => require(!data.is_empty(), "the data is empty"),
        // These two flags say that a KEY record has no key (RFC 2535 §3.1.2).
        (Type::KEY, [0xc0..=0xff, ..]) => {
            require(data.len() == 4, "its flags say that it has no key")
        }
        (Type::DNSKEY | Type::CDNSKEY | Type::KEY, [_, _, _, algorithm, key @ ..])
        | (RKEY, [0, 0, _, algorithm, key @ ..]) => {
            key_material(*algorithm, key, "the key is empty")
        }
        (Type::RRSIG | Type::SIG, [_, _, algorithm, ..]) => {
            key_material(*algorithm, after_name(18).unwrap_or_default(), "the signature is empty")
        }
        (Type::IPSECKEY, [_, gateway, _, rest @ ..]) => {
            let gateway = [Some(0), Some(4), Some(16), plain_len(rest)][usize::from(gateway & 3)];
            require(Some(rest.len()) > gateway, "the key is empty")
        }
        (Type::NSEC, _) => {
            let types = after_name(0).unwrap_or_default();
            require(!types.is_empty(), "the list of types is empty")?;
            bitmap(types)
        }
        (Type::NSEC3, [algorithm, _, _, _, rest @ ..]) => {
            let mut rest = rest;
            let hash = take_counted(&mut rest).and_then(|_salt| take_counted(&mut rest));
            let hash = hash.unwrap_or_default();
            require(hash.len() < 40, "the next hash is too long for a label")?;
            digest_length(hash, &[(1, 20)], *algorithm)?;
            bitmap(rest)
        }
        (Type::CSYNC, [_, _, _, _, _, _, types @ ..]) => bitmap(types),
        (Type::CAA, [_, rest @ ..]) => {
            let tag = take_counted(&mut { rest }).unwrap_or_default();
            let plain = !tag.is_empty() && tag.iter().all(u8::is_ascii_alphanumeric);
            require(plain, "the tag must be letters and digits")
        }
        (Type::NAPTR, [_, _, _, _, rest @ ..]) => {
            let mut rest = rest;
            let strings = [(); 3].map(|()| take_counted(&mut rest).unwrap_or_default());
            naptr::check(strings[2]).map_err(|cause| format!("in the expression, {cause}"))
        }
        (Type::SVCB | Type::HTTPS, _) => svcb::check(after_name(2).unwrap_or_default()),
        (Type::APL, _) => require(prefixes(data).is_some(), "a prefix is not well formed"),
        (Type::LOC, _) => require(location(data).is_some(), "a value is out of range"),
        _ => require(rare(rtype, data).is_some(), "the bytes are not well formed for this type"),
    }
}

/// Checks a digest's length. `lengths` gives the length in bytes for each known `kind` of digest.
fn digest_length(digest: &[u8], lengths: &[(u8, usize)], kind: u8) -> Verdict {
    match lengths.iter().find(|(known, _)| *known == kind) {
        Some((_, length)) if *length != digest.len() => Err(format!(
            "a digest of type {kind} has {length} bytes, and this one has {}",
            digest.len()
        )),
        _ => require(!digest.is_empty(), "the digest is empty"),
    }
}

/// A private algorithm is named at the start of its keys and signatures (RFC 4034 appendix A.1.1).
fn key_material(algorithm: u8, bytes: &[u8], if_empty: &str) -> Verdict {
    require(!bytes.is_empty(), if_empty)?;
    let name_len = match (algorithm, bytes) {
        (PRIVATE_DNS, _) => plain_len(bytes),
        (PRIVATE_OID, [len, 6, inner, ..]) if u16::from(*len) == u16::from(*inner) + 2 => {
            Some(1 + usize::from(*len))
        }
        (PRIVATE_OID, _) => None,
        _ => Some(0),
    };
    require(name_len.is_some_and(|len| len < bytes.len()), "the private algorithm is not named")
}

/// Checks a type bitmap (RFC 4034 §4.1.2).
fn bitmap(mut rest: &[u8]) -> Verdict {
    let mut before = None;
    while let Some(&window) = rest.split_off_first() {
        let bits = take_counted(&mut rest).unwrap_or_default();
        let tight = bits.len() <= 32 && bits.last().is_some_and(|last| *last != 0);
        require(tight && before < Some(window), "the list of types is not well formed")?;
        before = Some(window);
    }
    Ok(())
}

/// Checks the prefixes of an APL record (RFC 3123 §4).
fn prefixes(mut rest: &[u8]) -> Option<()> {
    while !rest.is_empty() {
        let [high, low, bits, size] = take(&mut rest)?;
        let address = rest.split_off(..usize::from(size & 0x7f))?;
        let most = match (high, low) {
            (0, 1) => 4,
            (0, 2) => 16,
            _ => 127,
        };
        if address.len() > most || usize::from(bits) > 8 * most || address.last() == Some(&0) {
            return None;
        }
    }
    Some(())
}

/// Checks the value ranges of a LOC record (RFC 1876 §2).
fn location(mut rest: &[u8]) -> Option<()> {
    const DEGREE: u32 = 3_600_000;
    let [_version, sizes @ ..] = take::<4>(&mut rest)?;
    let decimal = |size: &u8| *size == 0 || ((1..=9).contains(&(size >> 4)) && size & 15 <= 9);
    let mut within = |degrees: u32| {
        Some(u32::from_be_bytes(take(&mut rest)?).abs_diff(1 << 31) <= degrees * DEGREE)
    };
    (sizes.iter().all(decimal) && within(90)? && within(180)?).then_some(())
}

/// Checks the layout of the types that we accept only in the generic form, but that dig parses.
fn rare(rtype: Type, data: &[u8]) -> Option<()> {
    let names = |mut rest: &[u8]| {
        let count = std::iter::from_fn(|| rest.split_off(..plain_len(rest)?)).count();
        rest.is_empty().then_some(count)
    };
    let strings = |mut rest: &[u8]| {
        let mut count = 0;
        while !rest.is_empty() {
            take_counted(&mut rest)?;
            count += 1;
        }
        Some(count)
    };
    let holds = match (rtype.0, data) {
        // WKS
        (11, [_, _, _, _, _, ports @ ..]) => ports.len() <= 8_192 && ports.last() != Some(&0),
        // X25
        (19, [_, digits @ ..]) => {
            strings(data)? == 1 && digits.len() >= 4 && digits.iter().all(u8::is_ascii_digit)
        }
        // ISDN
        (20, _) => (1..=2).contains(&strings(data)?),
        // NSAP, EID and NIMLOC
        (22 | 31 | 32, _) => !data.is_empty(),
        // NSAP-PTR
        (23, _) => names(data)? == 1,
        // GPOS
        (27, _) => strings(data)? == 3,
        // NXT
        (30, _) => match data.get(plain_len(data)?..)? {
            [] => true,
            bits => bits[0] < 0x80 && bits.len() <= 16 && bits.last() != Some(&0),
        },
        // ATMA
        (34, [format, digits @ ..]) => {
            !digits.is_empty() && (*format != 1 || digits.iter().all(u8::is_ascii_digit))
        }
        // A6
        (38, [bits @ ..=128, rest @ ..]) => {
            let (suffix, name) = rest.split_at_checked(16 - usize::from(bits / 8))?;
            suffix.first().is_none_or(|first| first & !(0xff >> (bits % 8)) == 0)
                && names(name)? == usize::from(*bits > 0)
        }
        // SINK
        (40, _) => data.len() >= 3,
        // HIP
        (55, [tag @ 1..=0xff, _, high, low, rest @ ..]) => {
            let key = usize::from(u16::from_be_bytes([*high, *low]));
            key > 0 && names(rest.get(usize::from(*tag) + key..)?).is_some()
        }
        // NINFO, AVC and WALLET
        (56 | 258 | 262, _) => strings(data)? > 0,
        // TALINK
        (58, _) => names(data)? == 2,
        // DSYNC
        (66, _) => names(data.get(5..)?)? == 1,
        // NID and L64
        (104 | 106, _) => data.len() == 10,
        // L32
        (105, _) => data.len() == 6,
        // LP
        (107, _) => names(data.get(2..)?)? == 1,
        // DOA
        (259, _) => take_counted(&mut data.get(9..)?).is_some(),
        // AMTRELAY
        (260, [_, kind, relay @ ..]) => match kind & 0x7f {
            kind @ 0..=2 => relay.len() == [0, 4, 16][usize::from(kind)],
            3 => names(relay)? == 1,
            _ => true,
        },
        // A record of one of the types above, or an RKEY, TA or DLV record, reaches this arm only
        // if its fixed fields are malformed.
        (11 | 19 | 34 | 38 | 55 | 57 | 260 | 32_768 | 32_769, _) => false,
        _ => true,
    };
    holds.then_some(())
}
