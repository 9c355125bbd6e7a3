mod dns;
mod keys;
mod node;
mod ports;
mod signed;
mod upstream;

use std::thread::sleep;
use std::time::{Duration, Instant};

pub use self::dns::*;
pub use self::keys::*;
pub use self::node::*;
pub use self::ports::*;
pub use self::signed::*;
pub use self::upstream::*;

/// Generous, so that a slow machine fails nothing. No test waits it out unless it is failing.
pub const PATIENCE: Duration = Duration::from_secs(40);

#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        sleep(Duration::from_millis(20));
    }
}
