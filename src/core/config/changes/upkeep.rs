//! Following the stored changes: logging those that are new to this node, and erasing those that are too old.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::log::{is_expired, slots};
use super::{Change, Kept};
use crate::core::config::Kind;
use crate::core::config::kind::View;
use crate::core::replication::Version;
use crate::core::zones::{Entry, EntryKey, OwnRecords, WriteId};
use crate::util::time::{Time, micros};

const DAY: Duration = Duration::from_secs(86_400);
/// A node logs the changes that reach it within this time.
const NEWS_FOR: Duration = Duration::from_secs(3_600);

/// Notices the changes that are new to this node, for its log.
#[derive(Default)]
pub struct Follower {
    /// By slot.
    known: BTreeMap<u64, BTreeSet<WriteId>>,
    news: Vec<String>,
}

fn ids(entry: &Entry) -> BTreeSet<WriteId> {
    entry.values().iter().map(|value| value.id).collect()
}

impl Follower {
    /// The run that has stored these changes has logged them.
    pub fn restored(own: &OwnRecords) -> Self {
        Self { known: slots(own).map(|it| (it.key.hash, ids(it))).collect(), news: Vec::new() }
    }

    pub fn follow(&mut self, own: &OwnRecords, key: &EntryKey, now: Version) {
        let known = self.known.remove(&key.hash).unwrap_or_default();
        let Some(entry) = own.entries().get(key) else { return };
        let new =
            entry.values().iter().filter(|it| !known.contains(&it.id)).filter_map(Change::read);
        let recent = new.filter(|it| it.time.abs_diff(now.unix_micros()) < micros(NEWS_FOR));
        self.news.extend(recent.map(|it| it.describe()));
        self.known.insert(key.hash, ids(entry));
    }

    pub fn take_news(&mut self) -> Vec<String> {
        std::mem::take(&mut self.news)
    }
}

/// Erases the changes that are too old, once a day. They must have been so the day before too, so that a clock which
/// is wrong for a while erases nothing.
#[derive(Default)]
pub struct Expiry {
    /// When it last looked, and the ring's time then.
    last: Option<(Time, u64)>,
}

impl Expiry {
    pub fn tend(&mut self, own: &mut OwnRecords, now: Time, unix_micros: u64) {
        let (at, earlier) = *self.last.get_or_insert((now, unix_micros));
        if now < at + DAY {
            return;
        }
        self.last = Some((now, unix_micros));
        let all = slots(own).chain(View::of(own.entries()).entries(Kept::NAME));
        for mut entry in Vec::from_iter(all.cloned()) {
            entry.retain(|value| !is_expired(value, earlier.min(unix_micros)));
            own.store_entry(entry);
        }
    }
}

/// Gives up the trees that only an undo needs, on every node, so that removing a list frees a full disk. Returns whether
/// there were any.
pub fn forget_kept(own: &mut OwnRecords) -> bool {
    let kept = Vec::from_iter(View::of(own.entries()).entries(Kept::NAME).cloned());
    let has_any = !kept.is_empty();
    for mut entry in kept {
        entry.retain(|_| false);
        own.store_entry(entry);
    }
    has_any
}
