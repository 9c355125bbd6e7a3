//! Finding the chunks of zones and documents that this node lacks, as a session downloads them.

use std::collections::BTreeSet;

use crate::core::zones::{Chunk, ChunkId, Item, OwnRecords};
use crate::dns::Name;

const CHUNKS_PER_REQUEST: usize = 256;
/// The most bytes that one download may take, which is twice the size of the largest zone.
const MAX_BYTES: usize = 1 << 30;

/// A walk down the trees of chunks that some items name.
pub(super) struct Download {
    /// The zones that are waiting for it.
    origins: BTreeSet<Name>,
    /// Chunks that may be missing, or have missing ones below them.
    unchecked: Vec<ChunkId>,
    asked: BTreeSet<ChunkId>,
    bytes: usize,
}

impl Download {
    pub fn new<'a>(own: &OwnRecords, items: impl Iterator<Item = &'a Item>) -> Self {
        let (mut origins, mut unchecked) = (BTreeSet::new(), Vec::new());
        for item in items {
            let roots = own.missing_roots(item);
            if let (Item::ZoneVersion(version), false) = (item, roots.is_empty()) {
                origins.insert(version.origin.clone());
            }
            unchecked.extend(roots);
        }
        Self { origins, unchecked, asked: BTreeSet::new(), bytes: 0 }
    }

    pub fn awaits(&self, origin: &[u8]) -> bool {
        self.origins.contains(origin)
    }

    pub fn is_too_large(&self) -> bool {
        self.bytes >= MAX_BYTES
    }

    /// The chunks to ask for next. There are none once all have arrived.
    pub fn next_request(&mut self, own: &OwnRecords) -> Vec<ChunkId> {
        while self.asked.len() < CHUNKS_PER_REQUEST
            && !self.is_too_large()
            && let Some(id) = self.unchecked.pop()
        {
            // Each visit counts against the limit, so that the loop ends even if a tree refers to
            // the same chunk over and over.
            self.bytes += size_of::<ChunkId>();
            match own.chunk(id) {
                None => _ = self.asked.insert(id),
                Some(staged) if own.held_chunk(id).is_none() => {
                    self.unchecked.extend(staged.children())
                }
                Some(_) => {}
            }
        }
        self.asked.iter().copied().collect()
    }

    /// Stages the chunks that were asked for, and returns whether there were any.
    pub fn receive(&mut self, own: &mut OwnRecords, chunks: Vec<Chunk>) -> bool {
        let before = self.asked.len();
        for chunk in chunks {
            if self.asked.remove(&chunk.id()) {
                self.bytes += chunk.bytes().len();
                self.unchecked.extend(chunk.children());
                own.stage(chunk);
            }
        }
        self.asked.len() < before
    }
}
