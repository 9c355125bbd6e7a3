//! Digests over ranges of item ids, which let two nodes find the few items on which they differ.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use super::{Item, ItemId};

/// A span with no more items than this is listed, not split.
const MAX_LISTED: usize = 48;
/// Digests are maintained incrementally for spans with a prefix of up to this many digits. Those of
/// narrower spans are computed on demand.
const KEPT_DIGITS: u8 = 2;

/// All ids that start with the same hex digits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Span {
    first: ItemId,
    digits: u8,
}

impl Span {
    pub const ALL: Self = Self { first: 0, digits: 0 };

    pub fn ids(self) -> RangeInclusive<ItemId> {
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

/// The items that two nodes compare.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Selection {
    All,
    /// The release before cannot read entries.
    WithoutEntries,
}

/// A summary of one node's items in a span, for a peer to compare with its own.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Comparison {
    /// The digest of each of the span's 16 sub-spans.
    Parts(Box<[u64; 16]>),
    /// Each item's id and fingerprint.
    Items(Vec<(ItemId, u64)>),
}

/// An item as it is stored, after a head of its fingerprint and a byte that marks a marker or an
/// entry. Held like this, an item takes one allocation.
struct Row(Box<[u8]>);

impl Row {
    const HEAD: usize = 9;
    const MARKER: u8 = 1;
    const ENTRY: u8 = 2;

    fn new(item: &Item) -> Self {
        let mark = match item {
            Item::Change(change) if change.is_marker() => Self::MARKER,
            Item::Entry(_) => Self::ENTRY,
            _ => 0,
        };
        Self([&item.fingerprint().to_le_bytes()[..], &[mark], &item.to_row()].concat().into())
    }

    fn print(&self) -> u64 {
        self.0.first_chunk().copied().map_or(0, u64::from_le_bytes)
    }

    fn is_marker(&self) -> bool {
        self.0[Self::HEAD - 1] == Self::MARKER
    }

    fn is_in(&self, selection: Selection) -> bool {
        selection == Selection::All || self.0[Self::HEAD - 1] != Self::ENTRY
    }

    fn item(&self) -> Item {
        Item::from_row(&self.0[Self::HEAD..]).expect("the row was made from an item")
    }
}

/// Every item that a node holds.
pub(super) struct Items {
    by_id: BTreeMap<ItemId, Row>,
    /// These two are indexed by [`Selection`].
    kept: Box<[[u64; 256]; 2]>,
    root: [u64; 2],
    markers: usize,
}

impl Default for Items {
    fn default() -> Self {
        Self { by_id: BTreeMap::new(), kept: Box::new([[0; 256]; 2]), root: [0; 2], markers: 0 }
    }
}

impl Items {
    pub fn len(&self) -> usize {
        self.by_id.len()
    }

    pub fn markers(&self) -> usize {
        self.markers
    }

    pub fn get(&self, id: ItemId) -> Option<Item> {
        self.by_id.get(&id).map(Row::item)
    }

    /// In order, each id from `first` on, and whether its item is a marker.
    pub fn ids_from(&self, first: ItemId) -> impl Iterator<Item = (ItemId, bool)> {
        self.by_id.range(first..).map(|(id, row)| (*id, row.is_marker()))
    }

    /// The id and the fingerprint of each item.
    pub fn prints(&self, span: Span, selection: Selection) -> impl Iterator<Item = (ItemId, u64)> {
        let rows = self.by_id.range(span.ids()).filter(move |(_, row)| row.is_in(selection));
        rows.map(|(id, row)| (*id, row.print()))
    }

    pub fn has(&self, id: ItemId, print: u64) -> bool {
        self.by_id.get(&id).is_some_and(|row| row.print() == print)
    }

    pub fn set(&mut self, id: ItemId, item: Option<&Item>) {
        if let Some(old) = self.by_id.remove(&id) {
            self.markers -= usize::from(old.is_marker());
            self.toggle(id, &old);
        }
        if let Some(row) = item.map(Row::new) {
            self.markers += usize::from(row.is_marker());
            self.toggle(id, &row);
            self.by_id.insert(id, row);
        }
    }

    /// Puts a row into the digests, or takes it out of them.
    fn toggle(&mut self, id: ItemId, row: &Row) {
        for selection in [Selection::All, Selection::WithoutEntries] {
            let print = if row.is_in(selection) { row.print() } else { 0 };
            self.kept[selection as usize][(id >> 56) as usize] ^= print;
            self.root[selection as usize] ^= print;
        }
    }

    /// The XOR of the fingerprints of the items in `span`, which is zero if there are none.
    pub fn digest(&self, span: Span, selection: Selection) -> u64 {
        let ids = span.ids();
        match span.digits {
            0 => self.root[selection as usize],
            1..=KEPT_DIGITS => {
                let spans = (ids.start() >> 56) as usize..=(ids.end() >> 56) as usize;
                self.kept[selection as usize][spans].iter().fold(0, |sum, digest| sum ^ digest)
            }
            _ => self.prints(span, selection).fold(0, |sum, (_, print)| sum ^ print),
        }
    }

    pub fn describe(&self, span: Span, selection: Selection) -> Comparison {
        let listed = Vec::from_iter(self.prints(span, selection).take(MAX_LISTED + 1));
        if listed.len() <= MAX_LISTED {
            return Comparison::Items(listed);
        }
        Comparison::Parts(Box::new(span.parts().map(|part| self.digest(part, selection))))
    }
}
