//! Messages as lists of records, for what is not served from stored bytes.

use super::record::Span;
use super::{CLASS_IN, HEADER_LEN, Name, Rcode, Record, Type, be16, be32, name};

/// A reply in which each record has a TTL of its own.
#[derive(Debug, Default)]
pub struct Sections {
    pub rcode: Rcode,
    pub authoritative: bool,
    pub answers: Vec<Record>,
    pub authorities: Vec<Record>,
    pub additionals: Vec<Record>,
}

/// Records with their classes, which in an update say what is to be done.
type Classed = Vec<(u16, Record)>;

/// The zone, the prerequisites and the updates of an UPDATE message (RFC 2136 §2).
pub fn read_update(message: &[u8]) -> Result<(Name, Classed, Classed), Rcode> {
    let read = || {
        let end = HEADER_LEN + name::plain_len(message.get(HEADER_LEN..)?)?;
        (be16(message, 4)? == 1 && be16(message, end)? == Type::SOA.0).then_some(())?;
        let mut at = end + 4;
        let mut record = |_| {
            let span = Span::at(message, at)?;
            at = span.data.end;
            Some((
                span.class,
                if span.data.is_empty() { span.read_empty(message)? } else { span.read(message)? },
            ))
        };
        let prerequisites = (0..be16(message, 6)?).map(&mut record).collect::<Option<_>>()?;
        let updates = (0..be16(message, 8)?).map(&mut record).collect::<Option<_>>()?;
        Some((
            be16(message, end + 2)?,
            (Name::from_wire(&message[HEADER_LEN..end])?, prerequisites, updates),
        ))
    };
    match read() {
        Some((CLASS_IN, update)) => Ok(update),
        Some(_) => Err(Rcode::NOTAUTH),
        None => Err(Rcode::FORMERR),
    }
}

/// Reads a secondary's current serial from the SOA in the authority section of its IXFR query
/// (RFC 1995 §3).
pub fn read_serial(message: &[u8]) -> Option<u32> {
    if be16(message, 6)? != 0 || be16(message, 8)? == 0 {
        return None;
    }
    let first = Span::at(message, name::skip(message, HEADER_LEN)? + 4)?;
    let soa = first.read(message).filter(|record| record.rtype == Type::SOA)?;
    be32(&soa.data, soa.data.len().checked_sub(20)?)
}
