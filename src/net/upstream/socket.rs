//! UDP sockets for single queries, each with a random source port of its own (RFC 5452).

use std::cell::RefCell;
use std::io::{self, Read};
use std::net::SocketAddr;

use socket2::{Domain, Socket};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;

/// The receive buffer is larger than the payload size that we advertise, for servers that ignore
/// it.
pub(super) const BUFFER: usize = 4_096;
const MAX_SPARE: usize = 256;

thread_local! {
    /// Idle sockets, each with a flag that is true for IPv6. They stay on the thread whose runtime
    /// watches them.
    static SPARE: RefCell<Vec<(bool, AsyncFd<Socket>)>> = const { RefCell::new(Vec::new()) };
    static DATAGRAM: RefCell<[u8; BUFFER]> = const { RefCell::new([0; BUFFER]) };
}

/// A socket that is connected to one server.
pub(super) struct QuerySocket {
    /// `None` only while it is being dropped.
    socket: Option<AsyncFd<Socket>>,
    ipv6: bool,
}

impl QuerySocket {
    /// Connecting makes the kernel pick a random port, and drop datagrams from any other address.
    pub fn connect(addr: SocketAddr) -> io::Result<Self> {
        let open = || {
            let socket = Socket::new(Domain::for_address(addr), socket2::Type::DGRAM, None)?;
            socket.set_nonblocking(true)?;
            // Watching for room to write as well would raise an event after each send.
            #[expect(deprecated, reason = "it is sound for a type that owns its descriptor")]
            AsyncFd::with_interest(socket, Interest::READABLE)
        };
        // A spare socket of the wrong address family is closed, so that the number of sockets never
        // exceeds the peak number of concurrent queries.
        let spare = SPARE.with_borrow_mut(Vec::pop).filter(|(ipv6, _)| *ipv6 == addr.is_ipv6());
        let socket = spare.map_or_else(open, |(_, socket)| Ok(socket))?;
        socket.get_ref().connect(&addr.into())?;
        Ok(Self { socket: Some(socket), ipv6: addr.is_ipv6() })
    }

    fn socket(&self) -> io::Result<&AsyncFd<Socket>> {
        self.socket.as_ref().ok_or(io::ErrorKind::NotConnected.into())
    }

    /// The send buffer is empty, so this does not wait for the socket to be reported writable.
    pub fn send(&self, query: &[u8]) -> io::Result<()> {
        self.socket()?.get_ref().send(query).map(drop)
    }

    /// Waits for a datagram, and returns what `read` makes of it.
    pub async fn receive<T>(&self, read: impl Fn(&[u8]) -> T) -> io::Result<T> {
        let attempt = |mut socket: &Socket| {
            DATAGRAM.with_borrow_mut(|buffer| socket.read(buffer).map(|len| read(&buffer[..len])))
        };
        self.socket()?.async_io(Interest::READABLE | Interest::ERROR, attempt).await
    }
}

impl Drop for QuerySocket {
    /// Keeps the socket for reuse, if possible. On Linux, a disconnected socket gives up its port,
    /// and gets a new random one when it next connects. That costs half as much as a new socket.
    fn drop(&mut self) {
        let Some(socket) = self.socket.take() else { return };
        let unread = |mut socket: &Socket| socket.read(&mut [0]);
        let is_empty = |result: io::Result<usize>| {
            result.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock)
        };
        // The runtime skips the read unless it has noticed data, and a datagram may have just come.
        let mut has_read = false;
        let clean = disconnect(socket.get_ref())
            && is_empty(socket.try_io(Interest::READABLE, |socket| {
                has_read = true;
                unread(socket)
            }))
            && (has_read || is_empty(unread(socket.get_ref())));
        // The list is gone if the thread is ending.
        _ = SPARE.try_with(|spare| {
            if clean && spare.borrow().len() < MAX_SPARE {
                spare.borrow_mut().push((self.ipv6, socket));
            }
        });
    }
}

#[cfg(target_os = "linux")]
fn disconnect(socket: &Socket) -> bool {
    rustix::net::connect_unspec(socket).is_ok()
}

#[cfg(not(target_os = "linux"))]
fn disconnect(_: &Socket) -> bool {
    false
}
