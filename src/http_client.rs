//! One GET request over HTTP/1.1, for downloads and health checks. The caller opens the connection
//! and limits the time.

use std::sync::Arc;

use http_body_util::Empty;
use hyper::body::{Bytes, Incoming};
use hyper::client::conn::http1;
use hyper::header::{self, HeaderName};
use hyper::{Request, Response};
use hyper_util::rt::TokioIo;
use rustls::ClientConfig;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio_rustls::TlsConnector;
use url::{Position, Url};

use crate::tls::explain;

pub const ALPN: &[&[u8]] = &[b"http/1.1"];
const MAX_HEAD: usize = 64 << 10;

/// The connections of the responses that are being read. Dropping it closes them.
pub type Connections = JoinSet<hyper::Result<()>>;

trait Duplex: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Duplex for T {}

/// `tls` is given for an `https` URL.
pub async fn get(
    stream: TcpStream,
    url: &Url,
    tls: Option<Arc<ClientConfig>>,
    headers: &[(HeaderName, &str)],
    connections: &mut Connections,
) -> Result<Response<Incoming>, String> {
    let stream: Box<dyn Duplex> = match tls {
        None => Box::new(stream),
        Some(config) => {
            let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
            let name = ServerName::try_from(host.to_owned()).map_err(|cause| cause.to_string())?;
            let stream = TlsConnector::from(config).connect(name, stream).await;
            Box::new(stream.map_err(|cause| format!("TLS failed: {}", explain(cause)))?)
        }
    };
    let failed = |cause: hyper::Error| format!("the request failed: {cause}");
    let mut builder = http1::Builder::new();
    builder.title_case_headers(true).max_buf_size(MAX_HEAD);
    let (mut sender, connection) = builder.handshake(TokioIo::new(stream)).await.map_err(failed)?;
    connections.spawn(connection);

    let mut request = Request::get(&url[Position::BeforePath..Position::AfterQuery])
        .header(header::HOST, &url[Position::BeforeHost..Position::AfterPort])
        .header(header::USER_AGENT, concat!("beehive/", env!("CARGO_PKG_VERSION")))
        .header(header::ACCEPT_ENCODING, "identity")
        .header(header::CONNECTION, "close");
    for (name, value) in headers {
        request = request.header(name, *value);
    }
    let request = request.body(Empty::<Bytes>::new()).map_err(|cause| cause.to_string())?;
    sender.send_request(request).await.map_err(failed)
}
