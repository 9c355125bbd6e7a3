//! Sends one question to an upstream over UDP.
//!
//! hickory's UDP client is not used here. It discards a response that it cannot decode in full,
//! such as one with empty record data, and its unconnected socket never learns of a closed port.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use super::resolver::Read;
use super::socket::{BUFFER, QuerySocket};
use crate::dns::{Fetched, Key, Response, Unusable, upstream_query};

/// The query is sent again after each of these waits: three times in all (RFC 9520 §3.1).
const RESEND_AFTER: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(1)];

pub(super) struct Datagrams {
    addr: SocketAddr,
}

impl Datagrams {
    pub fn new(addr: SocketAddr) -> Self {
        Self { addr }
    }

    /// `None` means that the answer has to be fetched over TCP.
    pub async fn exchange(
        &self,
        key: &Key,
        edns: bool,
        read: Read<'_>,
    ) -> io::Result<Option<Result<Fetched, Unusable>>> {
        let socket = QuerySocket::connect(self.addr)?;
        let query = upstream_query(rand::random(), key, edns);
        let mut waits = RESEND_AFTER.into_iter();
        loop {
            socket.send(&query)?;
            let response = pin!(receive(&socket, &query[..2], key, read));
            let Some(wait) = waits.next() else { return response.await };
            if let Ok(result) = tokio::time::timeout(wait, response).await {
                return result;
            }
        }
    }
}

async fn receive(
    socket: &QuerySocket,
    id: &[u8],
    key: &Key,
    read: Read<'_>,
) -> io::Result<Option<Result<Fetched, Unusable>>> {
    let take = |datagram: &[u8]| {
        if !datagram.starts_with(id) {
            return None;
        }
        let Some(response) = Response::to(key, datagram) else {
            return Response::ends_before_question(key, datagram).then_some(None);
        };
        let is_whole = !response.is_truncated() && datagram.len() < BUFFER;
        Some(is_whole.then(|| read(&response)))
    };
    loop {
        // A datagram that does not match the question may be forged, so ignore it and keep waiting.
        if let Some(result) = socket.receive(take).await? {
            return Ok(result);
        }
    }
}
