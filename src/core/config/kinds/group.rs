//! Groups of clients.

use std::collections::BTreeSet;
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::{IpNet, Ipv4Net};
use serde::{Deserialize, Serialize};

use super::{Rule, check_name};
use crate::core::config::kind::View;
use crate::core::config::{ConfigError, Kind};
use crate::core::zones::EntryKey;
use crate::dns::Name;
use crate::util::mac::Mac;
use crate::util::values::format_some;

const MAX_MEMBERS: usize = 1_000;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    pub name: String,
    /// Each prefix, as an address and a length.
    pub prefixes: Vec<(IpAddr, u8)>,
    #[serde(default)]
    pub hardware: Vec<Mac>,
    /// Own or local names, whose addresses are members.
    #[serde(default)]
    pub names: Vec<Name>,
    #[serde(default)]
    pub has_safe_search: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum GroupMember {
    Network(IpNet),
    Hardware(Mac),
    Name(Name),
}

impl FromStr for GroupMember {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if let Some(network) =
            parse_network(text).ok().and_then(|(addr, len)| IpNet::new(addr, len).ok())
        {
            return Ok(Self::Network(network));
        } else if let Ok(Mac(bytes)) = text.parse() {
            let mac = Mac::of_device(&bytes)
                .ok_or_else(|| format!("no device has the MAC address {text}"));
            return mac.map(Self::Hardware);
        }
        // An address with a slip in it must not be taken for a name.
        let is_number = |part: &str| part.bytes().all(|it| it.is_ascii_digit() || it == b'-');
        let is_pair = |part: &str| part.len() == 2;
        let is_slip = text.trim_end_matches('.').rsplit('.').next().is_some_and(is_number)
            || text.split('.').take(3).filter(|it| is_number(it)).count() == 3
            || (text.split('-').count() >= 5 && text.split('-').all(is_pair));
        let name =
            Rule::parse_name(text).ok().filter(|_| !is_slip && !text.starts_with(['.', '*']));
        name.map(Self::Name).ok_or_else(|| {
            format!("`{text}` is not an address, a prefix such as 192.0.2.0/24, a MAC address or a host name")
        })
    }
}

impl fmt::Display for GroupMember {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Network(net) if net.prefix_len() == net.max_prefix_len() => net.addr().fmt(f),
            Self::Network(net) => net.fmt(f),
            Self::Hardware(mac) => mac.fmt(f),
            Self::Name(name) => {
                let text = name.to_string();
                // Without its dot, a name such as this would be read as a MAC address.
                let bare = Some(text.trim_end_matches('.')).filter(|it| it.parse::<Mac>().is_err());
                f.write_str(bare.unwrap_or(&text))
            }
        }
    }
}

/// Clients are matched by their IPv4 address even on an IPv6 socket, so a mapped prefix is unmapped.
pub fn parse_network(text: &str) -> Result<(IpAddr, u8), String> {
    let text = text.trim();
    let unreadable = |_| format!("`{text}` is not an address, or a prefix such as 192.0.2.0/24");
    let network =
        text.parse().or_else(|_| text.parse::<IpAddr>().map(IpNet::from)).map_err(unreadable)?;
    let unmapped = |network: IpNet| {
        let IpAddr::V6(addr) = network.addr() else { return None };
        Ipv4Net::new(addr.to_ipv4_mapped()?, network.prefix_len().checked_sub(96)?).ok()
    };
    let network = unmapped(network).map_or(network, IpNet::from);
    Ok((network.network(), network.prefix_len()))
}

impl Group {
    pub fn new(name: String, members: impl IntoIterator<Item = GroupMember>) -> Self {
        let mut group = Self { name, ..Self::default() };
        for member in BTreeSet::from_iter(members) {
            match member {
                GroupMember::Network(net) => group.prefixes.push((net.addr(), net.prefix_len())),
                GroupMember::Hardware(mac) => group.hardware.push(mac),
                GroupMember::Name(name) => group.names.push(name),
            }
        }
        group
    }

    /// Each of `members` may have several, with commas between them.
    pub fn parse(name: String, members: &[String]) -> Result<Self, ConfigError> {
        let members = members.iter().flat_map(|text| text.split(',')).map(str::parse);
        let members = members.collect::<Result<Vec<_>, _>>();
        Ok(Self::new(
            name,
            members.map_err(|cause: String| ConfigError::invalid("networks", cause))?,
        ))
    }

    /// The members that are not given by address.
    pub fn devices(&self) -> impl Iterator<Item = GroupMember> {
        let names = self.names.iter().cloned().map(GroupMember::Name);
        self.hardware.iter().copied().map(GroupMember::Hardware).chain(names)
    }

    pub fn members(&self) -> impl Iterator<Item = GroupMember> {
        self.networks().map(GroupMember::Network).chain(self.devices())
    }

    pub fn key_for(name: &str) -> EntryKey {
        EntryKey::new(Self::NAME, name.as_bytes())
    }

    pub fn networks(&self) -> impl Iterator<Item = IpNet> {
        self.prefixes.iter().filter_map(|(addr, len)| IpNet::new(*addr, *len).ok())
    }

    pub fn missing(name: &str) -> ConfigError {
        let cause = format!("there is no group {name}; make it with `beehive group set`");
        ConfigError::not_found(cause).of_field("group")
    }

    pub(super) fn require(view: View, name: &str) -> Result<(), ConfigError> {
        view.get::<Self>(&Self::key_for(name)).map(drop).ok_or_else(|| Self::missing(name))
    }
}

impl Kind for Group {
    const NAME: &'static str = "group";
    const LIMIT: usize = 250;

    fn key(&self) -> EntryKey {
        Self::key_for(&self.name)
    }

    fn validate(&self) -> Result<(), ConfigError> {
        check_name(&self.name)?;
        if self.members().count() > MAX_MEMBERS {
            let cause = format!("a group has at most {MAX_MEMBERS} members");
            return Err(ConfigError::invalid("networks", cause));
        }
        Ok(())
    }

    fn describe(&self) -> String {
        format!(
            "the group {} with {}",
            self.name,
            format_some(self.members()).unwrap_or("no members".into())
        )
    }

    fn describe_fully(&self) -> String {
        let members = Vec::from_iter(self.members().map(|it| it.to_string()));
        let members = if members.is_empty() { "no members".into() } else { members.join(", ") };
        format!(
            "the group {} with {}{members}",
            self.name,
            if self.has_safe_search { "safe search and " } else { "" }
        )
    }
}

#[test]
fn a_member_is_told_by_its_form_and_a_slip_in_an_address_is_no_name() {
    for (text, shown) in [
        ("10.0.0.7/24", "10.0.0.0/24"),
        ("::ffff:10.0.0.7", "10.0.0.7"),
        ("02-AB-00-00-00-01", "02:ab:00:00:00:01"),
        ("Tablet.lan.", "tablet.lan"),
        ("02abcdef0001.", "02abcdef0001."),
    ] {
        assert_eq!(text.parse::<GroupMember>().unwrap().to_string(), shown);
    }
    for text in [
        "10.0.0.300",
        "10.0.0",
        "10.0.0.1o",
        "10.0.0.1-20",
        "10.0.0.0/33",
        "02:ab:00:00:00",
        "02-ab-00-00-0g-01",
        "ff:ff:ff:ff:ff:ff",
        "*.lan",
        ".",
        "",
    ] {
        assert!(text.parse::<GroupMember>().is_err(), "{text}");
    }
}
