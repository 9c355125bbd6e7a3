//! Starts and stops the threads and tasks that serve a listener.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tokio::runtime::Handle;
use tokio::task::AbortHandle;

use super::connections::Connections;
use super::handler::Handler;
use super::stats::Dropped;
use super::{Listener, Shared, accept, self_check, udp};
use crate::core::store::Reader;
use crate::util::error::{Error, Result};

/// What all listeners have in common.
pub struct Server {
    shared: Arc<Shared>,
    /// One for each set of counters.
    handlers: Vec<Handler>,
    connections: Connections,
    runtime: Handle,
}

/// A listener that is being served. If this is dropped, it is served for as long as the process runs.
pub struct Served {
    shared: Arc<Shared>,
    udp: Vec<Arc<udp::Socket>>,
    is_stopped: Arc<AtomicBool>,
    /// They accept its connections, and check it.
    tasks: [AbortHandle; 2],
}

impl Server {
    /// `reader` is called with the index of each set of counters. TCP is served on `runtime`.
    pub fn new(shared: &Arc<Shared>, reader: impl Fn(usize) -> Reader, runtime: &Handle) -> Self {
        let handler = |index| Handler::new(Arc::clone(shared), reader(index), index);
        let (handlers, connections) =
            ((0..shared.stats.len()).map(handler).collect(), Connections::default());
        Self { shared: Arc::clone(shared), handlers, connections, runtime: runtime.clone() }
    }

    /// Serves the listener, and keeps checking that it can be reached.
    pub fn serve(&self, Listener { addr, transport, tcp, udp }: Listener) -> Result<Served> {
        let _context = self.runtime.enter();
        let tcp = tokio::net::TcpListener::from_std(tcp).map_err(Error::listen("listen", addr))?;
        let accept =
            accept::accept(tcp, transport, self.handlers.clone(), self.connections.clone());
        let (shared, accepting) =
            (Arc::clone(&self.shared), self.runtime.spawn(accept).abort_handle());
        shared.sockets.lock().extend(udp.iter().cloned());
        let checking = self.runtime.spawn(self_check::run(Arc::clone(&shared), addr, transport));
        let served = Served {
            shared,
            udp,
            is_stopped: Arc::default(),
            tasks: [accepting, checking.abort_handle()],
        };
        let start = |(socket, handler): (&Arc<_>, &Handler)| {
            udp::spawn(Arc::clone(socket), handler.clone(), Arc::clone(&served.is_stopped))
        };
        match served.udp.iter().zip(&self.handlers[1..]).try_for_each(start) {
            Ok(()) => Ok(served),
            Err(error) => {
                served.stop();
                Err(Error::system("start a worker thread")(error))
            }
        }
    }
}

impl Served {
    pub fn stop(self) {
        self.tasks.iter().for_each(AbortHandle::abort);
        self.is_stopped.store(true, Ordering::SeqCst);
        for socket in &self.udp {
            socket.wake_readers();
            self.shared.stats[0].dropped[Dropped::Socket as usize]
                .fetch_add(socket.dropped(), Ordering::Relaxed);
            self.shared.sockets.lock().retain(|other| !Arc::ptr_eq(other, socket));
        }
    }
}
