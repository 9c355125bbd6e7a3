//! Accepting connections to the admin port, with or without TLS.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use axum::{Extension, Router};
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use crate::net::http_client::Duplex;
use crate::net::server::Shared;

const MAX_CONNECTIONS: usize = 128;
/// How long to wait for a handshake, and for a request's headers on a new or an idle connection.
const HEADER_TIMEOUT: Duration = Duration::from_secs(5);
const CONNECTION_TIMEOUT: Duration = Duration::from_secs(600);
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
/// The first byte of a TLS handshake. No HTTP request starts with it.
const HANDSHAKE: u8 = 22;

/// The connection on which a request has come.
#[derive(Clone, Copy)]
pub(super) struct Link {
    pub peer: IpAddr,
    /// The node has `admin-tls`, and this is plain HTTP from another machine.
    pub is_exposed: bool,
}

pub(super) type OnLink = Extension<Link>;

/// Its clones serve the same routes, and share the limit on connections.
#[derive(Clone)]
pub struct AdminServer {
    routes: Router,
    places: Arc<Semaphore>,
    /// With `admin-tls`, this has the certificate, which a reload may replace.
    tls: Option<Arc<Shared>>,
}

impl AdminServer {
    pub(super) fn serving(routes: Router, tls: Option<Arc<Shared>>) -> Self {
        Self { routes, places: Arc::new(Semaphore::new(MAX_CONNECTIONS)), tls }
    }

    pub async fn serve(self, listener: TcpListener) {
        loop {
            let Ok((stream, _)) = listener.accept().await else {
                sleep(ACCEPT_PAUSE).await;
                continue;
            };
            let Ok(place) = Arc::clone(&self.places).acquire_owned().await else { return };
            let connection = self.clone().converse(stream);
            tokio::spawn(async move {
                _ = timeout(CONNECTION_TIMEOUT, connection).await;
                drop(place);
            });
        }
    }

    /// Plain HTTP from this machine is always taken. It crosses no network, and so the commands and a proxy
    /// work even if the certificate has expired.
    async fn open(&self, stream: TcpStream) -> Option<(Box<dyn Duplex>, Link)> {
        let [peer, own] =
            [stream.peer_addr().ok()?, stream.local_addr().ok()?].map(|it| it.ip().to_canonical());
        let (mut link, mut first) = (Link { peer, is_exposed: false }, [0]);
        if let Some(shared) = &self.tls {
            stream.peek(&mut first).await.ok()?;
            if first == [HANDSHAKE] {
                let config = Arc::clone(&shared.settings.load().identity.as_ref()?.admin);
                return Some((
                    Box::new(TlsAcceptor::from(config).accept(stream).await.ok()?),
                    link,
                ));
            }
            link.is_exposed = !peer.is_loopback() && peer != own;
        }
        Some((Box::new(stream), link))
    }

    async fn converse(self, stream: TcpStream) {
        let Ok(Some((stream, link))) = timeout(HEADER_TIMEOUT, self.open(stream)).await else {
            return;
        };
        let routes = TowerToHyperService::new(self.routes);
        let service = service_fn(|mut request| {
            request.extensions_mut().insert(link);
            routes.call(request)
        });
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT);
        _ = builder.serve_connection(TokioIo::new(stream), service).await;
    }
}
