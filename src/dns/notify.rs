//! The NOTIFY message (RFC 1996 §3).

use super::encode::Encoder;
use super::{CLASS_IN, Rcode, Record, Type, be16, flag};

/// Builds a NOTIFY that includes the zone's new `soa`, so that a secondary can tell whether it is
/// already up to date.
pub fn notify_message(id: u16, soa: &Record) -> Vec<u8> {
    let mut encoder = Encoder::after_question(soa.name.wire());
    let answer = encoder.record(soa, soa.ttl).and_then(|()| encoder.finish());
    let header = [id, flag::NOTIFY | flag::AA, 1, answer.is_some().into(), 0, 0];
    [
        header.map(u16::to_be_bytes).as_flattened(),
        soa.name.wire(),
        [Type::SOA.0, CLASS_IN].map(u16::to_be_bytes).as_flattened(),
        &answer.unwrap_or_default(),
    ]
    .concat()
}

/// The code of `response`, if it answers the NOTIFY that was `sent`.
pub fn notify_rcode(sent: &[u8], response: &[u8]) -> Option<Rcode> {
    let flags = be16(response, 2)?;
    let answers = be16(response, 0) == be16(sent, 0) && flags & flag::QR != 0;
    answers.then_some(Rcode(flags & 0xf))
}
