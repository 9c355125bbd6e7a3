//! Saving own records to disk. Only one save runs at a time, and the next one includes everything
//! that changed meanwhile. A save may never end, so nothing else waits for one without a limit.

use std::sync::Arc;
use std::time::Duration;

use super::ZoneSync;
use crate::core::config::forget_kept;
use crate::core::node::context::Context;
use crate::core::node::timer::{SyncTimer, Timer};
use crate::core::node::{Action, SaveFault};
use crate::core::zones::Writes;
use crate::util::time::Time;

const RETRY_AFTER: Duration = Duration::from_secs(2);
/// Once a save has taken this long, the node goes on without it.
pub(super) const SLOW_AFTER: Duration = Duration::from_secs(1);
/// Once it has taken this long, the disk is reported as faulty. A large list can take seconds on an SD card.
const STUCK_AFTER: Duration = Duration::from_secs(4);
const STUCK_AFTER_EACH_MB: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Disk {
    /// The save that is under way, and when it began.
    saving: Option<(Arc<Writes>, Time)>,
    /// The number of saves that have ended. `good` is the number of the last one that succeeded.
    ended: u64,
    good: u64,
    fault: String,
    /// A broadcast is waiting for the next save, so that save starts at once even if the current
    /// one fails.
    awaited: bool,
    /// The last save has failed for lack of room.
    is_full: bool,
}

impl Disk {
    pub fn is_idle(&self) -> bool {
        self.saving.is_none()
    }

    /// For how long the current save has been under way while the node was running.
    pub fn waited(&self, cx: &Context) -> Duration {
        self.saving
            .as_ref()
            .map_or(Duration::ZERO, |(_, began)| cx.now - cx.stalls.wait_start(*began))
    }

    fn is_stuck(&self, cx: &Context) -> bool {
        let chunks = self.saving.iter().flat_map(|(writes, _)| &writes.chunks);
        let bytes = chunks.filter_map(|(_, chunk)| chunk.as_ref()).map(|chunk| chunk.bytes().len());
        self.waited(cx) >= STUCK_AFTER + STUCK_AFTER_EACH_MB * (bytes.sum::<usize>() >> 20) as u32
    }

    /// Returns the result of save number `save`, or `None` until it has ended. A failed save counts
    /// as successful once a later one succeeds.
    pub fn result_of(&self, save: u64) -> Option<Result<(), String>> {
        (save <= self.ended)
            .then(|| if save <= self.good { Ok(()) } else { Err(self.fault.clone()) })
    }
}

impl ZoneSync {
    /// Why the last save failed, or that the current one does not end.
    pub fn disk_fault(&self, cx: &Context) -> Option<String> {
        if self.disk.is_stuck(cx) {
            return Some(format!(
                "the disk is slow or hangs, and has been busy with one write for {} s",
                self.disk.waited(cx).as_secs()
            ));
        }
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
        if self.disk.is_full {
            forget_kept(&mut self.own_records);
        }
        self.settle(cx);
        if self.disk.is_idle() && !self.own_records.is_saved() {
            let writes = Arc::new(self.own_records.take_writes());
            cx.emit(Action::Save(Arc::clone(&writes)));
            self.disk.saving = Some((writes, cx.now));
            self.disk.awaited = false;
        }
    }

    /// Handles the result of the last [`Action::Save`]. Writes that failed stay in memory and are
    /// retried.
    pub fn saved(&mut self, cx: &mut Context, result: Result<(), SaveFault>) {
        let disk = &mut self.disk;
        let Some((writes, _)) = disk.saving.take() else { return };
        disk.ended += 1;
        disk.is_full = result.as_ref().is_err_and(|fault| fault.lacks_room);
        match result {
            Ok(()) => disk.good = disk.ended,
            Err(SaveFault { cause, is_lost, lacks_room }) => {
                disk.fault = cause;
                self.own_records.return_writes(&writes);
                if is_lost {
                    self.own_records.forget_saved();
                }
                disk.awaited |= lacks_room && forget_kept(&mut self.own_records);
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
