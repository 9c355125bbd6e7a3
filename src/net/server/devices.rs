//! Who a query is for, and the groups that this client is in.

use std::net::IpAddr;

use foldhash::{HashMap, HashSet};

use super::{ServerSettings, Sightings, Stages};
use crate::core::config::Device;
use crate::core::policy::{Audience, GroupId};
use crate::dns::{Name, Query, Record, Type};
use crate::util::mac::Mac;

/// The client that a query is answered for. Behind a trusted forwarder, that is not its sender.
#[derive(Clone, Copy)]
pub struct Asker {
    pub addr: IpAddr,
    /// A forwarder may give only the leading bits of the address. Otherwise this is `None`.
    known_bits: Option<u8>,
    pub hardware: Option<Mac>,
}

/// The groups that clients are in by their names, and the clients that have a pause. It goes with one policy.
#[derive(Default, PartialEq)]
pub struct Devices {
    /// Whether any group or pause goes by a MAC address.
    has_hardware: bool,
    paused: HashSet<Device>,
    by_addr: HashMap<IpAddr, Vec<GroupId>>,
    /// Some IPv4 address in `by_addr` has no known hardware address.
    lacks_holders: bool,
    /// The hardware address at each IPv4 address in `by_addr`, if it is known.
    holders: HashMap<IpAddr, Mac>,
    /// A device's IPv6 addresses have no names, and are known by the hardware that they share with one that has.
    by_hardware: HashMap<Mac, Vec<GroupId>>,
}

impl Asker {
    #[inline]
    pub fn at(addr: IpAddr) -> Self {
        Self { addr: addr.to_canonical(), known_bits: None, hardware: None }
    }

    pub fn known_as(addr: IpAddr, hardware: Option<Mac>) -> Self {
        Self { hardware, ..Self::at(addr) }
    }

    #[inline]
    pub(super) fn of(query: &Query, sender: IpAddr, settings: &ServerSettings) -> Self {
        let mut asker = Self::at(sender);
        if settings.forwarders.as_ref().is_some_and(|it| it.allows(sender)) {
            let named = query.on_behalf();
            asker.hardware = named.hardware;
            if let Some((addr, len)) = named.subnet {
                let is_whole = len == if addr.is_ipv4() { 32 } else { 128 };
                (asker.addr, asker.known_bits) = (addr, (!is_whole).then_some(len));
            } else if named.hardware.is_some() {
                // The client is probably in the forwarder's subnet, but it is not the forwarder.
                asker.known_bits = Some(if asker.addr.is_ipv4() { 31 } else { 127 });
            }
        }
        asker
    }
}

impl Stages<'_> {
    /// The addresses of an own or local name, as the clients in no group get them.
    pub fn addresses(&self, name: &Name) -> Vec<IpAddr> {
        let of_type = |rtype| {
            let mut name = name.clone();
            // An own alias may lead on to a local name.
            for _ in 0..4 {
                match self.own_records(&name, rtype)? {
                    (_, Some(target)) => name = target,
                    (records, None) => return Some(records),
                }
            }
            None
        };
        [Type::A, Type::AAAA]
            .into_iter()
            .filter_map(of_type)
            .flatten()
            .filter_map(|it: Record| it.address())
            .collect()
    }
}

impl Devices {
    /// `None` unless [`Policy::has_devices`](crate::core::policy::Policy::has_devices). What was known of a named address stays while the address has its name.
    pub fn find(stages: &Stages, sightings: &Sightings, before: Option<&Self>) -> Option<Self> {
        let groups = Some(&stages.policy.groups).filter(|_| stages.policy.has_devices())?;
        let paused = HashSet::from_iter(stages.policy.device_pauses.iter().map(|it| it.device));
        let mut devices = Self {
            has_hardware: groups.iter().any(|it| !it.hardware.is_empty())
                || paused.iter().any(|it| matches!(it, Device::Hardware(_))),
            paused,
            ..Self::default()
        };
        for (group, id) in groups.iter().zip(0..=GroupId::MAX) {
            for addr in group.names.iter().flat_map(|name| stages.addresses(name)) {
                devices.by_addr.entry(addr).or_default().push(id);
                let former = || before?.holders.get(&addr).copied();
                if let Some(mac) =
                    sightings.last_known(addr).or_else(former).filter(|_| addr.is_ipv4())
                {
                    devices.holders.insert(addr, mac);
                    devices.by_hardware.entry(mac).or_default().push(id);
                }
            }
        }
        devices.by_addr.values_mut().chain(devices.by_hardware.values_mut()).for_each(Vec::dedup);
        let lacks_holders = devices.named().any(|(_, is_known)| !is_known);
        Some(Self { lacks_holders, ..devices })
    }

    /// The IPv4 addresses of the names that are members, each with whether its hardware address is known.
    pub fn named(&self) -> impl Iterator<Item = (IpAddr, bool)> {
        self.by_addr
            .keys()
            .filter(|addr| addr.is_ipv4() && !addr.is_loopback())
            .map(|addr| (*addr, self.holders.contains_key(addr)))
    }

    /// Whether this is the hardware of a named device.
    pub fn knows(&self, mac: Mac) -> bool {
        self.by_hardware.contains_key(&mac)
    }

    /// Whether a client at this address could be a named device that has yet to be recognised.
    #[inline]
    pub fn may_be_unrecognised(&self, addr: IpAddr) -> bool {
        self.lacks_holders && addr.is_ipv6()
    }

    /// Whether the client's groups could depend on a hardware address that it has not come with.
    #[inline]
    pub fn needs_hardware(&self, Asker { addr, known_bits, hardware }: Asker) -> bool {
        (self.has_hardware
            || (addr.is_ipv6() && (self.lacks_holders || !self.by_hardware.is_empty())))
            && hardware.is_none()
            && known_bits.is_none()
            && !addr.is_loopback()
            && !addr.is_unspecified()
    }
}

impl ServerSettings {
    /// The groups of a MAC address come first, then those of a name, and then those of each prefix from the longest.
    #[inline]
    pub fn audience(&self, Asker { addr, known_bits, hardware }: Asker) -> &Audience {
        let policy = &*self.policy;
        let audience = policy.audience_within(addr, known_bits.unwrap_or(u8::MAX));
        let Some(devices) = &self.devices else { return audience };
        let by_hardware = || devices.by_hardware.get(&hardware.filter(|_| addr.is_ipv6())?);
        let named =
            devices.by_addr.get(&addr).filter(|_| known_bits.is_none()).or_else(by_hardware);
        let audience = named.map_or(audience, |groups| policy.narrowed(audience, groups));
        let audience = hardware
            .map_or(audience, |mac| policy.narrowed(audience, policy.groups_of_hardware(mac)));
        let mut ids = hardware
            .map(Device::Hardware)
            .into_iter()
            .chain(known_bits.is_none().then_some(Device::Address(addr)));
        if !devices.paused.is_empty() && ids.any(|it| devices.paused.contains(&it)) {
            policy.paused(audience)
        } else {
            audience
        }
    }
}
