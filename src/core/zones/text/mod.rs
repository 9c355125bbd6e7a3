//! Parses master files (RFC 1035 §5), including common deviations, and formats records as text.
//!
//! We have our own parser because hickory's corrupts `\DDD` escapes and quoted strings within
//! parentheses, and does not support DNAME, the DNSSEC types or RFC 3597.

mod collect;
mod exports;
mod fields;
mod generate;
mod lexer;
mod lists;
mod loc;
mod naptr;
mod origin;
mod rdata;
mod reader;
mod svcb;
#[cfg(test)]
mod tests;
mod validity;

use std::fmt::Write;
use std::path::PathBuf;

pub use self::fields::{MAX_TTL, parse_ttl};
pub use self::lists::{parse_anchors, parse_hints, parse_records};
pub use self::rdata::{format_data, is_valid, parse_arguments};
pub use self::reader::{MAX_BYTES, Parsed, parse};
pub use self::validity::check_owner;
use crate::dns::Record;

/// The TTL of an own record outside a zone file, unless it is given one.
pub const DEFAULT_TTL: u32 = 300;

/// An error or a warning about a line of a zone file.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{}:{line}: {cause}", file.display())]
pub struct Problem {
    pub file: PathBuf,
    pub line: usize,
    pub cause: String,
}

/// Appends one line that [`parse`] reads back as the same record.
pub fn write_record(out: &mut String, record: &Record) {
    let Record { name, rtype, ttl, data } = record;
    _ = writeln!(out, "{name}\t{ttl}\tIN\t{rtype}\t{}", format_data(*rtype, data));
}
