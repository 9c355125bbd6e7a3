//! The JSON of lists, rules, groups, pauses and local names. Programs rely on it, so fields may be
//! added but not changed.

use std::sync::atomic::Ordering::Relaxed;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Confirmed;
use crate::core::config::{ConfigError, ListTerms, Location, Reach, Rule, Ruling};
use crate::core::policy::{Blocklist, Policy, Report};
use crate::util::time::format_time;

/// The policy in force on a node, and what it has blocked there since the node started.
#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Blocking {
    pub lists: Vec<ListRow>,
    /// The number of `block` and `allow` rules.
    pub rule_count: usize,
    pub pauses: Vec<PauseRow>,
    pub client_pauses: Vec<ClientPauseRow>,
    pub blocked_by_rules: u64,
    pub blocked_canary: u64,
    pub blocked_private_answers: u64,
}

/// A list, and the report on its content.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ListRow {
    pub name: String,
    pub source: String,
    /// Empty if it applies to all clients.
    pub groups: Vec<String>,
    #[serde(default)]
    pub allowlist: bool,
    #[serde(flatten)]
    pub terms: TermsRow,
    /// The nodes whose settings name it.
    pub named_by: Vec<String>,
    /// Null for a file.
    pub interval_seconds: Option<u64>,
    /// When its content was last read.
    pub updated: Option<String>,
    /// When it was last found to be current.
    pub checked: Option<String>,
    /// Why its last download failed.
    pub error: Option<String>,
    /// The time before which its server has asked not to be tried again.
    pub retry_at: Option<String>,
    /// The queries that it has blocked on this node.
    pub blocked: u64,
    #[serde(flatten)]
    pub report: Report,
}

#[derive(Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct TermsRow {
    pub except_groups: Vec<String>,
    /// The weekly schedule on which it applies. Null for always.
    pub during: Option<String>,
    pub disabled: bool,
}

impl TermsRow {
    pub fn new(ListTerms { except_groups, during, is_disabled }: &ListTerms) -> Self {
        Self {
            except_groups: except_groups.clone(),
            during: during.as_ref().map(ToString::to_string),
            disabled: *is_disabled,
        }
    }
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct PauseRow {
    /// Null if the pause is for all clients.
    pub group: Option<String>,
    pub until: String,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct ClientPauseRow {
    pub client: String,
    pub client_name: Option<String>,
    pub until: String,
}

/// The list as it now is, its report, and a confirmation.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct Added {
    pub name: String,
    pub groups: Vec<String>,
    #[serde(default)]
    pub allowlist: bool,
    #[serde(flatten)]
    pub terms: TermsRow,
    /// There was a list of this name before.
    #[serde(default)]
    pub replaced: bool,
    #[serde(flatten)]
    pub report: Report,
    #[serde(flatten)]
    pub confirmed: Confirmed,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct RefreshList {
    pub lists: Vec<RefreshRow>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct RefreshRow {
    pub name: String,
    pub changed: bool,
    pub error: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SetRule {
    /// The rule covers this name and those below it. With `regex` it is `.`, and can be left out.
    #[serde(default)]
    pub name: String,
    pub action: Ruling,
    /// Only for the clients in this group.
    pub group: Option<String>,
    /// Only this name, and none below it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub exact: bool,
    /// The names in which this regular expression finds a match, in place of a name.
    #[serde(skip_serializing_if = "is_default")]
    pub regex: Option<String>,
    /// Only at these times, such as `sun-thu 21:00-07:00`.
    #[serde(skip_serializing_if = "is_default")]
    pub during: Option<String>,
    /// Block own and local names too.
    #[serde(default, skip_serializing_if = "is_default")]
    pub own_names: bool,
    /// Without one, a rule keeps the comment that it has.
    #[serde(skip_serializing_if = "is_default")]
    pub comment: Option<String>,
}

/// Fields that say nothing are left out, since a node of the release before would refuse them.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl SetRule {
    pub fn new(rule: &Rule) -> Self {
        Self {
            name: rule.name.to_string(),
            action: rule.ruling,
            group: rule.group.clone(),
            exact: rule.reach == Reach::Exact,
            regex: if let Reach::Pattern(regex) = &rule.reach { Some(regex.clone()) } else { None },
            during: rule.during.as_ref().map(ToString::to_string),
            own_names: rule.covers_own_names,
            comment: Some(rule.comment.clone()).filter(|it| !it.is_empty()),
        }
    }

    pub fn parse(&self) -> Result<Rule, ConfigError> {
        let Self { name, action, group, exact, regex, during, own_names, comment } = self;
        if regex.is_some() && (*exact || !matches!(name.trim(), "" | ".")) {
            return Err(ConfigError::invalid("regex", "a rule has either a name or a pattern"));
        }
        let (name, reach) =
            Rule::parse_subject(regex.as_ref().unwrap_or(name), *exact, regex.is_some())?;
        let during = during.as_deref().map(str::parse).transpose();
        Ok(Rule {
            reach,
            during: during.map_err(|cause: String| ConfigError::invalid("during", cause))?,
            covers_own_names: *own_names,
            comment: comment.as_deref().unwrap_or_default().trim().into(),
            ..Rule::new(name, group.clone(), *action)
        })
    }
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SetGroup {
    pub name: String,
    /// A request may have members of any kind in either list. A reply has only prefixes in this one.
    #[serde(default)]
    pub networks: Vec<String>,
    /// MAC addresses and names.
    #[serde(default, skip_serializing_if = "is_default")]
    pub devices: Vec<String>,
    /// Without it, a group stays as it is.
    #[serde(skip_serializing_if = "is_default")]
    pub safe_search: Option<bool>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct GroupList {
    pub groups: Vec<SetGroup>,
}

/// Without a group or a client, the pause is for all clients.
#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SetPause {
    pub seconds: f64,
    pub group: Option<String>,
    /// A MAC address, an address or a name.
    #[serde(skip_serializing_if = "is_default")]
    pub client: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct HostsList {
    pub nodes: Vec<HostsRow>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct HostsRow {
    pub id: String,
    pub name: String,
    pub files: Vec<String>,
    /// The number of addresses in its files.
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
                terms: TermsRow::new(&list.terms),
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
        let client_pauses = policy.device_pauses.iter().map(|pause| ClientPauseRow {
            client: pause.device.to_string(),
            client_name: policy.labels.get(&pause.device).cloned(),
            until: format_time(pause.until / 1_000_000),
        });
        Self {
            client_pauses: client_pauses.collect(),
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
