//! Keeping out, and clearing out, what a purge marker covers.
//!
//! Each answer carries the highest marker that was known for its names when it was fetched, and is
//! void wherever a higher one is known. No clock is compared, so neither a fetch in flight nor a
//! node that was away can bring an old answer back.

use std::time::Duration;

use super::Cache;
use crate::dns::Answer;
use crate::node::context::Context;
use crate::node::timer::Timer;
use crate::replication::Version;
use crate::wire::Replica;
use crate::zones::{Purges, SharedPurges};

/// The store has no index by name, so it is walked, this many slots at a time.
const STEP_SLOTS: u32 = 8_192;
const STEP_PAUSE: Duration = Duration::from_micros(100);

/// Markers are counted in the order in which this node learnt of them.
#[derive(Default)]
pub(super) struct Sweep {
    /// The number of markers that the last complete walk covered.
    cleared: u64,
    /// The number that the walk under way covers, and its place in the store.
    walk: Option<(u64, u32)>,
}

impl Cache {
    /// Takes the markers of an earlier run. The store must still be empty.
    pub fn restore_purges(&mut self, purges: SharedPurges) {
        self.sweep.cleared = purges.read().arrivals();
        self.purges = purges;
    }

    pub fn purges_known(&self) -> u64 {
        self.purges.read().arrivals()
    }

    /// The number of markers that nothing in the store falls under any more.
    pub fn purges_cleared(&self) -> u64 {
        self.sweep.cleared
    }

    /// Whether a marker for `answer` has come since [`Self::purges_known`] was `known`.
    pub fn is_purged_since(&self, known: u64, answer: &Answer) -> bool {
        self.purges.read().arrived_since(known, answer)
    }

    pub fn is_purged(&self, replica: &Replica) -> bool {
        self.covers(&replica.answer, replica.lease.purged)
    }

    pub(super) fn covers(&self, answer: &Answer, mark: Version) -> bool {
        mark < self.purges.read().mark(answer)
    }

    /// Whether a peer's copy may be considered at all. If it was fetched after a purge and the held
    /// one before, the held one is removed, so that a fast clock cannot make it the winner.
    pub fn admits(&mut self, cx: &mut Context, replica: &Replica) -> bool {
        if self.is_purged(replica) {
            return false;
        }
        let lease = replica.lease;
        if let Some((slot, held)) = self.store.find(&replica.answer.key())
            && held.purged < lease.purged
            && held.stamp > lease.stamp
            && !Purges::is_expired(lease.purged, cx.unix_micros())
        {
            self.remove(cx, slot);
        }
        true
    }

    /// A new marker has come. If a walk is under way, another follows it.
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
            if self.get(slot).is_some_and(|object| self.covers(object.answer(), object.purged)) {
                self.remove(cx, slot);
            }
        }
        self.sweep.walk = Some((covered, end));
        if self.store.slot_at(end).is_none() {
            let known = self.purges_known();
            self.sweep = Sweep { cleared: covered, walk: (covered < known).then_some((known, 0)) };
        }
        if self.sweep.walk.is_some() {
            cx.timers.set(cx.now + STEP_PAUSE, Timer::Sweep);
        }
    }
}
