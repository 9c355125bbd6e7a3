//! Shows systemd that the node's loop still turns, if its unit has `WatchdogSec`.

use std::time::Duration;

use sd_notify::NotifyState;

use crate::util::time::Time;

pub(super) struct Watchdog {
    timeout: Option<Duration>,
    due: Time,
}

impl Watchdog {
    pub fn new() -> Self {
        Self { timeout: sd_notify::watchdog_enabled(), due: Time::ZERO }
    }

    pub fn tend(&mut self, now: Time) {
        if let Some(timeout) = self.timeout.filter(|_| now >= self.due) {
            self.due = now + timeout / 4;
            _ = sd_notify::notify(&[NotifyState::Watchdog]);
        }
    }
}
