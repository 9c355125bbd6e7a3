//! Background work for ring membership: resolving seeds, saving the peer list, and logging peers
//! that join or leave.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::{mpsc, watch};
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{sleep, timeout};
use tracing::{debug, info, warn};

use crate::core::node::Node;
use crate::core::ring::{Change, KnownPeer, Ring};
use crate::net::clock;
use crate::net::data_dir::DataDir;
use crate::net::endpoint::Endpoint;
use crate::net::throttle::Throttle;
use crate::net::transport::Transport;

/// Names of seeds are looked up again after this long, then twice as long each time.
const FIRST_LOOKUP_PAUSE: Duration = Duration::from_millis(500);
const MAX_LOOKUP_PAUSE: Duration = Duration::from_secs(8);
/// A node that has seeds logs a warning if it has found no peer after this long.
const LONELY_AFTER: Duration = Duration::from_secs(10);
const SAVE_PAUSE: Duration = Duration::from_millis(200);

/// The addresses that the `--join` values resolved to.
#[derive(Default)]
pub(super) struct Seeds {
    pub addrs: Vec<SocketAddr>,
    /// The addresses in `addrs` other than this node's own. `None` while any seed's host name is
    /// unresolved.
    others: Option<Vec<SocketAddr>>,
}

impl Seeds {
    fn new(addrs: Vec<SocketAddr>, complete: bool, listen: SocketAddr) -> Self {
        // With a wildcard listener, a trial bind shows whether an address belongs to this machine.
        let is_mine = |addr: &SocketAddr| {
            *addr == listen
                || (listen.ip().is_unspecified()
                    && addr.port() == listen.port()
                    && UdpSocket::bind((addr.ip(), 0)).is_ok())
        };
        let others = addrs.iter().copied().filter(|addr| !is_mine(addr));
        Self { others: complete.then(|| others.collect()), addrs }
    }

    pub fn have_all_joined(&self, ring: &Ring) -> bool {
        self.others.as_ref().is_some_and(|others| others.iter().all(|addr| has_joined(ring, *addr)))
    }

    /// Whether each has joined, or has been retired.
    pub fn are_all_accounted_for(&self, node: &Node) -> bool {
        let is_retired = |addr| node.policy().retirements.iter().any(|it| it.addr == Some(addr));
        let is_known = |addr: &SocketAddr| has_joined(node.ring(), *addr) || is_retired(*addr);
        self.others.as_ref().is_some_and(|others| others.iter().all(is_known))
    }
}

fn has_joined(ring: &Ring, addr: SocketAddr) -> bool {
    addr == ring.me().addr || ring.contacts().any(|contact| contact.peer.addr == addr)
}

pub(super) struct Membership {
    pub transport: Arc<Transport>,
    pub listen: SocketAddr,
    peers: watch::Sender<Vec<KnownPeer>>,
    /// Signals that a peer has joined.
    has_peers: watch::Sender<()>,
    saver: JoinHandle<()>,
    pub data: Arc<DataDir>,
}

impl Membership {
    /// The addresses of `seeds` are sent to `found` whenever they change.
    pub fn start(
        transport: Arc<Transport>,
        listen: SocketAddr,
        seeds: Vec<Endpoint>,
        found: mpsc::Sender<Seeds>,
        data: Arc<DataDir>,
    ) -> Self {
        let (peers, changes) = watch::channel(Vec::new());
        let (has_peers, first_peer) = watch::channel(());
        if seeds.iter().any(|seed| *seed != Endpoint::Addr(listen)) {
            tokio::spawn(warn_if_alone(first_peer));
        }
        tokio::spawn(look_up_seeds(seeds, listen, found));
        Self {
            transport,
            listen,
            peers,
            has_peers,
            saver: tokio::spawn(save_peers(changes, Arc::clone(&data))),
            data,
        }
    }

    pub fn on_change(&mut self, change: Change, ring: &Ring) {
        self.has_peers.send_replace(());
        match change {
            Change::Joined(peer) if ring.leaves().covers(peer.id) => {
                info!("peer {:.8} at {} joined", peer.id, peer.addr)
            }
            Change::Joined(peer) => {
                debug!("peer {:.8} at {} is in the routing table", peer.id, peer.addr)
            }
            Change::Suspected(peer) => {
                return debug!("peer {:.8} at {} is late", peer.id, peer.addr);
            }
            Change::Left(peer) => info!("peer {:.8} at {} left", peer.id, peer.addr),
            Change::Failed(peer) => {
                warn!(
                    "peer {:.8} at {} stopped answering, and is out of the ring",
                    peer.id, peer.addr
                );
                self.transport.disconnect(peer.addr);
            }
        }
        self.save_known_peers(ring);
    }

    /// Writes the file only if something has changed, which for a lost peer is once an hour.
    pub fn save_known_peers(&mut self, ring: &Ring) {
        let mut peers = ring.known_peers(clock::now());
        peers.sort();
        self.peers.send_if_modified(|saved| std::mem::replace(saved, peers) != *saved);
    }

    pub async fn close(self) {
        drop(self.peers);
        _ = tokio::join!(self.transport.close(), timeout(Duration::from_secs(1), self.saver));
    }
}

async fn warn_if_alone(mut peers: watch::Receiver<()>) {
    if timeout(LONELY_AFTER, peers.changed()).await.is_err() {
        warn!(
            "no member named by --join has answered, so this node serves alone and keeps trying; peers talk over UDP"
        );
    }
}

async fn save_peers(mut changes: watch::Receiver<Vec<KnownPeer>>, data: Arc<DataDir>) {
    let log = Throttle::new();
    while changes.changed().await.is_ok() {
        let peers = changes.borrow_and_update().clone();
        let data = Arc::clone(&data);
        if let Ok(Err(error)) = spawn_blocking(move || data.save_peers(&peers)).await
            && log.allows(())
        {
            warn!("{error}; after a restart this node will need --join to find its ring");
        }
        if changes.has_changed().is_ok() {
            sleep(SAVE_PAUSE).await;
        }
    }
}

async fn look_up_seeds(seeds: Vec<Endpoint>, listen: SocketAddr, found: mpsc::Sender<Seeds>) {
    let literal =
        |seed: &Endpoint| if let Endpoint::Addr(addr) = seed { Some(*addr) } else { None };
    let literals: Vec<_> = seeds.iter().filter_map(literal).collect();
    // Send the literal addresses first, so that they do not wait for a name that is slow to
    // resolve.
    let complete = literals.len() == seeds.len();
    if found.send(Seeds::new(literals.clone(), complete, listen)).await.is_err() || complete {
        return;
    }
    let dual_stack = listen.is_ipv6() && listen.ip().is_unspecified();
    let log = Throttle::new();
    let mut pause = FIRST_LOOKUP_PAUSE;
    let look_up = async |seed: &Endpoint| match tokio::net::lookup_host(seed.to_string()).await {
        Ok(addrs) => {
            addrs.filter(|addr| dual_stack || addr.is_ipv4() == listen.is_ipv4()).collect()
        }
        Err(cause) => {
            if log.allows(seed.to_string()) {
                warn!("cannot look up --join {seed}: {cause}; trying again");
            }
            Vec::new()
        }
    };
    loop {
        let named =
            join_all(seeds.iter().filter(|seed| literal(seed).is_none()).map(&look_up)).await;
        let complete = named.iter().all(|addrs: &Vec<_>| !addrs.is_empty());
        let addrs = [literals.clone(), named.concat()].concat();
        if found.send(Seeds::new(addrs, complete, listen)).await.is_err() {
            return;
        }
        sleep(pause).await;
        pause = MAX_LOOKUP_PAUSE.min(pause * 2);
    }
}
