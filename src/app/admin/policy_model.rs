//! The JSON of lists, rules, groups, pauses and local names. Programs rely on it, so fields may be
//! added but not changed.

use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use super::Confirmed;
use crate::core::config::{Location, Ruling};
use crate::core::policy::{Blocklist, Policy, Report};
use crate::util::time::format_time;

/// The policy in force on a node, and what it has blocked there since the node started.
#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Blocking {
    pub lists: Vec<ListRow>,
    /// The number of `block` and `allow` rules.
    pub rule_count: usize,
    pub pauses: Vec<PauseRow>,
    pub blocked_by_rules: u64,
    pub blocked_canary: u64,
    pub blocked_private_answers: u64,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct ListRow {
    pub name: String,
    pub source: String,
    /// Empty if it applies to all clients.
    pub groups: Vec<String>,
    #[serde(default)]
    pub allowlist: bool,
    /// The nodes whose settings name it.
    pub named_by: Vec<String>,
    /// `None` for a file.
    pub interval_seconds: Option<u64>,
    /// When its content was last read, and when it was last found to be current.
    pub updated: Option<String>,
    pub checked: Option<String>,
    /// Why its last download failed.
    pub error: Option<String>,
    /// The time before which its server has asked not to be tried again.
    pub retry_at: Option<String>,
    pub blocked: u64,
    #[serde(flatten)]
    pub report: Report,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct PauseRow {
    pub group: Option<String>,
    pub until: String,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Added {
    pub name: String,
    pub groups: Vec<String>,
    #[serde(default)]
    pub allowlist: bool,
    /// There was a list of this name before.
    #[serde(default)]
    pub replaced: bool,
    #[serde(flatten)]
    pub report: Report,
    #[serde(flatten)]
    pub confirmed: Confirmed,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RefreshList {
    pub lists: Vec<RefreshRow>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct RefreshRow {
    pub name: String,
    pub changed: bool,
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SetRule {
    pub name: String,
    pub action: Ruling,
    pub group: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SetGroup {
    pub name: String,
    pub networks: Vec<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct GroupList {
    pub groups: Vec<SetGroup>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SetPause {
    pub seconds: f64,
    pub group: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct HostsList {
    pub nodes: Vec<HostsRow>,
}

#[derive(Debug, Serialize, Deserialize)]
pub struct HostsRow {
    pub id: String,
    pub name: String,
    pub files: Vec<String>,
    pub addresses: usize,
    pub domain: Option<String>,
}

impl Blocking {
    pub fn new(policy: &Policy) -> Self {
        let list = |list: &Blocklist| {
            let is_url = matches!(list.location, Location::Url(_));
            let download = list.download.as_ref();
            let head = list.content.as_ref().map(|content| &content.head);
            ListRow {
                name: list.name.clone(),
                source: list.location.to_string(),
                groups: list.groups.clone(),
                allowlist: list.is_allowlist,
                retry_at: download.and_then(|download| download.retry_at).map(format_time),
                named_by: list.named_by.iter().map(ToString::to_string).collect(),
                interval_seconds: is_url.then_some(list.interval.as_secs()),
                updated: head.map(|head| format_time(head.read_at)),
                checked: download.and_then(|download| download.checked).map(format_time),
                error: download.and_then(|download| download.error.clone()),
                blocked: list.blocked.load(Relaxed),
                report: head.map(|head| head.report.clone()).unwrap_or_default(),
            }
        };
        let pauses = policy.pauses.iter().map(|pause| PauseRow {
            group: pause.group.clone(),
            until: format_time(pause.until / 1_000_000),
        });
        Self {
            lists: policy.lists.iter().map(list).collect(),
            rule_count: policy.rules.len(),
            pauses: pauses.collect(),
            blocked_by_rules: policy.counts.rules.load(Relaxed),
            blocked_canary: policy.counts.canary.load(Relaxed),
            blocked_private_answers: policy.counts.private_answers.load(Relaxed),
        }
    }

    pub fn blocked(&self) -> u64 {
        let by_lists: u64 = self.lists.iter().map(|list| list.blocked).sum();
        by_lists + self.blocked_by_rules + self.blocked_canary + self.blocked_private_answers
    }
}
