//! One HTTPS connection (RFC 8484): HTTP/2 if the server offers it, and otherwise HTTP/1.1.

use std::io;

use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Bytes;
use hyper::client::conn::{http1, http2};
use hyper::http::uri::PathAndQuery;
use hyper::{Request, Response, header};
use hyper_util::rt::{TokioExecutor, TokioIo};
use tokio::sync::Mutex;

use super::address::Secured;
use super::dial::Socket;
use crate::dns::MEDIA_TYPE;
use crate::net::endpoint::Endpoint;

/// The ALPN protocols to offer, in order of preference.
pub(super) const PROTOCOLS: [&[u8]; 2] = [b"h2", b"http/1.1"];

#[derive(Clone)]
pub(super) struct Url {
    authority: String,
    path: PathAndQuery,
}

impl Url {
    pub fn new(server: &Secured, path: &PathAndQuery) -> Self {
        let port = match server.endpoint {
            Endpoint::Addr(addr) => addr.port(),
            Endpoint::Host(_, port) => port,
        };
        let name = server.name.to_str();
        let host = if name.contains(':') { format!("[{name}]") } else { name.into() };
        let authority = if port == 443 { host } else { format!("{host}:{port}") };
        Self { authority, path: path.clone() }
    }
}

enum Sender {
    One(Mutex<http1::SendRequest<Full<Bytes>>>),
    Two(http2::SendRequest<Full<Bytes>>),
}

/// Dropping it closes the connection.
pub(super) struct Http {
    url: Url,
    sender: Sender,
}

impl Http {
    pub async fn start(socket: Socket, url: Url) -> io::Result<Self> {
        let stream = TokioIo::new(socket.stream);
        let sender = if socket.protocol.as_deref() == Some(PROTOCOLS[0]) {
            let (sender, connection) =
                http2::handshake(TokioExecutor::new(), stream).await.map_err(failed)?;
            tokio::spawn(connection);
            Sender::Two(sender)
        } else {
            let (sender, connection) = http1::handshake(stream).await.map_err(failed)?;
            tokio::spawn(connection);
            Sender::One(Mutex::new(sender))
        };
        Ok(Self { url, sender })
    }

    /// Whether it can carry more than one question at a time.
    pub fn multiplexes(&self) -> bool {
        matches!(self.sender, Sender::Two(_))
    }

    pub fn is_closed(&self) -> bool {
        match &self.sender {
            Sender::One(sender) => sender.try_lock().is_ok_and(|sender| sender.is_closed()),
            Sender::Two(sender) => sender.is_closed(),
        }
    }

    /// Posts `query`. An error means that the connection failed. The response may have any status,
    /// and its body is empty unless the status is a success.
    pub async fn exchange(&self, query: Vec<u8>) -> io::Result<Response<Bytes>> {
        let Url { authority, path } = &self.url;
        let request = match self.sender {
            Sender::One(_) => Request::post(path.as_str()).header(header::HOST, authority),
            Sender::Two(_) => Request::post(format!("https://{authority}{path}")),
        };
        let request = request
            .header(header::CONTENT_TYPE, MEDIA_TYPE)
            .header(header::ACCEPT, MEDIA_TYPE)
            .body(Full::from(query))
            .map_err(io::Error::other)?;
        let response = match &self.sender {
            Sender::One(sender) => {
                let mut sender = sender.lock().await;
                sender.ready().await.map_err(failed)?;
                sender.send_request(request).await
            }
            Sender::Two(sender) => sender.clone().send_request(request).await,
        };
        let (head, body) = response.map_err(failed)?.into_parts();
        if !head.status.is_success() {
            return Ok(Response::from_parts(head, Bytes::new()));
        }
        let body = Limited::new(body, u16::MAX.into()).collect().await.map_err(io::Error::other)?;
        Ok(Response::from_parts(head, body.to_bytes()))
    }
}

fn failed(cause: hyper::Error) -> io::Error {
    io::Error::other(format!("HTTP failed: {cause}"))
}
