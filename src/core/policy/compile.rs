//! Turns the stored entries and documents into the form that queries read.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use foldhash::HashSet;
use jiff::tz::TimeZone;

use super::audience::Audiences;
use super::calendar::{Calendar, TimeZones, parse_time_zone};
use super::hosts::Hosts;
use super::pattern_index::{Listed, PatternIndex};
use super::patterns::Pattern;
use super::shared_filter::SharedFilter;
use super::{Credentials, ListContent, NodeHosts};
use crate::core::config::{
    Claims, Configuration, Definition, Device, DeviceLabel, DevicePause, Download, Drain,
    FloatingAddress, Group, GroupRecords, HostsHead, ListTerms, ListText, Location, NodeName,
    Pause, Retirement, RingSetting, RingSettings, Rule,
};
use crate::core::pools::Pools;
use crate::core::ring::Id;
use crate::core::zones::{ChunkId, Value};
use crate::dns::suffixes;

#[derive(Default)]
pub struct Policy {
    /// The revision of the configuration from which it was compiled.
    pub revision: u64,
    /// The times between which no pause or schedule begins or ends. `None` if there are none.
    valid: Option<Range<u64>>,
    /// Sorted by name.
    pub lists: Vec<Blocklist>,
    pub rules: Vec<Arc<Rule>>,
    /// Sorted by name.
    pub groups: Vec<Group>,
    /// Whether any of them has a name as a member.
    pub has_named_devices: bool,
    pub group_records: Vec<Arc<GroupRecords>>,
    /// That of the schedules, or `None` for UTC.
    pub time_zone: Option<TimeZone>,
    /// The pauses that are in effect.
    pub pauses: Vec<Pause>,
    pub device_pauses: Vec<DevicePause>,
    /// The devices whose pauses have ended, and are still stored.
    pub once_paused: Vec<Device>,
    pub labels: BTreeMap<Device, String>,
    pub claims: Vec<Claims>,
    /// The names of the lists that are gone, and have left a text or the record of a download.
    pub remains: BTreeSet<String>,
    /// A sentence for each kind of entry that this release cannot apply.
    pub unreadable: Vec<String>,
    pub hosts: Arc<Hosts>,
    pub pools: Pools,
    /// Sorted.
    pub addresses: Vec<FloatingAddress>,
    pub drains: Vec<Drain>,
    pub retirements: Vec<Retirement>,
    pub settings: RingSettings,
    pub credentials: Credentials,
    pub counts: Arc<BlockCounts>,
    pub(super) patterns: Arc<PatternIndex>,
    pub(super) shared_filter: Arc<SharedFilter>,
    pub(super) audiences: Audiences,
}

/// The queries that this node has blocked since it started, other than by a list.
#[derive(Default)]
pub struct BlockCounts {
    pub rules: AtomicU64,
    pub canary: AtomicU64,
    pub private_answers: AtomicU64,
}

pub struct Blocklist {
    pub name: String,
    pub location: Location,
    /// Empty if it applies to all clients.
    pub groups: Vec<String>,
    pub interval: Duration,
    pub is_allowlist: bool,
    pub terms: ListTerms,
    /// It is enabled, and within its schedule.
    pub is_in_force: bool,
    identity: Option<u64>,
    /// The nodes whose settings name it. Empty if a command added it.
    pub named_by: Vec<NodeName>,
    /// `None` until it has first been read.
    pub content: Option<Arc<ListContent>>,
    /// `None` for a file.
    pub download: Option<Download>,
    /// The queries that it has blocked on this node.
    pub blocked: Arc<AtomicU64>,
    /// The name again, in a form that the history of queries can keep without allocating.
    pub(super) label: Arc<str>,
}

/// The work of compiling, which takes a good part of a second for a large new list.
pub struct CompileJob {
    pub configuration: Configuration,
    pub unix_micros: u64,
    pub time_zones: TimeZones,
    /// Its counters are carried over, and its lists are reused if they have not changed.
    pub previous: Arc<Policy>,
}

impl Policy {
    pub fn is_valid_at(&self, unix_micros: impl FnOnce() -> u64) -> bool {
        self.valid.as_ref().is_none_or(|valid| valid.contains(&unix_micros()))
    }

    pub fn list(&self, name: &str) -> Option<&Blocklist> {
        self.lists.iter().find(|list| list.name == name)
    }

    pub fn group(&self, name: &str) -> Option<&Group> {
        self.groups.get(self.groups.binary_search_by(|group| (*group.name).cmp(name)).ok()?)
    }

    pub fn is_drained(&self, node: Id) -> bool {
        self.drains.iter().any(|drain| drain.node.id == node)
    }

    /// Whether there is any pool or local name.
    pub fn has_names(&self) -> bool {
        !self.hosts.is_empty() || !self.pools.is_empty()
    }

    /// Whether the name is a pool or a local name.
    #[inline]
    pub fn has_name(&self, wire: &[u8]) -> bool {
        self.hosts.has(wire)
            || self.hosts.full_name(wire).is_some()
            || self.pools.get(wire).is_some()
    }

    pub fn has_name_below(&self, wire: &[u8]) -> bool {
        let mut pools = self.pools.iter();
        self.hosts.has_name_below(wire)
            || pools.any(|it| suffixes(it.pool.name.wire()).skip(1).any(|above| above == wire))
    }

    /// A sentence for each list that is not doing what it was added for.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for Blocklist { name, location, groups, content, is_allowlist, download, .. } in
            self.lists.iter().filter(|it| !it.terms.is_disabled)
        {
            let state = match (content, is_allowlist) {
                (Some(_), _) => "stays as it was",
                (None, true) => "allows nothing yet",
                (None, false) => "blocks nothing yet",
            };
            match (download.as_ref().and_then(|download| download.error.as_ref()), location) {
                (Some(error), _) => warnings
                    .push(format!("the list {name} {state}, as its download failed: {error}")),
                (None, Location::File(_)) if content.is_none() => {
                    warnings.push(format!("the list {name} {state}, as its file has not been read"))
                }
                (None, Location::File(_)) => {
                    let source =
                        content.iter().map(|it| &it.head.location).find(|it| *it != location);
                    warnings.extend(source.map(|it| {
                        format!(
                            "the list {name} has the rules from {it}, and not those from {location}"
                        )
                    }));
                }
                (None, _) => {}
            }
            let missing = groups.iter().filter(|group| self.group(group).is_none());
            warnings.extend(
                missing.map(|it| {
                    format!("the list {name} is for the group {it}, which does not exist")
                }),
            );
        }
        warnings
    }
}

impl Blocklist {
    fn new(definition: Definition) -> Self {
        let Definition { name, location, groups, interval, is_allowlist, identity, terms } =
            definition;
        Self {
            label: name.as_str().into(),
            is_allowlist,
            name,
            location,
            groups,
            interval,
            identity,
            terms,
            is_in_force: true,
            download: None,
            named_by: Vec::new(),
            content: None,
            blocked: Arc::default(),
        }
    }

    pub fn definition(&self) -> Definition {
        Definition {
            name: self.name.clone(),
            location: self.location.clone(),
            groups: self.groups.clone(),
            interval: self.interval,
            is_allowlist: self.is_allowlist,
            identity: self.identity,
            terms: self.terms.clone(),
        }
    }

    fn stored_patterns(&self) -> impl Iterator<Item = &Arc<Pattern>> + Clone {
        self.content.iter().flat_map(|content| &content.patterns)
    }

    /// Whether it applies to every client that `other` applies to.
    fn covers(&self, other: &Self) -> bool {
        let is_ours = |group| self.groups.contains(group);
        (self.groups.is_empty() || (!other.groups.is_empty() && other.groups.iter().all(is_ours)))
            && self.is_in_force
            && self.terms.except_groups.iter().all(|it| other.terms.except_groups.contains(it))
    }
}

impl CompileJob {
    pub fn run(self) -> Arc<Policy> {
        let Self { configuration: stored, previous, .. } = &self;
        let mut policy = Policy {
            revision: stored.revision,
            counts: Arc::clone(&previous.counts),
            rules: stored.all().map(|(rule, _)| Arc::new(rule)).collect(),
            groups: stored.groups(),
            labels: stored
                .all()
                .map(|(DeviceLabel { device, label }, _)| (device, label))
                .collect(),
            group_records: stored.all().map(|(set, _)| Arc::new(set)).collect(),
            claims: stored.all().map(|(claims, _)| claims).collect(),
            pools: Pools::new(stored.all().map(|(pool, _)| pool).collect(), &previous.pools),
            addresses: stored.all().map(|(address, _)| address).collect(),
            drains: stored.all().map(|(drain, _)| drain).collect(),
            retirements: stored.all().map(|(retirement, _)| retirement).collect(),
            settings: stored.all().map(|(setting, _)| RingSetting::in_slot(setting)).collect(),
            credentials: Credentials::new(stored),
            unreadable: stored.unreadable(),
            ..Policy::default()
        };
        policy.addresses.sort();
        policy.has_named_devices = policy.groups.iter().any(|it| !it.names.is_empty());
        policy.groups.sort_by(|a, b| a.name.cmp(&b.name));
        let of_ring = || parse_time_zone(policy.settings.get("time-zone")?.values.first()?).ok();
        policy.time_zone =
            self.time_zones.own.clone().or_else(of_ring).or(self.time_zones.of_machine.clone());
        let mut calendar =
            Calendar::new(self.unix_micros, policy.time_zone.as_ref().unwrap_or(&TimeZone::UTC));
        policy.pauses =
            stored.all().map(|(pause, _)| pause).filter(|it| calendar.is_paused(it)).collect();
        for (pause, _) in stored.all::<DevicePause>() {
            match calendar.is_paused(&pause.times()) {
                true => policy.device_pauses.push(pause),
                false => policy
                    .once_paused
                    .extend((pause.until <= self.unix_micros).then_some(pause.device)),
            }
        }
        let hosts = stored.all().filter_map(|(head, value)| self.hosts(head, value.content?));
        policy.hosts = Hosts::reuse_or_build(&previous.hosts, hosts.collect());
        self.add_lists(&mut policy);
        for Blocklist { is_in_force, terms, .. } in &mut policy.lists {
            *is_in_force = !terms.is_disabled && calendar.is_during(terms.during.as_ref());
        }
        policy.patterns = PatternIndex::reuse_or_build(
            &previous.patterns,
            policy.lists.iter().map(|list| (list.groups.clone(), list.terms.clone())).collect(),
            live_patterns(&policy.lists),
        );
        policy.shared_filter = SharedFilter::reuse_or_build(&previous.shared_filter, &policy.lists);
        let rules =
            Vec::from_iter(policy.rules.iter().filter(|it| calendar.is_during(it.during.as_ref())));
        policy.audiences = Audiences::new(&policy, &rules, &previous.audiences);
        policy.valid = calendar.valid;
        Arc::new(policy)
    }

    fn hosts(&self, head: HostsHead, root: ChunkId) -> Option<Arc<NodeHosts>> {
        let same = self.previous.hosts.nodes.iter().find(|it| it.root == root && it.head == head);
        let held = self.previous.hosts.of_node(head.node.id);
        let read =
            || Some(Arc::new(NodeHosts::read(head, self.configuration.document(root)?, held)));
        same.cloned().or_else(read)
    }

    fn add_lists(&self, policy: &mut Policy) {
        let stored = &self.configuration;
        let mut lists = BTreeMap::<_, (_, Option<&Value>)>::new();
        for (list, value) in stored.all::<Definition>() {
            lists.insert(list.name.clone(), (Blocklist::new(list), Some(value)));
        }
        for Claims { node, lists: claimed } in &policy.claims {
            for (name, location) in claimed.iter().cloned() {
                let claim = Definition::new(name.clone(), location);
                let (list, _) = lists.entry(name).or_insert_with(|| (Blocklist::new(claim), None));
                list.named_by.push(node.clone());
            }
        }
        let texts = Vec::from_iter(stored.with_outranked::<ListText>());
        let downloads = Vec::from_iter(stored.with_outranked::<Download>().map(|(it, _)| it));
        let named = texts.iter().map(|(it, _)| &it.list).chain(downloads.iter().map(|it| &it.list));
        policy.remains = named.filter(|name| !lists.contains_key(*name)).cloned().collect();

        for (mut list, value) in lists.into_values() {
            let is_ours = |it: &&Download| it.list == list.name && it.is_from(&list.location);
            let is_url = matches!(list.location, Location::Url(_));
            list.download = downloads.iter().rfind(is_ours).filter(|_| is_url).cloned();
            list.content = self.content(&list, value, &texts);
            if let Some(before) = self.previous.list(&list.name) {
                list.blocked = Arc::clone(&before.blocked);
            }
            policy.lists.push(list);
        }
    }

    /// The content that the list's `definition` names, or else the latest text from its source. Data
    /// format 2 did not tie the two together, so a list from there takes any text as a last resort.
    fn content(
        &self,
        list: &Blocklist,
        definition: Option<&Value>,
        texts: &[(ListText, &Value)],
    ) -> Option<Arc<ListContent>> {
        let ours = texts.iter().rev().filter(|(text, _)| text.list == list.name);
        let from_source = ours.clone().filter(|(text, _)| text.source == list.location);
        let others = ours.filter(|_| definition.is_some_and(|it| it.is_derived));
        let values =
            definition.into_iter().chain(from_source.chain(others).map(|(_, value)| *value));
        let held = self.previous.list(&list.name).and_then(|before| before.content.as_ref());
        let read = |root| match held {
            Some(held) if held.document.root == root => Some(Arc::clone(held)),
            _ => ListContent::read(self.configuration.document(root)?).map(Arc::new),
        };
        let mut contents = values.filter_map(|value| value.content).filter_map(read);
        contents.find(|content| content.is_allowlist == list.is_allowlist)
    }
}

/// The patterns of all lists, less any that are cancelled.
fn live_patterns(lists: &[Blocklist]) -> Vec<Listed> {
    let cancellers =
        Vec::from_iter(lists.iter().filter(|list| list.stored_patterns().any(|it| it.cancels)));
    let mut all = Vec::new();
    for (place, list) in lists.iter().enumerate() {
        let others = cancellers.iter().filter(|other| other.covers(list));
        let cancelling = others.flat_map(|other| other.stored_patterns()).filter(|it| it.cancels);
        let cancelled: HashSet<_> = cancelling.map(|it| it.identity()).collect();
        let live = list.stored_patterns().filter(|it| !cancelled.contains(&it.identity()));
        all.extend(live.map(|pattern| (place, Arc::clone(pattern))));
    }
    all
}
