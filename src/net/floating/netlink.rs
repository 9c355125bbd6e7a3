//! Lists, adds and deletes this machine's addresses.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;
use netlink_packet_core::{NLM_F_ACK, NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::address::{
    AddressAttribute, AddressFlags, AddressMessage, AddressScope, CacheInfo,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};

use crate::core::node::ADDRESS_LIFETIME;
use crate::net::netlink::{ask, dump};

const LIFETIME: u32 = ADDRESS_LIFETIME.as_secs() as u32;

pub(super) struct Assigned {
    pub net: IpNet,
    pub interface: u32,
    /// It has the form in which a node holds one, perhaps from a run that has just ended.
    pub is_floating: bool,
}

pub(super) fn list() -> io::Result<Vec<Assigned>> {
    let read = |message| {
        let RouteNetlinkMessage::NewAddress(AddressMessage { header, attributes, .. }) = message
        else {
            return None;
        };
        let (mut addr, mut valid) = (None, u32::MAX);
        for attribute in attributes {
            match attribute {
                AddressAttribute::Local(local) => addr = Some(local),
                AddressAttribute::Address(other) => addr = addr.or(Some(other)),
                AddressAttribute::CacheInfo(times) => valid = times.ifa_valid,
                _ => {}
            }
        }
        let net = IpNet::new(addr?, header.prefix_len).ok()?;
        let is_floating = net.prefix_len() == net.max_prefix_len() && valid <= LIFETIME;
        Some(Assigned { net, interface: header.index, is_floating })
    };
    let all = dump(RouteNetlinkMessage::GetAddress(AddressMessage::default()))?;
    Ok(all.into_iter().filter_map(read).collect())
}

fn message(addr: IpAddr, interface: u32) -> AddressMessage {
    let mut message = AddressMessage::default();
    message.header.family = if addr.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 };
    message.header.prefix_len = IpNet::from(addr).max_prefix_len();
    message.header.index = interface;
    message.attributes.push(AddressAttribute::Local(addr));
    message
}

/// Adds the address, or renews it. So that the kernel does not choose it as a source, an IPv4 address has
/// the scope of the host, and an IPv6 address is deprecated from the start.
pub(super) fn hold(addr: IpAddr, interface: u32) -> io::Result<()> {
    let (mut message, mut times) = (message(addr, interface), CacheInfo::default());
    (times.ifa_valid, times.ifa_preferred) = (LIFETIME, if addr.is_ipv4() { LIFETIME } else { 0 });
    message.header.scope = if addr.is_ipv4() { AddressScope::Host } else { AddressScope::Universe };
    let no_check = if addr.is_ipv6() { AddressFlags::Nodad } else { AddressFlags::empty() };
    let flags = AddressAttribute::Flags(AddressFlags::Noprefixroute | no_check);
    message.attributes.extend([AddressAttribute::CacheInfo(times), flags]);
    ask(RouteNetlinkMessage::NewAddress(message), NLM_F_ACK | NLM_F_CREATE | NLM_F_REPLACE)
        .map(drop)
}

pub(super) fn release(addr: IpAddr, interface: u32) -> io::Result<()> {
    let mut message = message(addr, interface);
    // With this, the kernel compares the prefix too, and so spares the same address from another program.
    message.attributes.push(AddressAttribute::Address(addr));
    ask(RouteNetlinkMessage::DelAddress(message), NLM_F_ACK).map(drop)
}

/// The kernel checks the privilege before it finds that no interface has the index 0.
pub(super) fn is_permitted(addr: IpAddr) -> bool {
    !release(addr, 0).is_err_and(|error| error.kind() == io::ErrorKind::PermissionDenied)
}
