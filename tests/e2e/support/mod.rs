mod dns;
mod keys;
mod node;
mod signed;
mod upstream;

use std::net::{SocketAddr, TcpListener, UdpSocket};
use std::sync::atomic::{AtomicU32, Ordering};
use std::thread::sleep;
use std::time::{Duration, Instant};

pub use self::dns::*;
pub use self::keys::*;
pub use self::node::*;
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

/// A loopback address whose port is free for UDP and TCP, and below those that the system hands out.
pub fn free_addr() -> SocketAddr {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    loop {
        // Test processes that run side by side start far apart.
        let step = std::process::id()
            .wrapping_mul(769)
            .wrapping_add(TAKEN.fetch_add(1, Ordering::Relaxed));
        let addr = SocketAddr::from(([127, 0, 0, 1], 10_000 + (step % 20_000) as u16));
        if TcpListener::bind(addr).is_ok() && UdpSocket::bind(addr).is_ok() {
            return addr;
        }
    }
}
