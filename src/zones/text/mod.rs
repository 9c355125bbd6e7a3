//! Master files (RFC 1035 §5) as people save them, and records as text.
//!
//! The reading is ours because hickory's corrupts quoted strings within parentheses and `\DDD`,
//! and knows neither DNAME, the types of signed zones, nor RFC 3597.

mod anchors;
mod collect;
mod fields;
mod generate;
mod lexer;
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

pub use self::anchors::parse_anchors;
pub use self::fields::{MAX_TTL, parse_ttl};
pub use self::rdata::{format_data, is_valid, parse_arguments};
pub use self::reader::{MAX_BYTES, Parsed, parse};
pub use self::validity::check_owner;
use crate::dns::Record;

/// What is wrong with a file, or worth a warning.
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
