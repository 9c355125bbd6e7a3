//! What a node learns about clocks from each message, and which parts it tells.

use std::time::Duration;

use super::clock_offset::ClockOffset;
use super::{Node, wall_clock};
use crate::core::ring::{Peer, RingMessage};
use crate::core::wire::{Envelope, Message};
use crate::util::time::Time;

impl Node {
    pub(super) fn read_clocks(&mut self, from: Peer, envelope: &Envelope) -> ClockOffset {
        let cx = &mut self.cx;
        let pinged = match &envelope.message {
            Message::Ring(message) => message.pinged_at(),
            _ => None,
        };
        let offset = self.offsets.measure(cx, from, envelope.sent, pinged);
        if offset.needs_ping && !cx.leaving {
            // The sender need not be a contact, so a heartbeat may never settle this.
            cx.send(from, Message::Ring(RingMessage::Ping { sent: cx.now, leaves_version: None }));
        }
        if self.offsets.suspects_pause(cx.now) {
            cx.stalls.suspect_pause(cx.now);
        }
        let missed = self.offsets.take_missed();
        if missed > Duration::ZERO {
            cx.stalls.note_pause(cx.now, missed);
            cx.counters.paused += missed;
            self.cache.age_by(cx, missed);
            self.replication.on_pause(missed);
        }
        offset
    }

    /// Takes the wall clock from a pong.
    pub(super) fn note_wall_clock(&mut self, from: Peer, pinged: Time, theirs: u64) {
        let cx = &mut self.cx;
        let round_trip = cx.now - pinged;
        if round_trip <= wall_clock::MAX_ROUND_TRIP {
            let epoch = wall_clock::epoch(cx.now - round_trip / 2, theirs);
            cx.ring.note_epoch(from, epoch);
            cx.wall_clock.on_report(cx.now, epoch, &cx.ring);
        }
    }
}
