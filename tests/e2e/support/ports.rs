//! Free ports, and what a test does when another program takes one before it is bound.

use std::cell::Cell;
use std::net::{SocketAddr, TcpStream, UdpSocket};
use std::panic::{catch_unwind, resume_unwind};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

pub use macro_rules_attribute::apply;

const MAX_RUNS: usize = 5;

thread_local! {
    static HAS_LOST_PORT: Cell<bool> = const { Cell::new(false) };
}

/// `#[apply(e2e_test!)]` makes a test that starts again, with other ports, if it fails for a lost one.
macro_rules! e2e_test {
    ($(#[$attribute:meta])* fn $name:ident() $body:block) => {
        #[test]
        $(#[$attribute])*
        fn $name() {
            $crate::support::run_until_ports_hold(|| $body)
        }
    };
}
pub(crate) use e2e_test;

pub fn run_until_ports_hold(test: impl Fn() + std::panic::RefUnwindSafe) {
    for run in 1.. {
        HAS_LOST_PORT.set(false);
        let Err(panic) = catch_unwind(&test) else { return };
        look_for_lost_port(panic.downcast_ref::<String>().map_or("", |message| message));
        if run == MAX_RUNS || !HAS_LOST_PORT.get() {
            resume_unwind(panic);
        }
    }
}

/// `text` is a node's log, or the message of a panic.
pub(super) fn look_for_lost_port(text: &str) {
    if text.contains("in use") {
        HAS_LOST_PORT.set(true);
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
