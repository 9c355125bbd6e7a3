//! A large value, such as a list's names, as a tree of chunks. It has numbered sections of parts, and
//! each part is a chunk of its own, so only the parts that have changed travel and are saved.

use super::content::Builder;
use super::set::{self, Set};
use super::{Chunk, ChunkId, path};
use crate::dns::{Name, Type};

/// The first type for private use (RFC 6895 §3.1).
pub const OPAQUE: Type = Type(65_280);
/// With its label, a part of this size fits in eight pages on disk.
pub const MAX_PART: usize = 32_000;
/// Limits the cost of assembling a tree received from a peer. The largest zone that can be loaded
/// has far fewer chunks.
const MAX_CHUNKS: usize = 1 << 21;

#[derive(Clone, Debug)]
pub struct Document {
    pub root: ChunkId,
    /// The leaves among them are in order.
    pub chunks: Vec<Chunk>,
}

#[derive(Clone)]
pub struct Part {
    chunk: Chunk,
    start: usize,
}

impl Part {
    pub fn id(&self) -> ChunkId {
        self.chunk.id()
    }
}

impl AsRef<[u8]> for Part {
    fn as_ref(&self) -> &[u8] {
        &self.chunk.bytes()[self.start..]
    }
}

impl Document {
    /// Each part has at most [`MAX_PART`] bytes. The chunks are laid out as those of a zone at
    /// `origin`, so that one copy also serves the release before, which stores documents as zones.
    pub fn new(origin: Name, sections: &[Vec<&[u8]>]) -> Self {
        let apex = path::of(origin.wire());
        let mut builder = Builder::new();
        let mut add = |path: &[u8], rtype, data: &[u8]| {
            builder.push(Set { path, rtype, data: &set::pack(rtype, &mut vec![(0, data)]) });
            builder.end_leaf();
        };
        add(&apex, Type::SOA, &[0; 22]);
        for (section, parts) in sections.iter().enumerate() {
            for (number, part) in parts.iter().enumerate() {
                let label = format!("{section:04x}{number:04x}\0");
                add(&[&apex, label.as_bytes()].concat(), OPAQUE, part);
            }
        }
        let content = builder.finish(origin).expect("it has an SOA");
        Self { root: content.root(), chunks: content.chunks().cloned().collect() }
    }

    /// Gathers the tree that starts at `root`. Fails if `find` lacks any of its chunks.
    pub(super) fn assemble<'a>(
        root: ChunkId,
        find: impl Fn(ChunkId) -> Option<&'a Chunk>,
    ) -> Option<Self> {
        let mut pending = vec![root];
        let mut chunks = Vec::new();
        while let Some(id) = pending.pop() {
            if chunks.len() + pending.len() >= MAX_CHUNKS {
                return None;
            }
            let chunk = find(id)?;
            pending.extend(chunk.children().rev());
            chunks.push(chunk.clone());
        }
        Some(Self { root, chunks })
    }

    /// Its sections, up to the last one that has a part.
    pub fn sections(&self) -> Vec<Vec<Part>> {
        let read = |chunk: &Chunk| {
            let set = chunk.set(0).filter(|set| set.rtype == OPAQUE && chunk.len() == 1)?;
            let digits = &set.path.last_chunk::<9>()?[..4];
            let section = u16::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()?;
            let start = chunk.bytes().len() - set.items().next()?.1.len();
            Some((usize::from(section), Part { chunk: chunk.clone(), start }))
        };
        let mut sections = Vec::<Vec<Part>>::new();
        for (section, part) in self.chunks.iter().filter_map(read) {
            sections.resize_with(sections.len().max(section + 1), Vec::new);
            sections[section].push(part);
        }
        sections
    }

    /// The fingerprints of the parts after its head. A head says which node has read the document, and so
    /// differs even for the same file.
    pub fn body_prints(&self) -> Vec<u64> {
        let sections = self.sections();
        sections.iter().skip(1).flatten().map(|part| set::fingerprint(part.as_ref())).collect()
    }
}

/// The bytes of a section.
pub fn joined(section: &[Part]) -> Vec<u8> {
    section.iter().map(Part::as_ref).collect::<Vec<_>>().concat()
}

pub fn split(bytes: &[u8]) -> Vec<&[u8]> {
    bytes.chunks(MAX_PART).collect()
}
