//! Batched UDP with `recvmmsg` and `sendmmsg`. Each reply is sent from the address that its query
//! was sent to.
//!
//! It needs `unsafe`, because the standard library has no batched calls, and nix's
//! wrappers cannot give each datagram of a batch a source address of its own.

use std::io;
use std::mem::{size_of, zeroed};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::os::fd::AsRawFd;
use std::ptr;

use nix::sys::socket::{setsockopt, sockopt};

use crate::dns::{MAX_UDP_QUERY, UDP_PAYLOAD};

const BATCH: usize = 64;
/// After a batch of one query, only this many receive headers are prepared, because preparing them
/// is most of a lightly loaded worker's work.
const SMALL_BATCH: usize = 4;

pub struct Socket(UdpSocket);

/// Room for one control message: the packet info of either family.
#[derive(Clone, Copy)]
#[repr(C)]
struct Control {
    header: libc::cmsghdr,
    info: [u32; 6],
}

/// A query's client address and local address, in the form that `recvmmsg` returns and `sendmmsg`
/// accepts.
#[derive(Clone, Copy)]
pub struct Path {
    /// This can also hold a `sockaddr_in`, which is shorter and also starts with the address
    /// family.
    client: libc::sockaddr_in6,
    client_len: libc::socklen_t,
    control: Control,
    control_len: usize,
}

impl Path {
    pub fn client(&self) -> IpAddr {
        if i32::from(self.client.sin6_family) == libc::AF_INET {
            // The IPv4 address lies where the IPv6 structure has its flow information.
            Ipv4Addr::from(self.client.sin6_flowinfo.to_ne_bytes()).into()
        } else {
            Ipv6Addr::from(self.client.sin6_addr.s6_addr).into()
        }
    }

    /// Prepares the packet info for the reply. The query's destination stays as the source address,
    /// and the interface index is cleared so that the routing table chooses, unless the client has
    /// a scoped IPv6 address.
    fn turn_around(&mut self) {
        match self.control.header.cmsg_level {
            libc::IPPROTO_IP => self.control.info[0] = 0,
            _ if self.client.sin6_scope_id == 0 => self.control.info[4] = 0,
            _ => {}
        }
    }

    /// Returns a header that points at `self` and `io`, and is valid only while neither moves.
    fn header(&mut self, io: &mut libc::iovec) -> libc::mmsghdr {
        // SAFETY: all zeros is a valid `mmsghdr`.
        let mut message: libc::mmsghdr = unsafe { zeroed() };
        let header = &mut message.msg_hdr;
        header.msg_name = (&raw mut self.client).cast();
        header.msg_namelen = self.client_len;
        header.msg_iov = io;
        header.msg_iovlen = 1;
        header.msg_control = (&raw mut self.control).cast();
        header.msg_controllen = self.control_len as _;
        message
    }
}

fn iovec(bytes: *const [u8]) -> libc::iovec {
    libc::iovec { iov_base: bytes.cast_mut().cast(), iov_len: bytes.len() }
}

impl Socket {
    pub fn new(socket: UdpSocket) -> io::Result<Self> {
        match socket.local_addr()?.ip() {
            IpAddr::V4(ip) if ip.is_unspecified() => {
                setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?
            }
            IpAddr::V6(ip) if ip.is_unspecified() => {
                setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?
            }
            _ => {}
        }
        Ok(Self(socket))
    }

    /// Ends every wait for a datagram, now and later. Linux does that although it reports an error.
    pub fn wake_readers(&self) {
        _ = socket2::SockRef::from(&self.0).shutdown(std::net::Shutdown::Read);
    }

    /// The datagrams that the system has dropped, mostly because the socket's buffer was full.
    pub fn dropped(&self) -> u64 {
        let mut info = [0u32; libc::SK_MEMINFO_DROPS as usize + 1];
        let (fd, mut len) = (self.0.as_raw_fd(), size_of_val(&info) as libc::socklen_t);
        // SAFETY: `info` has room for `len` bytes. If the call fails, it stays zero.
        unsafe {
            let info = info.as_mut_ptr().cast();
            libc::getsockopt(fd, libc::SOL_SOCKET, libc::SO_MEMINFO, info, &raw mut len)
        };
        info[libc::SK_MEMINFO_DROPS as usize].into()
    }

    pub fn send<'a>(&self, replies: impl Iterator<Item = (&'a [u8], Path)>) {
        let mut parts: Vec<_> = replies.map(|(reply, path)| (path, iovec(reply))).collect();
        let mut headers: Vec<_> = parts.iter_mut().map(|(path, io)| path.header(io)).collect();
        // SAFETY: the headers point into `parts` and at the replies, which outlive the call.
        unsafe { self.send_all(&mut headers) }
    }

    /// A datagram that cannot be sent at once is dropped, as the network might have done.
    ///
    /// # Safety
    /// Every pointer in `headers` must be valid for the length given with it.
    unsafe fn send_all(&self, mut headers: &mut [libc::mmsghdr]) {
        while !headers.is_empty() {
            let first = headers.as_mut_ptr();
            let count = headers.len() as u32;
            // SAFETY: `first` points at `count` headers, for which the caller vouches.
            let sent = unsafe {
                libc::sendmmsg(self.0.as_raw_fd(), first, count, libc::MSG_DONTWAIT as _)
            };
            headers = &mut headers[sent.max(1) as usize..];
        }
    }
}

/// A worker's buffers.
pub struct Batch {
    queries: Box<[[u8; MAX_UDP_QUERY]]>,
    lens: [usize; BATCH],
    paths: [Path; BATCH],
    count: usize,
    replies: Vec<u8>,
    /// Scratch space for one system call. The pointers in these arrays are set again before each
    /// call.
    ios: [libc::iovec; BATCH],
    headers: [libc::mmsghdr; BATCH],
}

impl Batch {
    pub fn new() -> Self {
        // SAFETY: these are C structures of integers and pointers, for which all zeros is valid.
        let (paths, ios, headers) = unsafe { zeroed() };
        let queries = vec![[0; MAX_UDP_QUERY]; BATCH].into();
        let replies = Vec::with_capacity(BATCH * usize::from(UDP_PAYLOAD));
        Self { queries, lens: [0; BATCH], paths, count: 0, replies, ios, headers }
    }

    /// Blocks until one query arrives, then also reads a batch of any others that are already
    /// queued.
    pub fn receive(&mut self, socket: &Socket) -> io::Result<()> {
        let places = if self.count > 1 { BATCH } else { SMALL_BATCH };
        for index in 0..places {
            let path = &mut self.paths[index];
            path.client_len = size_of::<libc::sockaddr_in6>() as _;
            path.control_len = size_of::<Control>();
            self.ios[index] = iovec(&raw mut self.queries[index]);
            self.headers[index] = path.header(&mut self.ios[index]);
        }
        let fd = socket.0.as_raw_fd();
        let headers = self.headers.as_mut_ptr();
        // SAFETY: each of the `places` headers points at buffers of `self`, with their true sizes.
        let count = unsafe {
            libc::recvmmsg(fd, headers, places as u32, libc::MSG_WAITFORONE as _, ptr::null_mut())
        };
        self.count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
        for ((header, path), len) in
            self.headers[..self.count].iter().zip(&mut self.paths).zip(&mut self.lens)
        {
            *len = MAX_UDP_QUERY.min(header.msg_len as usize);
            path.client_len = header.msg_hdr.msg_namelen;
            path.control_len = header.msg_hdr.msg_controllen as _;
            path.turn_around();
        }
        Ok(())
    }

    /// Calls `answer` for each query, which may append a reply, and then sends all the replies.
    pub fn reply(&mut self, socket: &Socket, mut answer: impl FnMut(&[u8], &Path, &mut Vec<u8>)) {
        self.replies.clear();
        let mut ends = [0; BATCH];
        for (index, end) in ends[..self.count].iter_mut().enumerate() {
            answer(&self.queries[index][..self.lens[index]], &self.paths[index], &mut self.replies);
            *end = self.replies.len();
        }
        let mut start = 0;
        let mut count = 0;
        for (path, &end) in self.paths.iter_mut().zip(&ends[..self.count]) {
            if end > start {
                self.ios[count] = iovec(&self.replies[start..end]);
                self.headers[count] = path.header(&mut self.ios[count]);
                start = end;
                count += 1;
            }
        }
        // SAFETY: these headers were just pointed at `paths`, `ios` and `replies`, which do not
        // change during the call.
        unsafe { socket.send_all(&mut self.headers[..count]) }
    }
}
