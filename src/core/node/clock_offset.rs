//! Converting expiry times from a peer's clock to this node's.
//!
//! A copy's lifetime must not grow because its message waited in a queue, as happens while either
//! node is frozen. The smallest difference seen so far between a message's arrival time and its
//! send time is the offset between the two clocks, plus the link's shortest delay. Any difference
//! beyond that is time that the message spent waiting.
//!
//! That holds while both clocks run. The clock of a paused virtual machine stands still, which
//! changes the offset for good. A ping and its pong bracket the true offset, and so reveal on both
//! sides that this has happened, and to which of the two. `stall` says what follows from a pause.

use std::time::Duration;

use super::context::Context;
use super::stall::BACKLOG;
use crate::core::ring::{Id, Peer};
use crate::core::wire::{Lease, Update};
use crate::util::recent::Recent;
use crate::util::time::{Time, micros};

const MAX_PEERS: usize = 1_024;
/// Two clocks are assumed to drift apart by at most one part in this many.
const DRIFT: u64 = 2_000;

/// An offset that is out by more than this is taken to have changed.
const SLIP: Duration = Duration::from_millis(500);
/// If no second peer's clock has leapt within this time, it is the first one's clock that moved.
const CONFIRM_WITHIN: Duration = Duration::from_secs(3);
/// No answer outlives a pause of this length.
const MAX_PAUSE: Duration = Duration::from_secs(30 * 86_400);
const PING_INTERVAL: Duration = Duration::from_secs(1);

pub struct ClockOffsets {
    peers: Recent<(Id, u32), Estimate>,
    /// All the time that this node's clock is known to have missed, in microseconds. Estimates are
    /// kept as if it had not, so that one pause is not found again with each peer.
    missed: i128,
    /// When missed time was last found.
    found_at: Time,
    unreported: Duration,
    /// A peer whose clock has leapt ahead of ours, and when that was first seen.
    leapt: Option<(Id, Time)>,
}

/// Our clock minus a peer's, in microseconds.
struct Estimate {
    /// The true offset is at most this,
    most: i128,
    /// and at least this, once a pong has come.
    least: Option<i128>,
    at: Time,
    pinged: Time,
}

/// Turns a time on one peer's clock into ours.
#[derive(Clone, Copy)]
pub struct ClockOffset {
    offset: i128,
    now: Time,
    /// The message seems to have waited long, and the sender should be pinged to see if it has.
    pub needs_ping: bool,
}

impl ClockOffsets {
    pub fn new() -> Self {
        Self {
            peers: Recent::new(MAX_PEERS),
            missed: 0,
            found_at: Time::ZERO,
            unreported: Duration::ZERO,
            leapt: None,
        }
    }

    /// `pinged` is the time of our ping, if the message is its pong.
    pub fn measure(
        &mut self,
        cx: &Context,
        from: Peer,
        sent: Time,
        pinged: Option<Time>,
    ) -> ClockOffset {
        let now = cx.now;
        let missed = self.missed;
        let since_sent =
            |ours: Time| i128::from(ours.micros()) + missed - i128::from(sent.micros());
        let apparent = since_sent(now);
        let least = pinged.filter(|pinged| *pinged > self.found_at).map(since_sent);
        let Some(estimate) = self.peers.get_mut(&(from.id, from.run)) else {
            let mut offset = apparent - missed;
            if let Some(stall) = cx.stalls.just_ended(now) {
                // There is no earlier sample from this peer, so assume that the message waited
                // through the whole stall.
                offset -= i128::from(micros(stall));
            } else {
                let estimate = Estimate { most: apparent, least, at: now, pinged: Time::ZERO };
                self.peers.insert((from.id, from.run), estimate);
            }
            return ClockOffset { offset, now, needs_ping: false };
        };
        let drift = i128::from(micros(now - estimate.at) / DRIFT);
        let slip = i128::from(micros(SLIP));
        let before = estimate.least.map(|least| least - drift);
        estimate.at = now;
        estimate.least = before.max(least);
        if before.is_some_and(|least| apparent < least - slip) {
            // No message arrives before it is sent, so either our clock has stood still or the
            // peer's has leapt. It is ours if other peers show the same, or if there are none.
            self.leapt.take_if(|(_, since)| now - *since > 2 * CONFIRM_WITHIN);
            let (first, since) = *self.leapt.get_or_insert((from.id, now));
            if first != from.id || cx.ring.contacts().all(|it| it.peer.id == from.id) {
                let lost = (estimate.most - apparent).max(0);
                self.missed += lost;
                self.unreported += Duration::from_micros(lost as u64).min(MAX_PAUSE);
                self.found_at = now;
                self.leapt = None;
            } else if now - since >= CONFIRM_WITHIN {
                estimate.most = apparent;
                estimate.least = None;
                self.leapt = None;
            } else {
                return ClockOffset { offset: apparent - missed, now, needs_ping: false };
            }
        } else {
            // A pong raises the estimate only if the peer's clock has stood still.
            estimate.most = apparent.min(estimate.most + drift).max(least.unwrap_or(i128::MIN));
        }
        let needs_ping = apparent - estimate.most > slip && now - estimate.pinged >= PING_INTERVAL;
        if needs_ping {
            estimate.pinged = now;
        }
        ClockOffset { offset: estimate.most - self.missed, now, needs_ping }
    }

    /// Whether a peer's clock has just leapt ahead of ours, and the cause is not yet known. The
    /// messages that are read now may then have queued up during a pause.
    pub fn suspects_pause(&self, now: Time) -> bool {
        self.leapt.is_some_and(|(_, at)| now - at <= BACKLOG)
    }

    /// The time that this node's clock has been found to have missed since the last call.
    pub fn take_missed(&mut self) -> Duration {
        std::mem::take(&mut self.unreported)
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
        self.apply(update.lease_mut());
        update
    }

    pub fn apply(self, lease: &mut Lease) {
        lease.expires =
            self.time(lease.expires).min(self.now + Duration::from_secs(lease.lifetime.into()));
    }
}
