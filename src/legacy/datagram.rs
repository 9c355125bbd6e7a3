//! One question over UDP, from a port and with an id of its own (RFC 5452).
//!
//! hickory's UDP client is not used here. It discards a response that it cannot decode in full,
//! such as one with empty record data, and its unconnected socket never learns of a closed port.

use std::io::{self, Read};
use std::net::SocketAddr;
use std::time::Duration;

use socket2::{Domain, SockRef, Socket};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::dns::{Fetched, Key, Response, Unusable, upstream_query};

/// The query is sent again after each of these waits: three times in all (RFC 9520 §3.1).
const RESEND_AFTER: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(1)];
/// More than we invite, for servers that ignore the limit.
const BUFFER: usize = 4_096;

/// `None` means that the answer was truncated.
pub(super) async fn exchange(
    addr: SocketAddr,
    key: &Key,
    edns: bool,
) -> io::Result<Option<Result<Fetched, Unusable>>> {
    let socket = connect(addr)?;
    let query = upstream_query(rand::random(), key, edns);
    let mut waits = RESEND_AFTER.into_iter();
    loop {
        // A new socket has room, so this need not wait to be told that it is writable.
        SockRef::from(&socket).send(&query)?;
        let response = receive(&socket, &query[..2], key);
        let Some(wait) = waits.next() else { return response.await };
        if let Ok(result) = tokio::time::timeout(wait, response).await {
            return result;
        }
    }
}

/// Connecting makes the kernel pick a random port, and drop what comes from anyone else.
fn connect(addr: SocketAddr) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(addr), socket2::Type::DGRAM, None)?;
    socket.set_nonblocking(true)?;
    socket.connect(&addr.into())?;
    UdpSocket::from_std(socket.into())
}

async fn receive(
    socket: &UdpSocket,
    id: &[u8],
    key: &Key,
) -> io::Result<Option<Result<Fetched, Unusable>>> {
    let read = || {
        let mut buffer = [0; BUFFER];
        let len = (&*SockRef::from(socket)).read(&mut buffer)?;
        let response = Response::to(key, &buffer[..len]).filter(|_| buffer.starts_with(id));
        Ok(response
            .map(|response| (!response.is_truncated() && len < BUFFER).then(|| response.clean())))
    };
    loop {
        // What does not match the question may be forged, and must not end the wait.
        if let Some(result) = socket.async_io(Interest::READABLE | Interest::ERROR, read).await? {
            return Ok(result);
        }
    }
}
