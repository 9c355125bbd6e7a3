//! What is configured for one device: the name that it is shown by, and a pause in its blocking.

use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::{GroupMember, Pause};
use crate::core::config::documents::by_position;
use crate::core::config::{ConfigError, Kind};
use crate::core::zones::EntryKey;
use crate::util::mac::Mac;
use crate::util::time::format_time;

const MAX_LABEL: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Device {
    Hardware(Mac),
    Address(IpAddr),
}

/// It appears in logs and lists, and is no name in the DNS.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeviceLabel {
    pub device: Device,
    pub label: String,
}

/// Its times are those of a [`Pause`].
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DevicePause {
    pub device: Device,
    pub from: u64,
    pub until: u64,
}

impl FromStr for Device {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let device = text.parse().ok().as_ref().and_then(Self::of_member);
        device
            .ok_or_else(|| format!("`{text}` is not the address or the MAC address of one device"))
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.member().fmt(f)
    }
}

impl Device {
    /// `None` for a prefix or a name.
    pub fn of_member(member: &GroupMember) -> Option<Self> {
        match member {
            GroupMember::Network(net) if net.prefix_len() == net.max_prefix_len() => {
                Some(Self::Address(net.addr()))
            }
            GroupMember::Hardware(mac) => Some(Self::Hardware(*mac)),
            GroupMember::Network(_) | GroupMember::Name(_) => None,
        }
    }

    pub fn member(self) -> GroupMember {
        match self {
            Self::Hardware(mac) => GroupMember::Hardware(mac),
            Self::Address(addr) => GroupMember::Network(addr.into()),
        }
    }
}

impl DeviceLabel {
    pub fn key_for(device: Device) -> EntryKey {
        EntryKey::new(Self::NAME, &by_position(&device))
    }
}

impl Kind for DeviceLabel {
    const NAME: &'static str = "client name";

    fn key(&self) -> EntryKey {
        Self::key_for(self.device)
    }

    fn validate(&self) -> Result<(), ConfigError> {
        let label = &self.label;
        let is_plain = label.trim() == label && !label.contains(char::is_control);
        if !is_plain || !(1..=MAX_LABEL).contains(&label.chars().count()) {
            return Err(ConfigError::invalid(
                "name",
                format!("a name has 1 to {MAX_LABEL} characters of plain text"),
            ));
        } else if matches!(label.parse(), Ok(GroupMember::Network(_) | GroupMember::Hardware(_))) {
            return Err(ConfigError::invalid("name", "a name must not look like an address"));
        }
        Ok(())
    }

    fn describe(&self) -> String {
        format!("the name {} for the client {}", self.label, self.device)
    }
}

impl DevicePause {
    pub fn key_for(device: Device) -> EntryKey {
        EntryKey::new(Self::NAME, &by_position(&device))
    }

    /// A pause for all clients at the same times.
    pub fn times(&self) -> Pause {
        Pause { group: None, from: self.from, until: self.until }
    }
}

impl Kind for DevicePause {
    const NAME: &'static str = "client pause";

    fn key(&self) -> EntryKey {
        Self::key_for(self.device)
    }

    fn validate(&self) -> Result<(), ConfigError> {
        self.times().validate()
    }

    fn describe(&self) -> String {
        format!(
            "the pause for the client {} until {}",
            self.device,
            format_time(self.until / 1_000_000)
        )
    }
}
