//! Decides when this node tells a zone's secondaries that its serial has changed (RFC 1996).
//!
//! Every node notices the change, but only one sends, so a secondary gets one NOTIFY from the ring.

use std::collections::BTreeMap;
use std::time::Duration;

use super::context::Context;
use super::timer::Timer;
use super::{Action, duty};
use crate::core::ring::{Id, Peer};
use crate::core::zones::{OwnRecords, Span};
use crate::dns::Name;
use crate::util::time::Time;

/// The delay before NOTIFY is sent, so that the change can reach the node that the secondary will
/// ask.
const HOLD: Duration = Duration::from_millis(500);
/// A node that is not the sender remembers a change for this long, so that it can take over if the
/// sender fails before sending NOTIFY.
const STAND_BY: Duration = Duration::from_secs(6);
const POLL: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Notifications {
    /// The digest of the own records from which `serials` was read.
    digest: u64,
    serials: BTreeMap<Name, u32>,
    /// For each zone, the times of the first and the latest change that still need a NOTIFY.
    changed: BTreeMap<Name, (Time, Time)>,
    is_timer_set: bool,
}

fn serials(own: &OwnRecords) -> BTreeMap<Name, u32> {
    own.catalog().read().serials().map(|(origin, serial)| (origin.clone(), serial)).collect()
}

impl Notifications {
    /// Assumes that the secondaries already know the serials in `own`.
    pub fn new(own: &OwnRecords) -> Self {
        Self { digest: own.digest(Span::ALL), serials: serials(own), ..Self::default() }
    }

    /// Called whenever the own records may have changed.
    pub fn review(&mut self, cx: &mut Context, own: &OwnRecords) {
        let has_work = self.digest != own.digest(Span::ALL) || !self.changed.is_empty();
        if has_work && !std::mem::replace(&mut self.is_timer_set, true) {
            cx.timers.set((cx.now + POLL).floor(POLL), Timer::Notify);
        }
    }

    /// `is_able` says whether a leaf would send to the same secondaries as this node.
    pub fn on_timer(&mut self, cx: &mut Context, own: &OwnRecords, is_able: impl Fn(Peer) -> bool) {
        let digest = own.digest(Span::ALL);
        if std::mem::replace(&mut self.digest, digest) != digest {
            self.observe(cx.now, serials(own));
        }
        let is_sender = |origin: &Name| duty::rank(cx, Id::of_name(origin.wire()), &is_able) == 0;
        for origin in self.take_due(cx.now, is_sender) {
            cx.emit(Action::Notify(origin));
        }
        self.is_timer_set = false;
        self.review(cx, own);
    }

    fn observe(&mut self, now: Time, serials: BTreeMap<Name, u32>) {
        for (origin, serial) in &serials {
            if self.serials.get(origin) != Some(serial) {
                self.changed.entry(origin.clone()).or_insert((now, now)).1 = now;
            }
        }
        self.serials = serials;
    }

    fn take_due(&mut self, now: Time, is_sender: impl Fn(&Name) -> bool) -> Vec<Name> {
        let mut due = Vec::new();
        self.changed.retain(|origin, (first, last)| {
            if !is_sender(origin) {
                return now - *last < STAND_BY;
            }
            if now - *first < HOLD {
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

    fn with_serial(serial: u32) -> BTreeMap<Name, u32> {
        [("z".parse().unwrap(), serial)].into()
    }

    fn changed() -> Notifications {
        let mut schedule = Notifications { serials: with_serial(1), ..Notifications::default() };
        schedule.observe(Time::ZERO, with_serial(1));
        assert!(schedule.changed.is_empty());
        schedule.observe(Time::ZERO, with_serial(2));
        schedule
    }

    #[test]
    fn the_sender_sends_once_when_the_change_has_had_time_to_spread() {
        let mut schedule = changed();
        let mut due = |after| schedule.take_due(Time::ZERO + after, |_| true).len();
        assert_eq!([due(HOLD / 2), due(HOLD), due(2 * HOLD)], [0, 1, 0]);
    }

    #[test]
    fn changes_that_never_pause_are_still_told_of_and_so_is_the_last() {
        let mut schedule = changed();
        schedule.observe(Time::ZERO + HOLD, with_serial(3));
        let mut due = |after| schedule.take_due(Time::ZERO + after, |_| true).len();
        assert_eq!([due(HOLD), due(2 * HOLD), due(3 * HOLD)], [1, 1, 0]);
    }

    #[test]
    fn another_node_sends_only_if_it_becomes_the_sender_soon_afterwards() {
        for (after, sent) in [(STAND_BY / 2, 1), (STAND_BY, 0)] {
            let mut schedule = changed();
            assert!(schedule.take_due(Time::ZERO + after, |_| false).is_empty());
            assert_eq!(schedule.take_due(Time::ZERO + after, |_| true).len(), sent);
        }
    }
}
