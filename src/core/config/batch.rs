//! A set of changes that every node applies whole or not at all.

use std::sync::Arc;

use super::kind::AnyKind;
use super::{ChangeId, ConfigError, Kind};
use crate::core::ring::Id;
use crate::core::zones::{Content, Document, Edit, EntryKey, Restore, WriteId};
use crate::dns::Name;
use crate::util::tagged;
use crate::util::values::format_size;

/// Anything larger belongs in a document.
const MAX_BODY: usize = 256 << 10;

pub struct Batch {
    /// Who makes the changes. It is stored with each.
    pub(super) who: String,
    pub(super) steps: Vec<Step>,
    pub(super) is_automatic: bool,
    /// It goes in the record of changes.
    pub(super) is_recorded: bool,
    pub(super) undoes: Option<ChangeId>,
}

pub(super) enum Step {
    Put(Put),
    Delete(EntryKey),
    /// Removes one of the values that concurrent writes have left.
    Drop(EntryKey, WriteId),
    Import {
        content: Arc<Content>,
        force: bool,
        /// All its sets are served again, whatever has been written on top of them.
        restores: bool,
    },
    DeleteZone(Name),
    /// The name is that of the zone, if it need not be the closest one.
    Records(Option<Name>, Edit),
}

pub(super) struct Put {
    pub kind: AnyKind,
    pub key: EntryKey,
    pub body: Vec<u8>,
    pub content: Option<Document>,
}

impl Put {
    pub fn new<K: Kind>(value: &K, content: Option<Document>) -> Self {
        Self { kind: AnyKind::of::<K>(), key: value.key(), body: tagged::encode(value), content }
    }
}

impl Batch {
    /// The node catches up with its peers, and then checks each entry against the others.
    pub fn by(who: &str) -> Self {
        Self {
            who: who.into(),
            steps: Vec::new(),
            is_automatic: false,
            is_recorded: true,
            undoes: None,
        }
    }

    /// The same for what no operator has asked for.
    pub fn unrecorded(who: &str) -> Self {
        Self { is_recorded: false, ..Self::by(who) }
    }

    /// Takes a change back. The node works out the steps once it has caught up.
    pub fn undo(who: &str, id: ChangeId) -> Self {
        Self { undoes: Some(id), ..Self::by(who) }
    }

    /// For what a node writes by itself, and will write again if need be. It is applied at once, and
    /// no other entry can stand in its way.
    pub fn automatic(who: &str) -> Self {
        Self { is_automatic: true, ..Self::unrecorded(who) }
    }

    pub fn put<K: Kind>(self, value: &K) -> Result<Self, ConfigError> {
        self.put_with(value, None)
    }

    pub fn put_with<K: Kind>(
        self,
        value: &K,
        content: Option<Document>,
    ) -> Result<Self, ConfigError> {
        value.validate()?;
        let put = Put::new(value, content);
        if put.body.len() > MAX_BODY {
            let limit = format_size(MAX_BODY as u64);
            return Err(ConfigError::conflict(format!("one {} may take {limit}", K::NAME)));
        }
        Ok(self.with(Step::Put(put)))
    }

    pub fn delete(self, key: EntryKey) -> Self {
        self.with(Step::Delete(key))
    }

    /// With `force`, the file replaces another of the same serial, and all its sets are served again,
    /// whatever has been written on top of them.
    pub fn import(self, content: Content, force: bool) -> Self {
        self.with(Step::Import { content: Arc::new(content), force, restores: force })
    }

    pub fn delete_zone(self, origin: Name) -> Self {
        self.with(Step::DeleteZone(origin))
    }

    /// Sets or deletes records, after the batch's zones have been loaded.
    pub fn records(self, edit: Edit) -> Self {
        self.with(Step::Records(None, edit))
    }

    pub fn restore(self, step: Restore) -> Self {
        match step {
            Restore::Load(content, force) => self.import(content, force),
            Restore::Reload(content) => {
                self.with(Step::Import { content: Arc::new(content), force: true, restores: false })
            }
            Restore::DeleteZone(origin) => self.delete_zone(origin),
            Restore::Edit(origin, edit) => self.with(Step::Records(origin, edit)),
        }
    }

    /// Exempts the entry that was put last from the checks against other entries. A rule outlives its
    /// group, and a backup must be able to bring it back so.
    pub fn unchecked(mut self) -> Self {
        if let Some(Step::Put(put)) = self.steps.last_mut() {
            put.kind.check = |_, _, _| Ok(());
        }
        self
    }

    pub(super) fn with(mut self, step: Step) -> Self {
        self.steps.push(step);
        self
    }

    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    pub fn is_automatic(&self) -> bool {
        self.is_automatic
    }

    pub fn may_write_records(&self) -> bool {
        let writes =
            |step: &Step| matches!(step, Step::Records(..) | Step::Import { restores: true, .. });
        self.undoes.is_some() || self.steps.iter().any(writes)
    }

    /// The id whose home and backups must have the batch on disk for it to be confirmed.
    pub fn about(&self) -> Id {
        match self.steps.first() {
            Some(Step::Put(Put { key, .. }) | Step::Delete(key) | Step::Drop(key, _)) => {
                Id::of_name(&key.id().to_be_bytes())
            }
            Some(Step::Import { content, .. }) => Id::of_name(content.origin.wire()),
            Some(Step::DeleteZone(origin)) => Id::of_name(origin.wire()),
            Some(Step::Records(_, edit)) => Id::of_name(edit.name().wire()),
            None => Id(0),
        }
    }
}
