//! Sends NOTIFY for one zone, retrying until each server answers or the attempts run out.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures_util::future::join_all;
use tokio::net::UdpSocket;
use tokio::time::timeout;
use tracing::{debug, warn};

use super::Target;
use crate::core::zones::Secondaries;
use crate::dns::{Name, Rcode, Record, Type, notify_message, notify_rcode};
use crate::net::throttle::Throttle;
use crate::net::upstream::Upstreams;

pub(super) const DNS_PORT: u16 = 53;
/// How long to wait for a response after each attempt (RFC 1996 §3.6).
const WAITS: [Duration; 4] = [
    Duration::from_secs(1),
    Duration::from_secs(2),
    Duration::from_secs(4),
    Duration::from_secs(8),
];
const MAX_ADDRESSES: usize = 32;

static LOG: LazyLock<Throttle<SocketAddr>> = LazyLock::new(Throttle::new);

pub(super) struct Job {
    pub zone: Secondaries,
    pub targets: Vec<Target>,
    pub sources: Vec<IpAddr>,
    pub upstreams: Arc<Upstreams>,
}

impl Job {
    pub async fn run(self) {
        let given = self.targets.iter().filter_map(|target| match target {
            Target::Addr(addr) => Some(*addr),
            Target::NameServers | Target::Nobody => None,
        });
        let given: BTreeSet<_> = given.collect();
        let tell_name_servers = async {
            if self.targets.contains(&Target::NameServers) {
                let found = self.name_servers().await;
                join_all(found.difference(&given).take(MAX_ADDRESSES).map(|to| self.tell(*to)))
                    .await;
            }
        };
        tokio::join!(join_all(given.iter().map(|to| self.tell(*to))), tell_name_servers);
    }

    async fn name_servers(&self) -> BTreeSet<SocketAddr> {
        let look_up = async |host: &Name, rtype| self.upstreams.records(host, rtype).await;
        let lookups = (self.zone.other_hosts.iter())
            .flat_map(|host| [look_up(host, Type::A), look_up(host, Type::AAAA)]);
        let fetched = join_all(lookups).await.concat();
        let addresses = self.zone.own_addresses.iter().chain(&fetched).filter_map(Record::address);
        addresses.map(|ip| SocketAddr::new(ip, DNS_PORT)).collect()
    }

    async fn tell(&self, to: SocketAddr) {
        let origin = &self.zone.soa.name;
        let fault = match self.exchange(to).await {
            // A beehive node that is one of the zone's name servers answers NOTIMP, and needs no
            // NOTIFY.
            Ok(Rcode::NOERROR | Rcode::NOTIMP) => return debug!("notified {to} of {origin}"),
            Ok(rcode) => format!("it answered {rcode}; it has to allow NOTIFY from every node"),
            Err(cause) => cause.to_string(),
        };
        if LOG.allows(to) {
            warn!("cannot notify {to} of a change in {origin}: {fault}");
        }
    }

    async fn exchange(&self, to: SocketAddr) -> io::Result<Rcode> {
        let socket = self.connect(to).await?;
        let message = notify_message(rand::random(), &self.zone.soa);
        let response = async || {
            let mut buffer = [0; 1_024];
            loop {
                let len = socket.recv(&mut buffer).await?;
                if let Some(rcode) = notify_rcode(&message, &buffer[..len]) {
                    return Ok(rcode);
                }
            }
        };
        for wait in WAITS {
            socket.send(&message).await?;
            if let Ok(result) = timeout(wait, response()).await {
                return result;
            }
        }
        Err(io::Error::other("it does not answer"))
    }

    /// Opens a socket to `to`. It uses the source address that the system picks if DNS is served on
    /// that address, and otherwise tries an address on which DNS is served.
    async fn connect(&self, to: SocketAddr) -> io::Result<UdpSocket> {
        let open = async |from: IpAddr| {
            let socket = UdpSocket::bind((from, 0)).await?;
            socket.connect(to).await.map(|()| socket)
        };
        let any =
            if to.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() };
        let socket = open(any).await?;
        let picked = socket.local_addr()?.ip();
        if self.sources.iter().any(|source| *source == picked || source.is_unspecified()) {
            return Ok(socket);
        }
        let reaches = |source: &&IpAddr| {
            source.is_ipv4() == to.is_ipv4() && source.is_loopback() == to.ip().is_loopback()
        };
        match self.sources.iter().find(reaches) {
            Some(source) => Ok(open(*source).await.unwrap_or(socket)),
            None => Ok(socket),
        }
    }
}
