//! A Bloom filter, which spares almost every name that is not in a list the search of its table.

use std::hash::BuildHasher;

use foldhash::quality::FixedState;

/// About one lookup in a hundred then passes the filter in vain.
const BITS_PER_NAME: usize = 12;
const BITS_SET: u32 = 5;

/// All the bits of one name lie in one word, so a lookup reads one cache line.
pub struct Filter(Box<[u64]>);

/// A name, hashed once for the filters of all lists.
#[derive(Clone, Copy)]
pub struct HashedName {
    place: u32,
    bits: u64,
}

impl HashedName {
    pub fn new(wire: &[u8]) -> Self {
        let hash = FixedState::default().hash_one(wire);
        let bits = (0..BITS_SET).fold(0, |bits, number| bits | 1 << (hash >> (6 * number) & 63));
        Self { place: (hash >> 32) as u32, bits }
    }

    fn word(self, words: usize) -> usize {
        ((u64::from(self.place) * words as u64) >> 32) as usize
    }
}

impl Filter {
    pub fn new(names: usize) -> Self {
        Self(vec![0; 1 + names * BITS_PER_NAME / 64].into())
    }

    pub fn insert(&mut self, hashed: HashedName) {
        self.0[hashed.word(self.0.len())] |= hashed.bits;
    }

    pub fn may_have(&self, hashed: HashedName) -> bool {
        self.0[hashed.word(self.0.len())] & hashed.bits == hashed.bits
    }
}
