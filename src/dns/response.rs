//! Matching a response to its question, and reading its records.

use super::encode::Encoder;
use super::record::{Span, options};
use super::{CLASS_IN, COOKIE, Ede, HEADER_LEN, Key, Rcode, Record, Type, UDP_PAYLOAD, Unusable};
use super::{be16, flag};

/// A message that claims to answer the question `key`.
pub struct Response<'a> {
    pub(super) key: &'a Key,
    message: &'a [u8],
    flags: u16,
}

/// What a response holds, before anything has been checked.
#[derive(Clone, Debug, Default)]
pub struct Parts {
    pub rcode: Rcode,
    /// The AA, RA and AD bits.
    pub authoritative: bool,
    pub recursive: bool,
    pub authentic: bool,
    pub has_edns: bool,
    pub ede: Option<Ede>,
    pub cookie: Option<Vec<u8>>,
    pub answers: Vec<Record>,
    pub authorities: Vec<Record>,
    /// Only the addresses.
    pub additionals: Vec<Record>,
}

impl Parts {
    /// Writes the response to the query `id`, as a simulated name server does. `None` if a record is
    /// malformed or they do not fit.
    pub fn write(&self, id: u16, question: &Key) -> Option<Vec<u8>> {
        let sections = [&self.answers, &self.authorities, &self.additionals];
        let mut encoder = Encoder::after_question(question.name_wire());
        sections.into_iter().flatten().try_for_each(|record| encoder.record(record, record.ttl))?;
        let bit = |is_set, bit| if is_set { bit } else { 0 };
        let flags = flag::QR | bit(self.authoritative, flag::AA) | bit(self.recursive, flag::RA);
        let [answers, authorities, additionals] = sections.map(|records| records.len() as u16);
        let additionals = additionals + u16::from(self.has_edns);
        let words = |words: &[u16]| Vec::from_iter(words.iter().flat_map(|it| it.to_be_bytes()));
        let mut out =
            words(&[id, flags | self.rcode.0 & 0xf, 1, answers, authorities, additionals]);
        out.extend(question.name_wire());
        out.extend(words(&[question.rtype().0, CLASS_IN]));
        out.extend(encoder.finish()?);
        if self.has_edns {
            let option = |cookie: &Vec<u8>| [words(&[COOKIE, cookie.len() as u16]), cookie.clone()];
            let options = self.cookie.as_ref().map(|it| option(it).concat()).unwrap_or_default();
            let upper_rcode = self.rcode.0 >> 4 << 8;
            out.push(0);
            out.extend(words(&[Type::OPT.0, UDP_PAYLOAD, upper_rcode, 0, options.len() as u16]));
            out.extend(options);
        }
        Some(out)
    }

    /// Takes what an OPT record with this TTL field and data says.
    fn read_opt(&mut self, ttl: u32, data: &[u8]) {
        let values = |wanted| {
            let all = options(data).flatten();
            all.filter(move |(code, _)| *code == wanted).map(|(_, value)| value)
        };
        self.has_edns = true;
        self.rcode = Rcode(self.rcode.0 & 0xf | (ttl >> 24 << 4) as u16);
        // Keys are reported missing when their servers are down, which is no sign of forgery.
        let errors = || values(Ede::OPTION).filter_map(|value| be16(value, 0)).map(Ede);
        let outages = [Ede::NO_REACHABLE_AUTHORITY, Ede::NETWORK_ERROR];
        let outage = || errors().find(|ede| outages.contains(ede));
        self.ede = match errors().next() {
            Some(Ede::DNSKEY_MISSING) => outage().or(Some(Ede::DNSKEY_MISSING)),
            first => first,
        };
        self.cookie = values(COOKIE).next().map(Vec::from);
    }
}

/// Whether a response with these flags says nothing about the name.
fn is_error(flags: u16) -> bool {
    !matches!(Rcode(flags & 0xf), Rcode::NOERROR | Rcode::NXDOMAIN | Rcode::YXDOMAIN)
}

impl<'a> Response<'a> {
    /// Fails unless `message` is a response that repeats the question. An error response may omit
    /// the question, because servers that cannot parse a query do so. Some of those still send the
    /// query's counts.
    pub fn to(key: &'a Key, message: &'a [u8]) -> Option<Self> {
        let flags = be16(message, 2)?;
        let name = key.name_wire();
        let end = HEADER_LEN + name.len();
        let matches = match be16(message, 4)? {
            0 => is_error(flags),
            1 if (HEADER_LEN..end + 4).contains(&message.len()) => is_error(flags),
            1 => {
                message.get(HEADER_LEN..end)?.eq_ignore_ascii_case(name)
                    && (be16(message, end)?, be16(message, end + 2)?) == (key.rtype().0, CLASS_IN)
            }
            _ => false,
        };
        (matches && flags & (flag::QR | flag::OPCODE) == flag::QR).then_some(Self {
            key,
            message,
            flags,
        })
    }

    /// Whether `message` is a response that has been cut off before the end of its question.
    pub fn ends_before_question(key: &Key, message: &[u8]) -> bool {
        let Some((flags, questions)) = be16(message, 2).zip(be16(message, 4)) else { return false };
        let short = message.len() < HEADER_LEN + key.name_wire().len() + 4;
        flags & flag::QR != 0
            && ((questions == 1 && short) || (questions == 0 && flags & flag::TC != 0))
    }

    pub fn is_truncated(&self) -> bool {
        self.flags & flag::TC != 0
    }

    /// Reads the records. An error response counts whatever follows its question.
    pub fn parts(&self) -> Result<Parts, Unusable> {
        let header = || Parts {
            rcode: Rcode(self.flags & 0xf),
            authoritative: self.flags & flag::AA != 0,
            recursive: self.flags & flag::RA != 0,
            authentic: self.flags & flag::AD != 0,
            ..Parts::default()
        };
        match self.read_sections(header()) {
            Err(_) if is_error(self.flags) => Ok(header()),
            result => result,
        }
    }

    fn read_sections(&self, mut parts: Parts) -> Result<Parts, Unusable> {
        let message = self.message;
        let count = |at| be16(message, at).ok_or(Unusable::Malformed);
        let first = self.first_record();
        let mut at = first;
        for (count_at, records) in [(6, &mut parts.answers), (8, &mut parts.authorities)] {
            for _ in 0..count(count_at)? {
                let span = Span::at(message, at).ok_or(Unusable::Malformed)?;
                // The server has appended its records to the query, so the counts do not say which
                // section each of them is in.
                if span.rtype == Type::OPT {
                    return Err(Unusable::Misplaced);
                }
                if span.class == CLASS_IN {
                    records.push(span.read(message).ok_or(Unusable::Malformed)?);
                }
                at = span.data.end;
            }
        }
        for left in (0..count(10)?).rev() {
            // A server that knows no EDNS may count the query's OPT record and leave it out.
            if left == 0 && at == message.len() && !parts.has_edns {
                // With no record at all, it may as well have lost count of its answer.
                if at == first && parts.rcode == Rcode::NOERROR {
                    return Err(Unusable::Misplaced);
                }
                break;
            }
            let span = Span::at(message, at).ok_or(Unusable::Malformed)?;
            at = span.data.end;
            if span.rtype == Type::OPT {
                parts.read_opt(span.ttl, &message[span.data]);
            } else if span.class == CLASS_IN && matches!(span.rtype, Type::A | Type::AAAA) {
                parts.additionals.extend(span.read(message));
            }
        }
        if self.seems_to_deny(&parts) && self.has_stray_answer() {
            return Err(Unusable::Misplaced);
        }
        Ok(parts)
    }

    /// Whether only the lack of an answer would make this a denial. A referral is none, and may well
    /// have the address that was asked for as its glue.
    fn seems_to_deny(&self, parts: &Parts) -> bool {
        let refers = |record: &Record| {
            record.rtype == Type::NS
                && (!parts.authoritative || record.data.eq_ignore_ascii_case(self.key.name_wire()))
        };
        let has_soa = parts.authorities.iter().any(|record| record.rtype == Type::SOA);
        parts.answers.is_empty() && (has_soa || !parts.authorities.iter().any(refers))
    }

    fn first_record(&self) -> usize {
        let questions = be16(self.message, 4).unwrap_or(0);
        HEADER_LEN + usize::from(questions) * (self.key.name_wire().len() + 4)
    }

    /// Whether a response with an empty answer section has a record that answers the question, be it
    /// counted or not. The types that denials and referrals are made of may be in the authority section.
    pub(super) fn has_stray_answer(&self) -> bool {
        use Type as T;
        let message = self.message;
        let authorities = usize::from(be16(message, 8).unwrap_or(0));
        let is_authority =
            |rtype| matches!(rtype, T::SOA | T::NS | T::DS | T::NSEC | T::NSEC3 | T::RRSIG);
        let first = Span::at(message, self.first_record());
        std::iter::successors(first, |span| Span::at(message, span.data.end))
            .enumerate()
            .filter(|(place, span)| *place >= authorities || !is_authority(span.rtype))
            .map(|(_, span)| span)
            .filter(|span| span.class == CLASS_IN)
            .filter(|span| span.rtype == self.key.rtype() || span.rtype == T::CNAME)
            .filter_map(|span| span.read_empty(message))
            .any(|record| record.name.wire() == self.key.name_wire())
    }
}
