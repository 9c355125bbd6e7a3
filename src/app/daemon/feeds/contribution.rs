//! The task that keeps the ring's policy in step with this node's settings and its files.
//!
//! What a node contributes is compared with what the ring holds for it, and published if they differ.
//! So a write that is lost or outranked is simply made again.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::block_in_place;
use tokio::time::sleep;
use tracing::{info, warn};

use super::Feeds;
use super::list_files::ListFile;
use crate::app::admin::Request;
use crate::core::config::{Batch, Claims, ConfigError, HostsHead};
use crate::core::policy::NodeHosts;
use crate::core::zones::ChunkId;
use crate::net::feeds::{FeedSettings, HostsFiles, PublicNames, Source};
use crate::net::{clock, memory};
use crate::util::error::Result;
use crate::util::values::format_count;

const POLL_FILES: Duration = Duration::from_millis(250);
const POLL_POLICY: Duration = Duration::from_secs(1);

pub struct Contribution {
    feeds: Arc<Feeds>,
    settings: watch::Receiver<FeedSettings>,
    claims: Claims,
    lists: Vec<ListFile>,
    hosts_files: HostsFiles,
    /// The root of the document that the hosts files make. `None` if it has to be built again.
    hosts_root: Option<ChunkId>,
    public_names: PublicNames,
    /// The revision of the policy that was last found to have what this node contributes.
    compared: Option<u64>,
    /// Why the ring cannot take that.
    refusal: Option<ConfigError>,
}

impl Contribution {
    pub fn new(feeds: Arc<Feeds>, settings: watch::Receiver<FeedSettings>) -> Self {
        let mut this = Self {
            claims: Claims { node: feeds.me.clone(), lists: Vec::new() },
            feeds,
            settings,
            lists: Vec::new(),
            hosts_files: HostsFiles::default(),
            hosts_root: None,
            public_names: PublicNames::default(),
            compared: None,
            refusal: None,
        };
        this.take_settings();
        this
    }

    fn take_settings(&mut self) {
        let settings = self.settings.borrow_and_update().clone();
        let sources = settings.blocklists.iter();
        self.claims.lists =
            sources.clone().map(Source::location).map(|it| (it.long_name(), it)).collect();
        let file = |source: &Source| match source {
            Source::File(path) => Some(ListFile::new(path)),
            Source::Url(_) => None,
        };
        self.lists = sources.filter_map(file).collect();
        self.hosts_files = HostsFiles::new(&settings.hosts, settings.hosts_domain);
        if settings.hosts.is_empty() {
            self.feeds.shared.sightings.set_leases(std::iter::empty());
        }
        (self.public_names, self.hosts_root) = Default::default();
        self.compared = None;
    }

    /// The batches to apply before the node serves its first query.
    pub fn first_batches(&mut self, unix_micros: u64) -> Result<Vec<Batch>> {
        let mut batches = Vec::new();
        for list in &self.lists {
            batches.extend(list.first_batch(&self.feeds, unix_micros / 1_000_000)?);
        }
        self.poll_hosts();
        batches.extend(self.changes());
        Ok(batches)
    }

    pub async fn run(mut self) {
        loop {
            // This fails only while the node is stopping or stalled.
            _ = self.tend().await;
            self.report_faults();
            let has_files = !self.lists.is_empty() || !self.hosts_files.paths().is_empty();
            tokio::select! {
                Ok(()) = self.settings.changed() => self.take_settings(),
                () = sleep(if has_files { POLL_FILES } else { POLL_POLICY }) => {}
            }
        }
    }

    async fn tend(&mut self) -> Result<(), ConfigError> {
        let feeds = Arc::clone(&self.feeds);
        if !self.hosts_files.paths().is_empty() {
            block_in_place(|| self.poll_hosts());
        }
        let unchecked = self.public_names.due(clock::now());
        if !unchecked.is_empty() {
            let upstreams = feeds.node.ask(Request::View).await?.upstreams;
            if self.public_names.check(clock::now(), unchecked, &upstreams).await {
                (self.hosts_root, self.compared) = (None, None);
            }
        }
        for list in &mut self.lists {
            list.follow(&feeds).await;
        }

        let policy = feeds.shared.policy();
        if self.compared == Some(policy.revision) {
            return Ok(());
        }
        let is_rebuilt = self.hosts_root.is_none() && self.hosts_files.are_in_use();
        for batch in block_in_place(|| self.changes()) {
            feeds.node.apply(batch).await?;
        }
        if is_rebuilt {
            memory::give_back();
        }
        self.compared = Some(policy.revision);
        Ok(())
    }

    /// Leases expire by this machine's clock, which is the one that its DHCP server uses.
    fn poll_hosts(&mut self) {
        if self.hosts_files.poll(clock::unix_micros() / 1_000_000) {
            self.feeds.shared.sightings.set_leases(self.hosts_files.lease_holders());
            let policy = self.feeds.shared.policy();
            let held = policy.hosts.of_node(self.feeds.me.id);
            self.public_names.follow(self.hosts_files.hosts(held), held);
            (self.hosts_root, self.compared) = (None, None);
        }
    }

    fn changes(&mut self) -> Vec<Batch> {
        let changes = [self.changed_claims(), self.changed_hosts()].into_iter().flatten();
        let (batches, errors): (Vec<_>, Vec<_>) = changes.partition(Result::is_ok);
        self.refusal = errors.into_iter().find_map(Result::err);
        batches.into_iter().flatten().collect()
    }

    fn changed_claims(&self) -> Option<Result<Batch, ConfigError>> {
        let policy = self.feeds.shared.policy();
        let is_held = match policy.claims.iter().find(|it| it.node.id == self.feeds.me.id) {
            Some(held) => *held == self.claims,
            None => self.claims.lists.is_empty(),
        };
        (!is_held).then(|| Batch::automatic("--blocklist").put(&self.claims))
    }

    fn changed_hosts(&mut self) -> Option<Result<Batch, ConfigError>> {
        let (files, domain) = (self.hosts_files.paths(), self.hosts_files.domain.clone());
        let head = HostsHead { node: self.feeds.me.clone(), files, domain };
        let policy = self.feeds.shared.policy();
        let held = policy.hosts.of_node(head.node.id);
        if !self.hosts_files.are_in_use() {
            return held
                .map(|_| Ok(Batch::automatic("--hosts").delete(HostsHead::key_for(head.node.id))));
        }
        let is_held = |root| held.is_some_and(|it| it.head == head && it.root == root);
        if self.hosts_root.is_some_and(is_held) {
            return None;
        }
        let hosts = Vec::from_iter(
            self.hosts_files.hosts(held).filter(|host| self.public_names.allows(host)),
        );
        let document = NodeHosts::document(&head, &hosts, held);
        if is_held(*self.hosts_root.insert(document.root)) {
            return None;
        }
        if !head.files.is_empty() && held.is_none_or(|it| it.head != head) {
            info!(
                "loaded {} from {}",
                format_count(hosts.len(), "address"),
                head.files.join(" and ")
            );
        }
        Some(NodeHosts::batch(&head, document))
    }

    fn report_faults(&self) {
        let of_lists = self.lists.iter().filter_map(|list| list.fault.clone());
        let refusal = self
            .refusal
            .iter()
            .map(|it| format!("this node's settings name too many files or lists: {it}"));
        let faults: Vec<_> = of_lists.chain(self.hosts_files.faults()).chain(refusal).collect();
        let before = std::mem::replace(&mut *self.feeds.file_faults.lock(), faults.clone());
        faults.iter().filter(|fault| !before.contains(fault)).for_each(|fault| warn!("{fault}"));
    }
}
