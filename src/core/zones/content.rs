//! The file layer of a zone: sorted record sets in a tree of chunks.
//!
//! Chunk boundaries depend on the content, not on the position. Two versions of a zone therefore
//! share all chunks except those around a difference, and only the differing chunks are stored or
//! sent again.

use super::chunk::{self, Chunk, ChunkId, INDEX, LEAF};
use super::document::Document;
use super::path::{self, Path};
use super::reverse;
use super::set::{self, Set, with_serial};
use crate::dns::{Name, Type};

/// The average number of entries in a chunk.
const FAN_OUT: u64 = 64;
/// A chunk also ends once it reaches this many bytes.
const MAX_CHUNK: usize = 16 << 10;

#[derive(Debug)]
pub struct Content {
    pub origin: Name,
    pub(super) apex: Path,
    /// The serial in the file.
    pub serial: u32,
    pub records: usize,
    root: ChunkId,
    leaves: Vec<Chunk>,
    /// For each leaf, the number of sets in the leaves before it.
    firsts: Vec<usize>,
    indexes: Vec<Chunk>,
    /// It is filled in only for a zone that is assembled, as each one that is served is.
    pub(super) private_addresses: reverse::FileIndex,
}

/// Builds a zone's tree of chunks from its sets, which must be pushed in sorted order.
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

    pub fn end_leaf(&mut self) {
        close(&mut self.open, &mut self.leaves);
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
                // An index needs two entries before it can end, so that each level is smaller than
                // the one below.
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
        let count =
            |sets: &mut usize, leaf: &Chunk| Some(std::mem::replace(sets, *sets + leaf.len()));
        let mut content = Self {
            firsts: leaves.iter().scan(0, count).collect(),
            apex: path::of(origin.wire()),
            origin,
            serial: 0,
            records: 0,
            root,
            leaves,
            indexes,
            private_addresses: Box::default(),
        };
        let serial = set::serial(content.get(&content.apex, Type::SOA)?.items().next()?.1)?;
        content.serial = serial;
        Some(content)
    }

    /// Assembles the zone whose tree starts at `root`. Fails if `find` lacks any of its chunks.
    pub(super) fn assemble<'a>(
        origin: Name,
        root: ChunkId,
        find: impl Fn(ChunkId) -> Option<&'a Chunk>,
    ) -> Option<Self> {
        let chunks = Document::assemble(root, find)?.chunks;
        let (leaves, indexes) = chunks.into_iter().partition(Chunk::is_leaf);
        let content = Self::new(origin, root, leaves, indexes)?;
        Some(Self { private_addresses: reverse::index_file(&content), ..content })
    }

    pub(super) fn sets(&self) -> impl Iterator<Item = Set<'_>> {
        self.leaves.iter().flat_map(|leaf| (0..leaf.len()).filter_map(|place| leaf.set(place)))
    }

    pub(super) fn sets_at<'a>(&'a self, path: &'a [u8]) -> impl Iterator<Item = Set<'a>> {
        let sets = (self.position((path, Type(0)))..).map_while(|position| self.set(position));
        sets.take_while(move |set| set.path == path)
    }

    pub fn root(&self) -> ChunkId {
        self.root
    }

    pub fn chunks(&self) -> impl Iterator<Item = &Chunk> {
        self.leaves.iter().chain(&self.indexes)
    }

    /// The number of sets that sort before `key`.
    pub(super) fn position(&self, key: (&[u8], Type)) -> usize {
        let after =
            self.leaves.partition_point(|leaf| leaf.first_key().is_some_and(|first| first <= key));
        after.checked_sub(1).map_or(0, |leaf| self.firsts[leaf] + self.leaves[leaf].position(key))
    }

    pub(super) fn set(&self, position: usize) -> Option<Set<'_>> {
        let leaf = self.firsts.partition_point(|first| *first <= position).checked_sub(1)?;
        self.leaves[leaf].set(position - self.firsts[leaf])
    }

    pub(super) fn get(&self, path: &[u8], rtype: Type) -> Option<Set<'_>> {
        self.set(self.position((path, rtype))).filter(|set| set.key() == (path, rtype))
    }

    /// A hash that two files share if they differ in nothing but their serials.
    pub(super) fn print_without_serial(&self) -> u64 {
        let mut bytes = Vec::new();
        for leaf in &self.leaves {
            if leaf.first_key().is_none_or(|(path, _)| *path != *self.apex) {
                bytes.extend(leaf.id().0);
                continue;
            }
            for set in (0..leaf.len()).filter_map(|place| leaf.set(place)) {
                let soa = (set.rtype == Type::SOA).then(|| with_serial(set.data, 0));
                chunk::write_set(
                    &mut bytes,
                    Set { data: soa.as_deref().unwrap_or(set.data), ..set },
                );
            }
        }
        set::fingerprint(&bytes)
    }

    pub(super) fn with_serial(&self, serial: u32) -> Option<Self> {
        let mut builder = Builder::new();
        for set in self.sets() {
            let soa = (set.rtype == Type::SOA).then(|| with_serial(set.data, serial));
            builder.push(Set { data: soa.as_deref().unwrap_or(set.data), ..set });
        }
        builder.finish(self.origin.clone())
    }

    /// A hash of one set's data in this file, for detecting changes. An absent set has a hash too.
    pub(super) fn fingerprint(&self, path: &[u8], rtype: Type) -> u64 {
        set::fingerprint(self.get(path, rtype).map_or(&[], |set| set.data))
    }
}
