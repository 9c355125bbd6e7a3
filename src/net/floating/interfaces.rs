//! Finds the interface on which this machine can hold an address.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use nix::ifaddrs::getifaddrs;
use nix::net::if_::InterfaceFlags;
use nix::sys::socket::LinkAddr;

use super::Obstacle;
use super::frames::Mac;
use super::netlink::{self, Assigned};
use crate::core::config::FloatingAddress;

#[derive(Clone, PartialEq, Eq)]
pub(super) struct Interface {
    pub name: String,
    pub link: LinkAddr,
    pub index: u32,
    pub mac: Mac,
    is_up: bool,
}

/// The interfaces that use ARP, and all of the machine's addresses.
#[derive(Default)]
pub(super) struct Interfaces {
    all: Vec<Interface>,
    addrs: Vec<Assigned>,
}

impl Interfaces {
    pub fn read() -> io::Result<Self> {
        let interface = |found: nix::ifaddrs::InterfaceAddress| {
            let link = *found.address?.as_link_addr()?;
            let uses_arp = link.hatype() == libc::ARPHRD_ETHER
                && !found.flags.contains(InterfaceFlags::IFF_NOARP);
            let (mac, index) = (link.addr().filter(|_| uses_arp)?, link.ifindex().try_into().ok()?);
            let is_up = found.flags.contains(InterfaceFlags::IFF_UP | InterfaceFlags::IFF_RUNNING);
            Some(Interface { name: found.interface_name, link, index, mac, is_up })
        };
        Ok(Self { all: getifaddrs()?.filter_map(interface).collect(), addrs: netlink::list()? })
    }

    pub fn has_mac(&self, mac: Mac) -> bool {
        self.all.iter().any(|it| it.mac == mac)
    }

    /// Returns the interface, and this machine's own address in that subnet.
    pub fn place(&self, address: &FloatingAddress) -> Result<(Interface, IpAddr), Obstacle> {
        let addr = address.addr;
        let fixed = || self.addrs.iter().filter(|it| !it.is_floating);
        if fixed().any(|it| it.net.addr() == addr) {
            let cause =
                "its machine has that address already; if keepalived put it there, stop that first";
            return Err(Obstacle::Taken(cause.into()));
        }
        // DHCPv6 gives an address without its prefix, which is nearly always 64 bits.
        let widened =
            |net: IpNet| IpNet::new(net.addr(), 64).ok().filter(|_| net.prefix_len() == 128);
        let subnets = fixed().filter(|it| widened(it.net).unwrap_or(it.net).contains(&addr));
        let on_interface =
            |it: &Assigned| Some((self.all.iter().find(|on| on.index == it.interface)?, it.net));
        let mut found = Vec::from_iter(subnets.filter_map(on_interface));
        found.sort_by_key(|(on, net)| (!on.is_up, std::cmp::Reverse(net.prefix_len()), on.index));
        let (first, _) = found.first().ok_or(Obstacle::Elsewhere)?;
        let is_meant =
            |on: &Interface| address.interface.as_ref().is_none_or(|name| *name == on.name);
        match found.iter().find(|(on, _)| is_meant(on)) {
            None => Err(Obstacle::Fault(format!(
                "its interface on that subnet is {}; leave out --interface, so that each node finds its own",
                first.name
            ))),
            Some((_, net))
                if net.max_prefix_len() - net.prefix_len() > 1
                    && (addr == net.network() || (addr.is_ipv4() && addr == net.broadcast())) =>
            {
                Err(Obstacle::Taken(format!("no machine can have that address in {}", net.trunc())))
            }
            Some((on, _)) if !on.is_up => {
                Err(Obstacle::Fault(format!("its interface {} is down", on.name)))
            }
            Some((on, net)) => Ok((Interface::clone(on), net.addr())),
        }
    }
}

#[test]
fn an_address_goes_on_a_working_interface_of_its_subnet_and_never_replaces_another() {
    let link = getifaddrs().unwrap().find_map(|it| it.address?.as_link_addr().copied()).unwrap();
    let interface = |index: u32| Interface {
        name: format!("eth{index}"),
        link,
        index,
        mac: [2; 6],
        is_up: index != 1,
    };
    let assigned = |(net, interface): (&str, u32)| Assigned {
        net: net.parse().unwrap(),
        interface,
        is_floating: net.ends_with("/32"),
    };
    let addrs = [
        ("10.1.0.1/24", 1),
        ("10.2.0.1/24", 1),
        ("10.2.0.2/24", 2),
        ("10.2.0.3/24", 3),
        ("10.2.0.53/32", 2),
        ("fd00::1/64", 3),
        ("fd01::1/128", 2),
    ];
    let machine =
        Interfaces { all: (1..4).map(interface).collect(), addrs: addrs.map(assigned).into() };
    for (addr, name, expected) in [
        ("10.2.0.53", None, "eth2"),
        ("10.2.0.53", Some("eth3"), "eth3"),
        ("fd00::53", None, "eth3"),
        ("fd01::53", None, "eth2"),
        ("fd00::53", Some("eth2"), "its interface on that subnet is eth3"),
        ("10.1.0.53", None, "eth1 is down"),
        ("10.2.0.2", None, "has that address already"),
        ("10.2.0.255", None, "no machine can have"),
        ("10.3.0.53", None, "Elsewhere"),
    ] {
        let address =
            FloatingAddress { addr: addr.parse().unwrap(), interface: name.map(String::from) };
        let place = format!("{:?}", machine.place(&address).map(|(on, _)| on.name));
        assert!(place.contains(expected), "{addr}: {place}");
    }
}
