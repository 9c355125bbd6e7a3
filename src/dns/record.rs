//! Resource records, and reading them from a message.

use std::net::IpAddr;
use std::ops::Range;

use super::{HEADER_LEN, Name, Type, be16, be32, name};

/// A record of class IN whose data holds no compression pointer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Record {
    pub name: Name,
    pub rtype: Type,
    pub ttl: u32,
    pub data: Box<[u8]>,
}

impl Record {
    pub fn new(name: Name, rtype: Type, ttl: u32, data: impl Into<Box<[u8]>>) -> Self {
        Self { name, rtype, ttl, data: data.into() }
    }

    /// An A or AAAA record.
    pub fn of_address(name: Name, ttl: u32, addr: IpAddr) -> Self {
        match addr {
            IpAddr::V4(ip) => Self::new(name, Type::A, ttl, ip.octets()),
            IpAddr::V6(ip) => Self::new(name, Type::AAAA, ttl, ip.octets()),
        }
    }

    /// The name that a CNAME, DNAME or NS record points to.
    pub fn target(&self) -> Option<Name> {
        Name::from_wire(&self.data)
    }

    /// For an A or AAAA record, its address, if a single host can have that.
    pub fn address(&self) -> Option<IpAddr> {
        let ip = match self.rtype {
            Type::A => IpAddr::from(<[u8; 4]>::try_from(&self.data[..]).ok()?),
            Type::AAAA => IpAddr::from(<[u8; 16]>::try_from(&self.data[..]).ok()?),
            _ => return None,
        };
        (!ip.is_unspecified() && !ip.is_multicast()).then_some(ip)
    }

    /// For an RRSIG, the type that it signs.
    pub fn covers(&self) -> Option<Type> {
        if self.rtype == Type::RRSIG { be16(&self.data, 0).map(Type) } else { None }
    }

    /// For an SOA, how long a denial from its zone may be cached (RFC 2308 §5).
    pub fn negative_ttl(&self) -> Option<u32> {
        Some(self.ttl.min(be32(&self.data, self.data.len().checked_sub(4)?)?))
    }
}

/// Where one record lies in a message, and its fixed fields.
pub(super) struct Span {
    pub start: usize,
    pub rtype: Type,
    pub class: u16,
    pub ttl: u32,
    pub data: Range<usize>,
}

impl Span {
    pub fn at(message: &[u8], start: usize) -> Option<Self> {
        let fixed = name::skip(message, start)?;
        let data = fixed + 10..fixed + 10 + usize::from(be16(message, fixed + 8)?);
        message.get(data.clone())?;
        let rtype = Type(be16(message, fixed)?);
        let class = be16(message, fixed + 2)?;
        Some(Self { start, rtype, class, ttl: be32(message, fixed + 4)?, data })
    }

    /// Where the TTL field lies.
    pub fn ttl_field(&self) -> Range<usize> {
        self.data.start - 6..self.data.start - 2
    }

    /// The record without its data.
    pub fn read_empty(&self, message: &[u8]) -> Option<Record> {
        let mut owner = Vec::with_capacity(name::MAX_NAME);
        name::expand(message, self.start, &mut owner)?;
        Some(Record::new(Name::from_wire(&owner)?, self.rtype, self.ttl, []))
    }

    pub fn read(&self, message: &[u8]) -> Option<Record> {
        let raw = &message[self.data.clone()];
        let mut data = Vec::with_capacity(raw.len());
        let mut at = self.data.start;
        if let Some((offset, count)) = embedded_names(self.rtype, raw) {
            data.extend_from_slice(raw.get(..offset)?);
            at += offset;
            for _ in 0..count {
                at = name::expand(message, at, &mut data)?;
            }
        }
        let tail = message.get(at..self.data.end)?;
        data.extend_from_slice(tail);
        let sized = match self.rtype {
            Type::A => tail.len() == 4,
            Type::AAAA => tail.len() == 16,
            Type::SOA => tail.len() == 20,
            Type::CNAME | Type::DNAME | Type::NS | Type::PTR | Type::MX => tail.is_empty(),
            _ => true,
        };
        sized.then_some(Record { data: data.into(), ..self.read_empty(message)? })
    }
}

/// The name and type in the question of one of our replies, of which only the start need be there.
pub fn question_of(reply: &[u8]) -> Option<(&[u8], Type)> {
    let question = reply.get(HEADER_LEN..).filter(|_| be16(reply, 4) == Some(1))?;
    let name = question.get(..name::plain_len(question)?)?;
    Some((name, Type(be16(question, name.len())?)))
}

/// The records in the answer section of such a reply, as far as they are there.
pub fn leading_answers(reply: &[u8]) -> Vec<Record> {
    let Some((name, _)) = question_of(reply) else { return Vec::new() };
    let mut at = HEADER_LEN + name.len() + 4;
    let spans = std::iter::from_fn(|| Span::at(reply, at).inspect(|span| at = span.data.end));
    spans.take(be16(reply, 6).unwrap_or(0).into()).filter_map(|span| span.read(reply)).collect()
}

/// For a type whose names a sender may have compressed (RFC 3597 §4): the offset of the first
/// name in `data`, and how many follow one another there.
pub(super) fn embedded_names(rtype: Type, data: &[u8]) -> Option<(usize, usize)> {
    Some(match rtype {
        Type::NS | Type::MD | Type::MF | Type::CNAME | Type::MB | Type::MG | Type::MR => (0, 1),
        Type::PTR | Type::NXT | Type::DNAME => (0, 1),
        Type::SOA | Type::MINFO | Type::RP => (0, 2),
        Type::MX | Type::AFSDB | Type::RT | Type::KX => (2, 1),
        Type::PX => (2, 2),
        Type::SRV => (6, 1),
        Type::SIG => (18, 1),
        Type::NAPTR => {
            let past_string = |at: usize, _| at + 1 + data.get(at).map_or(0, |len| *len as usize);
            ((0..3).fold(4, past_string), 1)
        }
        _ => return None,
    })
}

impl Type {
    /// `data` in a form in which records that differ only in the case of a name are equal.
    pub fn canonical(self, data: &[u8]) -> Vec<u8> {
        let mut data = data.to_vec();
        if let Some((mut at, count)) = embedded_names(self, &data) {
            for _ in 0..count {
                let Some(len) = data.get(at..).and_then(name::plain_len) else { break };
                data[at..at + len].make_ascii_lowercase();
                at += len;
            }
        }
        data
    }
}

/// The options in an OPT record's data as `(code, value)`. A `None` marks an overrun and ends them.
pub(super) fn options(mut data: &[u8]) -> impl Iterator<Item = Option<(u16, &[u8])>> {
    std::iter::from_fn(move || {
        let all = std::mem::take(&mut data);
        (!all.is_empty()).then(|| {
            let (value, rest) = all.get(4..)?.split_at_checked(be16(all, 2)?.into())?;
            data = rest;
            Some((be16(all, 0)?, value))
        })
    })
}
