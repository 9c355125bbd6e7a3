//! One question over UDP, from a port and with an id of its own (RFC 5452).
//!
//! hickory's UDP client is not used here. It discards a response that it cannot decode in full,
//! such as one with empty record data, and its unconnected socket never learns of a closed port.

use std::io::{self, Read};
use std::net::SocketAddr;
use std::time::Duration;

use parking_lot::Mutex;
use socket2::{Domain, SockRef, Socket};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::dns::{Fetched, Key, Response, Unusable, upstream_query};

/// The query is sent again after each of these waits: three times in all (RFC 9520 §3.1).
const RESEND_AFTER: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(1)];
/// More than we invite, for servers that ignore the limit.
const BUFFER: usize = 4_096;

const MAX_SPARE: usize = 256;

/// Sockets for the next question to any upstream, each with whether it is for IPv6.
static SPARE: Mutex<Vec<(bool, UdpSocket)>> = Mutex::new(Vec::new());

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
    ) -> io::Result<Option<Result<Fetched, Unusable>>> {
        let socket = self.connect()?;
        let query = upstream_query(rand::random(), key, edns);
        let mut waits = RESEND_AFTER.into_iter();
        let result = loop {
            // The socket's buffer is empty, so this need not wait to be told that it is writable.
            SockRef::from(&socket).send(&query)?;
            let response = receive(&socket, &query[..2], key);
            let Some(wait) = waits.next() else { break response.await? };
            if let Ok(result) = tokio::time::timeout(wait, response).await {
                break result?;
            }
        };
        self.release(socket);
        Ok(result)
    }

    /// Connecting makes the kernel pick a random port, and drop what comes from anyone else.
    fn connect(&self) -> io::Result<UdpSocket> {
        let open = || {
            let socket = Socket::new(Domain::for_address(self.addr), socket2::Type::DGRAM, None)?;
            socket.set_nonblocking(true)?;
            UdpSocket::from_std(socket.into())
        };
        // One of the wrong family is closed, so there are never more than fetches have needed at once.
        let spare = SPARE.lock().pop().filter(|(ipv6, _)| *ipv6 == self.addr.is_ipv6());
        let socket = spare.map_or_else(open, |(_, socket)| Ok(socket))?;
        SockRef::from(&socket).connect(&self.addr.into())?;
        Ok(socket)
    }

    /// On Linux, a socket that is disconnected gives up its port, and gets another at random when
    /// it next connects. That costs half as much as a new socket.
    fn release(&self, socket: UdpSocket) {
        let unread = || (&*SockRef::from(&socket)).read(&mut [0]);
        let clean = disconnect(&socket)
            && socket
                .try_io(Interest::READABLE, unread)
                .is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock);
        let mut spare = SPARE.lock();
        if clean && spare.len() < MAX_SPARE {
            spare.push((self.addr.is_ipv6(), socket));
        }
    }
}

#[cfg(target_os = "linux")]
fn disconnect(socket: &UdpSocket) -> bool {
    rustix::net::connect_unspec(socket).is_ok()
}

#[cfg(not(target_os = "linux"))]
fn disconnect(_: &UdpSocket) -> bool {
    false
}

async fn receive(
    socket: &UdpSocket,
    id: &[u8],
    key: &Key,
) -> io::Result<Option<Result<Fetched, Unusable>>> {
    let read = || {
        let mut buffer = [0; BUFFER];
        let len = (&*SockRef::from(socket)).read(&mut buffer)?;
        let datagram = &buffer[..len];
        if !datagram.starts_with(id) {
            return Ok(None);
        }
        let Some(response) = Response::to(key, datagram) else {
            return Ok(Response::ends_before_question(key, datagram).then_some(None));
        };
        // Some servers and middleboxes cut a long response off, and do not set TC.
        Ok(Some(match response.clean() {
            Err(Unusable::Malformed) => None,
            _ if response.is_truncated() || len == BUFFER => None,
            result => Some(result),
        }))
    };
    loop {
        // What does not match the question may be forged, and must not end the wait.
        if let Some(result) = socket.async_io(Interest::READABLE | Interest::ERROR, read).await? {
            return Ok(result);
        }
    }
}
