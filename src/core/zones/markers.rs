//! Forgetting the markers of deleted sets.
//!
//! A marker may go once this node's [`Seen`] covers every write that it names. From then on, `Seen`
//! keeps the deleted records out, and tells peers to drop them. So the age at which markers go
//! does not affect what is served, and no clock has to be right for it.

use std::time::Duration;

use super::catalog::Catalog;
use super::item::Change;
use super::{Item, ItemId, OwnRecords, Seen, WriteId};
use crate::core::replication::Version;
use crate::util::time::micros;

/// `Seen` cannot cover writes from format 1, so their markers go by age alone.
const FORMAT_1_LIFETIME: Duration = Duration::from_secs(30 * 86_400);
/// Each run of a node that writes adds a writer. Forgetting one loses no record, but lets a node
/// that has been away since that run bring back what was deleted.
const MAX_WRITERS: usize = 16_384;
/// The number of items that one step of a collection looks at.
const STEP_ITEMS: usize = 2_048;

/// A walk over all items, in steps.
pub struct Collection {
    next: ItemId,
    unix_micros: u64,
    /// Markers of at least this age go.
    age: Duration,
    /// Whether to look at every change, because a zone has been deleted.
    has_orphans: bool,
}

impl OwnRecords {
    pub fn seen(&self) -> &Seen {
        &self.seen
    }

    /// The number of sets that are deleted and still remembered.
    pub fn markers(&self) -> usize {
        self.items.markers()
    }

    /// The number of items, markers included.
    pub fn item_count(&self) -> usize {
        self.items.len()
    }

    /// Whether a zone has been deleted since the last collection began.
    pub fn has_orphans(&self) -> bool {
        self.has_orphans
    }

    /// Takes on what a peer had seen when a comparison began. Every item that the peer had must
    /// have been merged since, or it would now count as deleted.
    pub fn adopt_seen(&mut self, theirs: &Seen) {
        let before = self.seen.clone();
        let counts =
            |id: &&WriteId| !id.is_inferred() || **id == WriteId::format_1_until(id.sequence);
        theirs.latest().iter().filter(counts).for_each(|id| self.seen.add(*id));
        self.seen.shorten(MAX_WRITERS, |id| !id.is_inferred());
        self.seen_is_unsaved |= self.seen != before;
    }

    /// Whether a node may have stored this state in format 1. It would know the records by
    /// their version alone, so only a marker can tell it that they have been deleted.
    pub(super) fn may_be_in_format_1(&self, change: &Change) -> bool {
        self.seen.covers(WriteId::format_1_until(change.version.unix_micros()))
    }

    /// Records that this node has made the write `id`, and has merged its `items`.
    pub fn note_own_write(&mut self, items: &[Item], id: WriteId) {
        if items.iter().any(|item| item.history().is_some()) {
            self.adopt_seen(&vec![id].into());
        }
    }

    pub fn start_collection(&mut self, unix_micros: u64, age: Duration) -> Collection {
        Collection { next: 0, unix_micros, age, has_orphans: std::mem::take(&mut self.has_orphans) }
    }

    /// Takes one step, and returns the collection unless it has ended.
    pub fn continue_collection(&mut self, mut walk: Collection) -> Option<Collection> {
        let step: Vec<_> = self.items.ids_from(walk.next).take(STEP_ITEMS).collect();
        let shared = self.catalog().clone();
        for (id, _) in step.iter().filter(|(_, is_marker)| *is_marker || walk.has_orphans) {
            let change = self.change(&shared.read(), *id);
            let Some(change) = change.filter(Change::is_marker) else { continue };
            // A version from the future counts as old, or a wrong clock would keep the marker.
            let age = change.version.unix_micros().abs_diff(walk.unix_micros);
            let is_due = (age >= micros(walk.age) && self.has_seen_all(&change))
                || self.is_obsolete(&shared.read(), &change, walk.unix_micros);
            if is_due {
                self.remove_change(&mut shared.write(), *id, change);
            } else if walk.has_orphans {
                self.store_change(&mut shared.write(), *id, change);
            }
        }
        walk.next = step.get(STEP_ITEMS - 1)?.0.checked_add(1)?;
        Some(walk)
    }

    fn has_seen_all(&self, change: &Change) -> bool {
        change.seen().latest().iter().all(|id| self.seen.covers(*id))
            && !(change.void && self.may_be_in_format_1(change))
    }

    /// Whether `change` is a marker that no node needs any more, whatever its sender has seen.
    pub(super) fn is_obsolete(&self, catalog: &Catalog, change: &Change, unix_micros: u64) -> bool {
        let ids = change.seen().latest();
        let zone = change.origin().and_then(|origin| catalog.zones.get(origin.wire()));
        let is_old = |version: Version| {
            unix_micros.saturating_sub(version.unix_micros()) >= micros(FORMAT_1_LIFETIME)
        };
        if let Some(deleted) = zone.filter(|zone| zone.content.is_none()) {
            return change.void
                && (self.has_seen_all(change) || is_old(deleted.zone_version.loaded));
        }
        change.is_marker() && ids.iter().all(|id| id.is_inferred()) && is_old(change.version)
    }
}
