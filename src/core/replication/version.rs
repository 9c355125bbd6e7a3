//! Versions, from a hybrid logical clock.

use serde::{Deserialize, Serialize};

use crate::core::ring::Id;

/// Low bits that tell apart two nodes that read the same microsecond.
const NODE_BITS: u32 = 10;

/// A timestamp in microseconds since 1970, followed by the low bits of the issuing node's id. A
/// node never issues a version below one that it has seen, so a new home outranks the old one even
/// if its clock is slow.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Version(pub u64);

impl Version {
    /// The approximate time at which this version was issued.
    pub fn unix_micros(self) -> u64 {
        self.0 >> NODE_BITS
    }

    /// A version that is higher by up to 4 ms. Different `salt`s rarely give the same one.
    pub fn after(self, salt: u64) -> Self {
        Self(self.0.saturating_add(1 + salt % (1 << 22)))
    }

    /// The version for `unix_micros` on `node`, whatever that node has seen or issued before.
    pub fn at(unix_micros: u64, node: Id) -> Self {
        Self(
            unix_micros.min(u64::MAX >> NODE_BITS) << NODE_BITS
                | (node.0 as u64 % (1 << NODE_BITS)),
        )
    }
}

/// Orders the states of one object: the higher stamp always wins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Stamp {
    /// Rises when the data changes.
    pub version: Version,
    /// Rises also when the same data is renewed, or changes level.
    pub revision: Version,
}

#[derive(Debug)]
pub struct VersionClock {
    node: u64,
    latest: u64,
}

impl VersionClock {
    pub fn new(node: Id) -> Self {
        Self { node: node.0 as u64 % (1 << NODE_BITS), latest: 0 }
    }

    pub fn observe(&mut self, version: Version) {
        self.latest = self.latest.max(version.0 >> NODE_BITS);
    }

    pub fn next(&mut self, unix_micros: u64) -> Version {
        self.latest = unix_micros.max(self.latest + 1).min(u64::MAX >> NODE_BITS);
        Version(self.latest << NODE_BITS | self.node)
    }
}
