//! The records in the reply for a blocked name.

use super::answer::Body;
use super::{Rcode, Type};

/// It is short, so that an `allow` soon reaches the clients' own caches.
pub(super) const TTL: u32 = 10;

// Each record is a pointer to the question's name, its type, class IN, room for the TTL, and data.
const NULL_A: &[u8] = b"\xc0\x0c\0\x01\0\x01\0\0\0\0\0\x04\0\0\0\0";
const NULL_AAAA: &[u8] = b"\xc0\x0c\0\x1c\0\x01\0\0\0\0\0\x10\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";
/// A denial is cached only if it has an SOA. The timers of this one are all [`TTL`].
const SOA: &[u8] = b"\xc0\x0c\0\x06\0\x01\0\0\0\0\0\x26\x07blocked\x07invalid\0\0\
    \0\0\0\x01\0\0\0\x0a\0\0\0\x0a\0\0\0\x0a\0\0\0\x0a";

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum BlockResponse {
    /// 0.0.0.0 or ::, and no data for other types
    Null,
    /// The name does not exist
    Nxdomain,
    /// No data for any type
    Nodata,
}

impl BlockResponse {
    pub(super) fn for_type(self, rtype: Type) -> (Rcode, Body<'static>) {
        let answer = |records| (Rcode::NOERROR, Body { answers: 1, authorities: 0, records });
        let denial = Body { answers: 0, authorities: 1, records: SOA };
        match (self, rtype) {
            (Self::Null, Type::A) => answer(NULL_A),
            (Self::Null, Type::AAAA) => answer(NULL_AAAA),
            (Self::Null | Self::Nodata, _) => (Rcode::NOERROR, denial),
            (Self::Nxdomain, _) => (Rcode::NXDOMAIN, denial),
        }
    }
}
