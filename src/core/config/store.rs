//! Merging what peers send, and keeping entries, zones and mirrors in step afterwards.

use std::collections::{BTreeMap, BTreeSet};

use super::changes::{Expiry, Follower, Kept};
use super::conflicts::{Conflicts, Suspect, displaces};
use super::kinds::kind_named;
use super::{Change, Definition, Kind, Notice, ZoneFile, release_2, zones};
use crate::core::replication::Version;
use crate::core::zones::{
    Entry, EntryKey, Item, Merged, OwnRecords, Seen, Span, Touched, ZoneVersion,
};
use crate::dns::Name;
use crate::util::time::Time;

/// The entries themselves are in the [`OwnRecords`] that each method is given. After anything has
/// changed those, call [`settle`](Self::settle), and apply each [`take_repair`](Self::take_repair).
#[derive(Default)]
pub struct ConfigStore {
    revision: u64,
    pub(super) conflicts: Conflicts,
    changes: Follower,
    expiry: Expiry,
    /// The names that may have been given to two lists at once.
    pub(super) tangled: BTreeSet<EntryKey>,
}

impl ConfigStore {
    /// For own records that an earlier run saved.
    pub fn restored(own: &OwnRecords) -> Self {
        let mut store = Self { changes: Follower::restored(own), ..Self::default() };
        store.conflicts.skip_stored(own);
        store
    }

    /// Rises whenever an entry changes that the policy could depend on.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// Merges all of `items`, or none if a document or a zone's file has yet to be downloaded. The
    /// result is `Outranked` if any operator's write among them has lost.
    pub fn merge(
        &mut self,
        own: &mut OwnRecords,
        items: &[Item],
        theirs: &Seen,
        unix_micros: u64,
    ) -> Merged {
        if items.iter().any(|item| !own.missing_roots(item).is_empty()) {
            return Merged::Incomplete;
        }
        let before = own.digest(Span::ALL);
        let mut has_lost = false;
        let mut versions = BTreeMap::<Name, Option<&ZoneVersion>>::new();
        let mut rest = Vec::new();
        for item in items {
            match item {
                Item::Entry(entry) => {
                    if let Some(origin) = zones::origin_of(own, entry) {
                        versions.entry(origin).or_default();
                    }
                    self.conflicts.look_for_lost_deletion(own, entry, items);
                    has_lost |= own.merge_entry(entry) == Merged::Outranked && is_lost(own, entry);
                }
                Item::ZoneVersion(version) if !item.is_mirror() => {
                    versions.insert(version.origin.clone(), Some(version));
                }
                _ => rest.push(item.clone()),
            }
        }
        // A deletion that has to give way must never take effect, or it would void the zone's changes.
        let mut current = Vec::new();
        for (origin, incoming) in versions {
            let held = own.zone_version(&origin);
            let Some(best) = held.iter().chain(incoming).max_by_key(|it| it.order()) else {
                continue;
            };
            let served = zones::reconcile(own, best, &mut self.conflicts).unwrap_or(best.clone());
            has_lost |= incoming.is_some_and(|it| it.root != served.root);
            current.push(Item::ZoneVersion(served));
        }
        rest.splice(..0, current);
        for (item, merged) in rest.iter().zip(own.merge(&rest, theirs, unix_micros)) {
            has_lost |=
                matches!(merged, Merged::Outranked | Merged::Incomplete) && !item.is_mirror();
        }
        match (has_lost, before == own.digest(Span::ALL)) {
            (true, _) => Merged::Outranked,
            (false, true) => Merged::Known,
            (false, false) => Merged::Taken,
        }
    }

    /// Follows up all that has changed since the last call. Returns the notices that are new to this
    /// node.
    pub fn settle(&mut self, own: &mut OwnRecords, now: Version) -> Vec<String> {
        loop {
            match own.take_touched() {
                Some(Touched::Entry(key)) => self.follow_entry(own, key, now),
                Some(Touched::Mirror(name)) => release_2::read(own, &name),
                Some(Touched::Zone(origin)) => {
                    let held = own.zone_version(&origin);
                    if held.as_ref().is_some_and(|it| it.root.is_none()) {
                        self.conflicts.suspect(Suspect::DeletedZone(origin));
                    }
                    let instead =
                        held.and_then(|it| zones::reconcile(own, &it, &mut self.conflicts));
                    own.merge(instead.map(Item::ZoneVersion).as_slice(), Seen::NOTHING, 0);
                }
                Some(Touched::Contested(id)) => self.conflicts.suspect(Suspect::Records(id)),
                Some(Touched::Superseded(id)) => self.conflicts.report_superseded(own, id),
                None if self.conflicts.store_notices(own, now) => {}
                None => return self.conflicts.take_news(),
            }
        }
    }

    /// A sentence for each change that has reached this node since the last call.
    pub fn take_new_changes(&mut self) -> Vec<String> {
        self.changes.take_news()
    }

    /// Call this from time to time, and then [`settle`](Self::settle).
    pub fn expire_changes(&mut self, own: &mut OwnRecords, now: Time, unix_micros: u64) {
        self.expiry.tend(own, now, unix_micros);
    }

    /// Records reach a node in parts, so what looks like a conflict may not last. Call this about once
    /// a second while no comparison is under way, and then [`settle`](Self::settle).
    pub fn review_records(&mut self, own: &OwnRecords) {
        self.conflicts.review_suspects(own);
    }

    fn follow_entry(&mut self, own: &mut OwnRecords, key: EntryKey, now: Version) {
        if *key.kind == *Notice::NAME {
            return self.conflicts.follow_notice(own, &key, now);
        } else if *key.kind == *Change::NAME {
            return self.changes.follow(own, &key, now);
        } else if *key.kind == *Kept::NAME {
            return;
        }
        self.revision += u64::from(*key.kind != *ZoneFile::NAME);
        // If its mirror changes the entry, it comes here again.
        if release_2::read_for(own, &key) {
            return;
        }
        release_2::drop_orphaned_copy(own, &key);
        let Some(entry) = own.entries().get(&key).filter(|it| it.values().len() > 1) else {
            return;
        };
        if *key.kind == *Definition::NAME {
            self.tangled.insert(key);
        }
        self.conflicts.look_at_entry(own, entry);
    }
}

/// Whether the value in force in `incoming`, which a concurrent write has outranked, no longer counts.
fn is_lost(own: &OwnRecords, incoming: &Entry) -> bool {
    let held = own.entry(&incoming.key);
    let Some((theirs, ours)) = incoming.in_force().zip(held.in_force()) else { return false };
    kind_named(&held.key.kind).is_none_or(|kind| !kind.is_automatic && kind.name != ZoneFile::NAME)
        && displaces(own, &held.key, ours, theirs)
}
