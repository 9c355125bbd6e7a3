//! Turning a batch into the items that carry it out. Nothing changes until all of it has been checked.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::batch::{Put, Step};
use super::changes::{Before, plan_undo, record};
use super::kind::View;
use super::kinds::ended_sessions;
use super::zones::{self, check_unreserved};
use super::{Batch, ConfigError, ConfigStore, ErrorKind, Signature, ZoneFile, release_2};
use crate::core::zones::{
    Content, Entry, EntryKey, Imported, Item, Label, LoadedBy, Merged, OwnRecords, RecordBatch,
    Seen, SetEffect, Value, Writer, Written,
};
use crate::dns::Name;
use crate::util::tagged;

/// The node that applies a batch.
#[derive(Clone, Copy)]
pub struct Author<'a> {
    pub writer: Writer,
    pub node: &'a str,
}

pub struct Applied {
    pub written: Written,
    /// The items only repeat a deletion by an earlier batch, in case that was not confirmed. They may
    /// be only a part of that batch.
    pub is_repeat: bool,
}

struct Draft<'a> {
    own: &'a OwnRecords,
    /// What all the batch's values have in common.
    label: Label,
    entries: BTreeMap<EntryKey, Entry>,
    records: RecordBatch<'a>,
    changed: u32,
    has_repeats: bool,
}

impl ConfigStore {
    /// The writer's ids must rise from one batch to the next. If the batch
    /// [`may_write_records`](Batch::may_write_records), it must be a writer of batches.
    pub fn apply(
        &mut self,
        own: &mut OwnRecords,
        batch: &Batch,
        Author { writer, node }: Author,
    ) -> Result<Applied, ConfigError> {
        let undo = batch.undoes.map(|id| plan_undo(own, &batch.who, id, writer.time.unix_micros()));
        let undo = undo.transpose()?;
        let batch = undo.as_ref().unwrap_or(batch);
        let before = batch.is_recorded.then(|| Before::of(own, batch));
        let label = Label::new(writer.id, &batch.who, node, writer.time);
        let sessions =
            batch.steps.iter().flat_map(|step| ended_sessions(View::of(own.entries()), step));
        let implied =
            Vec::from_iter(batch.steps.iter().filter_map(release_2::step_for_copy).chain(sessions));
        let (entries, records) = Default::default();
        let mut draft = Draft { own, label, entries, records, changed: 0, has_repeats: false };
        batch.steps.iter().try_for_each(|step| draft.add(step))?;
        let counted = (draft.changed, draft.has_repeats);
        implied.iter().try_for_each(|step| draft.add(step))?;
        (draft.changed, draft.has_repeats) = counted;
        if !batch.is_automatic {
            draft.check(batch)?;
        }
        let mut written = own.prepare_batch(&draft.records, writer)?;
        let Draft { entries, records, changed, has_repeats, .. } = draft;
        let zones = records.zones.into_iter().map(|(version, _)| Item::ZoneVersion(version));
        let mut items = Vec::from_iter(zones);

        for step in &batch.steps {
            match step {
                Step::Put(Put { content: Some(document), .. }) => own.stage_all(&document.chunks),
                Step::Import { content, .. } => own.stage_all(content.chunks()),
                _ => {}
            }
        }
        let is_repeat = has_repeats && changed == 0;
        for mut entry in entries.into_values().filter(|entry| !entry.is_new()) {
            if is_repeat || entry != own.entry(&entry.key) {
                items.extend(release_2::write(own, &mut entry, writer));
                items.push(Item::Entry(entry));
            }
        }
        written.items.splice(..0, items);
        written.changed += changed;
        if self.merge(own, &written.items, Seen::NOTHING, 0) == Merged::Incomplete {
            return Err(ConfigError::unavailable("part of its content is missing"));
        }
        own.note_own_write(&written.items, writer.id);
        let sets = std::mem::take(&mut written.effects);
        if let Some(done) = before.map(|before| before.compare(own, sets)) {
            let by = Signature { who: batch.who.clone(), node: node.into() };
            written.items.extend(record(own, done, by, batch.undoes, writer));
        }
        Ok(Applied { written, is_repeat })
    }

    /// Records an edit that has had these effects, and returns the items that peers need for that.
    pub fn record_edit(
        own: &mut OwnRecords,
        sets: Vec<SetEffect>,
        by: Signature,
        writer: Writer,
    ) -> Vec<Item> {
        let done = Before::nothing().compare(own, sets);
        record(own, done, by, None, writer)
    }
}

impl<'a> Draft<'a> {
    fn entry(&mut self, key: &EntryKey) -> &mut Entry {
        self.entries.entry(key.clone()).or_insert_with(|| self.own.entry(key))
    }

    fn add(&mut self, step: &'a Step) -> Result<(), ConfigError> {
        let Label { id, time, .. } = self.label;
        match step {
            Step::Put(put) => self.put(put),
            Step::Delete(key) => {
                let entry = self.entry(key);
                if entry.values().is_empty() {
                    self.has_repeats |= !entry.is_new();
                } else {
                    entry.retain(|_| false);
                    entry.note(id, time);
                    self.changed += 1;
                }
            }
            Step::Drop(key, dropped) => self.entry(key).retain(|value| value.id != *dropped),
            Step::Import { content, force, restores } => {
                self.import(content, *force)?;
                self.records.restored.extend(restores.then_some(&**content));
            }
            Step::DeleteZone(origin) => self.delete_zone(origin)?,
            Step::Records(origin, edit) => {
                check_unreserved(edit.name())?;
                self.records.edits.push((origin.as_ref(), edit));
            }
        }
        Ok(())
    }

    fn put(&mut self, Put { kind, key, body, content }: &Put) {
        let label = Label {
            content: content.as_ref().map(|document| document.root),
            is_secret: kind.is_secret,
            is_mirrored: release_2::is_mirrored(kind.name, body),
            ..self.label.clone()
        };
        let entry = self.entry(key);
        let body = tagged::keep_unknown(body, entry.in_force().map_or(&[], Value::body));
        entry.retain(|_| false);
        entry.add(Value::new(label, &body));
        self.changed += 1;
    }

    fn check_zone(&self, origin: &Name) -> Result<(), ConfigError> {
        if self.entries.contains_key(&ZoneFile::key_for(origin)) {
            return Err(ConfigError::invalid(
                "origin",
                format!("the zone {origin} is given twice"),
            ));
        }
        check_unreserved(origin)
    }

    /// A file that the ring has already is written all the same. An earlier import may not have been
    /// confirmed, and this one must outlast a deletion that it does not know of.
    fn import(&mut self, content: &'a Arc<Content>, force: bool) -> Result<(), ConfigError> {
        let origin = &content.origin;
        self.check_zone(origin)?;
        let imported = self.own.import(content, LoadedBy::Import { force }, self.label.time);
        self.changed += u32::from(imported.is_ok());
        let version = imported.or_else(|verdict| {
            self.own.zone_version(origin).filter(|_| verdict == Imported::Unchanged).ok_or_else(
                || {
                    ConfigError::conflict(format!(
                        "zone {origin} with serial {}: {verdict}",
                        content.serial
                    ))
                },
            )
        })?;
        let label = self.label.clone();
        zones::write(self.entry(&ZoneFile::key_for(origin)), &version, label);
        self.records.zones.push((version, Some(Arc::clone(content))));
        Ok(())
    }

    fn delete_zone(&mut self, origin: &Name) -> Result<(), ConfigError> {
        self.check_zone(origin)?;
        let missing = || ConfigError::not_found(format!("there is no zone {origin}"));
        let version = self.own.delete_zone(origin, self.label.time).ok_or_else(missing)?;
        if self.own.zone_version(origin).as_ref() == Some(&version) {
            self.entry(&ZoneFile::key_for(origin));
            self.has_repeats = true;
        } else {
            let label = self.label.clone();
            zones::write(self.entry(&ZoneFile::key_for(origin)), &version, label);
            self.changed += 1;
        }
        self.records.zones.push((version, None));
        Ok(())
    }

    fn check(&self, batch: &Batch) -> Result<(), ConfigError> {
        let before = View::of(self.own.entries());
        let after = View { changed: Some(&self.entries), ..before };
        let mut counted = BTreeSet::new();
        for step in &batch.steps {
            let Step::Put(Put { kind, key, .. }) = step else { continue };
            if let Some(value) = self.entries.get(key).and_then(Entry::in_force) {
                match (kind.check)(value, before, after) {
                    // A rule outlives its group, and an undo must be able to bring it back so.
                    Err(error) if batch.undoes.is_some() && error.kind == ErrorKind::NotFound => {}
                    checked => checked?,
                }
            }
            // Writes on both sides of a partition can pass a limit, and must remain replaceable.
            let count = |view: View| view.entries(kind.name).count();
            if counted.insert(kind.name) && count(after) > count(before).max(kind.limit) {
                return Err(ConfigError::conflict(format!(
                    "the ring can have {}, which is the limit; {}",
                    crate::util::values::format_count(kind.limit, kind.name),
                    kind.at_limit
                )));
            }
        }
        Ok(())
    }
}
