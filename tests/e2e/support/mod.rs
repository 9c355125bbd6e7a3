mod dns;
mod keys;
mod node;
mod signed;
mod upstream;

use std::net::{SocketAddr, TcpStream, UdpSocket};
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
        if is_free(addr) {
            return addr;
        }
    }
}

/// This does not bind the port to find out. A process that another test is starting would inherit
/// the socket, and hold the port for a moment longer.
fn is_free(addr: SocketAddr) -> bool {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    let reply =
        socket.connect(addr).and_then(|()| socket.send(&[])).and_then(|_| socket.recv(&mut [0]));
    reply.is_err_and(|error| error.kind() == std::io::ErrorKind::ConnectionRefused)
        && TcpStream::connect(addr).is_err()
}
