//! Saving the ledger. One save is under way at a time, and the next takes all that has changed since.

use std::sync::Arc;
use std::time::Duration;

use super::OwnTimer;
use crate::node::{Action, Node};
use crate::time::Time;
use crate::zones::Writes;

const RETRY_AFTER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Disk {
    saving: Option<Arc<Writes>>,
    /// Saves that have ended, and the last of them that succeeded.
    ended: u64,
    good: u64,
    fault: String,
    /// A wave waits for the save after this one, so a failure is not to delay it.
    awaited: bool,
}

impl Disk {
    pub fn is_idle(&self) -> bool {
        self.saving.is_none()
    }

    /// `None` until that save has ended. A later success makes up for its failure.
    pub fn result_of(&self, save: u64) -> Option<Result<(), String>> {
        (save <= self.ended)
            .then(|| if save <= self.good { Ok(()) } else { Err(self.fault.clone()) })
    }
}

impl Node {
    /// Why the last save failed, if it did.
    pub(in crate::node) fn disk_fault(&self) -> Option<String> {
        self.own.disk.result_of(self.own.disk.ended)?.err()
    }

    /// Returns the number of the save that will have stored all that the ledger holds now.
    pub(super) fn request_save(&mut self) -> u64 {
        self.save();
        let (unsaved, disk) = (!self.own.ledger.is_saved(), &mut self.own.disk);
        disk.awaited |= unsaved;
        disk.ended + u64::from(disk.saving.is_some()) + u64::from(unsaved)
    }

    pub(super) fn save(&mut self) {
        if self.own.disk.is_idle() && !self.own.ledger.is_saved() {
            let writes = Arc::new(self.own.ledger.take_writes());
            self.actions.push_back(Action::Save(Arc::clone(&writes)));
            (self.own.disk.saving, self.own.disk.awaited) = (Some(writes), false);
        }
    }

    /// The result of the last [`Action::Save`]. What failed stays in memory, and is tried again.
    pub fn saved(&mut self, now: Time, result: Result<(), String>) {
        self.set_time(now);
        let disk = &mut self.own.disk;
        let Some(writes) = disk.saving.take() else { return };
        disk.ended += 1;
        match result {
            Ok(()) => disk.good = disk.ended,
            Err(fault) => {
                disk.fault = fault;
                self.own.ledger.return_writes(&writes);
            }
        }
        if disk.good == disk.ended || disk.awaited {
            self.save();
        } else {
            self.set_own_timer((now + RETRY_AFTER).floor(RETRY_AFTER / 2), OwnTimer::Save);
        }
        self.advance_waves();
        self.follow_ring();
    }
}
