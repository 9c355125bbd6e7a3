//! Groups of clients.

use std::net::IpAddr;

use ipnet::{IpNet, Ipv4Net};
use serde::{Deserialize, Serialize};

use super::check_name;
use crate::core::config::kind::View;
use crate::core::config::{ConfigError, Kind};
use crate::core::zones::EntryKey;
use crate::util::values::format_some;

const MAX_NETWORKS: usize = 1_000;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Group {
    pub name: String,
    /// Each prefix, as an address and a length.
    pub prefixes: Vec<(IpAddr, u8)>,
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
    /// Each of `networks` may have several, with commas between them.
    pub fn parse(name: String, networks: &[String]) -> Result<Self, ConfigError> {
        let networks = networks.iter().flat_map(|text| text.split(',')).map(parse_network);
        let prefixes = networks.collect::<Result<Vec<_>, _>>();
        let mut prefixes = prefixes.map_err(|cause| ConfigError::invalid("networks", cause))?;
        prefixes.sort();
        prefixes.dedup();
        Ok(Self { name, prefixes })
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
        if !(1..=MAX_NETWORKS).contains(&self.prefixes.len()) {
            let cause = format!("a group has 1 to {MAX_NETWORKS} addresses or prefixes");
            return Err(ConfigError::invalid("networks", cause));
        }
        Ok(())
    }

    fn describe(&self) -> String {
        format!("the group {} with {}", self.name, format_some(self.networks()).unwrap_or_default())
    }
}
