//! Converting expiry times from a peer's clock to this node's.
//!
//! A copy's lifetime must not grow because its message waited in a queue, as happens while either
//! node is frozen. The smallest difference seen so far between a message's arrival time and its
//! send time is the offset between the two clocks, plus the link's shortest delay. Any difference
//! beyond that is time that the message spent waiting.

use std::ops::Range;
use std::time::Duration;

use crate::recent::Recent;
use crate::ring::{Id, Peer};
use crate::time::{Time, micros};
use crate::wire::{Lease, Update};

const MAX_PEERS: usize = 1_024;
/// Two clocks are assumed to drift apart by at most one part in this many.
const DRIFT: u64 = 2_000;
/// How long it may take to read the messages that queued up during a stall.
const BACKLOG: Duration = Duration::from_millis(200);

pub struct ClockOffsets {
    offsets: Recent<(Id, u32), (i128, Time)>,
}

/// Turns a time on one peer's clock into ours.
#[derive(Clone, Copy)]
pub struct ClockOffset {
    offset: i128,
    now: Time,
}

impl ClockOffsets {
    pub fn new() -> Self {
        Self { offsets: Recent::new(MAX_PEERS) }
    }

    pub fn measure(
        &mut self,
        now: Time,
        from: Peer,
        sent: Time,
        stall: &Range<Time>,
    ) -> ClockOffset {
        let mut offset = i128::from(now.micros()) - i128::from(sent.micros());
        match self.offsets.get_mut(&(from.id, from.run)) {
            Some((least, at)) => {
                let drift = now.micros().saturating_sub(at.micros()) / DRIFT;
                offset = offset.min(*least + i128::from(drift));
                *least = offset;
                *at = now;
            }
            // There is no earlier sample from this peer, so assume that the message waited through
            // the whole stall.
            None if now - stall.end < BACKLOG => {
                offset -= i128::from(micros(stall.end - stall.start))
            }
            None => self.offsets.insert((from.id, from.run), (offset, now)),
        }
        ClockOffset { offset, now }
    }
}

impl ClockOffset {
    pub fn time(self, theirs: Time) -> Time {
        Time::from_micros(
            (i128::from(theirs.micros()) + self.offset).clamp(0, u64::MAX.into()) as u64
        )
    }

    /// The same update with its expiry on this node's clock.
    pub fn update(self, update: &Update) -> Update {
        let mut update = update.clone();
        match &mut update {
            Update::Copy(replica) | Update::Custody(replica) | Update::Offer { replica, .. } => {
                self.apply(&mut replica.lease)
            }
            Update::Renewal { lease, .. } => self.apply(lease),
        }
        update
    }

    pub fn apply(self, lease: &mut Lease) {
        lease.expires =
            self.time(lease.expires).min(self.now + Duration::from_secs(lease.lifetime.into()));
    }
}
