//! What each node contributes from its own settings: the lists that they name, and its local names.

use std::fmt;

use serde::{Deserialize, Serialize};

use super::Location;
use crate::core::config::Kind;
use crate::core::ring::Id;
use crate::core::zones::EntryKey;
use crate::dns::Name;

/// Documents have it too, by position, so it cannot gain a field.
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

/// Its content is a document with the names from one node's hosts and lease files.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct HostsHead {
    pub node: NodeName,
    pub files: Vec<String>,
    /// The node's `--hosts-domain`.
    pub domain: Option<Name>,
}

impl Claims {
    pub fn key_for(node: Id) -> EntryKey {
        EntryKey::new(Self::NAME, &node.0.to_be_bytes())
    }

    pub fn names(&self, list: &str) -> bool {
        self.lists.iter().any(|(name, _)| name == list)
    }
}

impl Kind for Claims {
    const NAME: &'static str = "claims";
    const IS_AUTOMATIC: bool = true;

    fn key(&self) -> EntryKey {
        Self::key_for(self.node.id)
    }

    fn describe(&self) -> String {
        format!("the lists in the settings of {}", self.node)
    }
}

impl HostsHead {
    pub fn key_for(node: Id) -> EntryKey {
        EntryKey::new(Self::NAME, &node.0.to_be_bytes())
    }
}

impl Kind for HostsHead {
    const NAME: &'static str = "hosts";
    const IS_AUTOMATIC: bool = true;

    fn key(&self) -> EntryKey {
        Self::key_for(self.node.id)
    }

    fn describe(&self) -> String {
        format!("the local names from {}", self.node)
    }
}

impl fmt::Display for NodeName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)
    }
}
