//! Ids on the ring, prefixes of ids, and the identities of nodes.

use std::fmt;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer};
use siphasher::sip128::SipHasher13;

use crate::dns::Key;

/// The base in which ids are read for routing.
pub const BASE: u8 = 16;
/// Digits in an id.
pub const DIGITS: u8 = 32;
const DIGIT_BITS: u32 = 4;

/// The id of a node or an object.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Id(pub u128);

impl Id {
    /// An object's id depends on its name alone, so all types of a name share a home.
    pub fn of(key: &Key) -> Self {
        Self::of_name(key.name_wire())
    }

    /// The hash and its key are part of the peer protocol: every release must agree on them.
    pub fn of_name(wire: &[u8]) -> Self {
        Self(SipHasher13::new_with_key(b"beehive ring id ").hash(wire).as_u128())
    }

    /// The digit at `position`, counted from the most significant.
    pub fn digit(self, position: u8) -> u8 {
        (self.0 >> Self::shift(position)) as u8 % BASE
    }

    pub fn with_digit(self, position: u8, digit: u8) -> Self {
        let shift = Self::shift(position);
        Self(self.0 & !(0xf << shift) | u128::from(digit) << shift)
    }

    fn shift(position: u8) -> u32 {
        u32::from(DIGITS - 1 - position.min(DIGITS - 1)) * DIGIT_BITS
    }

    pub fn shared_digits(self, other: Self) -> u8 {
        ((self.0 ^ other.0).leading_zeros() / DIGIT_BITS) as u8
    }

    pub fn clockwise_to(self, other: Self) -> u128 {
        other.0.wrapping_sub(self.0)
    }

    /// Orders nodes by closeness to this id. Of two at the same distance, the lower id is closer.
    pub fn closeness(self, node: Self) -> (u128, Self) {
        (self.clockwise_to(node).min(node.clockwise_to(self)), node)
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{:032x}", self.0))
    }
}

impl fmt::Debug for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:.8}")
    }
}

impl FromStr for Id {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::FromHex::from_hex(text).map(|bytes| Self(u128::from_be_bytes(bytes)))
    }
}

impl Serialize for Id {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.0.to_be_bytes().serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Id {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Deserialize::deserialize(deserializer).map(|bytes| Self(u128::from_be_bytes(bytes)))
    }
}

/// All ids that start with the same digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Prefix {
    first: Id,
    digits: u8,
}

impl Prefix {
    pub fn of(id: Id, digits: u8) -> Self {
        let digits = digits.min(DIGITS);
        Self { first: Id(id.0 & !Self::tail(digits)), digits }
    }

    /// The ids that belong in one cell of the routing table of `owner`.
    pub fn of_cell(owner: Id, row: u8, digit: u8) -> Self {
        Self::of(owner.with_digit(row, digit), row + 1)
    }

    pub fn digits(self) -> u8 {
        self.digits
    }

    pub fn first(self) -> Id {
        self.first
    }

    pub fn ids(self) -> RangeInclusive<Id> {
        self.first..=Id(self.first.0 | Self::tail(self.digits))
    }

    fn tail(digits: u8) -> u128 {
        u128::MAX.checked_shr(u32::from(digits) * DIGIT_BITS).unwrap_or(0)
    }
}

/// A node's identity for one run, from the start of its process to the end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Peer {
    pub id: Id,
    pub addr: SocketAddr,
    /// Differs at each start, so that a quick restart, which empties the cache, is noticed.
    pub run: u32,
}
