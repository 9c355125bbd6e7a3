//! An open connection to an upstream, whichever protocol it speaks.

use std::io;

use hyper::header;

use super::dial::Dialer;
use super::https::{Http, Url};
use super::stream::{MAX_IN_FLIGHT, Multiplexer};
use crate::dns::{Key, pad_query, upstream_query};

/// How to reach one upstream.
pub(super) struct Server {
    pub dialer: Dialer,
    /// The URL, for an HTTPS upstream only.
    pub url: Option<Url>,
}

pub(super) enum Session {
    Stream(Multiplexer),
    Http(Http),
}

pub(super) struct Received {
    pub message: Vec<u8>,
    /// Seconds for which an HTTP cache has held it.
    pub age: u32,
}

pub(super) enum Error {
    /// The connection closed before the response arrived, so a retry on another may succeed.
    Lost(io::Error),
    /// The server cannot be reached, or has returned an HTTP error.
    Failed(io::Error),
}

impl Server {
    pub async fn open(&self) -> io::Result<Session> {
        let socket = self.dialer.dial().await?;
        match &self.url {
            Some(url) => Http::start(socket, url.clone()).await.map(Session::Http),
            None => Ok(Session::Stream(Multiplexer::start(socket.stream))),
        }
    }

    /// Builds the query with id 0, which HTTP caches need (RFC 8484 §4.1). A TCP or TLS stream
    /// replaces the id with its own.
    pub fn query(&self, key: &Key, edns: bool) -> Vec<u8> {
        let mut query = upstream_query(0, key, edns);
        if self.dialer.is_encrypted() {
            pad_query(&mut query);
        }
        query
    }
}

impl Session {
    /// The most that [`Self::width`] can be.
    pub const WIDEST: usize = MAX_IN_FLIGHT;

    /// How many questions it can carry at a time.
    pub fn width(&self) -> usize {
        match self {
            Self::Http(http) if !http.multiplexes() => 1,
            _ => Self::WIDEST,
        }
    }

    pub fn is_closed(&self) -> bool {
        match self {
            Self::Stream(stream) => stream.is_closed(),
            Self::Http(http) => http.is_closed(),
        }
    }

    pub async fn exchange(&self, query: Vec<u8>) -> Result<Received, Error> {
        let response = match self {
            Self::Stream(stream) => {
                let message = stream.exchange(query).await.map_err(Error::Lost)?;
                return Ok(Received { message, age: 0 });
            }
            Self::Http(http) => http.exchange(query).await.map_err(Error::Lost)?,
        };
        if !response.status().is_success() {
            let cause = format!("it answered HTTP {}", response.status());
            return Err(Error::Failed(io::Error::other(cause)));
        }
        let age =
            response.headers().get(header::AGE).and_then(|age| age.to_str().ok()?.parse().ok());
        Ok(Received { message: response.into_body().into(), age: age.unwrap_or(0) })
    }
}
