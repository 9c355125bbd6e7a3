//! One node's copy of all own data. It merges incoming items and tracks what has yet to be saved.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use foldhash::HashMap;

use super::catalog::{Catalog, SharedCatalog, Zone};
use super::deleted::Deleted;
use super::digest::Items;
use super::entries::EntryIndex;
use super::item::{Purge, Steps, ZoneVersion};
use super::{
    Chunk, ChunkId, Comparison, Content, Document, EntryKey, Item, ItemId, Purges, Seen, Selection,
    SharedPurges, Span, set,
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
    /// Some of the chunks that it needs are not here.
    Incomplete,
}

/// Something that has changed, and that `config` has yet to look at.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Touched {
    Entry(EntryKey),
    Zone(Name),
    Mirror(Name),
    /// A record set that may have lost to another write at its name.
    Contested(ItemId),
    /// A record set that has lost to a zone file whose writer had not seen it.
    Superseded(ItemId),
}

/// Items and chunks to save in one transaction. `None` means that the entry is to be removed.
#[derive(Clone, Debug, Default)]
pub struct Writes {
    pub items: Vec<(ItemId, Option<Item>)>,
    pub chunks: Vec<(ChunkId, Option<Chunk>)>,
    /// `None` if it has not changed.
    pub seen: Option<Seen>,
    /// They are all that the node has, and replace whatever is on the disk.
    pub is_whole: bool,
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
    pub(super) entries: EntryIndex,
    pub(super) touched: BTreeSet<Touched>,
    /// Rises with each change to an item that may be part of a batch.
    batch_revision: u64,
    catalog: SharedCatalog,
    /// The chunks of the current zones and entries, each with its reference count.
    chunks: BTreeMap<ChunkId, (Chunk, u32)>,
    /// The chunks of items that have not been merged yet.
    staged: BTreeMap<ChunkId, Chunk>,
    /// The chunks that were released in this round and in the last. A peer may still be downloading
    /// them, and would otherwise never catch up with a document that changes all the time.
    retired: [BTreeMap<ChunkId, Chunk>; 2],
    purges: SharedPurges,
    pub(super) unsaved_items: BTreeSet<ItemId>,
    pub(super) seen_is_unsaved: bool,
    unsaved_chunks: BTreeSet<ChunkId>,
    /// The disk has nothing that the next save could build on.
    nothing_is_saved: bool,
}

impl OwnRecords {
    /// Rebuilds the state from what was saved. Also returns the items that are left out, because their
    /// chunks are missing.
    pub fn restore(
        items: &mut dyn Iterator<Item = Item>,
        chunks: Vec<Chunk>,
        seen: Seen,
    ) -> (Self, Vec<Item>) {
        let mut own_records = Self { seen, ..Self::default() };
        chunks.into_iter().for_each(|chunk| own_records.stage(chunk));
        let mut incomplete = Vec::new();
        for item in items {
            if let Item::Change(change) = item {
                own_records.restore_change(change);
            } else if own_records.merge(std::slice::from_ref(&item), Seen::NOTHING, 0)
                == [Merged::Incomplete]
            {
                incomplete.push(item);
            } else {
                own_records.unsaved_items.remove(&item.id());
            }
        }
        own_records.touched.retain(|it| !matches!(it, Touched::Contested(_)));
        own_records.clear_stage();
        own_records.unsaved_chunks.clear();
        (own_records, incomplete)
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
        self.items.prints(span, Selection::All).map(|(id, _)| id)
    }

    pub fn has(&self, id: ItemId, fingerprint: u64) -> bool {
        self.items.has(id, fingerprint)
    }

    pub fn digest(&self, span: Span) -> u64 {
        self.digest_of(span, Selection::All)
    }

    pub fn digest_of(&self, span: Span, selection: Selection) -> u64 {
        self.items.digest(span, selection)
    }

    pub fn describe(&self, span: Span, selection: Selection) -> Comparison {
        self.items.describe(span, selection)
    }

    pub fn take_touched(&mut self) -> Option<Touched> {
        self.touched.pop_first()
    }

    pub(super) fn set_item(&mut self, id: ItemId, item: Option<&Item>) {
        self.batch_revision += u64::from(item.is_some_and(Item::may_be_in_batch));
        self.items.set(id, item);
        self.unsaved_items.insert(id);
    }

    pub fn batch_revision(&self) -> u64 {
        self.batch_revision
    }

    pub fn chunk(&self, id: ChunkId) -> Option<&Chunk> {
        self.held_chunk(id).or_else(|| self.staged.get(&id))
    }

    /// Returns a chunk of a current zone or entry. Unlike a staged chunk, it is known to have all of its
    /// descendants on this node.
    pub fn held_chunk(&self, id: ChunkId) -> Option<&Chunk> {
        self.chunks.get(&id).map(|(chunk, _)| chunk)
    }

    pub fn chunk_for_peer(&self, id: ChunkId) -> Option<&Chunk> {
        self.held_chunk(id).or_else(|| self.retired.iter().find_map(|chunks| chunks.get(&id)))
    }

    /// Call this once a round.
    pub fn age_retired_chunks(&mut self) {
        self.retired[1] = std::mem::take(&mut self.retired[0]);
    }

    pub fn stage(&mut self, chunk: Chunk) {
        self.staged.insert(chunk.id(), chunk);
    }

    pub fn stage_all<'a>(&mut self, chunks: impl IntoIterator<Item = &'a Chunk>) {
        chunks.into_iter().for_each(|chunk| self.stage(chunk.clone()));
    }

    /// The tree at `root`, if all its chunks are held or staged.
    pub fn document(&self, root: ChunkId) -> Option<Document> {
        Document::assemble(root, |id| self.chunk(id))
    }

    pub fn has_tree(&self, root: ChunkId) -> bool {
        self.held_chunk(root).is_some() || self.document(root).is_some()
    }

    /// The roots of the trees that have to be downloaded before `item` can be merged.
    pub fn missing_roots(&self, item: &Item) -> Vec<ChunkId> {
        let mut roots = match item {
            Item::Entry(entry) => self.entry(&entry.key).merged(entry).roots().collect(),
            Item::ZoneVersion(_) if self.judge(item, 0) == Merged::Taken => item.roots(),
            _ => Vec::new(),
        };
        roots.retain(|root| !self.has_tree(*root));
        roots
    }

    pub fn clear_stage(&mut self) {
        self.staged.clear();
    }

    /// Merges `items` atomically: readers see all of them or none. `theirs` is what their sender is
    /// known to have seen. Markers that are too old at `unix_micros` are ignored.
    pub fn merge(&mut self, items: &[Item], theirs: &Seen, unix_micros: u64) -> Vec<Merged> {
        // Assembling a large zone takes a while, so it is done before readers are locked out.
        let contents: Vec<_> = items.iter().map(|item| self.assemble(item)).collect();
        let mut replaced = Vec::new();
        let shared = self.catalog.clone();
        let mut merge = |catalog: &mut Catalog, item: &Item, content: &Option<Arc<Content>>| {
            match item {
                Item::Change(change) => {
                    return self.merge_change(catalog, item.id(), change, theirs, unix_micros);
                }
                Item::Entry(entry) => return self.merge_entry(entry),
                _ => {}
            }
            match self.judge(item, unix_micros) {
                Merged::Taken if !item.roots().is_empty() && content.is_none() => {
                    Merged::Incomplete
                }
                Merged::Taken => {
                    replaced.extend(self.items.get(item.id()).iter().flat_map(Item::roots));
                    self.take(catalog, item, content.clone());
                    Merged::Taken
                }
                other => other,
            }
        };
        let merged = shared.change(items.len(), |catalog| {
            Vec::from_iter(items.iter().zip(&contents).map(|(item, it)| merge(catalog, item, it)))
        });

        let taken = contents.iter().zip(&merged).filter(|(_, merged)| **merged == Merged::Taken);
        taken
            .filter_map(|(content, _)| content.as_deref())
            .flat_map(Content::chunks)
            .for_each(|chunk| self.hold(chunk));
        replaced.into_iter().for_each(|root| self.release_tree(root));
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
                if held == item || (!held.roots().is_empty() && held.roots() == item.roots()) =>
            {
                Merged::Known
            }
            _ => Merged::Outranked,
        }
    }

    /// Applies an item that is no change and no entry.
    fn take(&mut self, catalog: &mut Catalog, item: &Item, content: Option<Arc<Content>>) {
        let id = item.id();
        match item {
            Item::ZoneVersion(zone_version) if item.is_mirror() => {
                self.touched.insert(Touched::Mirror(zone_version.origin.clone()));
            }
            Item::ZoneVersion(zone_version) => {
                let origin = &zone_version.origin;
                self.touched.insert(Touched::Zone(origin.clone()));
                self.void_orphans(catalog, origin);
                catalog.reverse.note_file(origin, content.as_deref());
                let deleted = Deleted::default();
                let zone = Zone { zone_version: zone_version.clone(), content, deleted };
                if let Some(old) = catalog.zones.insert(origin.clone(), zone) {
                    self.keep_serial_rising(catalog, &old.zone_version, zone_version);
                }
                self.follow_zone(catalog, zone_version);
            }
            Item::Steps(steps) => {
                let before =
                    if let Some(Item::Steps(old)) = self.items.get(id) { old.count } else { 0 };
                let sum = catalog.steps.entry(steps.origin.clone()).or_default();
                *sum = sum.wrapping_add((steps.count - before) as u32);
                if catalog.zones.get(steps.origin.wire()).is_some_and(|zone| zone.content.is_none())
                {
                    self.touched.insert(Touched::Zone(steps.origin.clone()));
                }
            }
            Item::Purge(purge) => self.purges.write().insert(purge),
            Item::Change(_) | Item::Entry(_) => return,
        }
        self.set_item(id, Some(item));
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

    pub(super) fn hold_tree(&mut self, root: ChunkId) {
        self.document(root).iter().flat_map(|tree| &tree.chunks).for_each(|it| self.hold(it));
    }

    /// The chunks that are no longer held are staged, since an item that is merged next may name them.
    pub(super) fn release_tree(&mut self, root: ChunkId) {
        self.document(root).iter().flat_map(|tree| &tree.chunks).for_each(|it| self.release(it));
    }

    fn hold(&mut self, chunk: &Chunk) {
        let (_, uses) = self.chunks.entry(chunk.id()).or_insert_with(|| {
            self.unsaved_chunks.insert(chunk.id());
            (chunk.clone(), 0)
        });
        *uses += 1;
    }

    fn release(&mut self, chunk: &Chunk) {
        let id = chunk.id();
        if let Some((_, uses)) = self.chunks.get_mut(&id) {
            *uses -= 1;
            if *uses == 0 {
                self.chunks.remove(&id);
                self.stage(chunk.clone());
                self.retired[0].insert(id, chunk.clone());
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

    /// Makes a save due, even if nothing has changed. At a start, that shows whether the disk takes writes.
    pub fn want_save(&mut self) {
        self.seen_is_unsaved = true;
    }

    /// Makes the next save write everything.
    pub fn forget_saved(&mut self) {
        self.unsaved_items = self.ids_in(Span::ALL).collect();
        self.unsaved_chunks = self.chunks.keys().copied().collect();
        (self.seen_is_unsaved, self.nothing_is_saved) = (true, true);
    }

    /// Returns the current state of every item and chunk that has changed since the last call.
    pub fn take_writes(&mut self) -> Writes {
        let items = std::mem::take(&mut self.unsaved_items);
        let chunks = std::mem::take(&mut self.unsaved_chunks);
        Writes {
            items: items.into_iter().map(|id| (id, self.item(id))).collect(),
            seen: std::mem::take(&mut self.seen_is_unsaved).then(|| self.seen.clone()),
            chunks: chunks.into_iter().map(|id| (id, self.held_chunk(id).cloned())).collect(),
            is_whole: std::mem::take(&mut self.nothing_is_saved),
        }
    }

    /// Marks failed writes as unsaved again, so that the next attempt includes them.
    pub fn return_writes(&mut self, writes: &Writes) {
        self.seen_is_unsaved |= writes.seen.is_some();
        self.nothing_is_saved |= writes.is_whole;
        self.unsaved_items.extend(writes.items.iter().map(|(id, _)| id));
        self.unsaved_chunks.extend(writes.chunks.iter().map(|(id, _)| id));
    }
}
