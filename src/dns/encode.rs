//! Writing records with name compression, and the query that goes upstream.

use foldhash::HashMap;

use super::record::embedded_names;
use super::{
    CLASS_IN, COOKIE, HEADER_LEN, Key, OPTION_LEN, PADDING, Record, Type, UDP_PAYLOAD, be16, flag,
    name,
};

/// The highest offset that a compression pointer can hold.
const MAX_POINTER: usize = 0x3fff;
const LISTED: usize = 16;

/// Writes the records that follow a question. The question has the same length and offset in every
/// client's reply, so compression pointers into it stay valid.
pub(super) struct Encoder<'a> {
    base: usize,
    out: Vec<u8>,
    question: &'a [u8],
    /// The offset of each name suffix written so far. The first few are kept in a list, which is
    /// quicker to search, and the rest in a map.
    first: Vec<(&'a [u8], usize)>,
    rest: HashMap<&'a [u8], usize>,
    /// The target of the last CNAME, in the letter case that it was written in.
    target: &'a [u8],
}

impl<'a> Encoder<'a> {
    pub fn after_question(question: &'a [u8]) -> Self {
        let base = HEADER_LEN + question.len() + 4;
        Self {
            base,
            out: Vec::with_capacity(256),
            question,
            first: Vec::new(),
            rest: HashMap::default(),
            target: &[],
        }
    }

    /// Writes `record`, with `ttl` in place of its own. Fails if its data is malformed.
    pub fn record(&mut self, record: &'a Record, ttl: u32) -> Option<()> {
        // Reuse the CNAME target's letter case so that the owner compresses to a single pointer.
        // Address records can be rotated only in that form.
        let owner = record.name.wire();
        self.name(if self.target.eq_ignore_ascii_case(owner) { self.target } else { owner });
        if record.rtype == Type::CNAME {
            self.target = &record.data;
        }
        self.out.extend(record.rtype.0.to_be_bytes());
        self.out.extend(CLASS_IN.to_be_bytes());
        self.out.extend(ttl.to_be_bytes());
        self.out.extend([0, 0]);
        let start = self.out.len();
        let mut rest = &record.data[..];
        // Only the types of RFC 1035 may be sent compressed (RFC 3597 §4).
        if record.rtype <= Type::MX
            && let Some((offset, count)) = embedded_names(record.rtype, rest)
        {
            self.out.extend_from_slice(rest.split_off(..offset)?);
            for _ in 0..count {
                self.name(rest.split_off(..name::plain_len(rest)?)?);
            }
        }
        self.out.extend_from_slice(rest);
        let len = u16::try_from(self.out.len() - start).ok()?;
        self.out[start - 2..start].copy_from_slice(&len.to_be_bytes());
        Some(())
    }

    fn name(&mut self, wire: &'a [u8]) {
        for suffix in name::suffixes(wire).filter(|suffix| suffix.len() > 1) {
            if let Some(at) = self.find(suffix) {
                return self.out.extend((0xc000 | at as u16).to_be_bytes());
            }
            let here = self.base + self.out.len();
            if here <= MAX_POINTER && self.first.len() < LISTED {
                self.first.reserve(LISTED - self.first.len());
                self.first.push((suffix, here));
            } else if here <= MAX_POINTER {
                self.rest.insert(suffix, here);
            }
            self.out.extend_from_slice(&suffix[..=usize::from(suffix[0])]);
        }
        self.out.push(0);
    }

    fn find(&self, suffix: &[u8]) -> Option<usize> {
        if self.question.ends_with(suffix)
            && name::suffixes(self.question).any(|known| known.len() == suffix.len())
        {
            return Some(HEADER_LEN + self.question.len() - suffix.len());
        }
        let listed = self.first.iter().find(|(known, _)| *known == suffix).map(|(_, at)| *at);
        listed.or_else(|| self.rest.get(suffix).copied())
    }

    /// Returns the encoded records, if they fit in a message together with the header and the
    /// question.
    pub fn finish(self) -> Option<Vec<u8>> {
        (self.base + self.out.len() <= usize::from(u16::MAX)).then_some(self.out)
    }
}

/// Builds the upstream query for `key`. It depends on the key alone, so nothing else from a
/// client's query reaches an upstream. It asks for signatures, so that one answer can serve every
/// client.
pub fn upstream_query(id: u16, key: &Key, edns: bool) -> Vec<u8> {
    let flags = flag::RD | flag::AD | if key.is_unchecked() { flag::CD } else { 0 };
    query(id, flags, key, edns.then_some(&[]))
}

/// Builds a query to a name server. `cookie` is `None` for a query without EDNS, and empty for one
/// without options.
pub fn server_query(id: u16, key: &Key, recurse: bool, cookie: Option<&[u8]>) -> Vec<u8> {
    query(id, if recurse { flag::RD | flag::CD } else { 0 }, key, cookie)
}

fn query(id: u16, flags: u16, key: &Key, cookie: Option<&[u8]>) -> Vec<u8> {
    let cookie_len = cookie.map_or(0, <[u8]>::len);
    let mut out = Vec::with_capacity(HEADER_LEN + key.name_wire().len() + 19 + cookie_len);
    out.extend([id, flags, 1, 0, 0, cookie.is_some().into()].map(u16::to_be_bytes).as_flattened());
    out.extend_from_slice(key.name_wire());
    out.extend([key.rtype().0, CLASS_IN].map(u16::to_be_bytes).as_flattened());
    let Some(cookie) = cookie else { return out };
    let options = if cookie.is_empty() { 0 } else { (OPTION_LEN + cookie_len) as u16 };
    out.push(0);
    out.extend(
        [Type::OPT.0, UDP_PAYLOAD, 0, flag::DO, options].map(u16::to_be_bytes).as_flattened(),
    );
    if !cookie.is_empty() {
        out.extend([COOKIE, cookie_len as u16].map(u16::to_be_bytes).as_flattened());
        out.extend_from_slice(cookie);
    }
    out
}

/// Hides the length of the name in an [`upstream_query`] that is to be encrypted (RFC 8467 §4.1).
pub fn pad_query(query: &mut Vec<u8>) {
    const BLOCK: usize = 128;
    if be16(query, 10) == Some(1) {
        let len = (query.len() + OPTION_LEN).next_multiple_of(BLOCK);
        let options = (len - query.len()) as u16;
        query.truncate(query.len() - 2);
        query.extend(
            [options, PADDING, options - OPTION_LEN as u16].map(u16::to_be_bytes).as_flattened(),
        );
        query.resize(len, 0);
    }
}
