//! The DNS wire format: read a query, hold a clean answer, write the reply for one client.
//!
//! Record data is carried as bytes and parsed only where it may hold compressed names, so unknown
//! types pass through unchanged. Nothing here does I/O.

mod answer;
mod blocked;
mod chain;
mod clean;
mod codes;
mod cookie;
mod encode;
mod key;
mod name;
mod name_map;
mod notify;
mod on_behalf;
mod query;
mod record;
mod reply;
mod response;
mod reverse;
mod scope;
mod sections;
mod shared_bytes;
mod special;
#[cfg(test)]
pub mod testing;
#[cfg(test)]
mod tests;
mod tsig;
mod ttl_bounds;

pub use answer::{Answer, Content};
pub use blocked::BlockResponse;
pub use chain::Chain;
pub use clean::{Fetched, Unusable};
pub use codes::{CLASS_ANY, CLASS_CH, CLASS_IN, CLASS_NONE, Ede, Rcode, Type};
pub use cookie::Cookies;
pub use encode::{pad_query, server_query, upstream_query};
pub use key::{Key, KeyBuf};
pub use name::{
    BadName, MAX_NAME, Name, format_labels, parse_labels, plain_len, suffixes, unescape,
    without_dot,
};
pub use name_map::NameMap;
pub use notify::{notify_message, notify_rcode};
pub use query::{Query, Question, SavedQuery};
pub use record::{Record, leading_answers, question_of};
pub use reply::{Extras, Reply, Transport, freshness};
pub use response::{Parts, Response};
pub use reverse::{reverse_name, reversed_address};
pub use scope::{Scope, Scopes, holder};
pub use sections::{Sections, read_serial, read_update};
pub use special::{is_home_arpa, minimal_any, special_use, special_zone};
pub use tsig::{Signer, TsigKey};
pub use ttl_bounds::TtlBounds;

/// The largest UDP message that we send or advertise. It crosses any IPv6 path unfragmented.
pub const UDP_PAYLOAD: u16 = 1232;
/// A longer query over UDP is cut short, and so gets FORMERR.
pub const MAX_UDP_QUERY: usize = 4_096;

/// The media type of a DNS message in HTTP (RFC 8484).
pub const MEDIA_TYPE: &str = "application/dns-message";

/// The EDNS option that asks for, and gives, a server's name (RFC 5001).
const NSID: u16 = 3;
/// RFC 7873.
const COOKIE: u16 = 10;
/// RFC 7830.
const PADDING: u16 = 12;
/// The size of an EDNS option's code and length fields.
const OPTION_LEN: usize = 4;
const HEADER_LEN: usize = 12;

/// Bits of the header's second word, and DO of the OPT record.
mod flag {
    pub const QR: u16 = 0x8000;
    pub const OPCODE: u16 = 0x7800;
    pub const NOTIFY: u16 = 0x2000;
    pub const UPDATE: u16 = 0x2800;
    pub const AA: u16 = 0x0400;
    pub const TC: u16 = 0x0200;
    pub const RD: u16 = 0x0100;
    pub const RA: u16 = 0x0080;
    pub const AD: u16 = 0x0020;
    pub const CD: u16 = 0x0010;
    pub const DO: u16 = 0x8000;
}

/// The big-endian 16-bit number at `at`, if the bytes reach that far.
fn be16(bytes: &[u8], at: usize) -> Option<u16> {
    Some(u16::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

fn be32(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}
