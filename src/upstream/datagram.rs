//! Sends one question over UDP, with its own random source port and id (RFC 5452).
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
/// The receive buffer is larger than the payload size that we advertise, for servers that ignore
/// it.
const BUFFER: usize = 4_096;

const MAX_SPARE: usize = 256;

/// Idle sockets that any upstream may reuse, each with a flag that is true for IPv6.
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
            // The send buffer is empty, so send directly without waiting for the socket to be
            // reported writable.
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

    /// Connecting makes the kernel pick a random port, and drop datagrams from any other address.
    fn connect(&self) -> io::Result<UdpSocket> {
        let open = || {
            let socket = Socket::new(Domain::for_address(self.addr), socket2::Type::DGRAM, None)?;
            socket.set_nonblocking(true)?;
            UdpSocket::from_std(socket.into())
        };
        // A spare socket of the wrong address family is closed, so that the number of sockets never
        // exceeds the peak number of concurrent fetches.
        let spare = SPARE.lock().pop().filter(|(ipv6, _)| *ipv6 == self.addr.is_ipv6());
        let socket = spare.map_or_else(open, |(_, socket)| Ok(socket))?;
        SockRef::from(&socket).connect(&self.addr.into())?;
        Ok(socket)
    }

    /// Keeps the socket for reuse, if possible. On Linux, a disconnected socket gives up its port,
    /// and gets a new random one when it next connects. That costs half as much as a new socket.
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
        // A datagram that does not match the question may be forged, so ignore it and keep waiting.
        if let Some(result) = socket.async_io(Interest::READABLE | Interest::ERROR, read).await? {
            return Ok(result);
        }
    }
}
