//! Writes the reply to one query, by copying stored bytes and patching them to match that query.

use std::sync::Arc;

use super::answer::Body;
use super::blocked::{self, BlockResponse};
use super::cookie::Cookie;
use super::encode::Encoder;
use super::record::Span;
use super::{
    Answer, CLASS_CH, COOKIE, Chain, Ede, HEADER_LEN, NSID, OPTION_LEN, PADDING, Query, Rcode,
    Record, Sections, Signer, Type, UDP_PAYLOAD, be16, flag, name,
};

/// The TTL of an expired answer (RFC 8767 §4).
pub(super) const STALE_TTL: u32 = 30;
/// What a client without EDNS can take over UDP.
const CLASSIC_PAYLOAD: u16 = 512;
const OPT_LEN: usize = 11;
/// An encrypted reply to a padded query is a multiple of this (RFC 8467 §4.1).
const PADDING_BLOCK: usize = 468;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Datagram,
    Stream,
    Tls,
    Https,
}

impl Transport {
    pub fn label(self) -> &'static str {
        ["udp", "tcp", "tls", "https"][self as usize]
    }
}

/// Optional parts of a reply.
#[derive(Clone, Default)]
pub struct Extras {
    /// The aliases that lead to the name whose answer is being given.
    chain: Option<Box<Chain>>,
    pub signer: Option<Box<Signer>>,
    pub nsid: Option<Arc<str>>,
    pub cookie: Option<Cookie>,
}

/// One reply, about to be appended to a buffer. Without [`Extras`], giving a stored answer or an
/// error allocates nothing if the buffer has room.
pub struct Reply<'a> {
    query: &'a Query<'a>,
    transport: Transport,
    out: &'a mut Vec<u8>,
    pub extras: Extras,
    /// The rotation that decides which address comes first in each A or AAAA set.
    turn: u16,
    sent: Option<Rcode>,
    ede: Option<Ede>,
    is_blocked: bool,
}

/// The rcode, flags, records and extended error of a reply.
#[derive(Default)]
struct Payload<'a> {
    rcode: Rcode,
    flags: u16,
    body: Body<'a>,
    additionals: u16,
    /// The TTL to write into every record. It is set for stored answers, whose TTL fields are zero.
    ttl: Option<u32>,
    why: Option<(Ede, &'a str)>,
}

impl<'a> Reply<'a> {
    pub fn to(query: &'a Query<'a>, transport: Transport, out: &'a mut Vec<u8>) -> Self {
        let extras = Extras::default();
        Self {
            query,
            transport,
            out,
            extras,
            turn: query.id,
            sent: None,
            ede: None,
            is_blocked: false,
        }
    }

    /// Mixes the time into the rotation of addresses. The query's id alone is not enough, since
    /// clients that use HTTPS always send 0.
    pub fn rotate_by(&mut self, micros: u64) {
        self.turn =
            self.turn.wrapping_add((micros.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 48) as u16);
    }

    pub fn chain(&mut self) -> &mut Chain {
        self.extras.chain.get_or_insert_default()
    }

    /// Whether an upstream's alias has led from the question to the name that is being answered.
    pub fn follows_upstream_alias(&self) -> bool {
        self.extras.chain.as_ref().is_some_and(|chain| !chain.authoritative)
    }

    /// The code of the reply, once it has been written.
    pub fn sent(&self) -> Option<Rcode> {
        self.sent
    }

    /// The extended error of the reply, whether or not the client could be sent it.
    pub fn ede(&self) -> Option<Ede> {
        self.ede
    }

    /// Replies with a cached or fetched answer that has `ttl` seconds left.
    pub fn fresh(&mut self, answer: &Answer, ttl: u32) {
        // AD goes only to a client that shows it understands the bit (RFC 6840 §5.8).
        let wanted = self.query.flags & flag::AD != 0 || self.query.wants_dnssec();
        let flags = if wanted && answer.is_authentic() { flag::AD } else { 0 };
        self.answer(answer, ttl, flags, answer.ede());
    }

    /// Replies with an expired answer. AD is cleared, since the signatures may have expired too.
    pub fn stale(&mut self, answer: &Answer) {
        let missing = answer.rcode() == Rcode::NXDOMAIN;
        let ede = if missing { Ede::STALE_NXDOMAIN } else { Ede::STALE_ANSWER };
        self.answer(answer, STALE_TTL, 0, Some(ede));
    }

    /// Replies with an answer for which this node is authoritative.
    pub fn authoritative(&mut self, answer: &Answer, ttl: u32) {
        self.answer(answer, ttl, flag::AA, None);
    }

    /// Replies NODATA for the name of `answer`, whatever `answer` says. `ttl` is `None` if the
    /// answer has expired.
    pub fn without_data(&mut self, answer: &Answer, ttl: Option<u32>) {
        let mut authorities = answer.sections(false, ttl.unwrap_or(STALE_TTL)).authorities;
        authorities
            .retain(|soa| name::suffixes(answer.name_wire()).any(|up| up == soa.name.wire()));
        self.records(Sections { authorities, ..Sections::default() });
    }

    /// Replies with `rcode`, no records, and an optional extended error.
    pub fn error(&mut self, rcode: Rcode, why: Option<(Ede, &str)>) {
        self.write(Payload { rcode, why, ..Payload::default() });
    }

    /// Replies for a blocked name. Any aliases that led to it are left out.
    pub fn blocked(&mut self, rtype: Type, form: BlockResponse, why: &str) {
        let (rcode, body) = form.for_type(rtype);
        let why = Some((Ede::BLOCKED, why));
        self.is_blocked = true;
        self.write(Payload { rcode, body, ttl: Some(blocked::TTL), why, ..Payload::default() });
    }

    pub fn is_blocked(&self) -> bool {
        self.is_blocked
    }

    /// Replies with TC and no records, so that the client retries over TCP.
    pub fn truncated(&mut self) {
        self.write(Payload { flags: flag::TC, ..Payload::default() });
    }

    /// Replies with one TXT record of class CH. `text` must be at most 255 bytes.
    pub fn chaos_text(&mut self, text: &str) {
        let fields =
            [0xc000 | HEADER_LEN as u16, Type::TXT.0, CLASS_CH, 0, 0, text.len() as u16 + 1];
        let records =
            [fields.map(u16::to_be_bytes).as_flattened(), &[text.len() as u8], text.as_bytes()]
                .concat();
        self.write(Payload {
            flags: flag::AA,
            body: Body { answers: 1, authorities: 0, records: &records },
            ..Payload::default()
        });
    }

    pub fn records(&mut self, sections: Sections) {
        self.after_chain(sections, 0, None);
    }

    fn answer(&mut self, answer: &Answer, ttl: u32, flags: u16, ede: Option<Ede>) {
        let dnssec_ok = self.query.wants_dnssec();
        if self.extras.chain.is_some() {
            return self.after_chain(answer.sections(dnssec_ok, ttl), flags & flag::AD, ede);
        }
        self.write(Payload {
            rcode: answer.rcode(),
            flags,
            body: answer.body(dnssec_ok),
            additionals: 0,
            ttl: Some(ttl),
            why: ede.map(|ede| (ede, "")),
        });
    }

    /// Writes `sections` after any aliases already followed. The reply is secure only if every part
    /// of the chain is, and stale if any part is.
    fn after_chain(&mut self, mut sections: Sections, mut flags: u16, mut ede: Option<Ede>) {
        if let Some(chain) = self.extras.chain.take() {
            if chain.insecure {
                flags &= !flag::AD;
            }
            if chain.stale {
                ede = ede.or(Some(Ede::STALE_ANSWER));
            }
            sections = chain.before(sections);
        }
        self.encode(&sections, flags, ede.map(|ede| (ede, "")));
    }

    fn encode(&mut self, sections: &Sections, flags: u16, why: Option<(Ede, &str)>) {
        let Sections { rcode, authoritative, answers, authorities, additionals } = sections;
        let name = self.query.name_wire().to_ascii_lowercase();
        let encode = |additionals: &[Record]| {
            let mut encoder = Encoder::after_question(&name);
            answers
                .iter()
                .chain(authorities)
                .chain(additionals)
                .try_for_each(|record| encoder.record(record, record.ttl))?;
            Some((encoder.finish()?, additionals.len() as u16))
        };
        // Additional records that accompany an answer are dropped if they do not fit, since they
        // only save a query. A referral's glue must be kept (RFC 9471).
        let whole = encode(additionals)
            .filter(|(bytes, _)| answers.is_empty() || bytes.len() <= self.room());
        let Some((records, additionals)) = whole.or_else(|| encode(&[])) else {
            return self.error(Rcode::SERVFAIL, None);
        };
        let body = Body {
            answers: answers.len() as u16,
            authorities: authorities.len() as u16,
            records: &records,
        };
        let flags = flags | if *authoritative { flag::AA } else { 0 };
        self.write(Payload { rcode: *rcode, flags, body, additionals, ttl: None, why });
    }

    /// The bytes that records and options may take.
    fn room(&self) -> usize {
        let limit = match self.transport {
            Transport::Stream | Transport::Tls | Transport::Https => u16::MAX,
            Transport::Datagram => {
                self.query.edns.map_or(0, |edns| edns.payload).clamp(CLASSIC_PAYLOAD, UDP_PAYLOAD)
            }
        };
        let signature = self.extras.signer.as_ref().map_or(0, |signer| signer.size());
        usize::from(limit).saturating_sub(
            HEADER_LEN
                + self.query.question.len()
                + self.query.edns.map_or(0, |_| OPT_LEN)
                + self.extras.cookie.map_or(0, |cookie| OPTION_LEN + cookie.len())
                + signature,
        )
    }

    fn write(&mut self, mut payload: Payload) {
        let room = self.room();
        let query = self.query;
        let out = &mut *self.out;
        if payload.body.records.len() > room {
            // Truncation drops all records, so that no client can cache part of a record set
            // (RFC 2181 §9).
            payload.body = Body::default();
            payload.additionals = 0;
            payload.flags |= flag::TC;
        }
        let Payload { rcode, mut flags, body, additionals, ttl, why } = payload;
        self.sent = Some(rcode);
        self.ede = why.map(|(ede, _)| ede);
        flags |= flag::QR | query.flags & flag::OPCODE | rcode.0 & 0xf;
        if query.flags & flag::OPCODE == 0 {
            flags |= flag::RA | query.flags & (flag::RD | flag::CD);
        }
        let start = out.len();
        let questions = !query.question.is_empty();
        let opt = query.edns.is_some();
        let header = [
            query.id,
            flags,
            questions.into(),
            body.answers,
            body.authorities,
            additionals + u16::from(opt),
        ];
        out.extend_from_slice(header.map(u16::to_be_bytes).as_flattened());
        out.extend_from_slice(query.question);
        let records = out.len();
        out.extend_from_slice(body.records);
        patch(&mut out[records..], ttl, self.turn);

        if opt {
            self.write_opt(start, rcode, why, room - body.records.len());
        }
        if let Some(signer) = &mut self.extras.signer {
            signer.sign(self.out, start);
        }
    }

    /// Appends the OPT record to the message at `start`. The answer takes priority over all options
    /// except the cookie, so those options must fit in the remaining `room` bytes (RFC 8914 §3).
    fn write_opt(&mut self, start: usize, rcode: Rcode, why: Option<(Ede, &str)>, mut room: usize) {
        let out = &mut *self.out;
        let dnssec_ok = if self.query.wants_dnssec() { flag::DO } else { 0 };
        out.push(0);
        let fields = [Type::OPT.0, UDP_PAYLOAD, rcode.0 >> 4 << 8, dnssec_ok, 0];
        out.extend_from_slice(fields.map(u16::to_be_bytes).as_flattened());
        let options = out.len();
        room += self.extras.cookie.map_or(0, |cookie| OPTION_LEN + cookie.len());
        let add = |out: &mut Vec<u8>, code: u16, head: &[u8], text: &[u8]| {
            let len = head.len() + text.len();
            if out.len() - options + OPTION_LEN + len <= room {
                out.extend([code, len as u16].map(u16::to_be_bytes).as_flattened());
                out.extend(head.iter().chain(text));
            }
        };
        if let Some(cookie) = &self.extras.cookie {
            add(out, COOKIE, cookie, &[]);
        }
        if let Some((ede, text)) = why {
            add(out, Ede::OPTION, &ede.0.to_be_bytes(), text.as_bytes());
        }
        if let Some(name) = &self.extras.nsid {
            add(out, NSID, &[], name.as_bytes());
        }
        if matches!(self.transport, Transport::Tls | Transport::Https)
            && self.query.edns.is_some_and(|edns| edns.padded)
        {
            let len = out.len() - start + OPTION_LEN;
            add(
                out,
                PADDING,
                &[0; PADDING_BLOCK][..len.next_multiple_of(PADDING_BLOCK) - len],
                &[],
            );
        }
        let len = (out.len() - options) as u16;
        out[options - 2..options].copy_from_slice(&len.to_be_bytes());
    }
}

/// The seconds for which an HTTP cache may keep `reply` (RFC 8484 §5.1).
pub fn freshness(reply: &[u8]) -> u32 {
    let least = || {
        let mut at = HEADER_LEN + name::plain_len(reply.get(HEADER_LEN..)?)? + 4;
        let count = usize::from(be16(reply, 6)?) + usize::from(be16(reply, 8)?);
        let spans = std::iter::from_fn(|| Span::at(reply, at).inspect(|span| at = span.data.end));
        spans.take(count).map(|span| span.ttl).min()
    };
    least().unwrap_or(0)
}

/// Sets every TTL, and lets `turn` pick the address that comes first in each set. Stored sets are
/// sorted, so clients that take the first address would otherwise all go to one server.
fn patch(records: &mut [u8], ttl: Option<u32>, turn: u16) {
    /// The bytes of a record's compressed owner, type and class.
    const HEAD: usize = 6;
    let mut at = 0;
    let mut set_start = 0;
    while let Some(span) = Span::at(records, at) {
        if let Some(ttl) = ttl {
            records[span.ttl_field()].copy_from_slice(&ttl.to_be_bytes());
        }
        at = span.data.end;
        // A record can be moved if its owner is a single pointer, since no other name points into
        // it.
        let movable = matches!(span.rtype, Type::A | Type::AAAA) && records[span.start] >= 0xc0;
        let head = |start: usize| records[start..].first_chunk::<HEAD>();
        if movable && head(at) == head(span.start) {
            continue;
        }
        let size = at - span.start;
        if movable && set_start < span.start && (at - set_start).is_multiple_of(size) {
            let count = (at - set_start) / size;
            records[set_start..at].rotate_left(usize::from(turn) % count * size);
        }
        set_start = at;
    }
}
