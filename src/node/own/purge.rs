//! Clearing the cache of what a purge marker covers.
//!
//! Each answer carries the highest marker that was known for its names when it was fetched, and is
//! void wherever a higher one is known. No clock is compared, so neither a fetch in flight nor a
//! node that was away can bring an old answer back.

use std::time::Duration;

use super::OwnTimer;
use crate::dns::Answer;
use crate::node::Node;
use crate::replication::Version;

/// The store has no index by name, so it is walked, this many slots at a time.
const STEP_SLOTS: usize = 8_192;
const STEP_PAUSE: Duration = Duration::from_micros(100);

#[derive(Default)]
pub(super) struct Sweep {
    /// The markers, by order of arrival, that the last complete walk covered.
    cleared: u64,
    /// Those that the walk under way covers, and its place.
    walk: Option<(u64, u32)>,
}

impl Sweep {
    pub fn has_cleared(&self, arrivals: u64) -> bool {
        self.walk.is_none() || arrivals <= self.cleared
    }
}

impl Node {
    pub(in crate::node) fn is_purged(&self, answer: &Answer, mark: Version) -> bool {
        mark < self.own.ledger.purges().mark(answer)
    }

    pub(super) fn on_purge(&mut self) {
        self.forget_failures(self.now);
        if self.own.sweep.walk.is_none() {
            self.own.sweep.walk = Some((self.own.ledger.purges().arrivals(), 0));
            self.sweep_step();
        }
    }

    pub(super) fn continue_sweep(&mut self) {
        self.sweep_step();
        self.advance_waves();
    }

    fn sweep_step(&mut self) {
        let Some((covers, start)) = self.own.sweep.walk else { return };
        let end = start + STEP_SLOTS as u32;
        for cursor in start..end {
            let Some(slot) = self.store.slot_at(cursor) else { break };
            if self
                .store
                .get(slot)
                .is_some_and(|object| self.is_purged(object.answer(), object.purged))
            {
                self.remove(slot);
            }
        }
        let (arrivals, sweep) = (self.own.ledger.purges().arrivals(), &mut self.own.sweep);
        sweep.walk = Some((covers, end));
        if self.store.slot_at(end).is_none() {
            (sweep.cleared, sweep.walk) = (covers, (covers < arrivals).then_some((arrivals, 0)));
        }
        if sweep.walk.is_some() {
            self.set_own_timer(self.now + STEP_PAUSE, OwnTimer::Sweep);
        }
    }
}
