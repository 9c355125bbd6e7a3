//! Questions over one shared HTTP/2 connection (RFC 8484).

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Bytes;
use hyper::client::conn::http2::{Builder, SendRequest};
use hyper::http::uri::PathAndQuery;
use hyper::{Request, header};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use parking_lot::Mutex;

use super::address::Secured;
use super::dial::Dialer;
use crate::config::Endpoint;
use crate::dns::{Key, MEDIA_TYPE, pad_query, upstream_query};
use crate::tls::Authorities;

/// A connection that is silent for this long under a question is pinged,
const PING_AFTER: Duration = Duration::from_millis(500);
/// and given up if the ping takes this long.
const PING_TIMEOUT: Duration = Duration::from_millis(1_500);

type Sender = SendRequest<Full<Bytes>>;
/// All who ask while it is being opened wait for the same attempt.
type Connection = Shared<BoxFuture<'static, Result<Sender, String>>>;

pub(super) struct Https {
    dialer: Arc<Dialer>,
    url: String,
    connection: Mutex<Option<Connection>>,
}

impl Https {
    pub fn new(server: &Secured, path: &PathAndQuery, authorities: &Authorities) -> Self {
        let port = match server.endpoint {
            Endpoint::Addr(addr) => addr.port(),
            Endpoint::Host(_, port) => port,
        };
        let name = server.name.to_str();
        let host = if name.contains(':') { format!("[{name}]") } else { name.into() };
        let url = if port == 443 {
            format!("https://{host}{path}")
        } else {
            format!("https://{host}:{port}{path}")
        };
        Self {
            dialer: Arc::new(Dialer::secured(server, authorities.client(b"h2"))),
            url,
            connection: Mutex::default(),
        }
    }

    /// The response, and the seconds for which an HTTP cache has held it.
    pub async fn exchange(&self, key: &Key, edns: bool) -> io::Result<(Vec<u8>, u32)> {
        let mut query = upstream_query(0, key, edns);
        pad_query(&mut query);
        let query = Bytes::from(query);
        let send = async || {
            let request = Request::post(&self.url)
                .header(header::CONTENT_TYPE, MEDIA_TYPE)
                .header(header::ACCEPT, MEDIA_TYPE)
                .body(Full::new(query.clone()))
                .map_err(io::Error::other)?;
            let mut sender = self.connection().await.map_err(io::Error::other)?;
            io::Result::Ok(sender.send_request(request).await)
        };
        // The server may have closed the connection just as it was used.
        let response = match send().await? {
            Ok(response) => response,
            Err(_) => send()
                .await?
                .map_err(|cause| io::Error::other(format!("HTTP/2 failed: {cause}")))?,
        };
        if !response.status().is_success() {
            return Err(io::Error::other(format!("it answered HTTP {}", response.status())));
        }
        let age =
            response.headers().get(header::AGE).and_then(|age| age.to_str().ok()?.parse().ok());
        let body = Limited::new(response.into_body(), u16::MAX.into()).collect().await;
        Ok((body.map_err(io::Error::other)?.to_bytes().into(), age.unwrap_or(0)))
    }

    fn connection(&self) -> Connection {
        let mut current = self.connection.lock();
        let ended = |opened: &Result<Sender, _>| opened.as_ref().map_or(true, Sender::is_closed);
        current.take_if(|connection| connection.peek().is_some_and(ended));
        let open = || {
            let connection = open(Arc::clone(&self.dialer)).boxed().shared();
            // It is opened even if another upstream answers first.
            tokio::spawn(connection.clone());
            connection
        };
        current.get_or_insert_with(open).clone()
    }
}

async fn open(dialer: Arc<Dialer>) -> Result<Sender, String> {
    let stream = dialer.dial().await.map_err(|cause| cause.to_string())?;
    let (sender, connection) = Builder::new(TokioExecutor::new())
        .timer(TokioTimer::new())
        .keep_alive_interval(PING_AFTER)
        .keep_alive_timeout(PING_TIMEOUT)
        .handshake(TokioIo::new(stream))
        .await
        .map_err(|cause| format!("HTTP/2 failed: {cause}"))?;
    tokio::spawn(connection);
    Ok(sender)
}
