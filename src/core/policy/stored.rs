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
use crate::core::pools::PoolDefinition;
use crate::core::ring::Id;
use crate::core::zones::{Content, Edit, MAX_PART, Part, reserved_name};
use crate::dns::Name;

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
    Pool(PoolDefinition),
}

/// A list that was added by a command.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Definition {
    pub name: String,
    pub location: Location,
    /// Empty if it applies to all clients.
    pub groups: Vec<String>,
    pub interval: Duration,
    #[serde(skip)]
    pub is_allowlist: bool,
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
    /// The server has asked not to be tried before this, in seconds since 1970.
    #[serde(skip)]
    pub retry_at: Option<u64>,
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

/// The value in a section, and what a later release has appended to it.
pub(super) fn decode<T, More>(section: &[Part]) -> Option<(T, Option<More>)>
where
    T: DeserializeOwned,
    More: DeserializeOwned,
{
    let bytes = section.iter().map(Part::as_ref).collect::<Vec<_>>().concat();
    let (value, rest) = postcard::take_from_bytes(&bytes).ok()?;
    Some((value, postcard::from_bytes(rest).ok()))
}

impl Entry {
    /// The release before knows no allowlists, and would download one and block its names. It is shown
    /// a list from a file instead, whose content it finds to be all exceptions.
    fn encode(&self) -> Vec<u8> {
        match self {
            Self::List(list) if list.is_allowlist => {
                let location = Location::File(format!("allowlist {}", list.location));
                encode(&(Self::List(Definition { location, ..list.clone() }), &list.location))
            }
            Self::Download(Download { retry_at: Some(time), .. }) => encode(&(self, time)),
            _ => encode(self),
        }
    }

    pub(super) fn decode(bytes: &[u8]) -> Option<Self> {
        let (mut entry, rest) = postcard::take_from_bytes(bytes).ok()?;
        match &mut entry {
            Self::List(list) if !rest.is_empty() => {
                list.location = postcard::from_bytes(rest).ok()?;
                list.is_allowlist = true;
            }
            Self::Download(download) => download.retry_at = postcard::from_bytes(rest).ok(),
            _ => {}
        }
        Some(entry)
    }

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
        Edit::put_entry(self.name(), self.encode())
    }

    /// The edit that deletes the entry for the same list, name, group, pause or pool.
    pub fn delete(&self) -> Edit {
        Edit::delete_entry(self.name())
    }

    pub fn delete_pool(pool: &Name) -> Edit {
        Edit::delete_entry(pool_name(pool))
    }
}

impl Definition {
    /// A blocklist for all clients.
    pub fn new(name: String, location: Location) -> Self {
        Self { name, location, groups: Vec::new(), interval: DEFAULT_INTERVAL, is_allowlist: false }
    }
}

impl Download {
    /// For a list that has never been downloaded.
    pub fn new(list: &str) -> Self {
        Self { list: list.into(), checked: None, error: None, retry_at: None }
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
    /// A user without a password counts as one, since that is how tokens are given.
    pub fn has_password(&self) -> bool {
        self.masked().is_some()
    }

    fn masked(&self) -> Option<url::Url> {
        let Self::Url(text) = self else { return None };
        let mut url = url::Url::parse(text).ok()?;
        match (url.username(), url.password()) {
            ("", None) => return None,
            (_, None) => url.set_username("***").ok()?,
            (_, Some(_)) => url.set_password(Some("***")).ok()?,
        }
        Some(url)
    }

    /// Whether they differ in nothing but a password.
    pub fn is_like(&self, other: &Self) -> bool {
        self == other || self.masked().is_some_and(|masked| other.masked() == Some(masked))
    }
}

/// A password in a URL is left out.
impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Url(text) | Self::File(text)) = self;
        f.write_str(self.masked().as_ref().map_or(text, url::Url::as_str))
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
