//! Checks from this machine that each listener can be reached, as a firewall rule or a worker that
//! hangs may prevent while the admin port still works.
//!
//! A check is no query. It passes no access list, and shows in no count or log.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use tokio::io::AsyncReadExt;
use tokio::net::{TcpSocket, UdpSocket};
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::Shared;
use crate::dns::Transport;

const EVERY: Duration = Duration::from_secs(5);
const PATIENCE: Duration = Duration::from_secs(1);
/// A listener counts as unreachable after this many failures in a row.
const TRIES: usize = 3;

// Programs rely on this JSON, so fields may be added but not changed.
#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct Reachability {
    pub addr: SocketAddr,
    pub transport: String,
    /// Whether this machine has the address now. If not, it is not checked.
    pub is_present: bool,
    /// Why it cannot be reached, or null if it can.
    pub error: Option<String>,
}

pub struct SelfCheck {
    /// The datagram that a listener sends back. It looks like a response, and so is never a query.
    token: [u8; 20],
    /// The local addresses of the connections that checks have open.
    callers: Mutex<BTreeSet<SocketAddr>>,
    results: Mutex<BTreeMap<(SocketAddr, &'static str), Reachability>>,
}

impl Default for SelfCheck {
    fn default() -> Self {
        let mut token: [u8; 20] = rand::random();
        token[2] |= 0x80;
        Self { token, callers: Mutex::default(), results: Mutex::default() }
    }
}

impl SelfCheck {
    pub fn results(&self) -> Vec<Reachability> {
        self.results.lock().values().cloned().collect()
    }

    /// Appends the reply and returns true, if `message` is a check.
    pub(super) fn echo(&self, message: &[u8], out: &mut Vec<u8>) -> bool {
        let is_check = message == self.token;
        out.extend_from_slice(if is_check { message } else { &[] });
        is_check
    }

    pub(super) fn is_caller(&self, client: SocketAddr) -> bool {
        self.callers.lock().contains(&SocketAddr::new(client.ip().to_canonical(), client.port()))
    }

    async fn over_udp(&self, to: SocketAddr) -> io::Result<()> {
        let socket = UdpSocket::bind(with_any_port(to)).await?;
        socket.connect(to).await?;
        socket.send(&self.token).await?;
        in_time(socket.recv(&mut [0; 32])).await
    }

    /// The listener closes the connection once it has accepted it.
    async fn over_tcp(&self, to: SocketAddr) -> io::Result<()> {
        let socket = if to.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.bind(with_any_port(to))?;
        let caller = socket.local_addr()?;
        let caller = SocketAddr::new(caller.ip().to_canonical(), caller.port());
        self.callers.lock().insert(caller);
        let result = in_time(async { socket.connect(to).await?.read(&mut [0]).await }).await;
        self.callers.lock().remove(&caller);
        result
    }

    /// Returns the error of the last try, if all have failed.
    async fn check(&self, listen: SocketAddr, transport: Transport) -> Option<String> {
        let mut error = None;
        for _ in 0..TRIES {
            error = None;
            for to in ways_to(listen) {
                let result = match transport {
                    Transport::Datagram => self.over_udp(to).await,
                    _ => self.over_tcp(to).await,
                };
                error.get_or_insert(result.err()?.to_string());
            }
            sleep(PATIENCE / 2).await;
        }
        error
    }
}

/// Removes the results for a port once its listener has been stopped.
struct Forget<'a>(&'a SelfCheck, SocketAddr);

impl Drop for Forget<'_> {
    fn drop(&mut self) {
        self.0.results.lock().retain(|(addr, _), _| *addr != self.1);
    }
}

pub(super) async fn run(shared: Arc<Shared>, listen: SocketAddr, transport: Transport) {
    let datagrams = (transport == Transport::Stream).then_some(Transport::Datagram);
    let (checks, transports) = (&shared.self_check, datagrams.into_iter().chain([transport]));
    let note = |transport: Transport, is_present, error| {
        let result =
            Reachability { addr: listen, transport: transport.label().into(), is_present, error };
        checks.results.lock().insert((listen, transport.label()), result);
    };
    let is_there = is_present(listen.ip());
    let _forget = Forget(checks, listen);
    if !is_there && shared.policy().addresses.iter().all(|it| it.addr != listen.ip()) {
        warn!(
            "this machine does not have the address {} now; the node answers there once it does",
            listen.ip()
        );
    }
    transports.clone().for_each(|transport| note(transport, is_there, None));
    loop {
        sleep(EVERY).await;
        for transport in transports.clone() {
            let error =
                if is_present(listen.ip()) { checks.check(listen, transport).await } else { None };
            let is_there = is_present(listen.ip());
            note(transport, is_there, error.filter(|_| is_there));
        }
    }
}

/// A trial bind could not tell, since a machine may allow binding to any address.
fn is_present(ip: IpAddr) -> bool {
    let has_it = |found: nix::ifaddrs::InterfaceAddress| {
        let v4 = found.address.and_then(|it| Some(IpAddr::from(it.as_sockaddr_in()?.ip())));
        v4.or_else(|| Some(found.address?.as_sockaddr_in6()?.ip().into()))
            == Some(ip.to_canonical())
    };
    ip.is_unspecified()
        || ip.is_loopback()
        || nix::ifaddrs::getifaddrs().map_or(true, |mut all| all.any(has_it))
}

/// `[::]` takes IPv4 too, and a machine may have no IPv6 on its loopback interface.
fn ways_to(listen: SocketAddr) -> Vec<SocketAddr> {
    let [v4, v6] = [IpAddr::from(Ipv4Addr::LOCALHOST), Ipv6Addr::LOCALHOST.into()]
        .map(|ip| SocketAddr::new(ip, listen.port()));
    match listen {
        _ if !listen.ip().is_unspecified() => vec![listen],
        SocketAddr::V4(_) => vec![v4],
        SocketAddr::V6(_) => vec![v6, v4],
    }
}

fn with_any_port(mut addr: SocketAddr) -> SocketAddr {
    addr.set_port(0);
    addr
}

async fn in_time<T>(work: impl Future<Output = io::Result<T>>) -> io::Result<()> {
    timeout(PATIENCE, work).await.map_err(|_| io::Error::other("no reply"))?.map(drop)
}

#[tokio::test]
async fn a_port_that_is_closed_or_silent_is_unreachable() {
    let (checks, silent) =
        (SelfCheck::default(), std::net::UdpSocket::bind("127.0.0.1:0").unwrap());
    let deaf = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let errors = tokio::join!(
        checks.check(silent.local_addr().unwrap(), Transport::Datagram),
        checks.check(deaf.local_addr().unwrap(), Transport::Stream),
    );
    assert_eq!(errors, (Some("no reply".into()), Some("no reply".into())));
}
