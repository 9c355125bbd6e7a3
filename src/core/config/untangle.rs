//! Keeping both lists when two different ones were given the same name at the same time.
//!
//! The later keeps the name. Any node that sees both moves the other to a name that follows from that
//! list, so it does no harm if several nodes do so.

use super::batch::{Put, Step};
use super::conflicts::{has_given_way, signed};
use super::documents::renamed;
use super::kinds::MAX_NAME;
use super::{Batch, ConfigStore, Definition, Kind, ListText, Location, release_2};
use crate::core::zones::{ChunkId, Document, EntryKey, OwnRecords, Value};
use crate::util::tagged;

pub(super) fn are_different_lists(key: &EntryKey, one: &Value, other: &Value) -> bool {
    *key.kind == *Definition::NAME
        && Definition::read(one)
            .zip(Definition::read(other))
            .is_some_and(|(a, b)| a.identity != b.identity)
}

/// Whether the document at `root` is the only text that is stored for the list.
pub fn has_only_text(own: &OwnRecords, list: &str, root: ChunkId) -> bool {
    let key = ListText::key_for(list);
    own.entries().get(&key).is_some_and(|entry| entry.roots().eq([root]))
        && release_2::has_document(own, &key, root)
}

/// The document that the definition in `value` names, or else the latest text from its source.
fn text_of(own: &OwnRecords, list: &Definition, value: &Value) -> Option<Document> {
    let texts = own.entry(&ListText::key_for(&list.name));
    let is_ours = |text: &&Value| ListText::read(text).is_some_and(|it| it.source == list.location);
    own.document(value.content.or_else(|| texts.values().iter().rfind(is_ours)?.content)?)
}

impl ConfigStore {
    /// A batch that this node has to apply because of what it has merged.
    pub fn take_repair(&mut self, own: &OwnRecords) -> Option<Batch> {
        while let Some(key) = self.tangled.pop_first() {
            if let Some(batch) = self.untangle(own, &key) {
                return Some(batch);
            }
        }
        None
    }

    fn untangle(&mut self, own: &OwnRecords, key: &EntryKey) -> Option<Batch> {
        let entry = own.entries().get(key)?;
        let winner = entry.in_force()?;
        let loser = entry.values().iter().rfind(|it| are_different_lists(key, winner, it))?;
        let (kept, list) = (Definition::read(winner)?, Definition::read(loser)?);
        let stem = &list.name[..list.name.floor_char_boundary(MAX_NAME - 7)];
        let name = format!("{stem}-{:06x}", list.identity.unwrap_or(loser.id.writer) & 0xff_ffff);
        let (text, kept_text) = (text_of(own, &list, loser), text_of(own, &kept, winner));
        let root = |text: &Option<Document>| text.as_ref().map(|it| it.root);
        if matches!(list.location, Location::File(_))
            && (text.is_none() || root(&text) == root(&kept_text))
        {
            // The release before has kept only one text for the two.
            let notice = has_given_way(key, loser, winner);
            self.conflicts.report(&(key, loser.id), notice, Some((key.clone(), winner.id)));
            return Some(Batch::automatic(&loser.who).with(Step::Drop(key.clone(), loser.id)));
        }
        let text = text.and_then(|text| renamed(&text, &name));
        let notice =
            format!("{} is now called {name}, since another list got its name", signed(key, loser));
        self.conflicts.report(&(key, loser.id, &name), notice, None);

        let moved = Definition { name, ..list };
        let mut put = Put::new(&moved, text.clone().filter(|_| loser.content.is_some()));
        put.body = tagged::keep_unknown(&put.body, loser.body());
        let mut batch = Batch::automatic(&loser.who).with(Step::Put(put));
        for (list, text) in [(&moved, text), (&kept, kept_text)] {
            if text.is_some() {
                batch = batch.with(Step::Put(Put::new(&ListText::of(list), text)));
            }
        }
        let is_moved = |value: &&Value| {
            Definition::read(value).is_some_and(|it| it.identity == moved.identity)
        };
        let dropped = entry.values().iter().filter(is_moved);
        Some(dropped.fold(batch, |batch, value| batch.with(Step::Drop(key.clone(), value.id))))
    }
}
