//! The batch that takes a change back.

use std::collections::BTreeSet;

use super::effects::{EntryEffect, Former, in_force, print, print_of};
use super::{Change, ChangeId, ChangeLog, Effects};
use crate::core::config::batch::{Put, Step};
use crate::core::config::kinds::kind_named;
use crate::core::config::{Batch, ConfigError, Definition, Download, Kind, ListText};
use crate::core::zones::{Obstacle, OwnRecords, ZoneEffect};

/// An entry that is as it was before needs no step. Nor does one that nodes have since written by themselves, unless
/// the change `has_lists` and this goes with one.
fn undo_entry(
    own: &OwnRecords,
    effect: &EntryEffect,
    has_lists: bool,
) -> Result<Option<Step>, Obstacle> {
    let (key, now) = (effect.key.clone(), in_force(own, &effect.key));
    let unknown = || Obstacle::NoLongerKept(format!("the kind `{}` of a later release", key.kind));
    let kind = kind_named(&key.kind).ok_or_else(unknown)?;
    let is_as_before =
        now.map(print_of) == effect.before.as_ref().map(|it| print(&it.body, it.content));
    let goes_with_list = has_lists && [ListText::NAME, Download::NAME].contains(&kind.name);
    let has_changed = now.map(print_of) != effect.after && !goes_with_list;
    if is_as_before || (has_changed && kind.is_automatic) {
        return Ok(None);
    } else if has_changed {
        let subject = now.and_then(kind.describe).unwrap_or_else(|| format!("its {}", kind.name));
        return Err(Obstacle::ChangedSince(subject));
    }
    let Some(Former { body, content }) = &effect.before else { return Ok(Some(Step::Delete(key))) };
    let content = match content.map(|root| own.document(root)) {
        Some(None) if kind.is_automatic => return Ok(Some(Step::Delete(key))),
        Some(None) => {
            return Err(Obstacle::NoLongerKept(format!("the content of its {}", kind.name)));
        }
        content => content.flatten(),
    };
    Ok(Some(Step::Put(Put { kind, key, body: body.to_vec(), content })))
}

/// A later change counts even if it has left things as this one did. This finds the latest that has written what `batch` would.
fn find_later(log: &ChangeLog, id: ChangeId, batch: &Batch) -> Option<Change> {
    let (mut keys, mut zones, mut sets) = (BTreeSet::new(), BTreeSet::new(), BTreeSet::new());
    for step in &batch.steps {
        match step {
            Step::Put(Put { key, .. }) | Step::Delete(key) | Step::Drop(key, _) => {
                keys.extend(kind_named(&key.kind).filter(|it| !it.is_automatic).map(|_| key))
            }
            Step::Import { content, .. } => _ = zones.insert(&content.origin),
            Step::DeleteZone(origin) => _ = zones.insert(origin),
            Step::Records(_, edit) => _ = sets.insert((edit.name(), edit.rtype())),
        }
    }
    let overlaps = |later: Effects| {
        later.entries.iter().any(|it| keys.contains(&it.key))
            || later.zones.iter().filter_map(ZoneEffect::reloaded).any(|it| zones.contains(it))
            || later.sets.iter().any(|it| sets.contains(&it.key()))
    };
    log.standing_after(id).into_iter().rfind(|later| log.effects(later).is_ok_and(overlaps))
}

/// It is made and applied in one go, so that nothing can change in between.
pub fn plan_undo(
    own: &OwnRecords,
    who: &str,
    id: ChangeId,
    unix_micros: u64,
) -> Result<Batch, ConfigError> {
    let log = ChangeLog::of(own, unix_micros);
    let change = log.find(id)?;
    let effects = log.effects(&change)?;
    let has_lists = effects.entries.iter().any(|it| *it.key.kind == *Definition::NAME);
    let plan = || {
        let mut batch = Batch::undo(who, id);
        for effect in &effects.entries {
            batch.steps.extend(undo_entry(own, effect, has_lists)?);
        }
        for zone in &effects.zones {
            batch = own.undo_zone(zone, change.time)?.into_iter().fold(batch, Batch::restore);
        }
        Ok(own.undo_sets(&effects.sets)?.into_iter().fold(batch, Batch::restore))
    };
    let cause = match plan() {
        Ok(batch) if batch.is_empty() => "everything is as it was before it".into(),
        Ok(batch) => match find_later(&log, id, &batch) {
            Some(later) => {
                format!("that would overwrite the later {}; take that back first", later.describe())
            }
            None => return Ok(batch),
        },
        Err(Obstacle::ChangedSince(what)) => {
            format!("that would overwrite a later change to {what}; take that back first")
        }
        Err(Obstacle::NoLongerKept(what)) => format!("this node does not have {what} as it was"),
    };
    Err(ConfigError::conflict(format!("{id} cannot be taken back: {cause}")))
}
