//! The DNS listeners. They answer what they can on their own threads, and pass each miss on.
//!
//! This folder owns the client-facing sockets. It reads the store through a `Reader`, and own
//! records through their catalog, and knows nothing else of the node.

mod accept;
mod access;
mod admission;
mod blocking;
mod connections;
mod handler;
mod history;
mod https;
mod local_names;
mod miss;
mod query_log;
mod rate;
mod rehearsal;
mod self_check;
mod shared;
mod signed;
mod stages;
mod stats;
mod tcp;
mod udp;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use socket2::{Domain, Socket};
use tokio::runtime::Handle;

pub use self::access::{AccessList, Network};
pub use self::connections::ConnectionLimits;
use self::connections::Connections;
use self::handler::Handler;
pub use self::history::{Asked, History};
pub use self::miss::{Client, Miss, SignedUpdate};
pub use self::query_log::QueryLog;
pub use self::rate::RateLimit;
pub use self::rehearsal::{Rehearsal, rehearse};
pub use self::self_check::{Reachability, SelfCheck};
pub use self::shared::{ServerSettings, Shared, Work};
pub use self::stages::{Stage, Stages, Wants};
pub use self::stats::{Counts, Dropped, LATENCY_BOUNDS, MAX_HOPS, Origin};
pub use self::udp::Outbox;
use crate::core::store::Reader;
use crate::dns::Transport;
use crate::util::error::{Error, Result};

/// With port 0, the number of retries to find a port that is free for both TCP and UDP.
const PORT_TRIES: usize = 16;

/// The sockets of one address: bound, and not yet served.
pub struct Listener {
    pub addr: SocketAddr,
    /// The protocol of its connections. A plain TCP listener also has UDP sockets.
    pub transport: Transport,
    tcp: TcpListener,
    udp: Vec<Arc<udp::Socket>>,
}

impl Listener {
    /// `all` is every address that will be bound. `[::]` also takes IPv4, unless an IPv4 address
    /// with the same port is among them.
    pub fn bind(
        addr: SocketAddr,
        transport: Transport,
        all: &[SocketAddr],
        workers: usize,
    ) -> Result<Self> {
        let only_v6 = all.iter().any(|other| other.is_ipv4() && other.port() == addr.port());
        let bind = || {
            let tcp = open(addr, socket2::Type::STREAM, only_v6)?;
            tcp.set_reuse_address(true)?;
            tcp.bind(&addr.into())?;
            let addr = tcp.local_addr()?.as_socket().unwrap_or(addr);
            let udp = if transport == Transport::Stream {
                udp::bind(addr, only_v6, workers)?
            } else {
                Vec::new()
            };
            // Listen last, so that once the TCP port accepts connections, UDP queries are being
            // queued too.
            tcp.listen(1_024)?;
            tcp.set_nonblocking(true)?;
            Ok(Self { addr, transport, tcp: tcp.into(), udp })
        };
        let flag = match transport {
            Transport::Tls => "tls-listen",
            Transport::Https => "https-listen",
            Transport::Datagram | Transport::Stream => "listen",
        };
        let retries = if addr.port() == 0 { PORT_TRIES } else { 0 };
        (0..retries)
            .fold(bind(), |bound: io::Result<_>, _| bound.or_else(|_| bind()))
            .map_err(Error::listen(flag, addr))
    }
}

/// Starts a thread for each UDP socket, and the TCP tasks on `runtime`. `reader` is called with the
/// index of a set of counters, from 0 up to the number of workers.
pub fn serve(
    listeners: Vec<Listener>,
    shared: &Arc<Shared>,
    reader: impl Fn(usize) -> Reader,
    runtime: &Handle,
) -> Result<()> {
    let connections = Connections::default();
    let handler = |index| Handler::new(Arc::clone(shared), reader(index), index);
    let _context = runtime.enter();
    for listener in listeners {
        shared.sockets.lock().extend(listener.udp.iter().cloned());
        runtime.spawn(self_check::run(Arc::clone(shared), listener.addr, listener.transport));
        for (worker, socket) in listener.udp.into_iter().enumerate() {
            udp::spawn(socket, handler(worker + 1))
                .map_err(Error::system("start a worker thread"))?;
        }
        let tcp = tokio::net::TcpListener::from_std(listener.tcp)
            .map_err(Error::listen("listen", listener.addr))?;
        let handlers = (0..shared.stats.len()).map(handler).collect();
        runtime.spawn(accept::accept(tcp, listener.transport, handlers, connections.clone()));
    }
    Ok(())
}

fn open(addr: SocketAddr, kind: socket2::Type, only_v6: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(addr), kind, None)?;
    if addr.is_ipv6() {
        socket.set_only_v6(only_v6)?;
    }
    Ok(socket)
}
