//! The real clocks, for the parts that do I/O.

use std::time::{Duration, SystemTime};

use nix::time::{ClockId, clock_gettime};

use crate::util::time::{Time, micros};

/// TTLs must keep running while the machine is suspended.
#[cfg(any(target_os = "linux", target_os = "android"))]
const MONOTONIC: ClockId = ClockId::CLOCK_BOOTTIME;
#[cfg(not(any(target_os = "linux", target_os = "android")))]
const MONOTONIC: ClockId = ClockId::CLOCK_MONOTONIC;

/// Added to the uptime, so that a stale answer from a peer can have an expiry time before this
/// machine booted.
const HEADROOM: Duration = Duration::from_secs(2 * 86_400);

pub fn now() -> Time {
    let uptime = clock_gettime(MONOTONIC).expect("the monotonic clock exists");
    Time::ZERO + HEADROOM + Duration::from(uptime)
}

/// How long the machine had been up when [`now`] gave `time`.
pub fn uptime(time: Time) -> Duration {
    time - (Time::ZERO + HEADROOM)
}

pub fn unix_micros() -> u64 {
    micros(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
}
