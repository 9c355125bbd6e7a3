//! What a folder says, apart from its records.

use std::collections::BTreeMap;

use crate::core::config::{
    Definition, DeviceLabel, FloatingAddress, Group, GroupRecords, Location, RingSettings, Rule,
};
use crate::core::policy::Policy;
use crate::core::pools::PoolDefinition;
use crate::core::zones::EntryKey;

#[derive(Default)]
pub struct Setup {
    pub settings: RingSettings,
    pub addresses: Vec<FloatingAddress>,
    pub groups: Vec<Group>,
    /// Groups that were deleted, and that lists, rules or records still name.
    pub deleted_groups: Vec<Group>,
    pub labels: Vec<DeviceLabel>,
    pub lists: Vec<List>,
    pub rules: Vec<Rule>,
    pub group_records: Vec<GroupRecords>,
    pub pools: Vec<PoolDefinition>,
    pub credentials: super::credentials::Listed,
    /// Comments to write above entries.
    pub remarks: BTreeMap<EntryKey, String>,
}

pub struct List {
    pub definition: Definition,
    /// `None` for a URL.
    pub text: Option<Vec<u8>>,
}

impl Setup {
    /// The lists that nodes' own settings name belong to those nodes, and are left out.
    pub fn of(policy: &Policy) -> Self {
        let list = |list: &crate::core::policy::Blocklist| {
            let text = match list.location {
                Location::Url(_) => None,
                Location::File(_) => Some(list.content.as_ref()?.to_text().into()),
            };
            Some(List { definition: list.definition(), text })
        };
        let mut setup = Self {
            settings: policy.settings.clone(),
            addresses: policy.addresses.clone(),
            groups: policy.groups.clone(),
            deleted_groups: Vec::new(),
            labels: Self::labels_of(policy),
            lists: policy
                .lists
                .iter()
                .filter(|it| it.named_by.is_empty())
                .filter_map(list)
                .collect(),
            rules: policy.rules.iter().map(|rule| Rule::clone(rule)).collect(),
            group_records: policy.group_records.iter().map(|it| GroupRecords::clone(it)).collect(),
            pools: policy.pools.iter().map(|it| PoolDefinition::clone(&it.pool)).collect(),
            credentials: super::credentials::Listed::of(&policy.credentials),
            remarks: BTreeMap::new(),
        };
        let named = setup
            .lists
            .iter()
            .flat_map(|it| it.definition.named_groups())
            .chain(setup.group_records.iter().map(|it| &it.group))
            .chain(setup.rules.iter().flat_map(|it| &it.group));
        let deleted = std::collections::BTreeSet::from_iter(
            named.filter(|name| policy.group(name).is_none()).cloned(),
        );
        setup.deleted_groups.extend(deleted.into_iter().map(|name| Group::new(name, [])));
        setup
    }

    pub fn labels_of(policy: &Policy) -> Vec<DeviceLabel> {
        policy
            .labels
            .iter()
            .map(|(device, label)| DeviceLabel { device: *device, label: label.clone() })
            .collect()
    }

    pub fn is_empty(&self) -> bool {
        let counts = [
            self.addresses.len(),
            self.groups.len(),
            self.labels.len(),
            self.lists.len(),
            self.rules.len(),
            self.group_records.len(),
            self.pools.len(),
        ];
        self.settings.is_empty() && counts == [0; 7]
    }
}
