//! Telling the operator about peers' wall clocks that differ from this node's, and about pauses.

use std::time::Duration;

use tracing::{info, warn};

use crate::node::Node;
use crate::ring::{Id, Peer};

/// A difference is reported from this many seconds, and counts as over below half of that.
const MAX_SKEW_SECONDS: f64 = 2.0;

#[derive(Default)]
pub(super) struct ClockWatch {
    /// The peers that the log has warned about.
    skewed: Vec<Id>,
    paused: Duration,
}

impl ClockWatch {
    pub fn log_changes(&mut self, node: &Node) {
        let before = std::mem::take(&mut self.skewed);
        for (peer, skew) in node.clock_skews() {
            let was_skewed = before.contains(&peer.id);
            let is_skewed = skew.abs() >= MAX_SKEW_SECONDS / if was_skewed { 2.0 } else { 1.0 };
            match (was_skewed, is_skewed) {
                (false, true) => warn!("{}", describe(peer, skew)),
                (true, false) => {
                    info!("the clock of peer {:.8} agrees with this node's again", peer.id)
                }
                _ => {}
            }
            self.skewed.extend(is_skewed.then_some(peer.id));
        }
        let paused = node.counters().paused;
        let new = paused - std::mem::replace(&mut self.paused, paused);
        if !new.is_zero() {
            warn!(
                "this machine was paused for {:.1} s with its clock stopped; cached answers were aged to match",
                new.as_secs_f64()
            );
        }
    }
}

/// The warnings for `status`.
pub(super) fn warnings(node: &Node) -> impl Iterator<Item = String> {
    let skewed = node.clock_skews().filter(|(_, skew)| skew.abs() >= MAX_SKEW_SECONDS);
    skewed.map(|(peer, skew)| describe(peer, skew))
}

fn describe(peer: Peer, skew: f64) -> String {
    let way = if skew > 0.0 { "ahead of" } else { "behind" };
    format!(
        "clock skew: peer {:.8} at {} is {:.0} s {way} this node; check NTP on both",
        peer.id,
        peer.addr,
        skew.abs()
    )
}
