//! Applying purges to the cache: purged answers are refused, and removed from the store.
//!
//! Each answer carries the highest purge marker that was known for its names when it was fetched,
//! and is invalid on any node that knows a higher one. No clocks are compared, so neither a fetch
//! in flight nor a node that was offline can bring a purged answer back.

use std::time::Duration;

use super::Cache;
use crate::core::node::context::Context;
use crate::core::node::timer::Timer;
use crate::core::replication::Version;
use crate::core::store::Object;
use crate::core::wire::Replica;
use crate::core::zones::{Purges, SharedPurges};
use crate::dns::Answer;
use crate::util::time::micros;

/// A marker that takes longer has been lost with its writer.
const MARKER_ARRIVES_WITHIN: std::time::Duration = std::time::Duration::from_secs(10);

/// The store has no index by name, so a sweep scans all of it, this many slots at a time.
const STEP_SLOTS: u32 = 8_192;
const STEP_PAUSE: Duration = Duration::from_micros(100);

/// The progress of the scan that removes purged answers from the store. Purge markers are counted
/// in the order in which this node learnt of them.
#[derive(Default)]
pub(super) struct Sweep {
    /// The number of markers that the last complete scan applied.
    cleared: u64,
    /// For the scan in progress, the number of markers that it applies and the next slot to check.
    walk: Option<(u64, u32)>,
}

impl Cache {
    /// Restores the purge markers that an earlier run saved. The store must still be empty.
    pub fn restore_purges(&mut self, purges: SharedPurges) {
        self.sweep.cleared = purges.read().arrivals();
        self.store.note_purges_cleared(self.sweep.cleared);
        self.purges = purges;
    }

    pub fn purges_known(&self) -> u64 {
        self.purges.read().arrivals()
    }

    /// The number of purge markers whose answers have all been removed from the store.
    pub fn purges_cleared(&self) -> u64 {
        self.sweep.cleared
    }

    /// Whether a purge marker for `answer` has arrived since [`Self::purges_known`] returned
    /// `known`.
    pub fn is_purged_since(&self, known: u64, answer: &Answer) -> bool {
        self.purges.read().arrived_since(known, answer)
    }

    pub fn is_purged(&self, replica: &Replica) -> bool {
        self.covers(&replica.answer, replica.lease.purged)
    }

    pub(super) fn covers(&self, answer: &Answer, mark: Version) -> bool {
        mark < self.purges.read().mark(answer)
    }

    /// Whether a saved answer has the mark of a marker that has been lost since, so that no purge is sure to
    /// cover it.
    pub(super) fn has_lost_marker(&self, cx: &Context, object: &Object) -> bool {
        object.purged() > self.purges.read().mark(object.answer())
            && !Purges::is_expired(object.purged(), cx.unix_micros())
    }

    /// Returns false if a peer's copy has been purged.
    ///
    /// If the peer's copy was fetched after a purge and the local copy before it, this removes the
    /// local copy. Otherwise a stamp from a fast clock could let the older data win. In the reverse case the local
    /// copy shows that there has been a purge, even if its marker is still on its way.
    pub fn admits(&mut self, cx: &mut Context, replica: &Replica) -> bool {
        if self.is_purged(replica) {
            return false;
        }
        let lease = &replica.lease;
        self.purges.note_mark(lease.purged);
        let Some((slot, held)) = self.store.find(&replica.answer.key()) else { return true };
        let awaits_marker = || {
            cx.unix_micros().abs_diff(held.purged().unix_micros()) < micros(MARKER_ARRIVES_WITHIN)
                && held.purged() > self.purges.read().mark(held.answer())
        };
        if held.purged() > lease.purged && awaits_marker() {
            return false;
        }
        if held.purged() < lease.purged
            && held.stamp > lease.stamp
            && !Purges::is_expired(lease.purged, cx.unix_micros())
        {
            self.discard(cx, slot);
        }
        true
    }

    /// Starts a scan of the store for a new purge marker. If a scan is in progress, the next starts
    /// when it ends.
    pub fn start_sweep(&mut self, cx: &mut Context) {
        if self.sweep.walk.is_none() {
            self.sweep.walk = Some((self.purges_known(), 0));
            self.continue_sweep(cx);
        }
    }

    pub fn continue_sweep(&mut self, cx: &mut Context) {
        let Some((covered, start)) = self.sweep.walk else { return };
        let end = start + STEP_SLOTS;
        for cursor in start..end {
            let Some(slot) = self.store.slot_at(cursor) else { break };
            if self.get(slot).is_some_and(|object| self.covers(object.answer(), object.purged())) {
                self.remove(cx, slot);
            }
        }
        self.sweep.walk = Some((covered, end));
        if self.store.slot_at(end).is_none() {
            let known = self.purges_known();
            self.sweep = Sweep { cleared: covered, walk: (covered < known).then_some((known, 0)) };
            self.store.note_purges_cleared(covered);
        }
        if self.sweep.walk.is_some() {
            cx.timers.set(cx.now + STEP_PAUSE, Timer::Sweep);
        }
    }
}
