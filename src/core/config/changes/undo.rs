//! The batch that takes a change back.

use super::effects::{EntryEffect, Former, in_force, print, print_of};
use super::{ChangeId, ChangeLog};
use crate::core::config::batch::{Put, Step};
use crate::core::config::kinds::kind_named;
use crate::core::config::{Batch, ConfigError};
use crate::core::zones::{Obstacle, OwnRecords};

/// An entry that is as it was before needs no step. Nor does one that nodes have since written by themselves.
fn undo_entry(own: &OwnRecords, effect: &EntryEffect) -> Result<Option<Step>, Obstacle> {
    let (key, now) = (effect.key.clone(), in_force(own, &effect.key));
    let unknown = || Obstacle::NoLongerKept(format!("the kind `{}` of a later release", key.kind));
    let kind = kind_named(&key.kind).ok_or_else(unknown)?;
    let is_as_before =
        now.map(print_of) == effect.before.as_ref().map(|it| print(&it.body, it.content));
    let has_changed = now.map(print_of) != effect.after;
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

/// It is made and applied in one go, so that nothing can change in between.
pub fn plan_undo(
    own: &OwnRecords,
    who: &str,
    id: ChangeId,
    unix_micros: u64,
) -> Result<Batch, ConfigError> {
    let effects = ChangeLog::effects(own, id, unix_micros)?;
    let plan = || {
        let mut batch = Batch::undo(who, id);
        for effect in &effects.entries {
            batch.steps.extend(undo_entry(own, effect)?);
        }
        for zone in &effects.zones {
            batch = own.undo_zone(zone)?.into_iter().fold(batch, Batch::restore);
        }
        Ok(own.undo_sets(&effects.sets)?.into_iter().fold(batch, Batch::restore))
    };
    let cause = match plan() {
        Ok(batch) if !batch.is_empty() => return Ok(batch),
        Ok(_) => "everything is as it was before it".into(),
        Err(Obstacle::ChangedSince(what)) => {
            format!("that would overwrite a later change to {what}; take that back first")
        }
        Err(Obstacle::NoLongerKept(what)) => format!("this node does not have {what} as it was"),
    };
    Err(ConfigError::conflict(format!("{id} cannot be taken back: {cause}")))
}
