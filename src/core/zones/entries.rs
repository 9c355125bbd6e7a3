//! A node's entries: merging them, holding the chunks that they name, and forgetting old deletions.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Entry, EntryKey, Item, ItemId, Merged, OwnRecords, Touched};
use crate::core::replication::Version;

/// Every node keeps this many of the latest deletions. Forgetting one loses nothing, but lets a node
/// that has been away since before it bring back what it deleted.
const MAX_DELETED: usize = 100_000;

#[derive(Default)]
pub(super) struct EntryIndex {
    live: BTreeMap<EntryKey, Arc<Entry>>,
    deleted: BTreeSet<(Version, ItemId)>,
}

impl OwnRecords {
    /// The entries that have a value.
    pub fn entries(&self) -> &BTreeMap<EntryKey, Arc<Entry>> {
        &self.entries.live
    }

    pub fn entry(&self, key: &EntryKey) -> Entry {
        match self.item(key.id()) {
            Some(Item::Entry(entry)) if entry.key == *key => entry,
            _ => Entry::new(key.clone()),
        }
    }

    pub fn merge_entry(&mut self, incoming: &Entry) -> Merged {
        let held = self.entry(&incoming.key);
        let merged = held.merged(incoming);
        if !merged.roots().all(|root| self.has_tree(root)) {
            return Merged::Incomplete;
        }
        let brought = incoming.in_force().filter(|value| !held.has_seen(value.id));
        let has_lost = brought.is_some_and(|value| merged.in_force() != Some(value));
        match (self.store_entry(merged), has_lost) {
            (_, true) => Merged::Outranked,
            (true, false) => Merged::Taken,
            (false, false) => Merged::Known,
        }
    }

    /// Replaces an entry's state, and returns whether the digest has changed. The chunks that it names
    /// must be held or staged.
    pub fn store_entry(&mut self, entry: Entry) -> bool {
        let held = self.entry(&entry.key);
        if held == entry {
            return false;
        }
        let (id, digest) = (entry.key.id(), self.digest(super::Span::ALL));
        entry.roots().for_each(|root| self.hold_tree(root));
        held.roots().for_each(|root| self.release_tree(root));
        self.touched.insert(Touched::Entry(entry.key.clone()));
        self.entries.deleted.remove(&(held.time(), id));
        if entry.values().is_empty() {
            self.entries.live.remove(&entry.key);
            self.entries.deleted.insert((entry.time(), id));
        } else {
            self.entries.live.insert(entry.key.clone(), Arc::new(entry.clone()));
        }
        self.set_item(id, Some(&Item::Entry(entry)));
        if self.entries.deleted.len() > MAX_DELETED
            && let Some((_, oldest)) = self.entries.deleted.pop_first()
        {
            self.set_item(oldest, None);
        }
        digest != self.digest(super::Span::ALL)
    }
}
