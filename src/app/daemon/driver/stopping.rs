//! How a node stops: it drains, leaves the ring, and then exits or starts again.

use std::time::Duration;

use sd_notify::NotifyState;
use tracing::{info, warn};

use super::{Afterwards, Driver};
use crate::net::clock;
use crate::util::time::Time;

/// The longest that handing over the cache and the addresses, and finishing open queries, may delay the exit.
const LEAVE_TIMEOUT: Duration = Duration::from_secs(4);
/// systemd is asked to wait this long after the drain, which allows for a disk that hangs.
const STOP_TIMEOUT: Duration = Duration::from_secs(20);

/// Each stage has the time at which it ends at the latest.
#[derive(Clone, Copy)]
pub(super) enum Stopping {
    /// The node is not ready, and otherwise serves as ever, so that whoever sends it clients can stop.
    Draining(Time),
    Leaving(Time),
}

impl Stopping {
    pub fn deadline(self) -> Time {
        let (Self::Draining(deadline) | Self::Leaving(deadline)) = self;
        deadline
    }
}

impl Driver {
    pub(super) fn on_stop(&mut self) {
        let now = clock::now();
        self.afterwards = Afterwards::Exit;
        match self.stopping {
            Some(Stopping::Leaving(_)) => self.stopping = Some(Stopping::Leaving(now)),
            Some(Stopping::Draining(_)) => self.leave(now),
            None => {
                info!("shutting down");
                let allowed = (self.config.drain_time + STOP_TIMEOUT).as_micros().try_into();
                let extension = NotifyState::ExtendTimeoutUsec(allowed.unwrap_or(u32::MAX));
                _ = sd_notify::notify(&[NotifyState::Stopping, extension]);
                self.stopping = Some(Stopping::Draining(now + self.config.drain_time));
                self.node.start_stopping(now);
                self.continue_stopping(now);
            }
        }
    }

    pub(super) fn continue_stopping(&mut self, now: Time) {
        if matches!(self.stopping, Some(Stopping::Draining(until)) if now >= until) {
            self.leave(now);
        }
    }

    fn leave(&mut self, now: Time) {
        self.stopping = Some(Stopping::Leaving(now + LEAVE_TIMEOUT));
        self.node.leave(now);
    }

    pub(super) fn has_stopped(&self) -> bool {
        matches!(self.stopping, Some(Stopping::Leaving(by)) if self.node.has_left() || clock::now() >= by)
    }

    /// Everything about a node follows from its id, so it starts afresh with the new one.
    pub(super) fn change_id(&mut self) {
        let (Some(membership), None) = (&self.membership, self.stopping) else {
            return;
        };
        match membership.data.new_node_id() {
            Ok(id) => {
                info!("restarting as node {id:.8}");
                self.afterwards = Afterwards::Restart;
                self.leave(clock::now());
            }
            Err(error) => {
                let fault = format!(
                    "another node has the same node-id, so this one may miss changes: {error}"
                );
                if self.id_fault.replace(fault.clone()).is_none() {
                    warn!("{fault}");
                }
            }
        }
    }
}
