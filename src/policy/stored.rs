//! The policy as it is stored and replicated.
//!
//! Values are encoded by position. A release may add variants and fields at the end: an entry that
//! cannot be read is ignored, and so are the bytes after a value.

use std::fmt;
use std::net::IpAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{HostsHead, ListHead};
use crate::dns::Name;
use crate::pools::Pool;
use crate::ring::Id;
use crate::zones::{Content, Edit, MAX_PART, Part, reserved_name};

/// How often a list is downloaded, unless it was added with another interval.
pub const DEFAULT_INTERVAL: Duration = Duration::from_secs(86_400);

/// Of two writes of the same entry, the later wins.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Entry {
    List(Definition),
    Download(Download),
    Rule(Rule),
    Group(Group),
    Pause(Pause),
    Pool(Pool),
}

/// A list that was added by a command.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Definition {
    pub name: String,
    pub location: Location,
    /// Empty if it applies to all clients.
    pub groups: Vec<String>,
    pub interval: Duration,
}

/// Where a list comes from.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Location {
    Url(String),
    File(String),
}

/// How the downloads of a list have gone.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Download {
    pub list: String,
    /// When the list was last found to be current, in seconds since 1970.
    pub checked: Option<u64>,
    /// What has gone wrong since.
    pub error: Option<String>,
}

/// What `block` or `allow` says of a name and all below it.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Rule {
    pub name: Name,
    pub group: Option<String>,
    pub ruling: Ruling,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Ruling {
    Block,
    Allow,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Group {
    pub name: String,
    /// Each prefix, as an address and a length.
    pub prefixes: Vec<(IpAddr, u8)>,
}

/// Its times are the ring's, in microseconds since 1970.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Pause {
    pub group: Option<String>,
    pub from: u64,
    pub until: u64,
}

/// The first section of a document, which says what the others hold.
#[derive(Serialize, Deserialize)]
pub(super) enum Head {
    List(ListHead),
    Hosts(HostsHead),
    Claims(Claims),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeName {
    pub id: Id,
    pub name: String,
}

/// The lists that one node's settings name.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Claims {
    pub node: NodeName,
    pub lists: Vec<(String, Location)>,
}

/// The name of the document with a list's content.
pub fn list_name(list: &str) -> Name {
    reserved_name("content", list.as_bytes())
}

pub fn hosts_name(node: Id) -> Name {
    reserved_name("hosts", &node.0.to_be_bytes())
}

pub fn claims_name(node: Id) -> Name {
    reserved_name("claims", &node.0.to_be_bytes())
}

fn pool_name(pool: &Name) -> Name {
    reserved_name("pool", pool.wire())
}

pub(super) fn encode(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("the policy has no part that cannot be encoded")
}

pub(super) fn split(bytes: &[u8]) -> Vec<&[u8]> {
    bytes.chunks(MAX_PART).collect()
}

pub(super) fn decode<T: DeserializeOwned>(section: &[Part]) -> Option<T> {
    postcard::from_bytes(&section.iter().map(Part::as_ref).collect::<Vec<_>>().concat()).ok()
}

impl Entry {
    fn name(&self) -> Name {
        match self {
            Self::List(list) => reserved_name("list", list.name.as_bytes()),
            Self::Download(download) => reserved_name("download", download.list.as_bytes()),
            Self::Rule(rule) => reserved_name("rule", &encode(&(&rule.name, &rule.group))),
            Self::Group(group) => reserved_name("group", group.name.as_bytes()),
            Self::Pause(pause) => reserved_name("pause", &encode(&pause.group)),
            Self::Pool(pool) => pool_name(&pool.name),
        }
    }

    pub fn put(&self) -> Edit {
        Edit::put_entry(self.name(), encode(self))
    }

    /// The edit that deletes the entry for the same list, name, group, pause or pool.
    pub fn delete(&self) -> Edit {
        Edit::delete_entry(self.name())
    }

    pub fn delete_pool(pool: &Name) -> Edit {
        Edit::delete_entry(pool_name(pool))
    }
}

impl Claims {
    pub fn document(&self, serial: u32) -> Content {
        let head = encode(&Head::Claims(self.clone()));
        Content::document(claims_name(self.node.id), serial, &[split(&head)])
    }
}

impl Group {
    pub fn networks(&self) -> impl Iterator<Item = IpNet> {
        self.prefixes.iter().filter_map(|(addr, len)| IpNet::new(*addr, *len).ok())
    }
}

impl Location {
    pub fn has_password(&self) -> bool {
        matches!(self, Self::Url(text) if url::Url::parse(text).is_ok_and(|it| it.password().is_some()))
    }
}

/// A password in a URL is left out.
impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Url(text) | Self::File(text)) = self;
        match (self, url::Url::parse(text)) {
            (Self::Url(_), Ok(mut url)) if url.password().is_some() => {
                _ = url.set_password(Some("***"));
                url.fmt(f)
            }
            _ => f.write_str(text),
        }
    }
}

impl fmt::Display for Ruling {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if *self == Self::Block { "block" } else { "allow" })
    }
}

impl fmt::Display for NodeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}
