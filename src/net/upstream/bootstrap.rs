//! Looking up an upstream that is given by name.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::net::lookup_host;
use tokio::time::timeout;

use super::Upstreams;
use crate::dns::{Name, Type};

/// It leaves a connection half of its time, even if one of the two questions gets no answer.
const PATIENCE: Duration = Duration::from_millis(1_500);

/// The servers of `--bootstrap`. Without any, the system's resolver is asked.
#[derive(Clone, Default)]
pub(super) struct Bootstrap(pub Option<Arc<Upstreams>>);

impl Bootstrap {
    /// The future is boxed because a bootstrap server is dialled like any other.
    pub fn look_up<'a>(
        &'a self,
        host: &'a str,
        port: u16,
    ) -> BoxFuture<'a, io::Result<Vec<SocketAddr>>> {
        let look_up = async move {
            let (found, advice) = match &self.0 {
                Some(servers) => (ask(servers, host, port).await, "check --bootstrap"),
                None => (lookup_host((host, port)).await.map(Vec::from_iter), "set --bootstrap"),
            };
            found.map_err(|cause| {
                io::Error::other(format!(
                    "cannot look up {host} ({cause}); {advice}, or name it as ADDRESS#{host}"
                ))
            })
        };
        look_up.boxed()
    }
}

async fn ask(servers: &Arc<Upstreams>, host: &str, port: u16) -> io::Result<Vec<SocketAddr>> {
    let name: Name = host.parse().map_err(|_| io::ErrorKind::InvalidInput)?;
    let records =
        async |rtype| timeout(PATIENCE, servers.answer(&name, rtype)).await.ok().flatten();
    let (v4, v6) = tokio::join!(records(Type::A), records(Type::AAAA));
    let cause = if v4.is_none() && v6.is_none() {
        "no bootstrap server answers"
    } else {
        "it has no address"
    };
    let ips = v4.into_iter().chain(v6).flatten().filter_map(|record| record.address());
    let addrs = Vec::from_iter(ips.map(|ip| SocketAddr::new(ip, port)));
    if addrs.is_empty() { Err(io::Error::other(cause)) } else { Ok(addrs) }
}
