//! Writing the mirror of an entry that a batch has changed.

use super::forms::to_record;
use super::{document_id, has_record, has_zone};
use crate::core::config::documents::{Head, document_for, name_for};
use crate::core::config::{Claims, Kind, ListText};
use crate::core::zones::{ChunkId, Entry, EntryKey, Item, OwnRecords, Writer};

/// Returns the mirror's new state, and stages any chunks that only the mirror has.
pub fn write(own: &mut OwnRecords, entry: &mut Entry, writer: Writer) -> Option<Item> {
    let (name, kind) = (name_for(&entry.key)?, &*entry.key.kind);
    if has_record(kind) {
        let added = entry.values().iter().find(|value| value.id == writer.id);
        let added = added.and_then(|value| to_record(kind, value.body()));
        return own.write_mirror_set(name, |id| entry.has(id), added.as_deref(), writer);
    }
    if !has_zone(kind) {
        return None;
    }
    let value = entry.in_force();
    let mut root = value.and_then(|value| value.content);
    if let Some(Claims { node, lists }) =
        value.filter(|_| kind == Claims::NAME).and_then(Claims::read)
    {
        let document = document_for(&entry.key, &Head::<()>::Claims(node, lists), Vec::new());
        own.stage_all(&document.chunks);
        root = Some(document.root);
    }
    let source = value.and_then(ListText::read).map(|text| text.source);
    let version = own.write_mirror_zone(name, root, writer.time)?;
    entry.note(document_id(source.as_ref(), version.loaded), version.loaded);
    Some(Item::ZoneVersion(version))
}

/// Whether the mirror of an entry has the document at `root`.
pub fn has_document(own: &OwnRecords, key: &EntryKey, root: ChunkId) -> bool {
    name_for(key).and_then(|name| own.zone_version(&name)?.root) == Some(root)
}
