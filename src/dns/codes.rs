//! Numbers that IANA assigns: record types, response codes and extended errors.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

pub const CLASS_IN: u16 = 1;
pub const CLASS_CH: u16 = 3;
pub const CLASS_NONE: u16 = 254;
pub const CLASS_ANY: u16 = 255;

/// A record type, known or not.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Type(pub u16);

macro_rules! types {
    ($($name:ident = $code:literal),* $(,)?) => {
        impl Type {
            $(pub const $name: Self = Self($code);)*
            const MNEMONICS: &[(Self, &str)] = &[$((Self::$name, stringify!($name))),*];
        }
    };
}

types! {
    A = 1, NS = 2, MD = 3, MF = 4, CNAME = 5, SOA = 6, MB = 7, MG = 8, MR = 9, NULL = 10,
    WKS = 11, PTR = 12, HINFO = 13, MINFO = 14, MX = 15, TXT = 16, RP = 17, AFSDB = 18, RT = 21,
    SIG = 24, KEY = 25, PX = 26, AAAA = 28, LOC = 29, NXT = 30, SRV = 33, NAPTR = 35, KX = 36,
    CERT = 37, DNAME = 39, OPT = 41, APL = 42, DS = 43, SSHFP = 44, IPSECKEY = 45, RRSIG = 46,
    NSEC = 47, DNSKEY = 48, DHCID = 49, NSEC3 = 50, NSEC3PARAM = 51, TLSA = 52, SMIMEA = 53,
    CDS = 59, CDNSKEY = 60, OPENPGPKEY = 61, CSYNC = 62, ZONEMD = 63, SVCB = 64, HTTPS = 65,
    SPF = 99, EUI48 = 108, EUI64 = 109, TKEY = 249, TSIG = 250, IXFR = 251, AXFR = 252,
    MAILB = 253, MAILA = 254, ANY = 255, URI = 256, CAA = 257, RESINFO = 261,
    // Not IANA's. Delegations are cached under this number, for which no client may ask.
    DELEGATION = 240,
}

/// Mnemonics that are accepted on input only. These types are always printed by number, and their
/// data has only the generic form.
const RARE: [(Type, &str); 25] = [
    (Type(19), "X25"),
    (Type(20), "ISDN"),
    (Type(22), "NSAP"),
    (Type(23), "NSAP-PTR"),
    (Type(27), "GPOS"),
    (Type(31), "EID"),
    (Type(32), "NIMLOC"),
    (Type(34), "ATMA"),
    (Type(38), "A6"),
    (Type(40), "SINK"),
    (Type(55), "HIP"),
    (Type(56), "NINFO"),
    (Type(57), "RKEY"),
    (Type(58), "TALINK"),
    (Type(66), "DSYNC"),
    (Type(104), "NID"),
    (Type(105), "L32"),
    (Type(106), "L64"),
    (Type(107), "LP"),
    (Type(258), "AVC"),
    (Type(259), "DOA"),
    (Type(260), "AMTRELAY"),
    (Type(262), "WALLET"),
    (Type(32_768), "TA"),
    (Type(32_769), "DLV"),
];

impl Type {
    /// Whether records of this type can exist, unlike query and meta types (RFC 6895 §3.1).
    pub fn is_data(self) -> bool {
        !matches!(self.0, 0 | 41 | 128..=255)
    }

    /// Whether a record of this type from elsewhere would let a client bypass the address that a name is given.
    pub fn leads_to_a_host(self) -> bool {
        matches!(self, Self::A | Self::AAAA | Self::CNAME | Self::HTTPS | Self::SVCB)
    }
}

impl fmt::Display for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match Self::MNEMONICS.iter().find(|(known, _)| known == self) {
            Some((_, mnemonic)) => f.write_str(mnemonic),
            None => write!(f, "TYPE{}", self.0),
        }
    }
}

impl fmt::Debug for Type {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[derive(Debug, thiserror::Error)]
#[error(
    "`{0}` is not a record type; use a name such as AAAA, or for a rare type TYPE and its number (RFC 3597)"
)]
pub struct UnknownType(String);

impl FromStr for Type {
    type Err = UnknownType;

    fn from_str(text: &str) -> Result<Self, UnknownType> {
        let named =
            Self::MNEMONICS.iter().chain(&RARE).find(|(_, name)| name.eq_ignore_ascii_case(text));
        let numbered = || {
            let (word, number) = text.split_at_checked(4)?;
            word.eq_ignore_ascii_case("TYPE").then(|| number.parse().ok().map(Self))?
        };
        named.map(|(known, _)| *known).or_else(numbered).ok_or_else(|| UnknownType(text.into()))
    }
}

/// A response code, with the upper bits that EDNS adds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Rcode(pub u16);

impl Rcode {
    pub const NOERROR: Self = Self(0);
    pub const FORMERR: Self = Self(1);
    pub const SERVFAIL: Self = Self(2);
    pub const NXDOMAIN: Self = Self(3);
    pub const NOTIMP: Self = Self(4);
    pub const REFUSED: Self = Self(5);
    pub const YXDOMAIN: Self = Self(6);
    pub const YXRRSET: Self = Self(7);
    pub const NXRRSET: Self = Self(8);
    pub const NOTAUTH: Self = Self(9);
    pub const NOTZONE: Self = Self(10);
    pub const BADVERS: Self = Self(16);
    pub const BADCOOKIE: Self = Self(23);
}

impl fmt::Display for Rcode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const NAMES: [&str; 11] = [
            "NOERROR", "FORMERR", "SERVFAIL", "NXDOMAIN", "NOTIMP", "REFUSED", "YXDOMAIN",
            "YXRRSET", "NXRRSET", "NOTAUTH", "NOTZONE",
        ];
        match NAMES.get(usize::from(self.0)) {
            Some(name) => f.write_str(name),
            None if *self == Self::BADVERS => f.write_str("BADVERS"),
            None if *self == Self::BADCOOKIE => f.write_str("BADCOOKIE"),
            None => write!(f, "RCODE{}", self.0),
        }
    }
}

impl FromStr for Rcode {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let mut all = (0..=Self::BADCOOKIE.0).map(Self);
        all.find(|rcode| rcode.to_string().eq_ignore_ascii_case(text.trim()))
            .ok_or_else(|| format!("`{text}` is not a response code, such as NXDOMAIN or SERVFAIL"))
    }
}

/// The code of an extended error (RFC 8914).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Ede(pub u16);

impl Ede {
    pub(super) const OPTION: u16 = 15;

    pub const OTHER: Self = Self(0);
    pub const STALE_ANSWER: Self = Self(3);
    pub const BOGUS: Self = Self(6);
    pub const SIGNATURE_EXPIRED: Self = Self(7);
    pub const SIGNATURE_NOT_YET_VALID: Self = Self(8);
    pub const DNSKEY_MISSING: Self = Self(9);
    pub const RRSIGS_MISSING: Self = Self(10);
    pub const NSEC_MISSING: Self = Self(12);
    pub const CACHED_ERROR: Self = Self(13);
    pub const NOT_READY: Self = Self(14);
    pub const BLOCKED: Self = Self(15);
    pub const PROHIBITED: Self = Self(18);
    pub const STALE_NXDOMAIN: Self = Self(19);
    pub const NOT_AUTHORITATIVE: Self = Self(20);
    pub const NOT_SUPPORTED: Self = Self(21);
    pub const NO_REACHABLE_AUTHORITY: Self = Self(22);
    pub const NETWORK_ERROR: Self = Self(23);
}

impl fmt::Display for Ede {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match *self {
            Self::OTHER => "other error",
            Self::STALE_ANSWER | Self::STALE_NXDOMAIN => "stale answer",
            Self::BOGUS => "DNSSEC bogus",
            Self::SIGNATURE_EXPIRED => "signature expired",
            Self::SIGNATURE_NOT_YET_VALID => "signature not yet valid",
            Self::DNSKEY_MISSING => "DNSKEY missing",
            Self::RRSIGS_MISSING => "signatures missing",
            Self::NSEC_MISSING => "NSEC missing",
            Self::CACHED_ERROR => "failed a moment ago",
            Self::NOT_READY => "not ready",
            Self::BLOCKED => "blocked",
            Self(16) => "censored upstream",
            Self(17) => "filtered upstream",
            Self::PROHIBITED => "prohibited",
            Self::NOT_AUTHORITATIVE => "not authoritative",
            Self::NOT_SUPPORTED => "not supported",
            Self::NO_REACHABLE_AUTHORITY => "no server gave an answer",
            Self::NETWORK_ERROR => "network error",
            Self(code) => return write!(f, "extended error {code}"),
        })
    }
}
