//! Turns the stored entries and documents into the form that queries read.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use foldhash::HashSet;

use super::audience::Audiences;
use super::hosts::Hosts;
use super::patterns::{Pattern, Patterns};
use super::stored::{Head, decode};
use super::{
    Claims, Definition, Download, Entry, Group, HostsHead, ListContent, Location, NodeHosts,
    NodeName, Pause, Rule,
};
use crate::core::pools::Pools;
use crate::core::zones::{Content, Reserved};
use crate::dns::suffixes;

/// A pause is ignored by a node whose clock says that it has yet to begin by more than this, in
/// microseconds. Otherwise a machine that boots at 1970 would take every old pause as current.
const PAUSE_SLACK: u64 = 60_000_000;

#[derive(Default)]
pub struct Policy {
    /// The revision of the own records from which it was compiled.
    pub revision: u64,
    /// The times between which no pause begins or ends. `None` if there are no pauses.
    valid: Option<Range<u64>>,
    /// Sorted by name.
    pub lists: Vec<Blocklist>,
    pub rules: Vec<Arc<Rule>>,
    pub groups: Vec<Group>,
    /// The pauses that are in effect.
    pub pauses: Vec<Pause>,
    pub claims: Vec<Claims>,
    /// By the list's name. These include what is left of removed lists, and lists about to be added.
    pub contents: BTreeMap<String, Arc<ListContent>>,
    pub downloads: BTreeMap<String, Download>,
    pub hosts: Arc<Hosts>,
    pub pools: Pools,
    pub counts: Arc<BlockCounts>,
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
    /// The nodes whose settings name it. Empty if a command added it.
    pub named_by: Vec<NodeName>,
    /// `None` until it has first been read.
    pub content: Option<Arc<ListContent>>,
    /// The queries that it has blocked on this node.
    pub blocked: Arc<AtomicU64>,
    pub(super) patterns: Arc<Patterns>,
    /// The name again, in a form that the history of queries can keep without allocating.
    pub(super) label: Arc<str>,
}

/// The work of compiling, which takes a good part of a second for a large new list.
pub struct CompileJob {
    pub reserved: Reserved,
    pub unix_micros: u64,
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
        self.groups.iter().find(|group| group.name == name)
    }

    /// Whether a node that ignores the policy would give other answers.
    pub fn is_in_use(&self) -> bool {
        !self.lists.is_empty() || !self.rules.is_empty() || self.has_names()
    }

    /// Whether there is any pool or local name.
    pub fn has_names(&self) -> bool {
        !self.hosts.is_empty() || !self.pools.is_empty()
    }

    /// Whether the name is a pool or a local name.
    #[inline]
    pub fn has_name(&self, wire: &[u8]) -> bool {
        self.hosts.get(wire).is_some()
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
        for Blocklist { name, location, groups, content, is_allowlist, .. } in &self.lists {
            let download =
                self.downloads.get(name).filter(|_| matches!(location, Location::Url(_)));
            let state = match (content, is_allowlist) {
                (Some(_), _) => "stays as it was",
                (None, true) => "allows nothing yet",
                (None, false) => "blocks nothing yet",
            };
            match (download.and_then(|download| download.error.as_ref()), location) {
                (Some(error), _) => warnings
                    .push(format!("the list {name} {state}, as its download failed: {error}")),
                (None, Location::File(_)) if content.is_none() => {
                    warnings.push(format!("the list {name} {state}, as its file has not been read"))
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

    fn add_pause(&mut self, pause: Pause, now: u64) {
        let span = pause.from.saturating_sub(PAUSE_SLACK)..pause.until;
        let valid = self.valid.get_or_insert(0..u64::MAX);
        for edge in [span.start, span.end] {
            if edge <= now {
                valid.start = valid.start.max(edge);
            } else {
                valid.end = valid.end.min(edge);
            }
        }
        if span.contains(&now) {
            self.pauses.push(pause);
        }
    }
}

impl Blocklist {
    fn new(Definition { name, location, groups, interval, is_allowlist }: Definition) -> Self {
        Self {
            label: name.as_str().into(),
            is_allowlist,
            name,
            location,
            groups,
            interval,
            named_by: Vec::new(),
            content: None,
            blocked: Arc::default(),
            patterns: Arc::default(),
        }
    }

    pub fn definition(&self) -> Definition {
        Definition {
            name: self.name.clone(),
            location: self.location.clone(),
            groups: self.groups.clone(),
            interval: self.interval,
            is_allowlist: self.is_allowlist,
        }
    }

    fn stored_patterns(&self) -> impl Iterator<Item = &Arc<Pattern>> + Clone {
        self.content.iter().flat_map(|content| &content.patterns)
    }

    /// Whether it applies to every client that `other` applies to.
    fn covers(&self, other: &Self) -> bool {
        let is_ours = |group| self.groups.contains(group);
        self.groups.is_empty() || (!other.groups.is_empty() && other.groups.iter().all(is_ours))
    }
}

impl CompileJob {
    pub fn run(self) -> Arc<Policy> {
        let counts = Arc::clone(&self.previous.counts);
        let mut policy = Policy { revision: self.reserved.revision, counts, ..Policy::default() };
        let mut lists = BTreeMap::new();
        let mut pools = Vec::new();
        for entry in self.reserved.entries().filter_map(Entry::decode) {
            match entry {
                Entry::List(list) => _ = lists.insert(list.name.clone(), Blocklist::new(list)),
                Entry::Download(it) => _ = policy.downloads.insert(it.list.clone(), it),
                Entry::Rule(rule) => policy.rules.push(Arc::new(rule)),
                Entry::Group(group) => policy.groups.push(group),
                Entry::Pause(pause) => policy.add_pause(pause, self.unix_micros),
                Entry::Pool(pool) => pools.push(pool),
            }
        }
        policy.pools = Pools::new(pools, &self.previous.pools);
        policy.groups.sort_by(|a, b| a.name.cmp(&b.name));

        let mut hosts = Vec::new();
        for document in &self.reserved.documents {
            self.read_document(document, &mut policy, &mut hosts);
        }
        policy.hosts = Hosts::reuse_or_build(&self.previous.hosts, hosts);
        for Claims { node, lists: claimed } in &policy.claims {
            for (name, location) in claimed.iter().cloned() {
                let claim = Definition::new(name, location);
                let list = lists.entry(claim.name.clone()).or_insert_with(|| Blocklist::new(claim));
                list.named_by.push(node.clone());
            }
        }
        policy.lists = lists.into_values().collect();
        for list in &mut policy.lists {
            // Two writes can cross, and an allowlist must not get the content of a blocklist.
            let content = policy.contents.get(&list.name);
            list.content = content.filter(|it| it.is_allowlist == list.is_allowlist).cloned();
            if let Some(before) = self.previous.list(&list.name) {
                list.blocked = Arc::clone(&before.blocked);
                list.patterns = Arc::clone(&before.patterns);
            }
        }
        compile_patterns(&mut policy.lists);
        policy.audiences = Audiences::new(&policy);
        Arc::new(policy)
    }

    fn read_document(
        &self,
        document: &Content,
        policy: &mut Policy,
        hosts: &mut Vec<Arc<NodeHosts>>,
    ) {
        let root = document.root();
        let mut contents = self.previous.contents.values();
        if let Some(same) = contents.find(|content| content.root == root) {
            policy.contents.insert(same.head.name.clone(), Arc::clone(same));
            return;
        }
        if let Some(same) = self.previous.hosts.nodes.iter().find(|node| node.root == root) {
            return hosts.push(Arc::clone(same));
        }
        let mut sections = document.sections().into_iter();
        match sections.next().and_then(|head| decode(&head)) {
            Some((Head::List(head), _)) => {
                let content = ListContent::read(head, root, sections.collect());
                policy.contents.insert(content.head.name.clone(), Arc::new(content));
            }
            Some((Head::Hosts(head), domain)) => {
                hosts.push(Arc::new(NodeHosts::read(HostsHead { domain, ..head }, root, sections)))
            }
            Some((Head::Claims(claims), _)) => policy.claims.push(claims),
            None => {}
        }
    }
}

/// Compiles the patterns of each list whose patterns have changed, less any that are cancelled.
fn compile_patterns(lists: &mut [Blocklist]) {
    for place in 0..lists.len() {
        let list = &lists[place];
        let others = lists.iter().filter(|other| other.covers(list));
        let cancellers = others.flat_map(Blocklist::stored_patterns).filter(|it| it.cancels);
        let cancelled: HashSet<_> = cancellers.map(|it| it.identity()).collect();
        let live = list.stored_patterns().filter(|it| !cancelled.contains(&it.identity()));
        if !live.clone().eq(&list.patterns.all) {
            lists[place].patterns = Arc::new(Patterns::new(live.cloned().collect()));
        }
    }
}
