//! Keeping the changed record sets in step with peers' states of them, and with the zones' files.

use super::catalog::Catalog;
use super::item::{Change, ZoneVersion};
use super::merge::{self, Side};
use super::set::Set;
use super::view::{View, settle_alias};
use super::{Item, ItemId, Merged, OwnRecords, Seen, Span, Touched, WriteId, history, path};
use crate::core::replication::Version;
use crate::dns::{Name, Record, Type};

impl OwnRecords {
    /// The state of a set. It is void if a later file has superseded it, though it may not yet be
    /// stored as void.
    pub(super) fn change(&self, catalog: &Catalog, id: ItemId) -> Option<Change> {
        let Item::Change(change) = self.items.get(id)? else { return None };
        Some(void_if_superseded(catalog, change))
    }

    pub(super) fn merge_change(
        &mut self,
        catalog: &mut Catalog,
        id: ItemId,
        incoming: &Change,
        theirs: &Seen,
        unix_micros: u64,
    ) -> Merged {
        let held = self.change(catalog, id);
        let ours = Side { change: held.as_ref(), node: &self.seen };
        let incoming = &incoming.clone().with_history();
        let merged = merge::merge(ours, Side { change: Some(incoming), node: theirs });
        let Some(merged) = merged else { return Merged::Known };
        let has_lost = has_lost(incoming, ours, &merged);
        let has_news =
            incoming.seen().latest().iter().any(|id| !id.is_inferred() && !ours.has_seen(*id));
        if has_news && self.had_file_that_supersedes(catalog, &merged) {
            self.touched.insert(Touched::Superseded(id));
        }
        let merged = void_if_superseded(catalog, merged);
        let is_wanted = held.is_some() || !self.is_obsolete(catalog, &merged, unix_micros);
        let (has_hidden, path) =
            (merged.has_hidden() && !merged.is_mirror(), path::of(merged.name.wire()));
        let is_hidden = is_hidden_by_zone(catalog, &merged);
        let is_new = is_wanted && self.store_change(catalog, id, merged);
        let is_alias = |change: &Change| change.rtype == Type::CNAME;
        if has_hidden
            || is_hidden
            || catalog.changes.get(&path).is_some_and(|it| it.len() > 1 && it.iter().any(is_alias))
        {
            self.touched.insert(Touched::Contested(id));
        }
        match (has_lost, is_new) {
            (true, _) => Merged::Outranked,
            (false, true) => Merged::Taken,
            (false, false) => Merged::Known,
        }
    }

    /// A node that had the file before it heard of the change shows that the file's writer had not seen the
    /// change either, since it would have passed on both together.
    fn had_file_that_supersedes(&self, catalog: &Catalog, change: &Change) -> bool {
        let origin = || {
            let view = change.origin().map_or_else(
                || catalog.zone_holding(change.name.wire(), change.rtype),
                |it| catalog.zone(it.wire()),
            );
            view.map(|view| view.content.origin.clone())
        };
        is_superseded(catalog, change)
            && origin().is_some_and(|origin| !self.touched.contains(&Touched::Zone(origin)))
    }

    /// The records that the change with this id had, even if it is void, and its name and type.
    pub fn written_records(&self, id: ItemId) -> Option<(Name, Type, Vec<Record>)> {
        let Item::Change(Change { name, rtype, data, .. }) = self.item(id)? else { return None };
        let records = Set { path: &[], rtype, data: &data }.records_for(&name);
        Some((name, rtype, records))
    }

    /// Takes in that a peer, which has seen `theirs`, has no item with this id. Whatever it has seen
    /// of that set, it has deleted and forgotten. Call [`Self::adopt_seen`] first.
    pub fn merge_absence(&mut self, id: ItemId, theirs: &Seen) {
        let shared = self.catalog().clone();
        let Some(held) = self.change(&shared.read(), id) else { return };
        let ours = Side { change: Some(&held), node: &self.seen };
        match merge::merge(ours, Side { change: None, node: theirs }) {
            Some(merged) if merged == held => {}
            Some(merged) => _ = self.store_change(&mut shared.write(), id, merged),
            None => self.remove_change(&mut shared.write(), id, held),
        }
    }

    /// Whether the set of `item`, which has been merged, still has a record by a writer that `item`
    /// does not name. A set's history is kept short, so that record may have been deleted long ago.
    /// Only what its sender has seen can tell. A hidden record counts too, since the next deletion would show it.
    pub fn keeps_unmentioned(&self, item: &Item) -> bool {
        let Item::Change(incoming @ Change { history: Some(_), .. }) = item else { return false };
        let Some(Item::Change(held)) = self.item(item.id()) else { return false };
        let is_named = |writer| incoming.seen().latest().iter().any(|id| id.writer == writer);
        let is_unmentioned = |id: WriteId| !id.is_inferred() && !is_named(id.writer);
        held.entries().iter().any(|it| is_unmentioned(it.source.id))
    }

    /// Whether `item` is a change that has a part of a batch which this node has not seen.
    pub fn has_unseen_batch(&self, item: &Item) -> bool {
        let Item::Change(change) = item else { return false };
        self.lacks_batch_in(change.seen())
    }

    pub fn lacks_batch_in(&self, seen: &Seen) -> bool {
        seen.latest().iter().any(|id| id.is_batch() && !self.seen.covers(*id))
    }

    /// Whether `item` changes a set that is served from a zone which its writer did not have.
    pub fn is_hidden_by_zone(&self, item: &Item) -> bool {
        matches!(item, Item::Change(change) if is_hidden_by_zone(&self.catalog().read(), change))
    }

    /// Whether `item` may be merged only together with all else that its sender has.
    pub fn must_wait_for_others(&self, item: &Item) -> bool {
        let is_served = || matches!(self.item(item.id()), Some(Item::Change(held)) if !held.void);
        match item {
            // Without the file that has made a change void, the set of the file before would show again.
            Item::Change(change) if !change.is_mirror() => {
                self.has_unseen_batch(item)
                    || self.is_for_deleted_zone(item)
                    || (change.void && is_served())
            }
            _ => item.may_be_in_batch() || self.is_for_deleted_zone(item),
        }
    }

    /// Whether `item` is a change to a version of a zone that this node has yet to get.
    pub fn lacks_zone_of(&self, item: &Item) -> bool {
        item.zone().is_some_and(|(origin, rank)| !self.has_zone_version(origin, rank))
    }

    /// The written records that are not served, because a concurrent write has replaced their set or
    /// has set them against a CNAME, or because a zone has that set. Each comes with the time of its write.
    pub fn hidden_records(&self, id: ItemId) -> Vec<(Version, Record)> {
        let Some(Item::Change(change)) = self.item(id) else { return Vec::new() };
        let (served, hidden) = history::split_hidden(change.rtype, change.entries());
        let lost =
            hidden.iter().filter(|it| history::for_record(&served, &it.canonical).is_empty());
        let record =
            |it: &history::Entry| Record::new(change.name.clone(), change.rtype, it.ttl, &*it.data);
        let (catalog, path) = (self.catalog().read(), path::of(change.name.wire()));
        let outside = served.iter().filter(|_| is_hidden_by_zone(&catalog, &change));
        let mut lost = Vec::from_iter(lost.chain(outside).map(|it| (it.source.time, record(it))));

        let zone = catalog.zone_for(change.name.wire());
        let all = zone.map_or_else(|| catalog.overrides_at(&path), |zone| zone.unsettled(&path));
        let mut kept = all.clone();
        settle_alias(&mut kept);
        for (set, written) in
            all.iter().filter(|(set, _)| kept.iter().all(|it| it.0.rtype != set.rtype))
        {
            let records = set.records_for(&change.name).into_iter();
            lost.extend(records.filter_map(|record| Some(((*written)?.version, record))));
        }
        lost
    }

    pub(super) fn restore_change(&mut self, change: Change) {
        let change = change.with_history();
        let shared = self.catalog().clone();
        let mut catalog = shared.write();
        let id = change.id();
        let was_void = change.void;
        let change = void_if_superseded(&catalog, change);
        let is_as_saved = change.void == was_void;
        self.store_change(&mut catalog, id, change);
        if is_as_saved {
            self.unsaved_items.remove(&id);
        }
    }

    /// Returns whether the digest has changed.
    pub(super) fn store_change(
        &mut self,
        catalog: &mut Catalog,
        id: ItemId,
        change: Change,
    ) -> bool {
        self.serve_change(catalog, id, &change);
        let item = Item::Change(change);
        let digest = self.digest(Span::ALL);
        if self.items.get(id).as_ref() != Some(&item) {
            self.set_item(id, Some(&item));
        }
        digest != self.digest(Span::ALL)
    }

    pub(super) fn remove_change(&mut self, catalog: &mut Catalog, id: ItemId, change: Change) {
        self.serve_change(catalog, id, &Change { void: true, ..change });
        self.set_item(id, None);
    }

    fn serve_change(&mut self, catalog: &mut Catalog, id: ItemId, change: &Change) {
        if change.is_mirror() {
            self.touched.insert(Touched::Mirror(change.name.clone()));
            return;
        }
        catalog.put_change(change);
        let Some(origin) = change.origin() else { return };
        if change.deletes_from_file() {
            self.file_deletions.entry(origin.clone()).or_default().insert(id);
        } else if let Some(ids) = self.file_deletions.get_mut(origin) {
            ids.remove(&id);
        }
    }

    /// Applies a zone's new version to the changes in that zone. Those that it supersedes become
    /// void. The flag is replicated, so a change stays void even if a later file restores the set.
    pub(super) fn follow_zone(&mut self, catalog: &mut Catalog, zone_version: &ZoneVersion) {
        let origin = &zone_version.origin;
        let mut ids = Vec::from_iter(self.file_deletions.remove(origin).unwrap_or_default());
        if zone_version.root.is_none() {
            // There may be very many, so the items are left to the collector.
            catalog.clear_zone(origin);
            self.has_orphans = true;
            return;
        }
        let below = catalog.changes_below(&path::of(origin.wire())).map(|(_, change)| change);
        ids.extend(below.filter(|change| is_superseded(catalog, change)).map(Change::id));
        self.store_again(catalog, ids);
    }

    /// Before a deleted zone returns, voids any of its changes that the collector has not reached.
    pub(super) fn void_orphans(&mut self, catalog: &mut Catalog, origin: &Name) {
        if catalog.zones.get(origin.wire()).is_some_and(|zone| zone.content.is_none()) {
            let in_zone = |id: &ItemId| {
                self.items
                    .get(*id)
                    .is_some_and(|item| item.zone().is_some_and(|(of, _)| of == origin))
            };
            let ids = self.ids_in(Span::ALL).filter(in_zone).collect();
            self.store_again(catalog, ids);
        }
    }

    fn store_again(&mut self, catalog: &mut Catalog, ids: Vec<ItemId>) {
        for id in ids {
            if let Some(change) = self.change(catalog, id) {
                self.store_change(catalog, id, change);
            }
        }
    }
}

/// Whether `incoming` brings a write that has lost to a later replacement.
fn has_lost(incoming: &Change, ours: Side, merged: &Change) -> bool {
    let (_, hidden) = history::split_hidden(merged.rtype, merged.entries());
    let (served, _) = history::split_hidden(incoming.rtype, incoming.entries());
    hidden.iter().any(|entry| {
        let id = entry.source.id;
        !id.is_inferred() && !ours.has_seen(id) && served.iter().any(|it| it.source.id == id)
    })
}

/// Whether `change` was made outside any zone, and a zone has a set of its own in that place.
fn is_hidden_by_zone(catalog: &Catalog, change: &Change) -> bool {
    let is_hidden = |view: View| {
        let path = path::of(change.name.wire());
        !view.applies(Set { path: &path, rtype: change.rtype, data: &[] }, change)
    };
    change.basis.is_none()
        && !change.void
        && !change.is_mirror()
        && catalog.zone_holding(change.name.wire(), change.rtype).is_some_and(is_hidden)
}

pub(super) fn void_if_superseded(catalog: &Catalog, change: Change) -> Change {
    if change.void || !is_superseded(catalog, &change) {
        return change;
    }
    let seen = change.seen().clone();
    change.voided(seen)
}

/// Whether a later file has changed the same set, or the zone has been deleted.
fn is_superseded(catalog: &Catalog, change: &Change) -> bool {
    let path = path::of(change.name.wire());
    let Some(basis) = &change.basis else {
        let view = catalog.zone_holding(change.name.wire(), change.rtype);
        let filed = view.filter(|view| view.content.get(&path, change.rtype).is_some());
        let zone = filed.and_then(|view| catalog.zones.get(view.content.origin.wire()));
        return !change.data.is_empty()
            && zone.is_some_and(|zone| zone.zone_version.loaded > change.version);
    };
    catalog.zones.get(basis.origin.wire()).is_some_and(|zone| {
        let now = zone.content.as_ref().map(|content| content.fingerprint(&path, change.rtype));
        zone.zone_version.rank > basis.rank && now != Some(basis.replaces)
    })
}
