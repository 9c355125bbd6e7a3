//! A map keyed by name, optimised for lookups that find nothing.
//!
//! Every suffix of every name in a reply is looked up among the own zones, the overrides and the
//! forward rules, and is hardly ever found. A small bit filter rejects most of these lookups
//! without hashing.

use std::ops::Deref;

use foldhash::HashMap;

use super::Name;

const FILTER_WORDS: usize = 64;

#[derive(Clone, Debug)]
pub struct NameMap<V> {
    map: HashMap<Name, V>,
    /// A bit for each key that the map has had since it was last empty.
    filter: [u64; FILTER_WORDS],
}

impl<V> Default for NameMap<V> {
    fn default() -> Self {
        Self { map: HashMap::default(), filter: [0; FILTER_WORDS] }
    }
}

/// Returns a name's word index and bit mask in the filter, from its length and the first byte of
/// its first label.
#[inline]
fn place(wire: &[u8]) -> (usize, u64) {
    (wire.len() % FILTER_WORDS, 1 << (wire.get(1).copied().unwrap_or(0) % 64))
}

impl<V> NameMap<V> {
    #[inline]
    pub fn get(&self, wire: &[u8]) -> Option<&V> {
        let (word, bit) = place(wire);
        if self.filter[word] & bit == 0 { None } else { self.look_up(wire) }
    }

    #[inline(never)]
    fn look_up(&self, wire: &[u8]) -> Option<&V> {
        self.map.get(wire)
    }

    pub fn get_mut(&mut self, wire: &[u8]) -> Option<&mut V> {
        self.map.get_mut(wire)
    }

    pub fn insert(&mut self, name: Name, value: V) -> Option<V> {
        let (word, bit) = place(name.wire());
        self.filter[word] |= bit;
        self.map.insert(name, value)
    }

    pub fn remove(&mut self, name: &Name) -> Option<V> {
        let value = self.map.remove(name);
        if self.map.is_empty() {
            self.filter = [0; FILTER_WORDS];
        }
        value
    }
}

impl<V> Deref for NameMap<V> {
    type Target = HashMap<Name, V>;

    fn deref(&self) -> &Self::Target {
        &self.map
    }
}
