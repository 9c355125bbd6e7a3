//! DNS over UDP: a socket and a thread for each worker.
//!
//! Two implementations have the same interface. `sys::datagrams` moves many datagrams with each system
//! call, on Linux; `portable` moves one, on any system. Both reply from the address that the query
//! was sent to.

mod outbox;
mod pace;
#[cfg(any(test, not(target_os = "linux")))]
mod portable;
#[cfg(test)]
mod tests;

use std::io;
use std::net::SocketAddr;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tracing::warn;

pub use self::outbox::Outbox;
use self::pace::Pace;
#[cfg(not(target_os = "linux"))]
pub(super) use self::portable::{Batch, Path, Socket};
use super::handler::{Handler, Request};
use super::miss::Route;
use crate::dns::Transport;
use crate::net::clock;
#[cfg(target_os = "linux")]
pub(super) use crate::net::sys::datagrams::{Batch, Path, Socket};
use crate::net::throttle::Throttle;

/// Holds a burst of several thousand queries. The system may grant less.
const SOCKET_BUFFER: usize = 4 << 20;
const ERROR_PAUSE: Duration = Duration::from_millis(10);

/// One socket for each worker, all on the same port.
pub(super) fn bind(
    addr: SocketAddr,
    only_v6: bool,
    workers: usize,
) -> io::Result<Vec<Arc<Socket>>> {
    let bound = |shared: bool| {
        let socket = super::open(addr, socket2::Type::DGRAM, only_v6)?;
        socket.set_reuse_port(shared)?;
        _ = socket.set_recv_buffer_size(SOCKET_BUFFER);
        _ = socket.set_send_buffer_size(SOCKET_BUFFER);
        socket.bind(&addr.into())?;
        Socket::new(socket.into()).map(Arc::new)
    };
    // Bind without `SO_REUSEPORT` first, so that the bind fails if another server has the port. A
    // shared bind would silently split the queries with that server.
    let alone = bound(false)?;
    // Only Linux spreads datagrams over the sockets of a port. Elsewhere the workers share one.
    if workers == 1 || !cfg!(target_os = "linux") {
        return Ok(vec![alone; workers]);
    }
    drop(alone);
    (0..workers).map(|_| bound(true)).collect()
}

pub(super) fn spawn(
    socket: Arc<Socket>,
    mut handler: Handler,
    is_stopped: Arc<AtomicBool>,
) -> io::Result<()> {
    let work = move || {
        let mut batch = Batch::new();
        let mut pace = Pace::default();
        let log = Throttle::new();
        while !is_stopped.load(Ordering::Acquire) {
            // Catch panics, so that a bug triggered by one query does not stop this worker and
            // leave its share of clients unanswered.
            let served = catch_unwind(AssertUnwindSafe(|| {
                serve_batch(&socket, &mut batch, &mut handler, &mut pace)
            }));
            if let Ok(Err(error)) = served
                && error.kind() != io::ErrorKind::Interrupted
            {
                if log.allows(()) {
                    warn!("cannot receive UDP queries: {error}");
                }
                std::thread::sleep(ERROR_PAUSE);
            }
        }
    };
    std::thread::Builder::new().name("udp-worker".into()).spawn(work).map(drop)
}

fn serve_batch(
    socket: &Arc<Socket>,
    batch: &mut Batch,
    handler: &mut Handler,
    pace: &mut Pace,
) -> io::Result<()> {
    batch.receive(socket)?;
    let now = clock::now();
    let settings = handler.shared.settings.load();
    let mut replies = 0;
    let mut queries = 0;
    batch.reply(socket, |message, path, out| {
        let before = out.len();
        let client = path.client();
        let request =
            Request { message, client, transport: Transport::Datagram, now, settings: &settings };
        handler.handle(request, out, || Some(Route::Datagram(Arc::clone(socket), *path)));
        queries += 1;
        replies += usize::from(out.len() > before);
    });
    handler.stats().took(clock::now() - now, replies as u64);
    if let Some(pause) = pace.after_batch(now, queries, queries - replies) {
        std::thread::sleep(pause);
    }
    Ok(())
}
