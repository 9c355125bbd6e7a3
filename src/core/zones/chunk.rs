//! The pieces in which a zone's file is held, stored and sent.

use std::sync::Arc;

use ring::digest::{SHA256, digest};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::set::Set;
use crate::dns::Type;

pub(super) const LEAF: u8 = 0;
pub(super) const INDEX: u8 = 1;

/// The first half of the SHA-256 of a chunk's bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct ChunkId(pub [u8; 16]);

/// A node in a zone's tree of chunks: either a leaf or an index.
///
/// A leaf is the byte 0 followed by sorted record sets. Each set is a two-byte length, the path,
/// the type, another two-byte length and the set's data. An index is the byte 1 followed by the ids
/// of its child chunks.
#[derive(Clone, Debug)]
pub struct Chunk(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    id: ChunkId,
    bytes: Box<[u8]>,
    /// Where each set of a leaf starts.
    starts: Box<[u32]>,
}

pub(super) fn write_set(leaf: &mut Vec<u8>, set: Set) {
    leaf.extend((set.path.len() as u16).to_be_bytes());
    leaf.extend_from_slice(set.path);
    leaf.extend([set.rtype.0, set.data.len() as u16].map(u16::to_be_bytes).as_flattened());
    leaf.extend_from_slice(set.data);
}

fn read_set<'a>(rest: &mut &'a [u8]) -> Option<Set<'a>> {
    let number = |rest: &mut &[u8]| Some(u16::from_be_bytes(*rest.split_off(..2)?.first_chunk()?));
    let len = number(rest)?.into();
    let path = rest.split_off(..len)?;
    let rtype = Type(number(rest)?);
    let len = number(rest)?.into();
    Some(Set { path, rtype, data: rest.split_off(..len)? })
}

impl Chunk {
    /// Fails unless `bytes` are a well-formed chunk that is not empty.
    pub fn new(bytes: &[u8]) -> Option<Self> {
        let (kind, mut rest) = bytes.split_first().filter(|(_, rest)| !rest.is_empty())?;
        let mut starts = Vec::new();
        while *kind == LEAF && !rest.is_empty() {
            starts.push((bytes.len() - rest.len()) as u32);
            read_set(&mut rest)?;
        }
        let id = ChunkId(*digest(&SHA256, bytes).as_ref().first_chunk()?);
        (*kind <= INDEX && rest.len().is_multiple_of(size_of::<ChunkId>()))
            .then(|| Self(Arc::new(Inner { id, bytes: bytes.into(), starts: starts.into() })))
    }

    pub fn id(&self) -> ChunkId {
        self.0.id
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0.bytes
    }

    pub(super) fn is_leaf(&self) -> bool {
        self.0.bytes[0] == LEAF
    }

    /// The chunks that an index lists.
    pub fn children(&self) -> impl DoubleEndedIterator<Item = ChunkId> {
        let ids = if self.is_leaf() { &[] } else { &self.0.bytes[1..] };
        ids.as_chunks().0.iter().copied().map(ChunkId)
    }

    fn set_at(&self, start: u32) -> Option<Set<'_>> {
        read_set(&mut &self.0.bytes[start as usize..])
    }

    pub(super) fn first_key(&self) -> Option<(&[u8], Type)> {
        Some(self.set_at(*self.0.starts.first()?)?.key())
    }

    /// The number of sets in a leaf.
    pub(super) fn len(&self) -> usize {
        self.0.starts.len()
    }

    /// The number of a leaf's sets that sort before `key`.
    pub(super) fn position(&self, key: (&[u8], Type)) -> usize {
        let before = |start: &u32| self.set_at(*start).is_some_and(|set| set.key() < key);
        self.0.starts.partition_point(before)
    }

    pub(super) fn set(&self, position: usize) -> Option<Set<'_>> {
        self.set_at(*self.0.starts.get(position)?)
    }
}

impl Serialize for Chunk {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.bytes())
    }
}

impl<'de> Deserialize<'de> for Chunk {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::new(<&[u8]>::deserialize(deserializer)?)
            .ok_or_else(|| de::Error::custom("malformed chunk"))
    }
}
