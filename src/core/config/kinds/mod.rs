//! The kinds of entry.

mod access;
mod address;
mod device;
mod group;
mod group_records;
mod list;
mod location;
mod member;
mod node_files;
mod notice;
mod pause;
mod pool;
mod rule;
mod schedule;
mod setting;
mod update_key;
mod zone;

pub(super) use self::access::ended_sessions;
pub use self::access::{Digest, Role, Session, Token, User};
pub use self::address::FloatingAddress;
pub use self::device::{Device, DeviceLabel, DevicePause};
pub use self::group::{Group, GroupMember, parse_network};
pub use self::group_records::GroupRecords;
pub use self::list::{Definition, Download, ListTerms, ListText};
pub use self::location::{Location, mask_query, parse_url};
pub use self::member::{Drain, Retirement};
pub use self::node_files::{Claims, HostsHead, NodeName};
pub(super) use self::notice::Notice;
pub use self::pause::Pause;
pub use self::pool::{SetPool, pool_key};
pub use self::rule::{MAX_COMMENT, MAX_PATTERNS, Reach, Rule, Ruling};
pub use self::schedule::{MINUTES_A_WEEK, Schedule};
pub use self::setting::{RingSetting, RingSettings};
pub use self::update_key::{Scope, UpdateKey};
pub(super) use self::zone::ZoneFile;
use super::changes::Kept;
use super::kind::AnyKind;
use super::release_2::GroupCopy;
use super::{Change, ConfigError};
use crate::core::pools::PoolDefinition;

const ALL: &[AnyKind] = &[
    AnyKind::of::<Change>(),
    AnyKind::of::<Claims>(),
    AnyKind::of::<Definition>(),
    AnyKind::of::<DeviceLabel>(),
    AnyKind::of::<DevicePause>(),
    AnyKind::of::<Download>(),
    AnyKind::of::<Drain>(),
    AnyKind::of::<FloatingAddress>(),
    AnyKind::of::<Group>(),
    AnyKind::of::<GroupCopy>(),
    AnyKind::of::<GroupRecords>(),
    AnyKind::of::<HostsHead>(),
    AnyKind::of::<Kept>(),
    AnyKind::of::<ListText>(),
    AnyKind::of::<Notice>(),
    AnyKind::of::<Pause>(),
    AnyKind::of::<PoolDefinition>(),
    AnyKind::of::<Retirement>(),
    AnyKind::of::<RingSetting>(),
    AnyKind::of::<Rule>(),
    AnyKind::of::<Session>(),
    AnyKind::of::<Token>(),
    AnyKind::of::<UpdateKey>(),
    AnyKind::of::<User>(),
    AnyKind::of::<ZoneFile>(),
];

pub(super) const MAX_NAME: usize = 64;

/// `None` for a kind that a later release has added.
pub(super) fn kind_named(name: &str) -> Option<AnyKind> {
    ALL.iter().copied().find(|kind| kind.name == name)
}

fn is_name_character(c: char) -> bool {
    c.is_alphanumeric() || matches!(c, '-' | '_' | '.')
}

/// Checks the name of a list or a group.
pub fn check_name(name: &str) -> Result<(), ConfigError> {
    if (1..=MAX_NAME).contains(&name.len())
        && name.chars().all(|c| is_name_character(c) || c == ' ')
        && name.trim() == name
    {
        return Ok(());
    }
    let cause =
        format!("a name has 1 to {MAX_NAME} letters, digits, spaces, dots, hyphens or underscores");
    Err(ConfigError::invalid("name", cause))
}

fn clients(group: Option<&str>) -> String {
    group.map_or("all clients".into(), |group| format!("the group {group}"))
}
