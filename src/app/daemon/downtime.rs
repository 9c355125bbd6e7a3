//! Working out how long ago the cache was saved, and whether the clocks can be trusted on that.

use std::path::Path;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::net::clock;
use crate::util::time::Time;

/// Two clocks that differ by less than this agree.
const TOLERANCE: Duration = Duration::from_secs(2);
/// The wall clock may be slewed against the monotonic one by one part in this many.
const DRIFT: u32 = 2_000;

/// What the clocks read at one time.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Moment {
    pub monotonic: Time,
    /// By the ring's time, which is this machine's unless its peers disagree.
    unix_micros: u64,
    /// The monotonic clock runs on for as long as this stays the same.
    boot_id: Option<String>,
}

impl Moment {
    pub fn now(correction: i64) -> Self {
        Self {
            monotonic: clock::now(),
            unix_micros: clock::unix_micros().saturating_add_signed(correction),
            boot_id: std::fs::read_to_string("/proc/sys/kernel/random/boot_id").ok(),
        }
    }

    /// The least time that has passed since `earlier`, and whether it is certain that no more has.
    /// `keeps_time` says whether the wall clock is right after a reboot.
    pub fn since(&self, earlier: &Self, keeps_time: bool) -> (Duration, bool) {
        let by_wall = self.unix_micros.checked_sub(earlier.unix_micros).map(Duration::from_micros);
        let is_same_boot = self.boot_id.is_some() && self.boot_id == earlier.boot_id;
        if is_same_boot {
            let steady = self.monotonic - earlier.monotonic;
            let agrees = |wall: &Duration| wall.abs_diff(steady) <= TOLERANCE + steady / DRIFT;
            let wall = Some(by_wall.unwrap_or_default()).filter(agrees);
            (steady.max(wall.unwrap_or_default()), wall.is_some() && by_wall.is_some())
        } else {
            // Without a boot id, there may have been no reboot.
            let uptime =
                self.boot_id.as_ref().map_or(Duration::ZERO, |_| clock::uptime(self.monotonic));
            let is_plausible = by_wall.is_some_and(|wall| wall >= uptime);
            (uptime.max(by_wall.unwrap_or_default()), is_plausible && keeps_time)
        }
    }
}

/// Whether the machine has a battery-backed clock, or has set its clock from the network. One that
/// has neither, such as a Raspberry Pi, starts with the time at which it was switched off.
pub(super) fn keeps_time() -> bool {
    let signs = ["/sys/class/rtc/rtc0", "/run/systemd/timesync/synchronized"];
    !cfg!(target_os = "linux") || signs.iter().any(|sign| Path::new(sign).exists())
}

#[test]
fn the_time_is_certain_only_if_the_clocks_bear_each_other_out() {
    let moment = |boot: &str, uptime: u64, wall: u64| {
        let now = clock::now();
        Moment {
            monotonic: now - clock::uptime(now) + Duration::from_secs(uptime),
            unix_micros: wall * 1_000_000,
            boot_id: Some(boot.into()),
        }
    };
    let saved = moment("a", 500, 9_000);
    let cases = [
        (moment("a", 530, 9_030), false, (30, true)),
        (moment("a", 530, 9_010), true, (30, false)),
        (moment("a", 530, 0), true, (30, false)),
        (moment("a", 530, 9_000_000), true, (30, false)),
        (moment("b", 20, 9_100), true, (100, true)),
        (moment("b", 20, 9_100), false, (100, false)),
        (moment("b", 20, 9_005), true, (20, false)),
        (moment("b", 20, 0), true, (20, false)),
    ];
    for (now, keeps_time, expected) in cases {
        let (at_least, is_certain) = now.since(&saved, keeps_time);
        assert_eq!((at_least.as_secs(), is_certain), expected, "{now:?}");
    }
}
