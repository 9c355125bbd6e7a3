//! Ids of writes, and version vectors, which say which writes have been seen.

use serde::{Deserialize, Serialize};

use super::set::fingerprint;
use crate::core::replication::Version;

/// Writers with a lower number are not real ones: see [`WriteId::is_inferred`].
const FIRST_WRITER: u64 = 1 << 63;
/// Batches that change records have a writer of their own, which numbers them from here. So each of
/// their items shows that it must not be merged by itself.
const FIRST_BATCH: u64 = 1 << 40;
/// So do dynamic updates, whose records can then be told from an operator's.
const FIRST_UPDATE: u64 = 1 << 39;
/// The writers of batches that a set's history names, once their records have gone.
const KEPT_BATCHES: usize = 4;

/// A node has one writer for each.
#[derive(Clone, Copy)]
pub enum WriteKind {
    Command,
    Update,
    /// A batch that changes records.
    Batch,
}

/// Names one edit. A writer numbers its edits in order, and no two nodes or runs share a writer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct WriteId {
    pub writer: u64,
    pub sequence: u64,
}

impl WriteId {
    /// Stands for a record that comes from the zone's file.
    pub(super) const FILE: Self = Self { writer: 0, sequence: 0 };

    /// The id before a new writer's first edit. Writers sort by the time at which they began.
    pub fn of_new_writer(unix_micros: u64, unique: &[u8]) -> Self {
        let seconds = unix_micros / 1_000_000;
        Self { writer: FIRST_WRITER | seconds << 31 | fingerprint(unique) >> 33, sequence: 0 }
    }

    /// The same new writer's, if it is to make writes of this kind.
    pub fn of_kind(self, kind: WriteKind) -> Self {
        Self { sequence: [0, FIRST_UPDATE, FIRST_BATCH][kind as usize], ..self }
    }

    pub fn is_update(self) -> bool {
        !self.is_inferred() && (FIRST_UPDATE..FIRST_BATCH).contains(&self.sequence)
    }

    pub(super) fn is_batch(self) -> bool {
        !self.is_inferred() && self.sequence >= FIRST_BATCH
    }

    /// Stands for a write that every node which makes it must give the same id. `subject` takes the
    /// place of the writer.
    pub fn of_subject(subject: &[u8], sequence: u64) -> Self {
        Self { writer: fingerprint(subject) >> 1 | 4, sequence }
    }

    /// Stands for a write from format 1, which has a version and no id.
    pub(super) fn of_version(version: Version) -> Self {
        Self { writer: 1, sequence: version.0 }
    }

    /// In a node's own [`Seen`], says that the ring had a node with format 1 until this time.
    /// That node may have stored any earlier state of a set, without its history.
    pub(super) fn format_1_until(unix_micros: u64) -> Self {
        Self { writer: 2, sequence: unix_micros }
    }

    /// Whether no writer issued this id. No node can say that it has seen every such write up to
    /// some point.
    pub fn is_inferred(self) -> bool {
        self.writer < FIRST_WRITER
    }
}

/// For each writer, the latest of its writes that has been seen, together with all before it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<WriteId>")]
pub struct Seen(Vec<WriteId>);

impl From<Vec<WriteId>> for Seen {
    fn from(mut ids: Vec<WriteId>) -> Self {
        ids.sort_unstable();
        ids.reverse();
        ids.dedup_by_key(|id| id.writer);
        ids.reverse();
        Self(ids)
    }
}

impl Seen {
    pub const NOTHING: &Self = &Self(Vec::new());

    pub(super) fn covers(&self, id: WriteId) -> bool {
        self.find(id).is_ok_and(|place| id.sequence <= self.0[place].sequence)
    }

    /// The latest write of each writer, from the oldest writer on.
    pub(super) fn latest(&self) -> &[WriteId] {
        &self.0
    }

    pub(super) fn add(&mut self, id: WriteId) {
        match self.find(id) {
            Ok(place) => self.0[place] = self.0[place].max(id),
            Err(place) => self.0.insert(place, id),
        }
    }

    pub(super) fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|id| self.add(*id));
    }

    /// Drops the oldest writers that `may_go` allows, until no more than `limit` are left.
    pub(super) fn shorten(&mut self, limit: usize, may_go: impl Fn(WriteId) -> bool) {
        let mut excess = self.0.len().saturating_sub(limit);
        self.0.retain(|id| {
            let goes = excess > 0 && may_go(*id);
            excess -= usize::from(goes);
            !goes
        });
    }

    /// The same for a set's history. It keeps its latest batches beyond the limit, since a node that has missed one
    /// must learn that it cannot merge the set by itself.
    pub(super) fn shorten_history(&mut self, limit: usize, may_go: impl Fn(WriteId) -> bool) {
        let batches = self.0.iter().filter(|id| id.is_batch()).count();
        self.shorten(self.0.len() - batches.saturating_sub(KEPT_BATCHES), |id| {
            id.is_batch() && may_go(id)
        });
        self.shorten(limit + batches.min(KEPT_BATCHES), |id| !id.is_batch() && may_go(id));
    }

    fn find(&self, id: WriteId) -> Result<usize, usize> {
        self.0.binary_search_by_key(&id.writer, |known| known.writer)
    }
}

#[test]
fn a_sets_history_keeps_naming_its_latest_batches() {
    let id = |second: u64, kind| WriteId::of_new_writer(second * 1_000_000, b"").of_kind(kind);
    let batches = Vec::from_iter((1..=6).map(|second| id(second, WriteKind::Batch)));
    let commands = [7, 8, 9].map(|second| id(second, WriteKind::Command));
    let mut seen = Seen::from([&batches[..], &commands].concat());
    seen.shorten_history(1, |_| true);
    assert_eq!(seen.latest(), [&batches[2..], &commands[2..]].concat());
}
