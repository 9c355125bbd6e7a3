//! Writing the reply to one query: stored bytes, patched with what that client sent.

use super::answer::Body;
use super::record::Span;
use super::{Answer, Ede, HEADER_LEN, Query, Rcode, Type, UDP_PAYLOAD, flag};

/// The TTL of an expired answer (RFC 8767 §4).
const STALE_TTL: u32 = 30;
/// What a client without EDNS can take over UDP.
const CLASSIC_PAYLOAD: u16 = 512;
const OPT_LEN: usize = 11;
/// An extended error's option header and code.
const EDE_LEN: usize = 6;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Datagram,
    Stream,
}

/// One reply, about to be appended to a buffer. No method allocates if the buffer has room.
pub struct Reply<'a> {
    query: &'a Query<'a>,
    limit: usize,
    out: &'a mut Vec<u8>,
}

impl<'a> Reply<'a> {
    pub fn to(query: &'a Query<'a>, transport: Transport, out: &'a mut Vec<u8>) -> Self {
        let limit = match transport {
            Transport::Stream => u16::MAX,
            Transport::Datagram => {
                query.edns.map_or(0, |edns| edns.payload).clamp(CLASSIC_PAYLOAD, UDP_PAYLOAD)
            }
        };
        Self { query, limit: limit.into(), out }
    }

    /// A cached or fetched answer with `ttl` seconds left.
    pub fn fresh(&mut self, answer: &Answer, ttl: u32) {
        // AD goes only to a client that shows it understands the bit (RFC 6840 §5.8).
        let wanted = self.query.flags & flag::AD != 0 || self.query.wants_dnssec();
        let flags = if wanted && answer.is_authentic() { flag::AD } else { 0 };
        self.answer(answer, ttl, flags, answer.ede());
    }

    /// An expired answer. It loses AD, since its signatures may have run out as well.
    pub fn stale(&mut self, answer: &Answer) {
        let missing = answer.rcode() == Rcode::NXDOMAIN;
        let ede = if missing { Ede::STALE_NXDOMAIN } else { Ede::STALE_ANSWER };
        self.answer(answer, STALE_TTL, 0, Some(ede));
    }

    /// An answer for which this node is the authority.
    pub fn authoritative(&mut self, answer: &Answer, ttl: u32) {
        self.answer(answer, ttl, flag::AA, None);
    }

    /// No records: an error, and why.
    pub fn error(&mut self, rcode: Rcode, why: Option<(Ede, &str)>) {
        self.write(rcode, 0, Body::default(), 0, why);
    }

    fn answer(&mut self, answer: &Answer, ttl: u32, flags: u16, ede: Option<Ede>) {
        let body = answer.body(self.query.wants_dnssec());
        self.write(answer.rcode(), flags, body, ttl, ede.map(|ede| (ede, "")));
    }

    fn write(
        &mut self,
        rcode: Rcode,
        mut flags: u16,
        mut body: Body,
        ttl: u32,
        why: Option<(Ede, &str)>,
    ) {
        let (query, limit, out) = (self.query, self.limit, &mut *self.out);
        let frame = HEADER_LEN + query.question.len() + query.edns.map_or(0, |_| OPT_LEN);
        if frame + body.records.len() > limit {
            // All or nothing, so that no client can cache part of a record set (RFC 2181 §9).
            (body, flags) = (Body::default(), flags | flag::TC);
        }
        flags |= flag::QR | flag::RA | rcode.0 & 0xf;
        flags |= query.flags & (flag::OPCODE | flag::RD | flag::CD);
        let (questions, opt) = (!query.question.is_empty(), query.edns.is_some());
        let header =
            [query.id, flags, questions.into(), body.answers, body.authorities, opt.into()];
        out.extend_from_slice(header.map(u16::to_be_bytes).as_flattened());
        out.extend_from_slice(query.question);
        let start = out.len();
        out.extend_from_slice(body.records);
        patch(&mut out[start..], ttl, query.id);

        if opt {
            // An extended error gives way to the answer (RFC 8914 §3).
            let room = limit - frame - body.records.len();
            let why = why.filter(|(_, text)| EDE_LEN + text.len() <= room);
            let len = why.map_or(0, |(_, text)| EDE_LEN + text.len()) as u16;
            let dnssec_ok = if query.wants_dnssec() { flag::DO } else { 0 };
            let fields = [Type::OPT.0, UDP_PAYLOAD, rcode.0 >> 4 << 8, dnssec_ok, len];
            out.push(0);
            out.extend_from_slice(fields.map(u16::to_be_bytes).as_flattened());
            if let Some((ede, text)) = why {
                out.extend([Ede::OPTION, len - 4, ede.0].map(u16::to_be_bytes).as_flattened());
                out.extend_from_slice(text.as_bytes());
            }
        }
    }
}

/// Sets every TTL, and lets the query's id pick the address that comes first. Stored sets are
/// sorted, so clients that take the first address would otherwise all go to one server.
fn patch(records: &mut [u8], ttl: u32, id: u16) {
    let (mut at, mut run, mut count, mut stride) = (0, 0..0, 0, 0);
    while let Some(span) = Span::at(records, at) {
        records[span.ttl_field()].copy_from_slice(&ttl.to_be_bytes());
        at = span.data.end;
        // Records can change places if their owner is a bare pointer, which nothing points into.
        if matches!(span.rtype, Type::A | Type::AAAA) && records[span.start] >= 0xc0 {
            if run.end != span.start || stride != at - span.start {
                (run.start, count, stride) = (span.start, 0, at - span.start);
            }
            (run.end, count) = (at, count + 1);
        }
    }
    if count > 1 {
        records[run].rotate_left(usize::from(id) % count * stride);
    }
}
