//! How late this node and its peers are running, for want of CPU or bandwidth.
//!
//! Fixed timeouts would turn such lateness into failures, and each failure costs more pings,
//! gossip and handshakes. So while lateness lasts, a node pings less often and waits longer before
//! it drops a peer. Lookups are routed around a late peer as quickly as ever.
//!
//! This is not a stall, in which the node does not run at all. `node/stall.rs` deals with those.

use std::time::Duration;

/// Lateness below this is ordinary, and changes nothing.
const ORDINARY: Duration = Duration::from_millis(20);
const MAX_LATENESS: Duration = Duration::from_secs(1);
/// Each sample has one part in this many of the weight.
const SMOOTHING: u32 = 8;

#[derive(Debug, Default)]
pub(super) struct Strain {
    lateness: Duration,
}

impl Strain {
    /// Takes the lateness of one timer or pong. A sample counts for only a few times the mean so
    /// far, so that one stall does not look like lasting overload.
    pub fn note(&mut self, late: Duration) {
        let late = late.min(4 * (self.lateness + ORDINARY));
        self.lateness = MAX_LATENESS.min((self.lateness * (SMOOTHING - 1) + late) / SMOOTHING);
    }

    pub fn lateness(&self) -> Duration {
        self.lateness
    }

    /// What to add to a timeout, or to the interval between pings.
    pub fn allowance(&self) -> Duration {
        8 * self.lateness.saturating_sub(ORDINARY)
    }
}

#[test]
fn lasting_lateness_earns_an_allowance_and_one_stall_does_not() {
    let mut strain = Strain::default();
    strain.note(Duration::from_secs(60));
    assert_eq!(strain.allowance(), Duration::ZERO);
    (0..40).for_each(|_| strain.note(Duration::from_millis(500)));
    assert!(strain.allowance() > Duration::from_secs(3));
    (0..40).for_each(|_| strain.note(Duration::ZERO));
    assert_eq!(strain.allowance(), Duration::ZERO);
}
