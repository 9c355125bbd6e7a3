//! Counts the queries that a holder gets while it hears no other candidate.
//!
//! When a split heals, both sides have a holder, and neither knows which of them was cut off. The one that
//! has had the clients keeps the address, so a node whose link comes and goes cannot drag it about.

use std::time::Duration;

use crate::util::time::Time;

/// A node that takes an address hears from the others sooner than this, if it can.
const LEAST: Duration = Duration::from_millis(400);
/// The count stands for this long afterwards, which is enough for all holders to compare theirs.
const REMEMBERED: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Solitude {
    /// When it began, and the node's total of queries then.
    current: Option<(Time, u64)>,
    /// When the last one ended, and its count.
    last: Option<(Time, u64)>,
}

impl Solitude {
    pub fn begin(&mut self, now: Time, total: u64) {
        self.current.get_or_insert((now, total));
    }

    pub fn end(&mut self, now: Time, total: u64) {
        if let Some((_, before)) = self.current.take().filter(|(since, _)| now - *since >= LEAST) {
            self.last = Some((now, total.saturating_sub(before)));
        }
    }

    /// A node that was not running has served nobody.
    pub fn note_stall(&mut self, now: Time) {
        *self = Self { current: None, last: Some((now, 0)) };
    }

    pub fn queries(&self, now: Time, total: u64) -> Option<u64> {
        let current = self.current.filter(|(since, _)| now - *since >= LEAST);
        let last = self.last.filter(|(ended, _)| now - *ended < REMEMBERED);
        current.map(|(_, before)| total.saturating_sub(before)).or(last.map(|(_, count)| count))
    }
}
