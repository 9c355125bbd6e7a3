//! One node's copy of all own data. It merges incoming items and tracks what has yet to be saved.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::catalog::{Catalog, SharedCatalog, Zone, is_override};
use super::digest::Items;
use super::item::{Change, Steps, ZoneVersion};
use super::{
    Chunk, ChunkId, Comparison, Content, Item, ItemId, Purges, SharedPurges, Span, path, set,
};
use crate::replication::Version;

/// The outcome of merging an item.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Merged {
    Taken,
    /// The node already has the item, or the item is obsolete.
    Known,
    /// The node has a newer item with the same key.
    Outranked,
    /// A zone version whose chunks are not all here.
    Incomplete,
}

/// Items and chunks to save in one transaction. `None` means that the entry is to be removed.
#[derive(Clone, Debug, Default)]
pub struct Writes {
    pub items: Vec<(ItemId, Option<Item>)>,
    pub chunks: Vec<(ChunkId, Option<Chunk>)>,
}

#[derive(Default)]
pub struct OwnRecords {
    pub(super) items: Items,
    catalog: SharedCatalog,
    /// The chunks of the current zones, each with its reference count.
    chunks: BTreeMap<ChunkId, (Chunk, u32)>,
    /// The chunks of zone versions that have not been merged yet.
    staged: BTreeMap<ChunkId, Chunk>,
    purges: SharedPurges,
    unsaved_items: BTreeSet<ItemId>,
    unsaved_chunks: BTreeSet<ChunkId>,
}

impl OwnRecords {
    /// Rebuilds the state from saved items and chunks. Fails with the first item whose chunks are
    /// missing.
    pub fn restore(items: Vec<Item>, chunks: Vec<Chunk>) -> Result<Self, Box<Item>> {
        let mut own_records = Self::default();
        chunks.into_iter().for_each(|chunk| own_records.stage(chunk));
        if let Some(place) =
            own_records.merge(&items, 0).iter().position(|merged| *merged == Merged::Incomplete)
        {
            return Err(Box::new(items[place].clone()));
        }
        own_records.clear_stage();
        own_records.take_writes();
        Ok(own_records)
    }

    pub fn catalog(&self) -> &SharedCatalog {
        &self.catalog
    }

    pub fn purges(&self) -> &SharedPurges {
        &self.purges
    }

    pub fn item(&self, id: ItemId) -> Option<&Item> {
        self.items.get(id)
    }

    pub fn latest_version(&self) -> Version {
        self.items.iter().map(Item::version).max().unwrap_or_default()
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

    /// Merges `items` atomically: readers see all of them or none.
    pub fn merge(&mut self, items: &[Item], unix_micros: u64) -> Vec<Merged> {
        // Assembling a large zone takes a while, so it is done before readers are locked out.
        let contents: Vec<_> = items.iter().map(|item| self.assemble(item)).collect();
        let shared = self.catalog.clone();
        let mut catalog = shared.write();
        let mut replaced = Vec::new();
        let merge =
            |(item, content): (&Item, &Option<Arc<Content>>)| match self.judge(item, unix_micros) {
                Merged::Taken if item.root().is_some() && content.is_none() => Merged::Incomplete,
                Merged::Taken => {
                    replaced.extend(self.take(&mut catalog, item.clone(), content.clone()));
                    Merged::Taken
                }
                other => other,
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
        match (item, self.items.get(item.id())) {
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

    /// Applies an item. If it is a zone version, returns the content that it replaced.
    fn take(
        &mut self,
        catalog: &mut Catalog,
        mut item: Item,
        content: Option<Arc<Content>>,
    ) -> Option<Arc<Content>> {
        let id = item.id();
        let mut replaced = None;
        match &mut item {
            Item::ZoneVersion(zone_version) => {
                let zone = Zone { zone_version: zone_version.clone(), content };
                if let Some(old) = catalog.zones.insert(zone_version.origin.clone(), zone) {
                    self.keep_serial_rising(catalog, &old.zone_version, zone_version);
                    replaced = old.content;
                }
                self.void_superseded(catalog, zone_version);
            }
            Item::Change(change) => {
                change.void |= is_superseded(catalog, change);
                catalog.put_change(change.clone());
            }
            Item::Steps(steps) => {
                let before =
                    if let Some(Item::Steps(old)) = self.items.get(id) { old.count } else { 0 };
                let sum = catalog.steps.entry(steps.origin.clone()).or_default();
                *sum = sum.wrapping_add((steps.count - before) as u32);
            }
            Item::Purge(purge) => self.purges.write().insert(purge),
        }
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
                self.take(catalog, steps, None);
            }
        }
    }

    /// Marks as void the changes that `zone_version` supersedes. The flag is replicated, so a
    /// change stays void even if a later file restores the old set.
    fn void_superseded(&mut self, catalog: &mut Catalog, zone_version: &ZoneVersion) {
        let changes =
            catalog.changes_below(&path::of(zone_version.origin.wire())).map(|(_, change)| change);
        let superseded: Vec<_> = changes
            .filter(|change| !change.void && is_superseded(catalog, change))
            .cloned()
            .collect();
        for change in superseded {
            self.take(catalog, Item::Change(change), None);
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

    pub fn expire_purges(&mut self, unix_micros: u64) {
        let mut purges = self.purges.write();
        while let Some(purge) = purges.pop_expired(unix_micros) {
            let id = Item::Purge(purge).id();
            self.items.set(id, None);
            self.unsaved_items.insert(id);
        }
    }

    pub fn is_saved(&self) -> bool {
        self.unsaved_items.is_empty()
    }

    /// Returns the current state of every item and chunk that has changed since the last call.
    pub fn take_writes(&mut self) -> Writes {
        let items = std::mem::take(&mut self.unsaved_items);
        let chunks = std::mem::take(&mut self.unsaved_chunks);
        Writes {
            items: items.into_iter().map(|id| (id, self.item(id).cloned())).collect(),
            chunks: chunks.into_iter().map(|id| (id, self.held_chunk(id).cloned())).collect(),
        }
    }

    /// Marks failed writes as unsaved again, so that the next attempt includes them.
    pub fn return_writes(&mut self, writes: &Writes) {
        self.unsaved_items.extend(writes.items.iter().map(|(id, _)| id));
        self.unsaved_chunks.extend(writes.chunks.iter().map(|(id, _)| id));
    }
}

/// Whether a later file has changed the same set, or the zone has been deleted.
fn is_superseded(catalog: &Catalog, change: &Change) -> bool {
    let path = path::of(change.name.wire());
    let Some(basis) = &change.basis else {
        let view = catalog.zone_holding(change.name.wire(), change.rtype);
        let filed = view.filter(|view| view.content.get(&path, change.rtype).is_some());
        let zone = filed.and_then(|view| catalog.zones.get(view.content.origin.wire()));
        return is_override(change)
            && zone.is_some_and(|zone| zone.zone_version.loaded > change.version);
    };
    let differs = |content: &Content| content.fingerprint(&path, change.rtype) != basis.replaces;
    catalog.zones.get(basis.origin.wire()).is_some_and(|zone| {
        zone.zone_version.rank > basis.rank && zone.content.as_deref().is_none_or(differs)
    })
}
