//! Blocklists and allowlists.
//!
//! An operator writes a [`Definition`]. That of an uploaded file names its content by hash, so the two
//! cannot be parted. A list that nodes read again and again has its content in a [`ListText`], since a
//! download must not bring back a definition that was removed or replaced meanwhile. A text says
//! which source it was read from, and counts only for a list that still has that source.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Claims, Group, Location, Schedule, check_name};
use crate::core::config::kind::View;
use crate::core::config::{ConfigError, Kind};
use crate::core::zones::EntryKey;

/// How often a list is downloaded, unless it was added with another interval.
const DEFAULT_INTERVAL: Duration = Duration::from_secs(86_400);
const MAX_INTERVAL: Duration = Duration::from_secs(366 * 86_400);
const MAX_GROUPS: usize = 100;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Definition {
    pub name: String,
    pub location: Location,
    /// Empty if it applies to all clients.
    pub groups: Vec<String>,
    pub interval: Duration,
    pub is_allowlist: bool,
    /// A hash of what the list was first made from, which a replacement inherits. It tells two lists
    /// that were given one name at the same time from two versions of one list. It is `None` until
    /// the list is stored.
    pub identity: Option<u64>,
    #[serde(default)]
    pub terms: ListTerms,
}

/// What keeps a list from applying to some of its clients, or at some times.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default)]
pub struct ListTerms {
    /// A client in any of these skips the list.
    pub except_groups: Vec<String>,
    pub during: Option<Schedule>,
    /// It keeps its rules, but is neither applied nor downloaded.
    pub is_disabled: bool,
}

/// Its content is a document with the list's rules.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListText {
    pub list: String,
    pub source: Location,
    pub is_allowlist: bool,
}

/// How the downloads of a list have gone. Its times are in seconds since 1970.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Download {
    pub list: String,
    /// `None` if it comes from data format 2.
    pub source: Option<Location>,
    /// When the list was last found to be current.
    pub checked: Option<u64>,
    /// What has gone wrong since.
    pub error: Option<String>,
    /// The server has asked not to be tried before this.
    pub retry_at: Option<u64>,
}

impl Definition {
    /// A blocklist for all clients.
    pub fn new(name: String, location: Location) -> Self {
        let interval = DEFAULT_INTERVAL;
        let (groups, is_allowlist, identity, terms) = Default::default();
        Self { name, location, groups, interval, is_allowlist, identity, terms }
    }

    /// The groups that it is for, and those that skip it.
    pub fn named_groups(&self) -> impl Iterator<Item = &String> {
        self.groups.iter().chain(&self.terms.except_groups)
    }

    /// Says to whom it applies, and when.
    pub fn clients(&self) -> String {
        let ListTerms { except_groups, during, is_disabled } = &self.terms;
        let mut text =
            if self.groups.is_empty() { "all clients".into() } else { self.groups.join(",") };
        text.extend(
            (!except_groups.is_empty()).then(|| format!(" but {}", except_groups.join(","))),
        );
        text.extend(during.as_ref().map(|it| format!(" during {it}")));
        text + if *is_disabled { " (disabled)" } else { "" }
    }

    pub fn key_for(name: &str) -> EntryKey {
        EntryKey::new(Self::NAME, name.as_bytes())
    }

    /// The list of this name, whether a command has added it or a node's settings name it.
    fn find(view: View, name: &str) -> Option<Self> {
        let claimed = || view.all::<Claims>().flat_map(|it| it.lists).find(|(it, _)| it == name);
        let claimed = || claimed().map(|(name, location)| Self::new(name, location));
        view.get(&Self::key_for(name)).or_else(claimed)
    }

    pub fn changed_meanwhile(name: &str) -> ConfigError {
        ConfigError::conflict(format!("the list {name} was changed meanwhile; try again"))
    }
}

impl Kind for Definition {
    const NAME: &'static str = "list";
    const LIMIT: usize = 200;

    fn key(&self) -> EntryKey {
        Self::key_for(&self.name)
    }

    fn validate(&self) -> Result<(), ConfigError> {
        check_name(&self.name)?;
        self.location.validate()?;
        if let Some(group) = self.groups.iter().find(|it| self.terms.except_groups.contains(it)) {
            let cause = format!("a list cannot be both for the group {group} and skipped by it");
            return Err(ConfigError::invalid("except_groups", cause));
        }
        if self.groups.len().max(self.terms.except_groups.len()) > MAX_GROUPS {
            return Err(ConfigError::invalid(
                "group",
                format!("a list can be for {MAX_GROUPS} groups"),
            ));
        }
        if !(Duration::from_secs(1)..=MAX_INTERVAL).contains(&self.interval) {
            let cause = "an interval is from a second to a year";
            return Err(ConfigError::invalid("interval_seconds", cause));
        }
        Ok(())
    }

    fn check(&self, before: View, after: View) -> Result<(), ConfigError> {
        let name = &self.name;
        if let Some(Claims { node, .. }) = after.all::<Claims>().find(|it| it.names(name)) {
            return Err(ConfigError::conflict(format!(
                "the list {name} is in the settings of {node}; choose another --name"
            )));
        }
        let held = before.get::<Self>(&self.key());
        if held.as_ref().is_some_and(|held| held.identity != self.identity) {
            return Err(Self::changed_meanwhile(name));
        }
        // A list keeps a group that has been deleted, in case that is set again.
        let kept = Vec::from_iter(held.iter().flat_map(Self::named_groups));
        let mut added = self.named_groups().filter(|group| !kept.contains(group));
        added.try_for_each(|group| Group::require(after, group))
    }

    fn describe(&self) -> String {
        let kind = if self.is_allowlist { "allowlist" } else { "list" };
        format!("the {kind} {} from {} for {}", self.name, self.location, self.clients())
    }
}

impl ListText {
    pub fn of(list: &Definition) -> Self {
        let (source, is_allowlist) = (list.location.clone(), list.is_allowlist);
        Self { list: list.name.clone(), source, is_allowlist }
    }

    pub fn key_for(list: &str) -> EntryKey {
        EntryKey::new(Self::NAME, list.as_bytes())
    }
}

impl Kind for ListText {
    const NAME: &'static str = "content";
    const IS_AUTOMATIC: bool = true;

    fn key(&self) -> EntryKey {
        Self::key_for(&self.list)
    }

    fn check(&self, _: View, after: View) -> Result<(), ConfigError> {
        match Definition::find(after, &self.list) {
            Some(it) if it.location == self.source && it.is_allowlist == self.is_allowlist => {
                Ok(())
            }
            _ => Err(Definition::changed_meanwhile(&self.list)),
        }
    }

    fn describe(&self) -> String {
        format!("the content of the list {}", self.list)
    }
}

impl Download {
    /// For a list that has never been downloaded.
    pub fn of(list: &Definition) -> Self {
        let source = Some(list.location.clone());
        Self { list: list.name.clone(), source, checked: None, error: None, retry_at: None }
    }

    pub fn key_for(list: &str) -> EntryKey {
        EntryKey::new(Self::NAME, list.as_bytes())
    }

    pub fn is_from(&self, location: &Location) -> bool {
        self.source.as_ref().is_none_or(|source| source == location)
    }
}

impl Kind for Download {
    const NAME: &'static str = "download";
    const IS_AUTOMATIC: bool = true;

    fn key(&self) -> EntryKey {
        Self::key_for(&self.list)
    }

    fn check(&self, _: View, after: View) -> Result<(), ConfigError> {
        match Definition::find(after, &self.list) {
            Some(list) if self.is_from(&list.location) => Ok(()),
            _ => Err(Definition::changed_meanwhile(&self.list)),
        }
    }

    fn describe(&self) -> String {
        format!("the last download of the list {}", self.list)
    }
}
