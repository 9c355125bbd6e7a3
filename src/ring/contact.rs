//! What a node knows of one peer: how far away it is, and whether it still answers.

use std::time::Duration;

use super::{Peer, Timing};
use crate::time::Time;

const SAMPLES: usize = 4;
/// Assumed until a peer has been measured.
pub(super) const UNKNOWN_RTT: Duration = Duration::from_millis(100);
/// So that one stalled reply cannot stretch every later wait.
const MAX_RTT: Duration = Duration::from_millis(600);

/// A ping that awaits its answer.
#[derive(Clone, Copy, Debug)]
pub(super) struct Probe {
    /// When the first ping of this series was sent.
    pub began: Time,
    pub misses: u8,
}

#[derive(Debug)]
pub struct Contact {
    pub peer: Peer,
    pub(super) since: Time,
    /// The last time that it answered something of ours. Its own requests do not count: they
    /// also arrive over a link that works one way only.
    pub(super) heard: Time,
    pub(super) suspect: bool,
    pub(super) probe: Option<Probe>,
    /// When the probe runs out or, without one, when the next is sent.
    pub(super) due: Time,
    /// The version of its leaf set that we last read.
    pub(super) leaves_version: u32,
    samples: [Duration; SAMPLES],
}

impl Contact {
    pub(super) fn new(peer: Peer, now: Time, rtt: Duration) -> Self {
        let samples = [rtt; SAMPLES];
        Self {
            peer,
            since: now,
            heard: now,
            suspect: false,
            probe: None,
            due: now,
            leaves_version: 0,
            samples,
        }
    }

    pub(super) fn measured(&mut self, rtt: Duration) {
        self.samples.rotate_right(1);
        self.samples[0] = rtt;
    }

    /// The least of the recent round trips, which leaves out handshakes and stalls.
    pub fn rtt(&self) -> Duration {
        self.samples.into_iter().fold(MAX_RTT, Duration::min)
    }

    /// It missed an answer, and is routed around until it gives one.
    pub fn is_suspect(&self) -> bool {
        self.suspect
    }

    pub(super) fn timeout(&self, timing: &Timing) -> Duration {
        timing.timeout(self.rtt())
    }
}
