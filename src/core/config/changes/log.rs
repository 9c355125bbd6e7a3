//! Reading the stored changes.

use std::collections::BTreeMap;
use std::time::Duration;

use super::record::Stored;
use super::{Change, ChangeId, Effects, Kept, Line};
use crate::core::config::kind::View;
use crate::core::config::{ConfigError, Kind};
use crate::core::zones::{ChunkId, Document, Entry, OwnRecords, Value, joined};
use crate::util::tagged;
use crate::util::time::micros;

const LIFETIME: Duration = Duration::from_secs(180 * 86_400);

/// The stored changes at one moment. It shares its bytes with the store, and another thread can read it.
pub struct ChangeLog {
    /// The earliest comes first.
    values: Vec<Value>,
    /// The effects that are stored apart.
    documents: BTreeMap<ChunkId, Document>,
}

pub(super) fn slots(own: &OwnRecords) -> impl Iterator<Item = &Entry> {
    View::of(own.entries()).entries(Change::NAME)
}

pub(super) fn is_expired(value: &Value, unix_micros: u64) -> bool {
    unix_micros.saturating_sub(value.time.unix_micros()) > micros(LIFETIME)
}

impl ChangeLog {
    pub fn of(own: &OwnRecords, unix_micros: u64) -> Self {
        let values = slots(own).flat_map(Entry::values).filter(|it| !is_expired(it, unix_micros));
        let mut values = Vec::from_iter(values.cloned());
        values.sort_by_key(|value| (value.time, value.id));
        let kept = View::of(own.entries()).all::<Kept>().filter(|it| it.has_effects);
        Self {
            values,
            documents: kept.filter_map(|it| Some((it.root, own.document(it.root)?))).collect(),
        }
    }

    pub fn changes(&self) -> impl Iterator<Item = Change> {
        self.values.iter().filter_map(Change::read)
    }

    pub fn find(&self, id: ChangeId) -> Result<Change, ConfigError> {
        let value = self.values.iter().find(|value| ChangeId::of(value.id) == id);
        let missing =
            format!("there is no change {id}; `beehive changes` shows those that are kept");
        value.and_then(Change::read).ok_or_else(|| ConfigError::not_found(missing).of_field("id"))
    }

    /// Fails with why the change cannot be taken back.
    pub fn effects(&self, change: &Change) -> Result<Effects, ConfigError> {
        let read = |root| tagged::decode(&joined(self.documents.get(root)?.sections().first()?));
        let (effects, cause) = match &change.effects {
            Some(Stored::Here(effects)) => return Ok(effects.clone()),
            Some(Stored::Apart(root)) => (read(root), "what it replaced is no longer kept"),
            None if change.is_by_update() => (None, "it is too large"),
            None => (None, "no undo restores a token, a user or a key; set it again instead"),
        };
        effects.ok_or_else(|| {
            ConfigError::conflict(format!("{} cannot be taken back: {cause}", change.id))
        })
    }

    /// All of a change's lines, or only the first ones if its effects are no longer kept.
    pub fn lines(&self, change: &Change) -> Vec<Line> {
        let all = (change.more > 0).then(|| self.effects(change).ok()).flatten();
        all.map_or_else(|| change.lines.clone(), |effects| effects.lines().collect())
    }

    /// The changes after this one, without those that have been taken back and those that have done that.
    pub(super) fn standing_after(&self, id: ChangeId) -> Vec<Change> {
        let later = self.values.iter().skip_while(|value| ChangeId::of(value.id) != id).skip(1);
        let mut standing = Vec::<Change>::new();
        for change in later.filter_map(Change::read) {
            match change.undoes.and_then(|undone| standing.iter().rposition(|it| it.id == undone)) {
                Some(place) => drop(standing.remove(place)),
                None => standing.push(change),
            }
        }
        standing
    }
}
