//! Records that only one group sees.

use serde::{Deserialize, Serialize};

use super::Group;
use crate::core::config::documents::by_position;
use crate::core::config::kind::View;
use crate::core::config::{ConfigError, Kind};
use crate::core::zones::text::format_data;
use crate::core::zones::{EntryKey, LooseRecords};
use crate::dns::{Name, Record, Type};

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

    fn key_of(&self, rtype: Type) -> EntryKey {
        EntryKey::new(Self::NAME, &by_position(&(&self.group, &self.name, rtype)))
    }

    pub fn clash_with(&self, other: Type) -> ConfigError {
        let Self { group, name, .. } = self;
        ConfigError::conflict(format!(
            "the group {group} has {other} records for {name}, and a CNAME must stand alone; delete those first"
        ))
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
        self.key_of(self.rtype)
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
        // Every type in ordinary use is among these.
        let types = if self.rtype == Type::CNAME { 1..=257 } else { Type::CNAME.0..=Type::CNAME.0 };
        let mut others = types.map(Type).filter(|it| *it != self.rtype);
        match others.find(|it| after.get::<Self>(&self.key_of(*it)).is_some()) {
            Some(other) => Err(self.clash_with(other)),
            None => Group::require(after, &self.group),
        }
    }

    fn describe(&self) -> String {
        format!("the {} records of {} for the group {}", self.rtype, self.name, self.group)
    }

    fn describe_fully(&self) -> String {
        let data = Vec::from_iter(self.data.iter().map(|it| format_data(self.rtype, it)));
        format!("{}: {} (TTL {})", self.describe(), data.join(", "), self.ttl)
    }
}
