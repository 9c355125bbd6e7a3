//! The simulator's event queue, ordered by time and then by the order of scheduling.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use slab::Slab;

use crate::util::time::Time;

const PLACE_BITS: u32 = 26;
const SERIAL_BITS: u32 = 64 - PLACE_BITS;

pub struct Agenda<T> {
    events: Slab<T>,
    /// A time, a serial number and a place in `events`, packed so that they compare in one step.
    order: BinaryHeap<Reverse<u128>>,
    scheduled: u64,
}

impl<T> Agenda<T> {
    pub fn new() -> Self {
        Self { events: Slab::new(), order: BinaryHeap::new(), scheduled: 0 }
    }

    pub fn push(&mut self, at: Time, event: T) {
        let place = self.events.insert(event) as u64;
        assert!(place < 1 << PLACE_BITS, "too many events at once");
        self.scheduled = (self.scheduled + 1) % (1 << SERIAL_BITS);
        self.order.push(Reverse(
            u128::from(at.micros()) << 64 | u128::from(self.scheduled << PLACE_BITS | place),
        ));
    }

    pub fn pop_until(&mut self, end: Time) -> Option<(Time, T)> {
        let at =
            Some(Time::from_micros((self.order.peek()?.0 >> 64) as u64)).filter(|at| *at <= end)?;
        let Reverse(key) = self.order.pop()?;
        Some((at, self.events.remove(key as usize % (1 << PLACE_BITS))))
    }
}
