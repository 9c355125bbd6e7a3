//! The DNS listeners. They answer what they can on their own threads, and pass each miss on.
//!
//! This folder owns the client-facing sockets. It reads the store through a `Reader`, and own
//! records through their catalog, and knows nothing else of the node.

mod accept;
mod access;
mod admission;
mod blocking;
mod connections;
mod devices;
mod handler;
mod https;
mod local_names;
mod miss;
mod query_log;
mod rate;
mod recent_clients;
mod recent_queries;
mod rehearsal;
mod self_check;
mod serving;
mod shared;
mod sightings;
mod signed;
mod stages;
mod stats;
mod tcp;
mod udp;
mod views;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use socket2::{Domain, Socket};

pub use self::access::{AccessList, Network};
pub use self::connections::ConnectionLimits;
pub use self::devices::{Asker, Devices};
pub use self::miss::{Client, Miss, SignedUpdate};
#[cfg(test)]
pub use self::query_log::Line;
pub use self::query_log::QueryLog;
pub use self::rate::RateLimit;
pub use self::recent_queries::{Asked, RecentQueries};
pub use self::rehearsal::{Rehearsal, rehearse};
pub use self::self_check::{Reachability, SelfCheck};
pub use self::serving::{Served, Server};
pub use self::shared::{ServerSettings, Shared, Work};
pub use self::sightings::{Sightings, Stranger};
pub use self::stages::{Stage, Stages, Wants};
pub use self::stats::{Counts, Dropped, LATENCY_BOUNDS, MAX_HOPS, Origin};
pub use self::udp::Outbox;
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
            let tcp = bind_stream(addr, only_v6)?;
            let addr = tcp.local_addr()?.as_socket().unwrap_or(addr);
            let udp = if transport == Transport::Stream {
                udp::bind(addr, only_v6, workers)?
            } else {
                Vec::new()
            };
            // Listen last, so that once the TCP port accepts connections, UDP queries are being
            // queued too.
            Ok(Self { addr, transport, tcp: listen(tcp)?, udp })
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

/// Whether a socket that is bound to one of `all` gets what is sent to `to`.
pub fn covers(all: &[SocketAddr], to: SocketAddr) -> bool {
    let on_port = || all.iter().filter(|it| it.port() == to.port()).map(SocketAddr::ip);
    let is_dual = !on_port().any(|ip| ip.is_ipv4());
    on_port().any(|ip| {
        ip == to.ip()
            || (ip.is_unspecified() && (ip.is_ipv4() == to.is_ipv4() || (ip.is_ipv6() && is_dual)))
    })
}

/// A TCP listener at an address that this machine need not have yet.
pub fn listen_ahead(addr: SocketAddr) -> io::Result<TcpListener> {
    listen(bind_stream(addr, true)?)
}

fn bind_stream(addr: SocketAddr, only_v6: bool) -> io::Result<Socket> {
    let socket = open(addr, socket2::Type::STREAM, only_v6)?;
    socket.set_reuse_address(true)?;
    socket.bind(&addr.into()).map(|()| socket)
}

fn listen(socket: Socket) -> io::Result<TcpListener> {
    socket.listen(1_024)?;
    socket.set_nonblocking(true).map(|()| socket.into())
}

fn open(addr: SocketAddr, kind: socket2::Type, only_v6: bool) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(addr), kind, None)?;
    if addr.is_ipv6() {
        socket.set_only_v6(only_v6)?;
    }
    // The address may come later, or move between machines.
    #[cfg(target_os = "linux")]
    if addr.is_ipv4() { socket.set_freebind_v4(true) } else { socket.set_freebind_v6(true) }?;
    Ok(socket)
}
