//! UDP sockets for single queries, each with a random source port of its own (RFC 5452).

use std::io::{self, Read};
use std::net::SocketAddr;

use parking_lot::Mutex;
use socket2::{Domain, SockRef, Socket};
use tokio::io::Interest;
use tokio::net::UdpSocket;

/// The receive buffer is larger than the payload size that we advertise, for servers that ignore
/// it.
pub(super) const BUFFER: usize = 4_096;
const MAX_SPARE: usize = 256;

/// Idle sockets that any query may reuse, each with a flag that is true for IPv6.
static SPARE: Mutex<Vec<(bool, UdpSocket)>> = Mutex::new(Vec::new());

/// A socket that is connected to one server.
pub(super) struct QuerySocket {
    /// `None` only while it is being dropped.
    socket: Option<UdpSocket>,
    ipv6: bool,
}

impl QuerySocket {
    /// Connecting makes the kernel pick a random port, and drop datagrams from any other address.
    pub fn connect(addr: SocketAddr) -> io::Result<Self> {
        let open = || {
            let socket = Socket::new(Domain::for_address(addr), socket2::Type::DGRAM, None)?;
            socket.set_nonblocking(true)?;
            UdpSocket::from_std(socket.into())
        };
        // A spare socket of the wrong address family is closed, so that the number of sockets never
        // exceeds the peak number of concurrent queries.
        let spare = SPARE.lock().pop().filter(|(ipv6, _)| *ipv6 == addr.is_ipv6());
        let socket = spare.map_or_else(open, |(_, socket)| Ok(socket))?;
        SockRef::from(&socket).connect(&addr.into())?;
        Ok(Self { socket: Some(socket), ipv6: addr.is_ipv6() })
    }

    fn socket(&self) -> io::Result<&UdpSocket> {
        self.socket.as_ref().ok_or(io::ErrorKind::NotConnected.into())
    }

    /// The send buffer is empty, so this does not wait for the socket to be reported writable.
    pub fn send(&self, query: &[u8]) -> io::Result<()> {
        SockRef::from(self.socket()?).send(query).map(drop)
    }

    /// Waits for a datagram, and returns what `read` makes of it.
    pub async fn receive<T>(&self, read: impl Fn(&[u8]) -> T) -> io::Result<T> {
        let socket = self.socket()?;
        let attempt = || {
            let mut buffer = [0; BUFFER];
            let len = (&*SockRef::from(socket)).read(&mut buffer)?;
            Ok(read(&buffer[..len]))
        };
        socket.async_io(Interest::READABLE | Interest::ERROR, attempt).await
    }
}

impl Drop for QuerySocket {
    /// Keeps the socket for reuse, if possible. On Linux, a disconnected socket gives up its port,
    /// and gets a new random one when it next connects. That costs half as much as a new socket.
    fn drop(&mut self) {
        let Some(socket) = self.socket.take() else { return };
        let unread = || (&*SockRef::from(&socket)).read(&mut [0]);
        let is_empty = |result: io::Result<usize>| {
            result.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
        };
        // The runtime skips the read unless it has noticed data, and a datagram may have just come.
        let mut has_read = false;
        let clean = disconnect(&socket)
            && is_empty(socket.try_io(Interest::READABLE, || {
                has_read = true;
                unread()
            }))
            && (has_read || is_empty(unread()));
        let mut spare = SPARE.lock();
        if clean && spare.len() < MAX_SPARE {
            spare.push((self.ipv6, socket));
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
