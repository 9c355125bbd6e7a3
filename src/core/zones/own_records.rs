//! One node's copy of all own data. It merges incoming items and tracks what has yet to be saved.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;

use super::catalog::{Catalog, SharedCatalog, Zone};
use super::deleted::Deleted;
use super::digest::Items;
use super::item::{Purge, Steps, ZoneVersion};
use super::{
    Chunk, ChunkId, Comparison, Content, Item, ItemId, Purges, Seen, SharedPurges, Span, set,
};
use crate::core::replication::Version;
use crate::dns::Name;

/// The outcome of merging an item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merged {
    Taken,
    /// The node already has the item, or the item is obsolete.
    Known,
    /// A later write or a newer file has won over the item.
    Outranked,
    /// A zone version whose chunks are not all here.
    Incomplete,
}

/// Items and chunks to save in one transaction. `None` means that the entry is to be removed.
#[derive(Clone, Debug, Default)]
pub struct Writes {
    pub items: Vec<(ItemId, Option<Item>)>,
    pub chunks: Vec<(ChunkId, Option<Chunk>)>,
    /// `None` if it has not changed.
    pub seen: Option<Seen>,
}

#[derive(Default)]
pub struct OwnRecords {
    pub(super) items: Items,
    /// The writes that are part of this node's state, whether or not their records are still here.
    /// It is saved together with the items, and must never run ahead of them.
    pub(super) seen: Seen,
    /// By zone, the changes that delete a set of the file.
    pub(super) file_deletions: HashMap<Name, BTreeSet<ItemId>>,
    /// A zone has been deleted, and its changes may still be among the items.
    pub(super) has_orphans: bool,
    /// Counts the changes to reserved entries and documents.
    pub(super) reserved_revision: u64,
    catalog: SharedCatalog,
    /// The chunks of the current zones, each with its reference count.
    chunks: BTreeMap<ChunkId, (Chunk, u32)>,
    /// The chunks of zone versions that have not been merged yet.
    staged: BTreeMap<ChunkId, Chunk>,
    purges: SharedPurges,
    pub(super) unsaved_items: BTreeSet<ItemId>,
    pub(super) seen_is_unsaved: bool,
    unsaved_chunks: BTreeSet<ChunkId>,
}

impl OwnRecords {
    /// Rebuilds the state from what was saved. Fails with the first item whose chunks are missing.
    pub fn restore(
        items: &mut dyn Iterator<Item = Item>,
        chunks: Vec<Chunk>,
        seen: Seen,
    ) -> Result<Self, Box<Item>> {
        let mut own_records = Self { seen, ..Self::default() };
        chunks.into_iter().for_each(|chunk| own_records.stage(chunk));
        for item in items {
            if let Item::Change(change) = item {
                own_records.restore_change(change);
            } else if own_records.merge(std::slice::from_ref(&item), Seen::NOTHING, 0)
                == [Merged::Incomplete]
            {
                return Err(Box::new(item));
            } else {
                own_records.unsaved_items.remove(&item.id());
            }
        }
        own_records.clear_stage();
        own_records.unsaved_chunks.clear();
        Ok(own_records)
    }

    pub fn catalog(&self) -> &SharedCatalog {
        &self.catalog
    }

    pub fn purges(&self) -> &SharedPurges {
        &self.purges
    }

    pub fn item(&self, id: ItemId) -> Option<Item> {
        self.items.get(id)
    }

    pub fn ids_in(&self, span: Span) -> impl Iterator<Item = ItemId> {
        self.items.ids_in(span)
    }

    pub fn has(&self, id: ItemId, fingerprint: u64) -> bool {
        self.items.has(id, fingerprint)
    }

    pub fn digest(&self, span: Span) -> u64 {
        self.items.digest(span)
    }

    pub fn describe(&self, span: Span) -> Comparison {
        self.items.describe(span)
    }

    pub fn chunk(&self, id: ChunkId) -> Option<&Chunk> {
        self.held_chunk(id).or_else(|| self.staged.get(&id))
    }

    /// Returns a chunk of a current zone. Unlike a staged chunk, it is known to have all of its
    /// descendants on this node.
    pub fn held_chunk(&self, id: ChunkId) -> Option<&Chunk> {
        self.chunks.get(&id).map(|(chunk, _)| chunk)
    }

    pub fn stage(&mut self, chunk: Chunk) {
        self.staged.insert(chunk.id(), chunk);
    }

    pub fn stage_content(&mut self, content: &Content) {
        content.chunks().for_each(|chunk| self.stage(chunk.clone()));
    }

    pub fn clear_stage(&mut self) {
        self.staged.clear();
    }

    /// Merges `items` atomically: readers see all of them or none. `theirs` is what their sender is
    /// known to have seen. Markers that are too old at `unix_micros` are ignored.
    pub fn merge(&mut self, items: &[Item], theirs: &Seen, unix_micros: u64) -> Vec<Merged> {
        // Assembling a large zone takes a while, so it is done before readers are locked out.
        let contents: Vec<_> = items.iter().map(|item| self.assemble(item)).collect();
        let shared = self.catalog.clone();
        let mut catalog = shared.write();
        let mut replaced = Vec::new();
        let merge = |(item, content): (&Item, &Option<Arc<Content>>)| {
            if let Item::Change(change) = item {
                return self.merge_change(&mut catalog, item.id(), change, theirs, unix_micros);
            }
            match self.judge(item, unix_micros) {
                Merged::Taken if item.root().is_some() && content.is_none() => Merged::Incomplete,
                Merged::Taken => {
                    replaced.extend(self.take(&mut catalog, item, content.clone()));
                    Merged::Taken
                }
                other => other,
            }
        };
        let merged: Vec<_> = items.iter().zip(&contents).map(merge).collect();
        drop(catalog);

        let taken = contents.iter().zip(&merged).filter(|(_, merged)| **merged == Merged::Taken);
        taken
            .filter_map(|(content, _)| content.as_deref())
            .flat_map(Content::chunks)
            .for_each(|chunk| self.hold(chunk));
        replaced
            .iter()
            .flat_map(|content| content.chunks())
            .for_each(|chunk| self.release(chunk.id()));
        merged
    }

    fn assemble(&self, item: &Item) -> Option<Arc<Content>> {
        let Item::ZoneVersion(zone_version) = item else { return None };
        let root = zone_version.root?;
        if self.judge(item, 0) != Merged::Taken {
            return None;
        }
        Content::assemble(zone_version.origin.clone(), root, |id| self.chunk(id)).map(Arc::new)
    }

    fn judge(&self, item: &Item, unix_micros: u64) -> Merged {
        match (item, &self.items.get(item.id())) {
            (Item::Purge(purge), _) if Purges::is_expired(purge.version, unix_micros) => {
                Merged::Known
            }
            (_, None) => Merged::Taken,
            (_, Some(held)) if item.outranks(held) => Merged::Taken,
            (Item::Steps(_) | Item::Purge(_), _) => Merged::Known,
            (_, Some(held))
                if held == item || (held.root().is_some() && held.root() == item.root()) =>
            {
                Merged::Known
            }
            _ => Merged::Outranked,
        }
    }

    /// Applies an item that is no change. If it is a zone version, returns the content that it
    /// replaced.
    fn take(
        &mut self,
        catalog: &mut Catalog,
        item: &Item,
        content: Option<Arc<Content>>,
    ) -> Option<Arc<Content>> {
        let id = item.id();
        let mut replaced = None;
        match item {
            Item::ZoneVersion(zone_version) => {
                let origin = &zone_version.origin;
                self.void_orphans(catalog, origin);
                catalog.reverse.note_file(origin, content.as_deref());
                let deleted = Deleted::default();
                let zone = Zone { zone_version: zone_version.clone(), content, deleted };
                if let Some(old) = catalog.zones.insert(origin.clone(), zone) {
                    self.keep_serial_rising(catalog, &old.zone_version, zone_version);
                    replaced = old.content;
                }
                self.follow_zone(catalog, zone_version);
            }
            Item::Steps(steps) => {
                let before =
                    if let Some(Item::Steps(old)) = self.items.get(id) { old.count } else { 0 };
                let sum = catalog.steps.entry(steps.origin.clone()).or_default();
                *sum = sum.wrapping_add((steps.count - before) as u32);
            }
            Item::Purge(purge) => self.purges.write().insert(purge),
            Item::Change(_) => return None,
        }
        self.reserved_revision += u64::from(item.is_reserved());
        self.items.set(id, Some(item));
        self.unsaved_items.insert(id);
        replaced
    }

    /// Stops the served serial from going backwards. A version made by a node that had not seen the
    /// old one may start below the serial already served. Every node that detects this creates the
    /// same `Steps` item, so the correction counts only once.
    fn keep_serial_rising(&mut self, catalog: &mut Catalog, old: &ZoneVersion, new: &ZoneVersion) {
        let least = old.serial_base.wrapping_add((old.root != new.root).into());
        if old.root.and(new.root).is_some()
            && old.rank.era == new.rank.era
            && set::is_later(least, new.serial_base)
        {
            let steps = Item::Steps(Steps {
                origin: new.origin.clone(),
                writer: set::fingerprint(&Item::ZoneVersion(new.clone()).encode()),
                count: least.wrapping_sub(new.serial_base).into(),
            });
            if self.judge(&steps, 0) == Merged::Taken {
                self.take(catalog, &steps, None);
            }
        }
    }

    fn hold(&mut self, chunk: &Chunk) {
        let (_, uses) = self.chunks.entry(chunk.id()).or_insert_with(|| {
            self.unsaved_chunks.insert(chunk.id());
            (chunk.clone(), 0)
        });
        *uses += 1;
    }

    fn release(&mut self, id: ChunkId) {
        if let Some((_, uses)) = self.chunks.get_mut(&id) {
            *uses -= 1;
            if *uses == 0 {
                self.chunks.remove(&id);
                self.unsaved_chunks.insert(id);
            }
        }
    }

    /// Issues again the purges that a step of the clock to `time` has aged, apart from the first
    /// `known` to arrive.
    pub fn renew_purges(&mut self, known: u64, time: Version) {
        let purges = self.purges.read();
        let version = time.max(purges.highest_version().after(time.0));
        let renew = |(name, subtree): (&Name, bool)| {
            Item::Purge(Purge { name: name.clone(), subtree, version })
        };
        let items: Vec<_> = purges.aged(known, time.unix_micros()).map(renew).collect();
        drop(purges);
        self.merge(&items, &Seen::default(), time.unix_micros());
    }

    pub fn expire_purges(&mut self, unix_micros: u64) {
        let mut purges = self.purges.write();
        while let Some(purge) = purges.pop_expired(unix_micros) {
            let id = Item::Purge(purge).id();
            self.items.set(id, None);
            self.unsaved_items.insert(id);
        }
    }

    pub fn is_saved(&self) -> bool {
        self.unsaved_items.is_empty() && !self.seen_is_unsaved
    }

    /// Returns the current state of every item and chunk that has changed since the last call.
    pub fn take_writes(&mut self) -> Writes {
        let items = std::mem::take(&mut self.unsaved_items);
        let chunks = std::mem::take(&mut self.unsaved_chunks);
        Writes {
            items: items.into_iter().map(|id| (id, self.item(id))).collect(),
            seen: std::mem::take(&mut self.seen_is_unsaved).then(|| self.seen.clone()),
            chunks: chunks.into_iter().map(|id| (id, self.held_chunk(id).cloned())).collect(),
        }
    }

    /// Marks failed writes as unsaved again, so that the next attempt includes them.
    pub fn return_writes(&mut self, writes: &Writes) {
        self.seen_is_unsaved |= writes.seen.is_some();
        self.unsaved_items.extend(writes.items.iter().map(|(id, _)| id));
        self.unsaved_chunks.extend(writes.chunks.iter().map(|(id, _)| id));
    }
}
