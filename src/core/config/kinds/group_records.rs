//! Records that only one group sees.

use serde::{Deserialize, Serialize};

use super::Group;
use crate::core::config::documents::by_position;
use crate::core::config::kind::View;
use crate::core::config::{ConfigError, Kind};
use crate::core::zones::text::format_data;
use crate::core::zones::{EntryKey, LooseRecords};
use crate::dns::{Name, Record, Type};
use crate::util::values::format_some;

/// One record set. Like an own record outside any zone, it leaves other names and types as they are.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct GroupRecords {
    pub group: String,
    pub name: Name,
    pub rtype: Type,
    pub ttl: u32,
    /// Sorted.
    pub data: Vec<Box<[u8]>>,
}

impl GroupRecords {
    pub fn new(group: String, name: Name, rtype: Type, ttl: u32, mut data: Vec<Box<[u8]>>) -> Self {
        data.sort_by_cached_key(|it| rtype.canonical(it));
        data.dedup_by_key(|it| rtype.canonical(it));
        Self { group, name, rtype, ttl, data }
    }

    /// `owner` differs from the set's name if that is a wildcard.
    pub fn records_for(&self, owner: &Name) -> Vec<Record> {
        self.data
            .iter()
            .map(|data| Record::new(owner.clone(), self.rtype, self.ttl, data.clone()))
            .collect()
    }

    /// Whether the two cannot both be served, because one is an alias.
    pub fn clashes_with(&self, other: &Self) -> bool {
        (&self.group, &self.name) == (&other.group, &other.name)
            && (self.rtype == Type::CNAME) != (other.rtype == Type::CNAME)
    }
}

impl Kind for GroupRecords {
    const NAME: &'static str = "group record";
    const LIMIT: usize = 20_000;

    fn key(&self) -> EntryKey {
        EntryKey::new(Self::NAME, &by_position(&(&self.group, &self.name, self.rtype)))
    }

    fn validate(&self) -> Result<(), ConfigError> {
        if self.data.is_empty() {
            return Err(ConfigError::invalid("data", "expected some data"));
        }
        let mut all = LooseRecords::default();
        let added = self.records_for(&self.name).into_iter().try_for_each(|record| all.add(record));
        added.map_err(|cause| ConfigError::invalid("data", cause))
    }

    fn check(&self, _: View, after: View) -> Result<(), ConfigError> {
        Group::require(after, &self.group)
    }

    fn describe(&self) -> String {
        format!("the {} records of {} for the group {}", self.rtype, self.name, self.group)
    }

    fn describe_fully(&self) -> String {
        let data = format_some(self.data.iter().map(|it| format_data(self.rtype, it)));
        format!("{}: {} (TTL {})", self.describe(), data.unwrap_or_default(), self.ttl)
    }
}
