//! Sends and receives the frames of one address family on one interface.

use std::io::{self, Read};
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::Duration;

use socket2::{Domain, SockFilter, Socket, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tokio::sync::mpsc;
use tokio::task::AbortHandle;

use super::frames::{self, ADVERTISEMENT, ARP, ICMPV6, IPV6, Sighting};
use super::interfaces::Interface;

/// The pause after an error, which the socket reports when its interface goes down.
const ERROR_PAUSE: Duration = Duration::from_millis(100);

const LOAD_BYTE: u16 = (libc::BPF_LD | libc::BPF_B | libc::BPF_ABS) as u16;
const IF_EQUAL: u16 = (libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K) as u16;
const KEEP: u16 = (libc::BPF_RET | libc::BPF_K) as u16;
/// Lets only neighbour advertisements through, or the socket would get a copy of every IPv6 query.
const ADVERTISEMENTS: [SockFilter; 6] = [
    SockFilter::new(LOAD_BYTE, 0, 0, 20),
    SockFilter::new(IF_EQUAL, 0, 3, ICMPV6 as u32),
    SockFilter::new(LOAD_BYTE, 0, 0, 54),
    SockFilter::new(IF_EQUAL, 0, 1, ADVERTISEMENT as u32),
    SockFilter::new(KEEP, 0, 0, 128),
    SockFilter::new(KEEP, 0, 0, 0),
];

pub(super) struct Wire {
    socket: Arc<AsyncFd<Socket>>,
    reader: AbortHandle,
}

impl Wire {
    pub fn open(
        on: &Interface,
        is_ipv6: bool,
        sightings: mpsc::Sender<Sighting>,
    ) -> io::Result<Self> {
        let protocol = i32::from(if is_ipv6 { IPV6 } else { ARP }.to_be());
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(protocol.into()))?;
        if is_ipv6 {
            socket.attach_filter(&ADVERTISEMENTS)?;
        }
        nix::sys::socket::bind(socket.as_raw_fd(), &on.link)?;
        #[expect(deprecated, reason = "it is sound for a type that owns its descriptor")]
        let socket = Arc::new(AsyncFd::with_interest(socket, Interest::READABLE)?);
        let reader = tokio::spawn(listen(Arc::clone(&socket), sightings)).abort_handle();
        Ok(Self { socket, reader })
    }

    /// A frame that cannot be sent at once is dropped, as the network might have done.
    pub fn send(&self, frame: &[u8]) {
        _ = self.socket.get_ref().send(frame);
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.reader.abort();
    }
}

async fn listen(socket: Arc<AsyncFd<Socket>>, sightings: mpsc::Sender<Sighting>) {
    let mut frame = [0; 128];
    loop {
        let interest = Interest::READABLE | Interest::ERROR;
        match socket.async_io(interest, |mut socket| socket.read(&mut frame)).await {
            Ok(len) => {
                if let Some(sighting) = frames::read(&frame[..len]) {
                    _ = sightings.send(sighting).await;
                }
            }
            Err(_) => tokio::time::sleep(ERROR_PAUSE).await,
        }
    }
}
