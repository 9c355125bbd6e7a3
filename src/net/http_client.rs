//! One GET request over HTTP/1.1, for downloads and health checks. The caller opens the connection
//! and limits the time.

use std::sync::Arc;

use http_body_util::Empty;
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::http1;
use hyper::header::{self, HeaderName};
use hyper::http::request;
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::task::JoinSet;
use tokio_rustls::TlsConnector;
use url::{Position, Url};

use crate::net::tls::explain;

pub const ALPN: &[&[u8]] = &[b"http/1.1"];
const MAX_HEAD: usize = 64 << 10;

/// The connections of the responses that are being read. Dropping it closes them.
pub type Connections = JoinSet<hyper::Result<()>>;

pub trait Duplex: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Duplex for T {}

/// A connection, and whether its other end is a proxy that will make the request for us.
pub struct Link {
    stream: Box<dyn Duplex>,
    is_to_proxy: bool,
}

fn failed(cause: hyper::Error) -> String {
    format!("the request failed: {cause}")
}

impl Link {
    pub fn direct(stream: impl Duplex + 'static) -> Self {
        Self { stream: Box::new(stream), is_to_proxy: false }
    }

    pub fn via_proxy(self) -> Self {
        Self { is_to_proxy: true, ..self }
    }

    /// Starts TLS with the host of `url`, if `tls` is given.
    pub async fn secure(self, url: &Url, tls: Option<Arc<ClientConfig>>) -> Result<Self, String> {
        let Some(config) = tls else { return Ok(self) };
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
        let name = ServerName::try_from(host.to_owned()).map_err(|cause| cause.to_string())?;
        let stream = TlsConnector::from(config).connect(name, self.stream).await;
        stream.map(Self::direct).map_err(|cause| format!("TLS failed: {}", explain(cause)))
    }

    /// Has the proxy at the other end connect this link to the host of `url`.
    pub async fn tunnel(
        self,
        url: &Url,
        headers: &[(HeaderName, &str)],
        connections: &mut Connections,
    ) -> Result<Self, String> {
        let port = url.port_or_known_default().unwrap_or_default();
        let authority = format!("{}:{port}", url.host_str().unwrap_or_default());
        let request = Request::connect(&authority).header(header::HOST, &authority);
        let response = self.send(request, headers, connections).await?;
        if !response.status().is_success() {
            return Err(format!("it answered {}", response.status()));
        }
        hyper::upgrade::on(response).await.map(TokioIo::new).map(Self::direct).map_err(failed)
    }

    pub async fn get(
        self,
        url: &Url,
        headers: &[(HeaderName, &str)],
        connections: &mut Connections,
    ) -> Result<Response<Incoming>, String> {
        let host = &url[Position::BeforeHost..Position::AfterPort];
        let start = if self.is_to_proxy { format!("http://{host}") } else { String::new() };
        let request = Request::get(start + &url[Position::BeforePath..Position::AfterQuery])
            .header(header::HOST, host)
            .header(header::CONNECTION, "close");
        self.send(request, headers, connections).await
    }

    async fn send(
        self,
        request: request::Builder,
        headers: &[(HeaderName, &str)],
        connections: &mut Connections,
    ) -> Result<Response<Incoming>, String> {
        let mut builder = http1::Builder::new();
        builder.title_case_headers(true).max_buf_size(MAX_HEAD);
        let handshake = builder.handshake(TokioIo::new(self.stream));
        let (mut sender, connection) = handshake.await.map_err(failed)?;
        connections.spawn(connection.with_upgrades());

        let agent = concat!("beehive/", env!("CARGO_PKG_VERSION"));
        let mut request = request.header(header::USER_AGENT, agent);
        for (name, value) in headers {
            request = request.header(name, *value);
        }
        let request = request.body(Empty::<Bytes>::new()).map_err(|cause| cause.to_string())?;
        sender.send_request(request).await.map_err(failed)
    }
}
