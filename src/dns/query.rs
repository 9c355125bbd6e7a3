//! Reading a client's query in place, without allocating.

use super::cookie::CLIENT_LEN;
use super::on_behalf::OnBehalf;
use super::record::{Span, options};
use super::{COOKIE, HEADER_LEN, KeyBuf, NSID, Name, PADDING, Rcode, Type, be16, flag, name};

/// The parts of a query's OPT record that affect the reply. Its options are checked for
/// well-formedness, but their data is not kept here.
#[derive(Clone, Copy, Debug)]
pub(super) struct Edns {
    pub payload: u16,
    pub dnssec_ok: bool,
    pub padded: bool,
    nsid: bool,
}

/// A client's query, parsed as far as possible, so that even a malformed one can get a reply.
#[derive(Debug)]
pub struct Query<'a> {
    pub(super) id: u16,
    pub(super) flags: u16,
    /// Name, type and class as the client wrote them. Empty unless there is exactly one question.
    pub(super) question: &'a [u8],
    pub(super) edns: Option<Edns>,
    cookie: Option<&'a [u8]>,
    /// The data of its OPT record.
    options: &'a [u8],
    signature_at: Option<usize>,
    fault: Option<Rcode>,
}

/// An owned copy of the parts of a query that are needed to reply to it later.
#[derive(Debug)]
pub struct SavedQuery {
    id: u16,
    flags: u16,
    question: Box<[u8]>,
    edns: Option<Edns>,
}

impl SavedQuery {
    pub fn query(&self) -> Query<'_> {
        Query {
            id: self.id,
            flags: self.flags,
            question: &self.question,
            edns: self.edns,
            cookie: None,
            options: &[],
            signature_at: None,
            fault: None,
        }
    }
}

/// A well-formed question.
pub struct Question {
    pub key: KeyBuf,
    pub rtype: Type,
    pub class: u16,
}

impl<'a> Query<'a> {
    /// Returns `None` for a message that must get no reply: a response, or one shorter than a
    /// header.
    pub fn read(message: &'a [u8]) -> Option<Self> {
        let id = be16(message, 0)?;
        let flags = be16(message, 2)?;
        if message.len() < HEADER_LEN || flags & flag::QR != 0 {
            return None;
        }
        let mut query = Self {
            id,
            flags,
            question: &[],
            edns: None,
            cookie: None,
            options: &[],
            signature_at: None,
            fault: None,
        };
        if query.read_sections(message).is_none() {
            query.fault = Some(Rcode::FORMERR);
        }
        if !matches!(flags & flag::OPCODE, 0 | flag::UPDATE) && query.fault != Some(Rcode::BADVERS)
        {
            query.fault = Some(Rcode::NOTIMP);
        }
        Some(query)
    }

    fn read_sections(&mut self, message: &'a [u8]) -> Option<()> {
        let questions = be16(message, 4)?;
        let mut at = HEADER_LEN;
        if questions == 1 {
            self.question = message.get(at..at + name::plain_len(&message[at..])? + 4)?;
            at += self.question.len();
        } else {
            for _ in 0..questions {
                at = name::skip(message, at)? + 4;
            }
        }
        let before_additional = u32::from(be16(message, 6)?) + u32::from(be16(message, 8)?);
        for index in 0..before_additional + u32::from(be16(message, 10)?) {
            // Nothing may follow a signature (RFC 8945 §5.2).
            let span = Span::at(message, at)?;
            if self.signature_at.take().is_some() {
                return None;
            }
            at = span.data.end;
            if span.rtype == Type::TSIG {
                self.signature_at = Some((index >= before_additional).then_some(span.start)?);
            }
            if span.rtype == Type::OPT {
                self.read_opt(message, span).filter(|()| index >= before_additional)?;
            }
        }
        Some(())
    }

    /// Reads an OPT record. Even if it is malformed, the reply gets an OPT record, to show that
    /// this server supports EDNS (RFC 6891 §7).
    fn read_opt(&mut self, message: &'a [u8], span: Span) -> Option<()> {
        let dnssec_ok = span.ttl as u16 & flag::DO != 0;
        let mut edns = Edns { payload: span.class, dnssec_ok, padded: false, nsid: false };
        if self.edns.replace(edns).is_some() || message[span.start] != 0 {
            return None;
        }
        if (span.ttl >> 16) as u8 != 0 {
            self.fault = Some(Rcode::BADVERS);
            return Some(());
        }
        self.options = &message[span.data];
        for option in options(self.options) {
            match option? {
                (NSID, _) => edns.nsid = true,
                (PADDING, _) => edns.padded = true,
                // Only the first cookie is used, and its length must be valid (RFC 7873 §5.2).
                (COOKIE, value) if self.cookie.is_none() => {
                    self.cookie =
                        Some(matches!(value.len(), CLIENT_LEN | 16..=40).then_some(value)?);
                }
                _ => {}
            }
        }
        self.edns = Some(edns);
        Some(())
    }

    /// Anyone can send these options, so they count only from a forwarder that is trusted.
    pub fn on_behalf(&self) -> OnBehalf {
        OnBehalf::read(self.options)
    }

    pub fn cookie(&self) -> Option<&'a [u8]> {
        self.cookie
    }

    /// If the query has no question and only asks for a server cookie (RFC 7873 §5.4), returns
    /// whether it already carries one. Returns `None` for any other query.
    pub fn asks_for_cookie(&self, message: &[u8]) -> Option<bool> {
        let bare =
            self.fault.is_none() && self.flags & flag::OPCODE == 0 && be16(message, 4) == Some(0);
        if bare { self.cookie.map(|cookie| cookie.len() > CLIENT_LEN) } else { None }
    }

    /// Returns the question, or the rcode with which to reject the query.
    pub fn question(&self) -> Result<Question, Rcode> {
        if let Some(fault) = self.fault {
            return Err(fault);
        }
        let (name, [a, b, c, d]) = self.question.split_last_chunk().ok_or(Rcode::FORMERR)?;
        let rtype = Type(u16::from_be_bytes([*a, *b]));
        let key = KeyBuf::new(name, rtype, self.flags & flag::CD != 0);
        Ok(Question { key, rtype, class: u16::from_be_bytes([*c, *d]) })
    }

    /// Returns the cache key for `name` and `rtype`, with this query's CD bit.
    pub fn key_for(&self, name: &Name, rtype: Type) -> KeyBuf {
        KeyBuf::new(name.wire(), rtype, self.flags & flag::CD != 0)
    }

    /// The question's name in wire form, with the client's letter case.
    pub fn name_wire(&self) -> &'a [u8] {
        &self.question[..self.question.len().saturating_sub(4)]
    }

    /// Where its TSIG record starts.
    pub fn signature_at(&self) -> Option<usize> {
        self.signature_at
    }

    pub fn is_update(&self) -> bool {
        self.flags & flag::OPCODE == flag::UPDATE && self.fault.is_none()
    }

    pub fn is_transfer(&self) -> bool {
        let rtype =
            self.question.len().checked_sub(4).and_then(|at| be16(self.question, at)).map(Type);
        matches!(rtype, Some(Type::AXFR | Type::IXFR)) && self.fault.is_none()
    }

    pub fn save(&self) -> SavedQuery {
        SavedQuery {
            id: self.id,
            flags: self.flags,
            question: self.question.into(),
            edns: self.edns,
        }
    }

    pub fn wants_recursion(&self) -> bool {
        self.flags & flag::RD != 0
    }

    pub fn wants_nsid(&self) -> bool {
        self.edns.is_some_and(|edns| edns.nsid)
    }

    pub fn wants_dnssec(&self) -> bool {
        self.edns.is_some_and(|edns| edns.dnssec_ok)
    }
}
