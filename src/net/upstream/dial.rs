//! Opening a connection to an upstream, in the clear or through TLS.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_rustls::TlsConnector;

use super::address::Secured;
use super::bootstrap::Bootstrap;
use crate::net::endpoint::Endpoint;
use crate::net::tls::explain;

const TIMEOUT: Duration = Duration::from_secs(3);
/// The connection timeout for each of a host's addresses except the last.
const ADDRESS_TIMEOUT: Duration = Duration::from_millis(700);

pub(super) trait Duplex: AsyncRead + AsyncWrite + Unpin + Send + Sync {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send + Sync> Duplex for T {}

pub(super) struct Socket {
    pub stream: Box<dyn Duplex>,
    /// The protocol negotiated by ALPN.
    pub protocol: Option<Vec<u8>>,
}

pub(super) struct Dialer {
    endpoint: Endpoint,
    tls: Option<(Arc<ClientConfig>, ServerName<'static>)>,
    bootstrap: Bootstrap,
    /// The address at which the host was last reached. It is tried before looking the name up,
    /// because the system's resolver may be this node itself.
    known: Mutex<Option<SocketAddr>>,
}

impl Dialer {
    pub fn plain(addr: SocketAddr) -> Self {
        let (bootstrap, known) = Default::default();
        Self { endpoint: Endpoint::Addr(addr), tls: None, bootstrap, known }
    }

    pub fn secured(server: &Secured, config: Arc<ClientConfig>, bootstrap: Bootstrap) -> Self {
        Self {
            bootstrap,
            endpoint: server.endpoint.clone(),
            tls: Some((config, server.name.clone())),
            known: Mutex::default(),
        }
    }

    pub fn is_encrypted(&self) -> bool {
        self.tls.is_some()
    }

    pub async fn dial(&self) -> io::Result<Socket> {
        let dial = async {
            let socket = self.connect().await?;
            socket.set_nodelay(true)?;
            let Some((config, name)) = self.tls.clone() else {
                return Ok(Socket { stream: Box::new(socket), protocol: None });
            };
            let addr = socket.peer_addr().ok();
            *self.known.lock() = None;
            let stream = TlsConnector::from(config).connect(name, socket).await.map_err(explain)?;
            *self.known.lock() = addr;
            let protocol = stream.get_ref().1.alpn_protocol().map(Vec::from);
            Ok(Socket { stream: Box::new(stream), protocol })
        };
        timeout(TIMEOUT, dial).await.unwrap_or_else(|_| Err(io::ErrorKind::TimedOut.into()))
    }

    async fn connect(&self) -> io::Result<TcpStream> {
        let (host, port) = match &self.endpoint {
            Endpoint::Addr(addr) => return TcpStream::connect(addr).await,
            Endpoint::Host(host, port) => (host.as_str(), *port),
        };
        let briefly =
            async |addr| timeout(ADDRESS_TIMEOUT, TcpStream::connect(addr)).await.ok()?.ok();
        let known = *self.known.lock();
        if let Some(addr) = known
            && let Some(socket) = briefly(addr).await
        {
            return Ok(socket);
        }
        let mut addrs = self.bootstrap.look_up(host, port).await?;
        let last = addrs.pop().ok_or(io::ErrorKind::NotFound)?;
        for addr in addrs {
            if let Some(socket) = briefly(addr).await {
                return Ok(socket);
            }
        }
        TcpStream::connect(last).await
    }
}
