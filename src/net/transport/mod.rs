//! Links between peers: QUIC, authenticated both ways by the ring's secret.
//!
//! This folder owns the cluster socket. It carries envelopes without interpreting them, except to
//! ask for their lane. Sending never blocks: messages that a slow or dead peer does not read
//! are dropped, and the protocol tolerates such loss.

mod frame;
mod greeting;
mod inbox;
mod link;
#[cfg(test)]
mod pinned;
mod secret;
#[cfg(test)]
mod tests;
mod tls;

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr, UdpSocket};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use foldhash::HashMap;
use parking_lot::Mutex;
use quinn::{Endpoint, EndpointConfig, TokioRuntime};
use socket2::{Domain, Socket};
use tokio::sync::{Notify, Semaphore, watch};
use tracing::warn;

pub use self::inbox::{Inbox, InboxSender, inbox};
use self::link::Link;
pub use self::secret::Secret;
use crate::core::ring::Peer;
use crate::core::wire::{Envelope, Purpose};
use crate::net::throttle::Throttle;

const MAX_LINKS: usize = 4_096;
/// The most handshakes in progress, from callers that have not yet proved that they know the
/// secret.
const MAX_HANDSHAKES: usize = 256;
const SOCKET_BUFFER: usize = 2 << 20;
/// How long closing waits for the last messages to be sent, and then again for QUIC's close frames.
const CLOSE_GRACE: Duration = Duration::from_millis(50);
const TWIN_MARGIN_SECONDS: u64 = 1;
/// A node that has been turned away is reported for this long after it last called.
const TURNED_AWAY_FOR: Duration = Duration::from_secs(600);
const MAX_TURNED_AWAY: usize = 64;

pub struct Transport {
    endpoint: Endpoint,
    credentials: watch::Sender<tls::Credentials>,
    /// This node's identity. If its IP address is unspecified, peers use the connection's source
    /// address.
    me: Peer,
    links: Mutex<HashMap<SocketAddr, Arc<Link>>>,
    inbox: InboxSender,
    log: Throttle<SocketAddr>,
    /// Bytes sent, indexed by [`Purpose`].
    sent_bytes: [AtomicU64; Purpose::LABELS.len()],
    dropped: AtomicU64,
    allowance: Mutex<Duration>,
    started: Instant,
    must_change_id: Notify,
    turned_away: Mutex<BTreeMap<SocketAddr, Instant>>,
    floating: Mutex<Vec<IpAddr>>,
}

pub fn bind(addr: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(addr), socket2::Type::DGRAM, None)?;
    if addr.is_ipv6() {
        _ = socket.set_only_v6(false);
    }
    _ = socket.set_recv_buffer_size(SOCKET_BUFFER);
    socket.bind(&addr.into())?;
    Ok(socket.into())
}

fn too_old(addr: SocketAddr) -> String {
    format!(
        "the node at {addr} runs a release with data format 1, which cannot share a ring with this one; \
         install this release there and restart it, and it will join with all its data"
    )
}

impl Transport {
    /// Must be called within a tokio runtime, on which it then accepts peers.
    pub fn start(
        socket: UdpSocket,
        me: Peer,
        secrets: &[Secret],
        inbox: InboxSender,
    ) -> io::Result<Arc<Self>> {
        let credentials = tls::credentials(secrets).map_err(io::Error::other)?;
        let server = Some(credentials.server.clone());
        let endpoint =
            Endpoint::new(EndpointConfig::default(), server, socket, Arc::new(TokioRuntime))?;
        let credentials = watch::Sender::new(credentials);
        let log = Throttle::new();
        let transport = Arc::new(Self {
            endpoint,
            credentials,
            me,
            links: Mutex::default(),
            inbox,
            log,
            sent_bytes: Default::default(),
            dropped: AtomicU64::default(),
            allowance: Mutex::default(),
            started: Instant::now(),
            must_change_id: Notify::new(),
            turned_away: Mutex::default(),
            floating: Mutex::default(),
        });
        tokio::spawn(Arc::clone(&transport).accept());
        Ok(transport)
    }

    /// Replaces the secrets, and closes any link whose peer authenticated with one that has been
    /// removed.
    pub fn set_secrets(&self, secrets: &[Secret]) -> io::Result<()> {
        let credentials = tls::credentials(secrets).map_err(io::Error::other)?;
        self.endpoint.set_server_config(Some(credentials.server.clone()));
        self.credentials.send_replace(credentials);
        Ok(())
    }

    pub fn send(self: &Arc<Self>, to: SocketAddr, envelope: &Envelope) {
        let mut links = self.links.lock();
        if !links.contains_key(&to) && links.len() < MAX_LINKS {
            let link = Arc::new(Link::default());
            links.insert(to, Arc::clone(&link));
            tokio::spawn(link::dial(Arc::clone(self), to, link));
        }
        match links.get(&to).map_or(0, |link| link.push(envelope)) {
            0 => self.dropped.fetch_add(1, Ordering::Relaxed),
            bytes => self.sent_bytes[envelope.message.purpose() as usize]
                .fetch_add(bytes as u64, Ordering::Relaxed),
        };
    }

    /// Bytes of messages sent so far for each purpose, before QUIC's own overhead.
    pub fn sent_bytes(&self) -> impl Iterator<Item = (&'static str, u64)> {
        Purpose::LABELS
            .into_iter()
            .zip(self.sent_bytes.iter().map(|bytes| bytes.load(Ordering::Relaxed)))
    }

    /// The number of messages dropped because their link's queue was full, or there were too many
    /// links.
    pub fn dropped(&self) -> u64 {
        self.dropped.load(Ordering::Relaxed)
    }

    /// Closes the link to `addr`, so that the next message opens a new connection instead of
    /// queueing behind old retransmissions.
    pub fn disconnect(&self, addr: SocketAddr) {
        if let Some(link) = self.links.lock().remove(&addr) {
            link.close();
        }
    }

    /// Names the floating addresses. A peer that called at one would take it for this node's own.
    pub fn set_floating(&self, addrs: Vec<IpAddr>) {
        *self.floating.lock() = addrs;
    }

    /// Sets how much longer than usual to wait for a peer that is dialled.
    pub fn set_allowance(&self, allowance: Duration) {
        *self.allowance.lock() = allowance;
    }

    /// Waits until another running node turns out to have this node's id, and the better claim.
    pub async fn id_is_taken(&self) {
        self.must_change_id.notified().await
    }

    fn uptime_seconds(&self) -> u64 {
        self.started.elapsed().as_secs()
    }

    /// Of two nodes with one id, the one that started later gives way. If it is too close to call, both do.
    fn meet_twin(&self, addr: SocketAddr, their_uptime: u64) {
        let gives_way = self.uptime_seconds() <= their_uptime.saturating_add(TWIN_MARGIN_SECONDS);
        if self.log.allows(addr) {
            let who = if gives_way { "this node" } else { "that node" };
            warn!(
                "{addr} has this node's id, so one data directory is a copy; {who} takes a new id"
            );
        }
        if gives_way {
            self.must_change_id.notify_one();
        }
    }

    fn turn_away(&self, addr: SocketAddr) {
        let mut all = self.turned_away.lock();
        all.retain(|_, at| at.elapsed() < TURNED_AWAY_FOR);
        if all.len() < MAX_TURNED_AWAY && all.insert(addr, Instant::now()).is_none() {
            warn!("{}", too_old(addr));
        }
    }

    /// A sentence for each node that has lately been turned away.
    pub fn turned_away(&self) -> Vec<String> {
        let all = self.turned_away.lock();
        all.iter()
            .filter(|(_, at)| at.elapsed() < TURNED_AWAY_FOR)
            .map(|(addr, _)| too_old(*addr))
            .collect()
    }

    pub async fn close(&self) {
        tokio::time::sleep(CLOSE_GRACE).await;
        self.endpoint.close(0u8.into(), b"leaving");
        _ = tokio::time::timeout(CLOSE_GRACE, self.endpoint.wait_idle()).await;
    }

    async fn accept(self: Arc<Self>) {
        let handshakes = Arc::new(Semaphore::new(MAX_HANDSHAKES));
        while let Some(incoming) = self.endpoint.accept().await {
            if let Some(ip) = incoming
                .local_ip()
                .map(|ip| ip.to_canonical())
                .filter(|ip| self.floating.lock().contains(ip))
            {
                if self.log.allows(incoming.remote_address()) {
                    warn!(
                        "{} tries to join at the floating address {ip}; give its --join a node's own",
                        incoming.remote_address()
                    );
                }
                incoming.ignore();
                continue;
            }
            // When many handshakes are in progress, make callers validate their address with a QUIC
            // Retry first.
            if handshakes.available_permits() < MAX_HANDSHAKES / 2
                && incoming.may_retry()
                && !incoming.remote_address_validated()
            {
                _ = incoming.retry();
                continue;
            }
            match Arc::clone(&handshakes).try_acquire_owned() {
                Ok(turn) if self.endpoint.open_connections() < 2 * MAX_LINKS => {
                    tokio::spawn(link::answer(Arc::clone(&self), incoming, turn));
                }
                _ => incoming.refuse(),
            }
        }
    }

    fn forget(&self, addr: SocketAddr, link: &Arc<Link>) {
        let mut links = self.links.lock();
        if links.get(&addr).is_some_and(|current| Arc::ptr_eq(current, link)) {
            links.remove(&addr);
        }
    }
}
