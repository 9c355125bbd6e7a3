//! Tracks which zones have changed and still need a NOTIFY.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::HashMap;

use crate::dns::Name;
use crate::util::time::Time;

/// The delay before NOTIFY is sent, so that the change can reach the node that the secondary will
/// ask.
const HOLD: Duration = Duration::from_millis(500);
/// A node that is not the sender remembers a change for this long, so that it can take over if the
/// sender fails before sending NOTIFY.
const STAND_BY: Duration = Duration::from_secs(6);

pub(super) struct Schedule {
    serials: HashMap<Name, u32>,
    /// For each zone, the times of the first and the latest change that still need a NOTIFY.
    changed: BTreeMap<Name, (Time, Time)>,
}

impl Schedule {
    pub fn new<'a>(serials: impl Iterator<Item = (&'a Name, u32)>) -> Self {
        let serials = serials.map(|(origin, serial)| (origin.clone(), serial)).collect();
        Self { serials, changed: BTreeMap::new() }
    }

    pub fn observe<'a>(&mut self, now: Time, serials: impl Iterator<Item = (&'a Name, u32)>) {
        let before = std::mem::replace(&mut self.serials, Self::new(serials).serials);
        for (origin, serial) in &self.serials {
            if before.get(origin) != Some(serial) {
                self.changed.entry(origin.clone()).or_insert((now, now)).1 = now;
            }
        }
    }

    /// Up to `limit` zones for which this node is to send now.
    pub fn take_due(
        &mut self,
        now: Time,
        limit: usize,
        is_sender: impl Fn(&Name) -> bool,
    ) -> Vec<Name> {
        let mut due = Vec::new();
        self.changed.retain(|origin, (first, last)| {
            if !is_sender(origin) {
                return now - *last < STAND_BY;
            }
            if now - *first < HOLD || due.len() >= limit {
                return true;
            }
            due.push(origin.clone());
            // If the latest change is newer than `HOLD`, it may not have reached every node yet, so
            // keep the zone for another NOTIFY.
            *first = *last;
            now - *last < HOLD
        });
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn changed(zone: &Name) -> Schedule {
        let mut schedule = Schedule::new([(zone, 1)].into_iter());
        schedule.observe(Time::ZERO, [(zone, 1)].into_iter());
        assert!(schedule.changed.is_empty());
        schedule.observe(Time::ZERO, [(zone, 2)].into_iter());
        schedule
    }

    #[test]
    fn the_sender_sends_once_when_the_change_has_had_time_to_spread() {
        let zone: Name = "z".parse().unwrap();
        let mut schedule = changed(&zone);
        let mut due = |after, limit| schedule.take_due(Time::ZERO + after, limit, |_| true).len();
        assert_eq!([due(HOLD / 2, 1), due(HOLD, 0), due(HOLD, 1), due(2 * HOLD, 1)], [0, 0, 1, 0]);
    }

    #[test]
    fn changes_that_never_pause_are_still_told_of_and_so_is_the_last() {
        let zone: Name = "z".parse().unwrap();
        let mut schedule = changed(&zone);
        schedule.observe(Time::ZERO + HOLD, [(&zone, 3)].into_iter());
        let mut due = |after| schedule.take_due(Time::ZERO + after, 1, |_| true).len();
        assert_eq!([due(HOLD), due(2 * HOLD), due(3 * HOLD)], [1, 1, 0]);
    }

    #[test]
    fn another_node_sends_only_if_it_becomes_the_sender_soon_afterwards() {
        let zone: Name = "z".parse().unwrap();
        for (after, sent) in [(STAND_BY / 2, 1), (STAND_BY, 0)] {
            let mut schedule = changed(&zone);
            assert!(schedule.take_due(Time::ZERO + after, 1, |_| false).is_empty());
            assert_eq!(schedule.take_due(Time::ZERO + after, 1, |_| true).len(), sent);
        }
    }
}
