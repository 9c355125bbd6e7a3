//! Searching a damaged file for the rows that are intact. This does not rely on the database's structure.

use std::collections::BTreeMap;
use std::fs::File;
use std::os::unix::fs::FileExt;

use super::row::{HEAD_BYTES, Head, Kind, MARK};
use super::tally::Tally;
use crate::core::config::describe_item;
use crate::core::zones::{Chunk, ChunkId, Item, ItemId, OwnRecords, Seen};
use crate::util::values::{format_count, format_some};

/// A block that the disk cannot read is skipped.
const BLOCK: usize = 64 << 10;
/// Far more than the largest item.
const MAX_BODY: u32 = 16 << 20;

#[derive(Default)]
struct Found {
    /// For each item, its latest row: the head, the body, and whether that is intact.
    items: BTreeMap<ItemId, (Head, Vec<u8>, bool)>,
    chunks: BTreeMap<ChunkId, Chunk>,
}

pub struct Salvaged {
    pub own_records: OwnRecords,
    /// The number of the last save of which any row is left.
    pub save: u64,
    /// Says what has been recovered, and what has not.
    pub account: String,
}

impl Found {
    fn last_save(&self) -> u64 {
        self.items.values().map(|(head, ..)| head.save).max().unwrap_or_default()
    }

    /// Takes the row at `offset` if there is one, and returns how far on the next can be.
    fn take_row(&mut self, file: &File, offset: u64) -> u64 {
        let mut bytes = vec![0; HEAD_BYTES];
        let head = file.read_exact_at(&mut bytes, offset).ok().and_then(|()| Head::read(&bytes));
        let Some(head) = head.filter(|head| head.len <= MAX_BODY) else { return 1 };
        let mut body = vec![0; head.len as usize];
        let is_intact = file.read_exact_at(&mut body, offset + HEAD_BYTES as u64).is_ok()
            && head.matches(&body);
        let is_later = |(held, _, was_intact): &(Head, _, bool)| {
            (held.save, *was_intact) < (head.save, is_intact)
        };
        if head.kind == Kind::Chunk {
            self.chunks
                .extend(Chunk::new(&body).filter(|_| is_intact).map(|chunk| (chunk.id(), chunk)));
        } else if self.items.get(&head.id).is_none_or(is_later) {
            self.items.insert(head.id, (head, body, is_intact));
        }
        HEAD_BYTES as u64 + if is_intact { head.len.into() } else { 0 }
    }
}

fn search(file: &File) -> Found {
    let len = file.metadata().map_or(0, |facts| facts.len());
    let (mut found, mut block, mut next) = (Found::default(), Vec::new(), 0);
    for start in (0..len).step_by(BLOCK) {
        block.resize((BLOCK + MARK.len() - 1).min((len - start) as usize), 0);
        if file.read_exact_at(&mut block, start).is_err() {
            continue;
        }
        for (offset, _) in
            (start..).zip(block.windows(MARK.len())).filter(|(_, bytes)| *bytes == MARK)
        {
            if offset >= next {
                next = offset + found.take_row(file, offset);
            }
        }
    }
    found
}

/// The number of the last save of which any row is left.
pub fn last_save(file: &File) -> u64 {
    search(file).last_save()
}

/// `expected` is the tally of the last save, if that is known.
///
/// The result has seen no writes. Otherwise its peers would take the items that it lacks as deleted.
pub fn salvage(file: &File, expected: Option<Tally>) -> Salvaged {
    let found = search(file);
    let (save, Found { items, chunks }) = (found.last_save(), found);
    let (mut tally, mut lost) = (Tally::default(), Vec::new());
    let rows = items.into_values().filter(|(head, ..)| head.kind == Kind::Item);
    let mut items = rows.filter_map(|(head, body, is_intact)| {
        let item = Item::from_row(&body).ok();
        if is_intact && item.is_some() {
            tally.add(&body);
            return item;
        }
        // Its id shows whether the part that says what it is has survived.
        lost.extend(item.filter(|item| item.id() == head.id));
        None
    });
    let (own_records, incomplete) =
        OwnRecords::restore(&mut items, chunks.into_values().collect(), Seen::default());

    let recovered = tally.items - incomplete.len() as u64;
    let mut account = match expected.filter(|expected| expected.save >= save) {
        Some(expected) if expected.has_same_items(&tally) && incomplete.is_empty() => {
            "all that it held was recovered".into()
        }
        Some(expected) if expected.items > recovered && recovered > 0 => {
            format!("{recovered} of its {} were recovered", format_count(expected.items, "item"))
        }
        _ if recovered == 0 => "nothing could be recovered".into(),
        _ => format!(
            "{} could be recovered, but the latest changes may be lost",
            format_count(recovered, "item")
        ),
    };
    let named = std::collections::BTreeSet::from_iter(
        lost.iter().chain(&incomplete).filter_map(describe_item),
    );
    account.extend(format_some(named.iter()).map(|names| format!("; among the lost are {names}")));
    Salvaged { own_records, save, account }
}
