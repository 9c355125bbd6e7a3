//! Portable UDP, one datagram at a time. It uses quinn-udp, which on each system can learn a
//! query's destination address and reply from it.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr, UdpSocket};

use quinn_udp::{RecvMeta, Transmit, UdpSocketState};

use crate::dns::MAX_UDP_QUERY;

/// The size of the receive buffer. Some systems coalesce several datagrams of equal size into one
/// read.
const MAX_RUN: usize = 16 * MAX_UDP_QUERY;

pub struct Socket {
    socket: UdpSocket,
    state: UdpSocketState,
    wildcard: bool,
}

#[derive(Clone, Copy)]
pub struct Path {
    client: SocketAddr,
    asked: Option<IpAddr>,
}

impl Path {
    pub fn client(&self) -> IpAddr {
        self.client.ip()
    }
}

impl Socket {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        let state = UdpSocketState::new((&socket).into())?;
        socket.set_nonblocking(false)?;
        Ok(Self { wildcard: socket.local_addr()?.ip().is_unspecified(), socket, state })
    }

    #[cfg(not(target_os = "linux"))]
    pub fn wake_readers(&self) {
        _ = socket2::SockRef::from(&self.socket).shutdown(std::net::Shutdown::Read);
    }

    /// Other systems do not count drops for each socket.
    #[cfg(not(target_os = "linux"))]
    pub fn dropped(&self) -> u64 {
        0
    }

    pub fn send<'a>(&self, replies: impl Iterator<Item = (&'a [u8], Path)>) {
        replies.for_each(|(reply, path)| self.send_one(reply, &path));
    }

    fn send_one(&self, reply: &[u8], path: &Path) {
        let src_ip = if self.wildcard { path.asked } else { None };
        let transmit = Transmit {
            destination: path.client,
            ecn: None,
            contents: reply,
            segment_size: None,
            src_ip,
        };
        // A datagram that cannot be sent is dropped, as the network might have done.
        _ = self.state.try_send((&self.socket).into(), &transmit);
    }
}

/// A worker's buffers.
pub struct Batch {
    queries: Box<[u8]>,
    meta: [RecvMeta; 1],
    reply: Vec<u8>,
}

impl Batch {
    pub fn new() -> Self {
        Self { queries: vec![0; MAX_RUN].into(), meta: Default::default(), reply: Vec::new() }
    }

    pub fn receive(&mut self, socket: &Socket) -> io::Result<()> {
        let buffers = &mut [IoSliceMut::new(&mut self.queries)];
        socket.state.recv((&socket.socket).into(), buffers, &mut self.meta).map(drop)
    }

    pub fn reply(&mut self, socket: &Socket, mut answer: impl FnMut(&[u8], &Path, &mut Vec<u8>)) {
        let [meta] = self.meta;
        let path = Path { client: meta.addr, asked: meta.dst_ip };
        for query in self.queries[..meta.len.min(MAX_RUN)].chunks(meta.stride.max(1)) {
            self.reply.clear();
            answer(query, &path, &mut self.reply);
            if !self.reply.is_empty() {
                socket.send_one(&self.reply, &path);
            }
        }
    }
}
