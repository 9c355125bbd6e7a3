//! What a node knows of one peer: how far away it is, and whether it still answers.

use std::time::Duration;

use super::{Peer, Timing};
use crate::util::time::Time;

const SAMPLES: usize = 4;
/// The round trip that is assumed for a peer until it has been measured.
pub(super) const UNKNOWN_RTT: Duration = Duration::from_millis(100);
/// A cap on the measured round trip, so that one stalled reply cannot lengthen every later timeout.
const MAX_RTT: Duration = Duration::from_millis(600);
/// A peer is far away if no recent ping has come back within this time.
const NEAR: Duration = Duration::from_millis(1);
/// A busy machine delays pings too, so it takes several to show that a peer is far away. It takes
/// fewer if all of them were this slow.
const CLEARLY_FAR: Duration = Duration::from_millis(10);
const PINGS_IF_CLEARLY_FAR: u32 = 3;
const PINGS_IF_FAR: u32 = 8;
/// The shortest round trip is remembered for up to twice this many pings.
const PINGS_PER_PERIOD: u32 = 30;

/// A ping that awaits its answer.
#[derive(Clone, Copy, Debug)]
pub(super) struct PendingPing {
    /// When the first ping of this series was sent.
    pub began: Time,
    pub misses: u8,
}

#[derive(Debug)]
pub struct Contact {
    pub peer: Peer,
    pub(super) since: Time,
    /// The last time that the peer answered a request from this node. The peer's own requests do
    /// not count, since they also arrive over a link that works in one direction only.
    pub(super) heard: Time,
    pub(super) suspect: bool,
    pub(super) pending: Option<PendingPing>,
    /// When the outstanding ping times out or, if there is none, when the next ping is due.
    pub(super) due: Time,
    /// The version of the peer's leaf set that this node last received.
    pub(super) leaves_version: u32,
    samples: [Duration; SAMPLES],
    pings: u32,
    /// The shortest round trips of this period and the last.
    shortest: [Duration; 2],
    /// What its wall clock would read at this node's `Time::ZERO`, if it has told us.
    pub(super) epoch: Option<i64>,
}

impl Contact {
    pub(super) fn new(peer: Peer, now: Time, rtt: Duration) -> Self {
        let samples = [rtt; SAMPLES];
        Self {
            peer,
            since: now,
            heard: now,
            suspect: false,
            pending: None,
            due: now,
            leaves_version: 0,
            epoch: None,
            samples,
            pings: 1,
            shortest: [rtt; 2],
        }
    }

    pub(super) fn measured(&mut self, rtt: Duration) {
        self.samples.rotate_right(1);
        self.samples[0] = rtt;
        self.pings = self.pings.wrapping_add(1);
        if self.pings.is_multiple_of(PINGS_PER_PERIOD) {
            self.shortest = [rtt, self.shortest[0]];
        }
        self.note_round_trip(rtt);
    }

    pub(super) fn note_round_trip(&mut self, took: Duration) {
        self.shortest[0] = self.shortest[0].min(took);
    }

    /// The round trip to a peer that is known to be far away, and `None` for any other.
    pub(super) fn distance(&self) -> Option<Duration> {
        let shortest = self.shortest[0].min(self.shortest[1]);
        let needed = if shortest > CLEARLY_FAR { PINGS_IF_CLEARLY_FAR } else { PINGS_IF_FAR };
        (shortest > NEAR && self.pings >= needed).then_some(shortest)
    }

    /// The smallest of the recent round trips, which filters out handshakes and stalls.
    pub fn rtt(&self) -> Duration {
        self.samples.into_iter().fold(MAX_RTT, Duration::min)
    }

    /// Whether the peer has left a request unanswered. A suspect is routed around until it answers
    /// a ping.
    pub fn is_suspect(&self) -> bool {
        self.suspect
    }

    pub fn epoch(&self) -> Option<i64> {
        self.epoch
    }

    pub(super) fn timeout(&self, timing: &Timing) -> Duration {
        timing.timeout(self.rtt())
    }
}
