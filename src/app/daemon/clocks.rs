//! Telling the operator about wall clocks that differ and about pauses, and saving this clock's error.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::{JoinHandle, spawn_blocking};
use tracing::{info, warn};

use crate::core::node::Node;
use crate::core::ring::{Id, Peer};
use crate::net::data_dir::DataDir;

/// A difference is reported from this many seconds, and counts as over below half of that.
const MAX_SKEW_SECONDS: f64 = 2.0;

pub(super) struct ClockWatch {
    /// The peers that the log has warned about.
    skewed: Vec<Id>,
    paused: Duration,
    /// The correction that is in the data directory, or on its way there.
    saved: Option<i64>,
    saving: Option<JoinHandle<()>>,
}

impl ClockWatch {
    pub fn new(data: &DataDir) -> Self {
        let saved = data.clock_error().map(|(_, correction)| correction);
        Self { skewed: Vec::new(), paused: Duration::ZERO, saved, saving: None }
    }

    pub fn save_changes(&mut self, node: &Node, data: &Arc<DataDir>) {
        let error = node.clock_error().map(|error| (error.own_time, error.correction));
        let correction = error.map(|(_, correction)| correction);
        if correction != self.saved && self.saving.as_ref().is_none_or(JoinHandle::is_finished) {
            self.saved = correction;
            let data = Arc::clone(data);
            let save =
                move || data.save_clock_error(error).unwrap_or_else(|error| warn!("{error}"));
            self.saving = Some(spawn_blocking(save));
        }
    }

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
    let seconds = node.clock_error().map(|error| error.correction as f64 / 1e6);
    let remembered = seconds.filter(|_| node.clock_skews().next().is_none()).map(|seconds| {
        format!("clock skew: this node adds {seconds:.0} s to its clock, to match the peers that it last had")
    });
    skewed.map(|(peer, skew)| describe(peer, skew)).chain(remembered)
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
