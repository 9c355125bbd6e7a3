//! Saving own records to disk. Only one save runs at a time, and the next one includes everything
//! that changed meanwhile.

use std::sync::Arc;
use std::time::Duration;

use super::ZoneSync;
use crate::core::node::Action;
use crate::core::node::context::Context;
use crate::core::node::timer::{SyncTimer, Timer};
use crate::core::zones::Writes;

const RETRY_AFTER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Disk {
    saving: Option<Arc<Writes>>,
    /// The number of saves that have ended. `good` is the number of the last one that succeeded.
    ended: u64,
    good: u64,
    fault: String,
    /// A broadcast is waiting for the next save, so that save starts at once even if the current
    /// one fails.
    awaited: bool,
}

impl Disk {
    pub fn is_idle(&self) -> bool {
        self.saving.is_none()
    }

    /// Returns the result of save number `save`, or `None` until it has ended. A failed save counts
    /// as successful once a later one succeeds.
    pub fn result_of(&self, save: u64) -> Option<Result<(), String>> {
        (save <= self.ended)
            .then(|| if save <= self.good { Ok(()) } else { Err(self.fault.clone()) })
    }
}

impl ZoneSync {
    /// Why the last save failed, if it did.
    pub fn disk_fault(&self) -> Option<String> {
        self.disk.result_of(self.disk.ended)?.err()
    }

    /// Starts a save if one is needed, and returns the number of the save that will include every
    /// change so far.
    pub(super) fn request_save(&mut self, cx: &mut Context) -> u64 {
        self.save(cx);
        let unsaved = !self.own_records.is_saved();
        let disk = &mut self.disk;
        disk.awaited |= unsaved;
        disk.ended + u64::from(disk.saving.is_some()) + u64::from(unsaved)
    }

    pub(super) fn save(&mut self, cx: &mut Context) {
        self.settle(cx);
        if self.disk.is_idle() && !self.own_records.is_saved() {
            let writes = Arc::new(self.own_records.take_writes());
            cx.emit(Action::Save(Arc::clone(&writes)));
            self.disk.saving = Some(writes);
            self.disk.awaited = false;
        }
    }

    /// Handles the result of the last [`Action::Save`]. Writes that failed stay in memory and are
    /// retried.
    pub fn saved(&mut self, cx: &mut Context, result: Result<(), String>) {
        let disk = &mut self.disk;
        let Some(writes) = disk.saving.take() else { return };
        disk.ended += 1;
        match result {
            Ok(()) => disk.good = disk.ended,
            Err(fault) => {
                disk.fault = fault;
                self.own_records.return_writes(&writes);
            }
        }
        if disk.good == disk.ended || disk.awaited {
            self.save(cx);
        } else {
            cx.timers.set(
                (cx.now + RETRY_AFTER).floor(RETRY_AFTER / 2),
                Timer::ZoneSync(SyncTimer::Save),
            );
        }
        self.advance_broadcasts(cx);
    }
}
