//! The file layer of a zone: sorted record sets in a tree of chunks.
//!
//! Where a chunk ends depends on what is in it, not on its position. So two zone versions of a zone
//! share all chunks but those around a difference, and only those are stored or sent again.

use super::chunk::{self, Chunk, ChunkId, INDEX, LEAF};
use super::path::{self, Path};
use super::set::{self, Set};
use crate::dns::{Name, Type};

/// A chunk ends after one entry in about this many,
const FAN_OUT: u64 = 64;
/// or once it has this many bytes.
const MAX_CHUNK: usize = 16 << 10;
/// Far more than the largest zone that can be loaded has. It bounds what a peer's tree can cost.
const MAX_CHUNKS: usize = 1 << 21;

#[derive(Debug)]
pub struct Content {
    pub origin: Name,
    pub(super) apex: Path,
    /// The serial in the file.
    pub serial: u32,
    pub records: usize,
    root: ChunkId,
    leaves: Vec<Chunk>,
    indexes: Vec<Chunk>,
}

/// Takes a zone's sets in order.
pub(super) struct Builder {
    leaves: Vec<Chunk>,
    open: Vec<u8>,
}

impl Builder {
    pub fn new() -> Self {
        Self { leaves: Vec::new(), open: vec![LEAF] }
    }

    pub fn push(&mut self, set: Set) {
        chunk::write_set(&mut self.open, set);
        let mark = set::fingerprint(set.path).wrapping_add(set.rtype.0.into());
        if mark.is_multiple_of(FAN_OUT) || self.open.len() >= MAX_CHUNK {
            close(&mut self.open, &mut self.leaves);
        }
    }

    /// Fails if there is no SOA at `origin`.
    pub fn finish(mut self, origin: Name) -> Option<Content> {
        close(&mut self.open, &mut self.leaves);
        let mut level = self.leaves.clone();
        let mut indexes = Vec::new();
        while level.len() > 1 {
            let mut open = vec![INDEX];
            let mut above = Vec::new();
            for ChunkId(id) in level.iter().map(Chunk::id) {
                // At least two entries, so that each level is smaller than the one below.
                let ends = open.len() > 1 && u64::from(id[0]).is_multiple_of(FAN_OUT);
                open.extend(id);
                if ends || open.len() >= MAX_CHUNK {
                    close(&mut open, &mut above);
                }
            }
            close(&mut open, &mut above);
            indexes.extend(above.iter().cloned());
            level = above;
        }
        Content::new(origin, level.first()?.id(), self.leaves, indexes)
    }
}

fn close(open: &mut Vec<u8>, chunks: &mut Vec<Chunk>) {
    chunks.extend(Chunk::new(open));
    open.truncate(1);
}

impl Content {
    fn new(origin: Name, root: ChunkId, leaves: Vec<Chunk>, indexes: Vec<Chunk>) -> Option<Self> {
        let mut content = Self {
            apex: path::of(origin.wire()),
            origin,
            serial: 0,
            records: 0,
            root,
            leaves,
            indexes,
        };
        let serial = set::serial(content.get(&content.apex, Type::SOA)?.items().next()?.1)?;
        content.serial = serial;
        Some(content)
    }

    /// The zone whose tree starts at `root`, if `find` has all of it.
    pub(super) fn assemble<'a>(
        origin: Name,
        root: ChunkId,
        find: impl Fn(ChunkId) -> Option<&'a Chunk>,
    ) -> Option<Self> {
        let mut pending = vec![root];
        let mut leaves = Vec::new();
        let mut indexes = Vec::new();
        while let Some(id) = pending.pop() {
            if leaves.len() + indexes.len() + pending.len() >= MAX_CHUNKS {
                return None;
            }
            let chunk = find(id)?;
            pending.extend(chunk.children().rev());
            if chunk.is_leaf() { &mut leaves } else { &mut indexes }.push(chunk.clone());
        }
        Self::new(origin, root, leaves, indexes)
    }

    pub fn root(&self) -> ChunkId {
        self.root
    }

    pub(super) fn chunks(&self) -> impl Iterator<Item = &Chunk> {
        self.leaves.iter().chain(&self.indexes)
    }

    /// The sets from the first that is not before `key`.
    pub(super) fn sets_from<'a>(
        &'a self,
        key: (&[u8], Type),
    ) -> impl Iterator<Item = Set<'a>> + use<'a> {
        let after =
            self.leaves.partition_point(|leaf| leaf.first_key().is_some_and(|first| first <= key));
        let first = self.leaves[..after].last().map(|leaf| leaf.sets_from(key));
        first
            .into_iter()
            .flatten()
            .chain(self.leaves[after..].iter().flat_map(|leaf| leaf.sets_from((&[], Type(0)))))
    }

    pub(super) fn get(&self, path: &[u8], rtype: Type) -> Option<Set<'_>> {
        self.sets_from((path, rtype)).next().filter(|set| set.key() == (path, rtype))
    }

    /// Tells one state of a set in this file from another. Absence is a state too.
    pub(super) fn fingerprint(&self, path: &[u8], rtype: Type) -> u64 {
        set::fingerprint(self.get(path, rtype).map_or(&[], |set| set.data))
    }
}
