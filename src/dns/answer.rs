//! An answer as it is stored and sent between nodes: wire bytes, ready to be patched for a client.

use std::fmt;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::encode::Encoder;
use super::name::MAX_NAME;
use super::record::Span;
use super::shared_bytes::SharedBytes;
use super::{Ede, HEADER_LEN, Key, Name, Rcode, Record, Scope, Sections, Type, be16, key};

const AUTHENTIC: u8 = 1;
const HAS_EDE: u8 = 2;

/// A cached answer in a single allocation, which holds in order: the key; an rcode byte, a flag
/// byte and an extended error; the body without DNSSEC records; and the body with them, if there
/// are any. A body is two record counts, a length and the records. TTLs are left zero, so two
/// answers with the same data are equal.
#[derive(Clone, PartialEq, Eq)]
pub struct Answer(SharedBytes);

/// What an [`Answer`] is made from.
#[derive(Debug)]
pub struct Content {
    pub rcode: Rcode,
    pub authentic: bool,
    pub ede: Option<Ede>,
    pub answers: Vec<Record>,
    pub authorities: Vec<Record>,
}

impl Content {
    pub fn new(rcode: Rcode, answers: Vec<Record>) -> Self {
        Self { rcode, authentic: false, ede: None, answers, authorities: Vec::new() }
    }
}

/// The answer and authority sections, either with or without DNSSEC records.
#[derive(Clone, Copy, Default)]
pub(super) struct Body<'a> {
    pub answers: u16,
    pub authorities: u16,
    pub records: &'a [u8],
}

impl<'a> Body<'a> {
    /// The body that `bytes` starts with, and what follows it.
    fn split(bytes: &'a [u8]) -> Option<(Self, &'a [u8])> {
        let (records, rest) = bytes.get(6..)?.split_at_checked(be16(bytes, 4)?.into())?;
        Some((Self { answers: be16(bytes, 0)?, authorities: be16(bytes, 2)?, records }, rest))
    }

    fn is_well_formed(&self) -> bool {
        let count = usize::from(self.answers) + usize::from(self.authorities);
        let end = (0..count).try_fold(0, |at, _| Some(Span::at(self.records, at)?.data.end));
        end == Some(self.records.len())
    }
}

impl Answer {
    /// Fails if the records are malformed or do not fit a DNS message.
    pub fn new(key: &Key, content: &Content) -> Option<Self> {
        let flags =
            (u8::from(content.authentic) * AUTHENTIC) | (u8::from(content.ede.is_some()) * HAS_EDE);
        let mut bytes = Vec::with_capacity(256);
        bytes.extend_from_slice(key.bytes());
        bytes.extend([content.rcode.0 as u8 & 0xf, flags]);
        bytes.extend(content.ede.map_or(0, |ede| ede.0).to_be_bytes());

        // Without DO, a client gets DNSSEC records only where it asked for them (RFC 4035 §3.2.1).
        let proof =
            |record: &Record| matches!(record.rtype, Type::RRSIG | Type::NSEC | Type::NSEC3);
        let plain_answer = |record: &&Record| !proof(record) || record.rtype == key.rtype();
        let answers = content.answers.iter().filter(plain_answer);
        let authorities = content.authorities.iter().filter(|record| !proof(record));
        if write_body(&mut bytes, key, answers, authorities)?
            < content.answers.len() + content.authorities.len()
        {
            write_body(&mut bytes, key, content.answers.iter(), content.authorities.iter())?;
        }
        Some(Self(bytes[..].into()))
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (head, bodies) = bytes[key::own_prefix(bytes)?.len()..].split_at_checked(4)?;
        let (plain, rest) = Body::split(bodies)?;
        let signed = rest.is_empty()
            || Body::split(rest)
                .is_some_and(|(body, rest)| body.is_well_formed() && rest.is_empty());
        (head[0] <= 0xf && plain.is_well_formed() && signed).then(|| Self(bytes.into()))
    }

    /// Reads an answer that this node has saved. Unlike one from a peer, it may be unshared.
    pub fn deserialize_own<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_bytes(<&[u8]>::deserialize(deserializer)?)
            .ok_or_else(|| de::Error::custom("malformed answer"))
    }

    pub fn key(&self) -> Key {
        Key(self.0.clone())
    }

    pub fn key_bytes(&self) -> &[u8] {
        key::prefix(&self.0)
    }

    pub fn name_wire(&self) -> &[u8] {
        &self.0[1..=usize::from(self.0[0])]
    }

    pub fn rtype(&self) -> Type {
        key::rtype(&self.0)
    }

    pub fn scope(&self) -> Scope {
        key::scope(self.key_bytes())
    }

    pub fn is_unshared(&self) -> bool {
        self.scope().unshared
    }

    /// The number of bytes held.
    pub fn size(&self) -> usize {
        self.0.len()
    }

    fn after_key(&self) -> &[u8] {
        &self.0[self.key_bytes().len()..]
    }

    pub fn rcode(&self) -> Rcode {
        Rcode(self.after_key()[0].into())
    }

    pub fn is_authentic(&self) -> bool {
        self.after_key()[1] & AUTHENTIC != 0
    }

    pub fn ede(&self) -> Option<Ede> {
        let head = self.after_key();
        if head[1] & HAS_EDE == 0 { None } else { be16(head, 2).map(Ede) }
    }

    /// The records, each with `ttl`.
    pub fn sections(&self, dnssec_ok: bool, ttl: u32) -> Sections {
        let body = self.body(dnssec_ok);
        let message = [&[0; HEADER_LEN], self.name_wire(), &[0; 4], body.records].concat();
        let mut at = message.len() - body.records.len();
        let mut records = std::iter::from_fn(|| {
            let span = Span::at(&message, at)?;
            at = span.data.end;
            Some(Record { ttl, ..span.read(&message)? })
        });
        let answers = records.by_ref().take(body.answers.into()).collect();
        Sections {
            rcode: self.rcode(),
            answers,
            authorities: records.collect(),
            ..Sections::default()
        }
    }

    #[inline]
    pub fn starts_with_alias(&self) -> bool {
        // The first owner is the question's name or an ancestor of it, so it is encoded as a
        // two-byte pointer or as the one-byte root. The type follows it.
        let rtype = match self.after_key().get(4..) {
            Some([0, 0, ..]) | None => return false,
            Some(
                [_, _, _, _, _, _, 0, high, low, ..] | [_, _, _, _, _, _, _, _, high, low, ..],
            ) => Type(u16::from_be_bytes([*high, *low])),
            Some(_) => return false,
        };
        matches!(rtype, Type::CNAME | Type::DNAME)
            && (rtype != Type::DNAME || self.body(false).answers > 1)
    }

    /// The type and data of each record in the answer section. Names in the data may be compressed.
    pub fn data(&self) -> impl Iterator<Item = (Type, &[u8])> {
        let Body { answers, records, .. } = self.body(false);
        let spans =
            std::iter::successors(Span::at(records, 0), |it| Span::at(records, it.data.end));
        spans.take(answers.into()).map(|span| (span.rtype, &records[span.data]))
    }

    /// Whether `wanted` accepts any of the [`Self::alias_targets`], which it sees in order. This
    /// does not allocate.
    #[inline]
    pub fn any_target(&self, mut wanted: impl FnMut(&[u8]) -> bool) -> bool {
        let mut found = false;
        if self.starts_with_alias() {
            self.find_target(|target, _| {
                found = found || wanted(target);
                false
            });
        }
        found
    }

    /// The names that the answer's chain passes through after the question's.
    pub fn alias_targets(&self) -> Vec<Name> {
        let mut targets = Vec::new();
        if self.starts_with_alias() {
            self.find_target(|target, _| {
                targets.extend(Name::from_wire(target));
                false
            });
        }
        targets
    }

    /// The same question for each alias target.
    pub fn target_keys(&self) -> impl Iterator<Item = Key> {
        let key = self.key();
        let for_target =
            move |name| Key::scoped(&name, key.rtype(), key.is_unchecked(), key.scope());
        self.alias_targets().into_iter().map(for_target)
    }

    /// Returns the alias target from which resolution must continue: the first one that is resolved
    /// `elsewhere`, or else the last one if the upstream gave neither data nor a denial for it.
    /// Does not allocate if there is no such target.
    #[inline]
    pub fn open_end(&self, elsewhere: impl Fn(&[u8]) -> bool) -> Option<Name> {
        if !self.starts_with_alias() || self.rtype() == Type::CNAME {
            return None;
        }
        let denies = !matches!(self.rcode(), Rcode::NOERROR | Rcode::SERVFAIL)
            || self.body(false).authorities > 0;
        self.find_target(|target, last| (last && !denies) || elsewhere(target))
    }

    /// Returns the first CNAME target that `wanted` accepts. `wanted` is also told whether the
    /// CNAME is the last record of the answer section.
    fn find_target(&self, mut wanted: impl FnMut(&[u8], bool) -> bool) -> Option<Name> {
        let body = self.body(false);
        let mut at = 0;
        let mut buffer = [0; MAX_NAME];
        for left in (0..body.answers).rev() {
            let span = Span::at(body.records, at)?;
            at = span.data.end;
            if span.rtype == Type::CNAME {
                let target = self.expand(body.records, span.data.start, &mut buffer)?;
                if wanted(target, left == 0) {
                    return Name::from_wire(target);
                }
            }
        }
        None
    }

    /// Decompresses the name at `at` in `records` into `out`, in lower case. Compression pointers
    /// are offsets into a message that has a header and this answer's question before the records.
    fn expand<'a>(&self, records: &[u8], at: usize, out: &'a mut [u8]) -> Option<&'a [u8]> {
        let question = self.name_wire();
        let mut rest = records.get(at..)?;
        let mut len = 0;
        for _ in 0..MAX_NAME / 2 {
            // The labels up to the end or to a pointer are copied in one go.
            let mut run = 0;
            while let size @ 1..=63 = *rest.get(run)? {
                run += usize::from(size) + 1;
            }
            let ends = rest[run] == 0;
            let labels = &rest[..run + usize::from(ends)];
            let copy = out.get_mut(len..len + labels.len())?;
            copy.iter_mut().zip(labels).for_each(|(to, from)| *to = from.to_ascii_lowercase());
            len += labels.len();
            if ends {
                return Some(&out[..len]);
            }
            let to = usize::from(be16(rest, run)? & 0x3fff).checked_sub(HEADER_LEN)?;
            rest = match to.checked_sub(question.len() + 4) {
                Some(at) => records.get(at..)?,
                None => question.get(to..)?,
            };
        }
        None
    }

    pub(super) fn body(&self, dnssec_ok: bool) -> Body<'_> {
        let (plain, rest) = Body::split(&self.after_key()[4..]).unwrap_or_default();
        if dnssec_ok && let Some((signed, _)) = Body::split(rest) { signed } else { plain }
    }
}

/// Appends a body and returns the number of records in it.
fn write_body<'a>(
    out: &mut Vec<u8>,
    key: &'a Key,
    mut answers: impl Iterator<Item = &'a Record>,
    mut authorities: impl Iterator<Item = &'a Record>,
) -> Option<usize> {
    let mut encoder = Encoder::after_question(key.name_wire());
    let mut write = |count: u16, record| encoder.record(record, 0).and(count.checked_add(1));
    let counts = [answers.try_fold(0, &mut write)?, authorities.try_fold(0, &mut write)?];
    let records = encoder.finish()?;
    out.extend([counts[0], counts[1], records.len() as u16].map(u16::to_be_bytes).as_flattened());
    out.extend(records);
    Some(usize::from(counts[0]) + usize::from(counts[1]))
}

impl fmt::Debug for Answer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {} {}", self.key(), self.rcode(), hex::encode(self.body(false).records))
    }
}

impl Serialize for Answer {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Answer {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let answer = Self::deserialize_own(deserializer)?;
        if answer.is_unshared() { Err(de::Error::custom("malformed answer")) } else { Ok(answer) }
    }
}
