//! The subnets on which this machine can learn hardware addresses.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6, UdpSocket};

use ipnet::IpNet;
use nix::ifaddrs::{InterfaceAddress, getifaddrs};
use nix::net::if_::InterfaceFlags;
use nix::sys::socket::SockaddrStorage;

/// The discard service (RFC 863).
const PORT: u16 = 9;

/// Each of the machine's addresses with its prefix, and the interface of one that is link-local; and the
/// interfaces that have neighbours.
pub struct Subnets(Vec<(IpNet, u32)>, Vec<u32>);

fn address(it: &SockaddrStorage) -> Option<(IpAddr, u32)> {
    let v4 = it.as_sockaddr_in().map(|it| (it.ip().into(), 0));
    v4.or_else(|| it.as_sockaddr_in6().map(|it| (it.ip().into(), it.scope_id())))
}

impl Subnets {
    pub fn read() -> Self {
        let without_neighbours = InterfaceFlags::IFF_LOOPBACK
            | InterfaceFlags::IFF_NOARP
            | InterfaceFlags::IFF_POINTOPOINT;
        let subnet = |it: InterfaceAddress| {
            let ((addr, scope), (mask, _)) = (address(&it.address?)?, address(&it.netmask?)?);
            let net = IpNet::with_netmask(addr, mask)
                .ok()
                .filter(|_| !it.flags.intersects(without_neighbours))?;
            // DHCPv6 gives an address without its prefix, which is nearly always 64 bits.
            Some((if net.prefix_len() == 128 { IpNet::new(addr, 64).ok()? } else { net }, scope))
        };
        let all = Vec::from_iter(getifaddrs().into_iter().flatten());
        let with_neighbours = all.iter().filter(|it| !it.flags.intersects(without_neighbours));
        let interfaces = with_neighbours
            .filter_map(|it| it.address?.as_link_addr()?.ifindex().try_into().ok())
            .collect();
        Self(all.into_iter().filter_map(subnet).collect(), interfaces)
    }

    pub fn is_own(&self, addr: IpAddr) -> bool {
        self.0.iter().any(|(net, _)| net.addr() == addr)
    }

    /// A router may advertise a prefix in which this machine takes no address.
    pub fn has(&self, addr: IpAddr) -> bool {
        self.0.iter().any(|(net, _)| net.contains(&addr))
            || super::direct_interface(addr).is_some_and(|it| self.1.contains(&it))
    }

    /// Sends an empty datagram, which needs no privilege, so that the kernel asks who has the address.
    pub(super) fn solicit(&self, addr: IpAddr) {
        let any = if addr.is_ipv4() {
            IpAddr::V4(Ipv4Addr::UNSPECIFIED)
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let Ok(socket) = UdpSocket::bind((any, 0)) else { return };
        _ = socket.set_nonblocking(true);
        match addr {
            IpAddr::V6(ip) if ip.is_unicast_link_local() => {
                for (_, scope) in self.0.iter().filter(|(_, scope)| *scope != 0) {
                    _ = socket.send_to(&[], SocketAddrV6::new(ip, PORT, 0, *scope));
                }
            }
            _ => _ = socket.send_to(&[], SocketAddr::new(addr, PORT)),
        }
    }
}
