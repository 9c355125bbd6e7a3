//! Merging two nodes' states of one record set, as an observed-remove set.
//!
//! A record that only one side has is kept, unless the other side has seen the write that added it.
//! In that case the other side has removed it. A side has seen a write if the set's own history
//! covers it, or if that node's [`Seen`] does. The second test is what lets nodes forget deleted
//! sets altogether: lacking a set then says as much as a marker would.

use super::history::{self, Entry, Source};
use super::item::Change;
use super::seen::{Seen, WriteId};
use super::set::fingerprint;
use crate::core::replication::Version;

/// A set's history names no more writers than this, apart from those that it cannot do without.
const KEPT_WRITERS: usize = 2;

/// One node's state of a set, and the writes that this node has seen, to any set.
#[derive(Clone, Copy)]
pub(super) struct Side<'a> {
    pub change: Option<&'a Change>,
    pub node: &'a Seen,
}

impl<'a> Side<'a> {
    fn seen(self) -> &'a Seen {
        self.change.map_or(Seen::NOTHING, Change::seen)
    }

    pub fn has_seen(self, id: WriteId) -> bool {
        self.seen().covers(id) || self.node.covers(id)
    }

    fn has_news_for(self, other: Self) -> bool {
        self.seen().latest().iter().any(|id| !other.has_seen(*id))
    }

    /// Its change, unless that is void, or was made on a set that the other side's later file has
    /// replaced.
    fn in_force(self, other: Self) -> Option<&'a Change> {
        let change = self.change.filter(|change| !change.void)?;
        let theirs = other.change.filter(|theirs| !theirs.void);
        let bases = change.basis.as_ref().zip(theirs.and_then(|theirs| theirs.basis.as_ref()));
        let outdated = bases.is_some_and(|(ours, theirs)| {
            ours.rank < theirs.rank && ours.replaces != theirs.replaces
        });
        (!outdated).then_some(change)
    }

    /// Whether this side, which has the `entries`, has removed an entry that `holder` has.
    fn has_removed(self, entries: &[Entry], holder: Self, entry: &Entry) -> bool {
        let same_record = history::for_record(entries, &entry.canonical);
        if !entry.source.id.is_inferred() {
            let has_it = same_record.iter().any(|ours| ours.source == entry.source);
            return !has_it && self.has_seen(entry.source.id);
        }
        // A record from the file or from format 1 has no id of its own. Any later state
        // has seen the file. Format 1 has only whole sets, so a later replacement wins over it.
        let Source { time, id, .. } = entry.source;
        let has_seen = entry.source == Source::FILE
            || self.seen().covers(id)
            || entries.iter().any(|ours| ours.source.replaces && ours.source.time > time);
        let could_remove = match self.in_force(holder) {
            Some(_) => self.has_news_for(holder),
            None => entry.source != Source::FILE,
        };
        same_record.is_empty() && has_seen && could_remove
    }
}

/// The state that has the writes of both sides. `None` means that the set has no change at all.
pub(super) fn merge(ours: Side, theirs: Side) -> Option<Change> {
    let later = ours.change.into_iter().chain(theirs.change).max_by_key(|change| change.order())?;
    let (upper, lower) = if ours.change == Some(later) { (ours, theirs) } else { (theirs, ours) };
    if lower.change.is_none() && !upper.has_news_for(lower) {
        return None;
    }
    let mut seen = upper.seen().clone();
    seen.merge(lower.seen());
    let in_force = [upper.in_force(lower), lower.in_force(upper)];
    let stands = match in_force {
        [Some(_), Some(_)] => true,
        [Some(_), None] => upper.has_news_for(lower),
        [None, Some(_)] => lower.has_news_for(upper),
        [None, None] => false,
    };
    if !stands {
        return Some(later.clone().voided(shortened(seen, &[], later, ours.node)));
    }

    let [upper_entries, lower_entries] =
        in_force.map(|change| change.map(Change::entries).unwrap_or_default());
    let from_upper =
        upper_entries.iter().filter(|it| !lower.has_removed(&lower_entries, upper, it));
    let from_lower = lower_entries.iter().filter(|it| {
        let both = history::for_record(&upper_entries, &it.canonical).iter().any(|kept| {
            kept.source == it.source || (kept.source.id.is_inferred() && it.source.id.is_inferred())
        });
        !both && !upper.has_removed(&upper_entries, lower, it)
    });
    let entries: Vec<_> = from_upper.chain(from_lower).cloned().collect();

    let basis = in_force.iter().flatten().filter_map(|change| change.basis.clone()).max();
    let mut merged = Change { void: false, basis, ..later.clone() };
    let seen = shortened(seen, &entries, later, ours.node);
    merged.set_entries(entries, seen);
    if merged.order() != later.order() {
        // Digests see only the version and the data. So a state that is new
        // to both sides needs a version of its own, which must be the same on every node.
        let content = postcard::to_stdvec(&(&merged.data, merged.writes())).unwrap_or_default();
        merged.version = later.version.after(fingerprint(&content));
    }
    Some(merged)
}

/// Drops old writers from a set's history once the node's own [`Seen`] covers them.
pub(super) fn shortened(mut seen: Seen, entries: &[Entry], later: &Change, node: &Seen) -> Seen {
    let is_needed = |id: WriteId| {
        later.seen().covers(id) || entries.iter().any(|entry| entry.source.id.writer == id.writer)
    };
    seen.shorten_history(KEPT_WRITERS, |id| node.covers(id) && !is_needed(id));
    seen
}

/// The version for a write at `time` that has seen a state with the version `held`.
pub(super) fn version_after(held: Version, time: Version, id: WriteId) -> Version {
    if held < time { time } else { held.after(id.writer ^ id.sequence) }
}
