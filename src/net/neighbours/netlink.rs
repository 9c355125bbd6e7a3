//! Reads Linux's neighbour table, and follows its changes.

use std::io;
use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use netlink_packet_core::{NLM_F_ACK, NetlinkPayload};
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use netlink_packet_route::route::{RouteAttribute, RouteMessage};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use netlink_sys::protocols::NETLINK_ROUTE;
use netlink_sys::{Socket, SocketAddr};

use super::Neighbours;
use crate::net::netlink::{ask, dump, messages};
use crate::util::mac::Mac;

const RETRY_AFTER: Duration = Duration::from_millis(100);

/// An address, and its hardware address unless the message says that it has none.
fn entry(message: RouteNetlinkMessage) -> Option<(IpAddr, Option<Mac>)> {
    let (is_there, NeighbourMessage { header, attributes, .. }) = match message {
        RouteNetlinkMessage::NewNeighbour(it) => (true, it),
        RouteNetlinkMessage::DelNeighbour(it) => (false, it),
        _ => return None,
    };
    let (mut addr, mut mac) = (None, None);
    for attribute in attributes {
        match attribute {
            NeighbourAttribute::Destination(NeighbourAddress::Inet(ip)) => addr = Some(ip.into()),
            NeighbourAttribute::Destination(NeighbourAddress::Inet6(ip)) => addr = Some(ip.into()),
            NeighbourAttribute::LinkLayerAddress(bytes) => mac = Mac::of_device(&bytes),
            _ => {}
        }
    }
    let is_valid = !matches!(
        header.state,
        NeighbourState::Incomplete | NeighbourState::Failed | NeighbourState::Noarp
    );
    Some((addr?, mac.filter(|_| is_there && is_valid)))
}

/// Takes the whole table, and returns a socket that has every change since before that.
fn subscribe(neighbours: &Neighbours) -> io::Result<Socket> {
    let mut socket = Socket::new(NETLINK_ROUTE)?;
    socket.bind(&SocketAddr::new(0, libc::RTMGRP_NEIGH as u32))?;
    let all = dump(RouteNetlinkMessage::GetNeighbour(NeighbourMessage::default()))?;
    let all =
        foldhash::HashMap::from_iter(all.into_iter().filter_map(entry).filter(|it| it.1.is_some()));
    neighbours.table.retain(|addr, _| all.contains_key(addr));
    all.into_iter().for_each(|(addr, mac)| neighbours.set(addr, mac));
    Ok(socket)
}

fn listen(mut socket: Socket, neighbours: &Weak<Neighbours>) {
    loop {
        let received = socket.recv_from_full();
        let Some(neighbours) = neighbours.upgrade() else { return };
        let Ok((bytes, _)) = received else {
            // Changes have been lost, because they came faster than they were read.
            std::thread::sleep(RETRY_AFTER);
            socket = subscribe(&neighbours).unwrap_or(socket);
            continue;
        };
        for payload in messages(&bytes) {
            if let NetlinkPayload::InnerMessage(message) = payload {
                entry(message).into_iter().for_each(|(addr, mac)| neighbours.set(addr, mac));
            }
        }
    }
}

pub(super) fn follow(neighbours: &Arc<Neighbours>) -> io::Result<()> {
    let (socket, neighbours) = (subscribe(neighbours)?, Arc::downgrade(neighbours));
    std::thread::Builder::new()
        .name("neighbours".into())
        .spawn(move || listen(socket, &neighbours))
        .map(drop)
}

/// The interface on which the kernel would send to `addr`, unless it would go by way of a router.
pub(super) fn direct_interface(addr: IpAddr) -> Option<u32> {
    let mut request = RouteMessage::default();
    let (family, len) =
        if addr.is_ipv4() { (AddressFamily::Inet, 32) } else { (AddressFamily::Inet6, 128) };
    (request.header.address_family, request.header.destination_prefix_length) = (family, len);
    request.attributes.push(RouteAttribute::Destination(addr.into()));
    let reply = ask(RouteNetlinkMessage::GetRoute(request), NLM_F_ACK).ok()?.pop()?;
    let RouteNetlinkMessage::NewRoute(RouteMessage { attributes, .. }) = reply else { return None };
    let is_routed = attributes
        .iter()
        .any(|it| matches!(it, RouteAttribute::Gateway(_) | RouteAttribute::Via(_)));
    let interface =
        |it: &RouteAttribute| if let RouteAttribute::Oif(index) = it { Some(*index) } else { None };
    attributes.iter().find_map(interface).filter(|_| !is_routed)
}
