//! Keeping a group's devices and safe search when the release before rewrites the group.
//!
//! That release knows only a group's prefixes, and its write replaces the whole entry. So the rest is stored a second
//! time, in an entry that has no mirror. It counts only while the group's own value comes from that release.

use serde::{Deserialize, Serialize};

use crate::core::config::batch::{Put, Step};
use crate::core::config::{Configuration, Group, Kind};
use crate::core::zones::{EntryKey, OwnRecords};
use crate::util::tagged;

#[derive(Serialize, Deserialize)]
#[serde(transparent)]
pub struct GroupCopy(Group);

fn key_of_copy(group: &EntryKey) -> EntryKey {
    EntryKey { kind: GroupCopy::NAME.into(), hash: group.hash }
}

impl Kind for GroupCopy {
    const NAME: &'static str = "group copy";
    // A conflict between two copies is reported as one between the groups.
    const IS_AUTOMATIC: bool = true;

    fn key(&self) -> EntryKey {
        key_of_copy(&self.0.key())
    }

    fn describe(&self) -> String {
        format!("the devices of the group {}", self.0.name)
    }
}

/// What a step that writes or deletes a group must do to its copy.
pub fn step_for_copy(step: &Step) -> Option<Step> {
    let (key, group) = match step {
        Step::Put(Put { key, body, .. }) if *key.kind == *Group::NAME => {
            (key, tagged::decode::<Group>(body))
        }
        Step::Delete(key) if *key.kind == *Group::NAME => (key, None),
        _ => return None,
    };
    Some(match group.filter(|it| it.has_safe_search || it.devices().next().is_some()) {
        Some(group) => {
            Step::Put(Put::new(&GroupCopy(Group { prefixes: Vec::new(), ..group }), None))
        }
        None => Step::Delete(key_of_copy(key)),
    })
}

/// The release before deletes a group without its copy, which would otherwise count for the next group of that name.
pub fn drop_orphaned_copy(own: &mut OwnRecords, key: &EntryKey) {
    if *key.kind == *Group::NAME && !own.entries().contains_key(key) {
        let mut copy = own.entry(&key_of_copy(key));
        copy.retain(|_| false);
        own.store_entry(copy);
    }
}

impl Configuration {
    pub fn groups(&self) -> Vec<Group> {
        let copies = Vec::from_iter(self.all::<GroupCopy>().map(|(GroupCopy(copy), _)| copy));
        let complete = |group: Group| match copies.iter().find(|copy| copy.name == group.name) {
            Some(copy) => Group { prefixes: group.prefixes, ..copy.clone() },
            None => group,
        };
        self.all()
            .map(|(group, value)| if value.is_derived { complete(group) } else { group })
            .collect()
    }
}
