//! Floating addresses.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use crate::core::config::documents::by_position;
use crate::core::config::{ConfigError, Kind};
use crate::core::zones::EntryKey;

/// The longest name that Linux allows for an interface.
const MAX_INTERFACE: usize = 15;

/// An address that one of the nodes on its subnet always holds.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct FloatingAddress {
    pub addr: IpAddr,
    /// If this is set, nodes use no other interface.
    pub interface: Option<String>,
}

impl FloatingAddress {
    pub fn key_for(addr: IpAddr) -> EntryKey {
        EntryKey::new(Self::NAME, &by_position(&addr))
    }

    pub fn parse_addr(text: &str) -> Result<IpAddr, ConfigError> {
        let text = text.trim();
        let bare = text.strip_prefix('[').and_then(|it| it.strip_suffix(']')).unwrap_or(text);
        bare.parse().map(|addr: IpAddr| addr.to_canonical()).map_err(|_| {
            let cause = format!(
                "`{text}` is not an IP address; give one such as 192.168.1.53, without a prefix length or a port"
            );
            ConfigError::invalid("address", cause)
        })
    }
}

impl Kind for FloatingAddress {
    const NAME: &'static str = "address";
    const LIMIT: usize = 16;

    fn key(&self) -> EntryKey {
        Self::key_for(self.addr)
    }

    fn validate(&self) -> Result<(), ConfigError> {
        let addr = self.addr;
        let is_special = match addr {
            IpAddr::V4(ip) => ip.is_broadcast() || ip.is_link_local(),
            IpAddr::V6(ip) => ip.is_unicast_link_local(),
        };
        if is_special || addr.is_loopback() || addr.is_unspecified() || addr.is_multicast() {
            let cause =
                format!("{addr} cannot float; choose an unused address in the nodes' own subnet");
            return Err(ConfigError::invalid("address", cause));
        }
        let is_name = |name: &String| {
            (1..=MAX_INTERFACE).contains(&name.len())
                && name.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'/')
        };
        if !self.interface.iter().all(is_name) {
            return Err(ConfigError::invalid(
                "interface",
                "expected an interface's name, such as eth0",
            ));
        }
        Ok(())
    }

    fn describe(&self) -> String {
        let on = self.interface.as_ref().map(|name| format!(" on {name}")).unwrap_or_default();
        format!("the address {}{on}", self.addr)
    }
}
