//! The Ethernet frames that announce an address or ask for it: ARP (RFC 826, RFC 5227) and neighbour
//! discovery (RFC 4861).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

pub type Mac = [u8; 6];

pub const ARP: u16 = 0x0806;
pub const IPV6: u16 = 0x86dd;
pub const ICMPV6: u8 = 58;
pub const ADVERTISEMENT: u8 = 136;
const SOLICITATION: u8 = 135;
/// Ethernet and IPv4, and the lengths of their addresses.
const ARP_HEAD: [u8; 6] = [0, 1, 8, 0, 6, 4];
const REQUEST: u8 = 1;
const REPLY: u8 = 2;
/// No router forwards a packet with this hop limit unchanged, so it shows that the sender is on the link.
const ON_LINK: u8 = 255;
const SOLICITED: u8 = 0x40;
const OVERRIDE: u8 = 0x20;
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);

/// A frame's evidence that the machine with `mac` has `addr`.
#[derive(Debug, PartialEq, Eq)]
pub struct Sighting {
    pub addr: IpAddr,
    pub mac: Mac,
    pub is_announcement: bool,
}

fn arp(mac: Mac, operation: u8, sender: Ipv4Addr, target: Ipv4Addr) -> Vec<u8> {
    let target_mac = if operation == REPLY { mac } else { [0; 6] };
    let head = [&[0xff; 6][..], &mac, &ARP.to_be_bytes(), &ARP_HEAD, &[0, operation]].concat();
    let mut frame = [&head[..], &mac, &sender.octets(), &target_mac, &target.octets()].concat();
    // Not every driver pads a frame to Ethernet's least size.
    frame.resize(60, 0);
    frame
}

/// `kind` is the ICMP type and `flags` the byte after the checksum. The sender's MAC goes in an option.
fn discovery(mac: Mac, [from, to, target]: [Ipv6Addr; 3], kind: u8, flags: u8) -> Vec<u8> {
    let (from, to, option) = (from.octets(), to.octets(), if kind == SOLICITATION { 1 } else { 2 });
    let mut body =
        [&[kind, 0, 0, 0, flags, 0, 0, 0][..], &target.octets(), &[option, 1], &mac].concat();
    let len = body.len() as u8;
    let summed = [&from[..], &to, &[0, len, 0, ICMPV6], &body].concat();
    let sum: u32 =
        summed.as_chunks().0.iter().map(|pair| u32::from(u16::from_be_bytes(*pair))).sum();
    let sum = (sum & 0xffff) + (sum >> 16);
    body[2..4].copy_from_slice(&(!((sum + (sum >> 16)) as u16)).to_be_bytes());
    let head = [0x60, 0, 0, 0, 0, len, ICMPV6, ON_LINK];
    [&[0x33, 0x33][..], &to[12..], &mac, &IPV6.to_be_bytes(), &head, &from, &to, &body].concat()
}

/// Some systems heed only an ARP request, and others only a reply, so IPv4 has both.
pub fn announcements(mac: Mac, addr: IpAddr) -> Vec<Vec<u8>> {
    match addr {
        IpAddr::V4(ip) => vec![arp(mac, REQUEST, ip, ip), arp(mac, REPLY, ip, ip)],
        IpAddr::V6(ip) => vec![discovery(mac, [ip, ALL_NODES, ip], ADVERTISEMENT, OVERRIDE)],
    }
}

/// Asks which machine has `addr`. `own` is this machine's address in the same subnet.
pub fn probe(mac: Mac, own: IpAddr, addr: IpAddr) -> Vec<u8> {
    match (own, addr) {
        (IpAddr::V6(own), IpAddr::V6(ip)) => {
            let group = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0).to_bits()
                | ip.to_bits() & 0xff_ffff;
            discovery(mac, [own, group.into(), ip], SOLICITATION, 0)
        }
        (_, IpAddr::V4(ip)) => arp(mac, REQUEST, Ipv4Addr::UNSPECIFIED, ip),
        (IpAddr::V4(_), IpAddr::V6(_)) => Vec::new(),
    }
}

pub fn read(frame: &[u8]) -> Option<Sighting> {
    fn at<const N: usize>(frame: &[u8], offset: usize) -> Option<[u8; N]> {
        frame.get(offset..)?.first_chunk().copied()
    }
    match u16::from_be_bytes(at(frame, 12)?) {
        ARP if at(frame, 14)? == ARP_HEAD => {
            let (sender, target) = (at::<4>(frame, 28)?, at::<4>(frame, 38)?);
            Some(Sighting {
                addr: sender.into(),
                mac: at(frame, 22)?,
                is_announcement: sender == target,
            })
        }
        IPV6 if at(frame, 20)? == [ICMPV6, ON_LINK] && at(frame, 54)? == [ADVERTISEMENT, 0] => {
            let is_announcement = frame.get(58)? & (SOLICITED | OVERRIDE) == OVERRIDE;
            Some(Sighting {
                addr: at::<16>(frame, 62)?.into(),
                mac: at(frame, 6)?,
                is_announcement,
            })
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use rand::rngs::Xoshiro256PlusPlus;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn announcements_are_read_back_and_no_frame_panics() {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(1);
        for _ in 0..500 {
            let mac = rng.random();
            for addr in [IpAddr::from(rng.random::<[u8; 4]>()), rng.random::<[u8; 16]>().into()] {
                for mut frame in announcements(mac, addr) {
                    assert_eq!(read(&frame), Some(Sighting { addr, mac, is_announcement: true }));
                    let place = rng.random_range(0..frame.len());
                    frame[place] = rng.random();
                    (0..frame.len()).for_each(|len| _ = read(&frame[..len]));
                }
                assert!(read(&probe(mac, addr, addr)).is_none_or(|it| it.addr != addr));
            }
        }
    }

    #[test]
    fn the_checksum_of_an_advertisement_holds() {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(2);
        for _ in 0..500 {
            let frame = announcements(rng.random(), rng.random::<[u8; 16]>().into()).remove(0);
            let words =
                frame[22..].as_chunks().0.iter().map(|it| u64::from(u16::from_be_bytes(*it)));
            assert_eq!((words.sum::<u64>() + u64::from(ICMPV6) + 32) % 0xffff, 0);
        }
    }
}

#[test]
fn a_question_from_an_address_shows_it_but_does_not_announce_it() {
    let (mac, addr) = ([2; 6], Ipv4Addr::new(192, 0, 2, 53));
    let sighting = read(&arp(mac, REQUEST, addr, Ipv4Addr::new(192, 0, 2, 1)));
    assert_eq!(sighting, Some(Sighting { addr: addr.into(), mac, is_announcement: false }));
}
