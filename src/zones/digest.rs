//! Digests over ranges of item ids, which let two nodes find the few items on which they differ.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::set::fingerprint;
use super::{Item, ItemId};

/// A span with no more items than this is listed, not split.
const MAX_LISTED: usize = 48;
/// Digests are maintained incrementally for spans with a prefix of up to this many digits. Those of
/// narrower spans are computed on demand.
const KEPT_DIGITS: u8 = 2;

/// All ids that start with the same hex digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Span {
    first: ItemId,
    digits: u8,
}

impl Span {
    pub const ALL: Self = Self { first: 0, digits: 0 };

    fn ids(self) -> RangeInclusive<ItemId> {
        self.first..=self.first | ItemId::MAX.checked_shr(4 * u32::from(self.digits)).unwrap_or(0)
    }

    pub fn parts(self) -> [Self; 16] {
        let digits = self.digits.min(15) + 1;
        std::array::from_fn(|digit| Self {
            first: self.first | (digit as u64) << (64 - 4 * digits),
            digits,
        })
    }
}

/// A summary of one node's items in a span, for a peer to compare with its own.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Comparison {
    /// The digest of each of the span's 16 sub-spans.
    Parts(Box<[u64; 16]>),
    /// Each item's id and fingerprint.
    Items(Vec<(ItemId, u64)>),
}

/// Every item that a node holds.
#[derive(Default)]
pub(super) struct Items {
    by_id: BTreeMap<ItemId, (Item, u64)>,
    kept: BTreeMap<u8, u64>,
    root: u64,
}

impl Items {
    pub fn len(&self) -> usize {
        self.by_id.len()
    }

    pub fn get(&self, id: ItemId) -> Option<&Item> {
        self.by_id.get(&id).map(|(item, _)| item)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Item> {
        self.by_id.values().map(|(item, _)| item)
    }

    pub fn has(&self, id: ItemId, print: u64) -> bool {
        self.by_id.get(&id).is_some_and(|(_, own)| *own == print)
    }

    pub fn set(&mut self, id: ItemId, item: Option<Item>) {
        let entry = item.map(|item| (fingerprint(&item.encode()), item));
        let mut difference = entry.as_ref().map_or(0, |(print, _)| *print);
        let old = match entry {
            Some((print, item)) => self.by_id.insert(id, (item, print)),
            None => self.by_id.remove(&id),
        };
        difference ^= old.map_or(0, |(_, print)| print);
        *self.kept.entry((id >> 56) as u8).or_default() ^= difference;
        self.root ^= difference;
    }

    /// The XOR of the fingerprints of the items in `span`, which is zero if there are none.
    pub fn digest(&self, span: Span) -> u64 {
        let ids = span.ids();
        match span.digits {
            0 => self.root,
            1..=KEPT_DIGITS => {
                let spans = (ids.start() >> 56) as u8..=(ids.end() >> 56) as u8;
                self.kept.range(spans).fold(0, |sum, (_, digest)| sum ^ digest)
            }
            _ => self.by_id.range(ids).fold(0, |sum, (_, (_, print))| sum ^ print),
        }
    }

    pub fn describe(&self, span: Span) -> Comparison {
        let listed: Vec<_> = self
            .by_id
            .range(span.ids())
            .take(MAX_LISTED + 1)
            .map(|(id, (_, print))| (*id, *print))
            .collect();
        if listed.len() <= MAX_LISTED {
            return Comparison::Items(listed);
        }
        Comparison::Parts(Box::new(span.parts().map(|part| self.digest(part))))
    }
}
