//! The tasks that keep the ring's policy in step with this node's settings, its files and the lists'
//! servers.
//!
//! What a node contributes is compared with what the ring holds for it, and published if they differ.
//! So a write that is lost or outranked is simply made again.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::task::{JoinSet, block_in_place};
use tokio::time::sleep;
use tracing::{info, warn};

use super::hosts::HostsFiles;
use super::list_files::ListFile;
use super::public_names::PublicNames;
use super::schedule::{Schedule, Standing};
use super::{FeedSettings, Feeds, Source};
use crate::core::policy::{Claims, Host, HostsHead, NodeHosts, claims_name, hosts_name};
use crate::core::zones::{Content, Edit, Rejection};
use crate::net::clock;
use crate::util::error::Result;
use crate::util::values::format_count;

const POLL_FILES: Duration = Duration::from_millis(250);
const POLL_SCHEDULE: Duration = Duration::from_secs(1);

pub struct Contribution {
    feeds: Arc<Feeds>,
    settings: watch::Receiver<FeedSettings>,
    claims: Claims,
    lists: Vec<ListFile>,
    hosts_files: HostsFiles,
    /// All that the hosts files say.
    hosts: Vec<Host>,
    public_names: PublicNames,
    /// The revision of the policy that was last found to have what this node contributes.
    compared: Option<u64>,
}

impl Contribution {
    pub fn new(feeds: Arc<Feeds>, settings: watch::Receiver<FeedSettings>) -> Self {
        let mut this = Self {
            claims: Claims { node: feeds.me.clone(), lists: Vec::new() },
            feeds,
            settings,
            lists: Vec::new(),
            hosts_files: HostsFiles::default(),
            hosts: Vec::new(),
            public_names: PublicNames::default(),
            compared: None,
        };
        this.take_settings();
        this
    }

    fn take_settings(&mut self) {
        let settings = self.settings.borrow_and_update().clone();
        let sources = settings.blocklists.iter();
        self.claims.lists = sources.clone().map(|it| (it.list_name(), it.location())).collect();
        let file = |source: &Source| match source {
            Source::File(path) => Some(ListFile::new(path)),
            Source::Url(_) => None,
        };
        self.lists = sources.filter_map(file).collect();
        self.hosts_files = HostsFiles::new(&settings.hosts, settings.hosts_domain);
        self.hosts.clear();
        self.compared = None;
    }

    /// The documents to load before the node serves its first query.
    pub fn first_documents(&mut self, unix_micros: u64) -> Result<Vec<Content>> {
        let mut documents = Vec::new();
        for list in &self.lists {
            documents.extend(list.first_document(&self.feeds, unix_micros)?);
        }
        self.poll_hosts();
        documents.extend(self.changed_claims(unix_micros));
        documents.extend(self.changed_hosts(unix_micros));
        Ok(documents)
    }

    pub async fn run(mut self) {
        tokio::spawn(download_when_due(Arc::clone(&self.feeds)));
        loop {
            // This fails only while the node is stopping or stalled.
            _ = self.tend().await;
            self.report_faults();
            let has_files = !self.lists.is_empty() || !self.hosts_files.paths().is_empty();
            tokio::select! {
                Ok(()) = self.settings.changed() => self.take_settings(),
                () = sleep(if has_files { POLL_FILES } else { POLL_SCHEDULE }) => {}
            }
        }
    }

    async fn tend(&mut self) -> Result<(), Rejection> {
        let feeds = Arc::clone(&self.feeds);
        if !self.hosts_files.paths().is_empty() {
            block_in_place(|| self.poll_hosts());
        }
        let unchecked = self.public_names.due(clock::now(), &self.hosts);
        if !unchecked.is_empty() {
            let upstreams = feeds.view().await?.upstreams;
            self.public_names.check(clock::now(), unchecked, &self.hosts, &upstreams).await;
            self.compared = None;
        }
        for list in &mut self.lists {
            list.follow(&feeds).await;
        }

        let policy = feeds.shared.policy();
        if self.compared == Some(policy.revision) {
            return Ok(());
        }
        let now = feeds.view().await?.unix_micros;
        for document in self.changed_claims(now).into_iter().chain(self.changed_hosts(now)) {
            feeds.publish(document).await?;
        }
        if !self.hosts_files.are_in_use() && policy.hosts.of_node(feeds.me.id).is_some() {
            feeds.edit(Edit::DeleteZone(hosts_name(feeds.me.id))).await?;
        }
        self.compared = Some(policy.revision);
        Ok(())
    }

    /// Leases expire by this machine's clock, which is the one that its DHCP server uses.
    fn poll_hosts(&mut self) {
        if self.hosts_files.poll(clock::unix_micros() / 1_000_000) {
            let policy = self.feeds.shared.policy();
            let held = policy.hosts.of_node(self.feeds.me.id).map_or(&[][..], |it| &it.hosts);
            self.hosts = self.hosts_files.hosts(held);
            self.compared = None;
        }
    }

    fn changed_claims(&self, unix_micros: u64) -> Option<Content> {
        let me = self.feeds.me.id;
        let policy = self.feeds.shared.policy();
        let is_held = match policy.claims.iter().find(|claims| claims.node.id == me) {
            Some(held) => *held == self.claims,
            None => self.claims.lists.is_empty(),
        };
        (!is_held)
            .then(|| self.claims.document(self.feeds.next_serial(&claims_name(me), unix_micros)))
    }

    fn changed_hosts(&self, unix_micros: u64) -> Option<Content> {
        let (files, domain) = (self.hosts_files.paths(), self.hosts_files.domain.clone());
        let head = HostsHead { node: self.feeds.me.clone(), files, domain };
        let policy = self.feeds.shared.policy();
        let held = policy.hosts.of_node(head.node.id);
        let held_hosts = held.map_or(&[][..], |it| &it.hosts);
        let allowed = self.hosts.iter().filter(|host| self.public_names.allows(host, held_hosts));
        let hosts: Vec<_> = allowed.cloned().collect();
        let is_held = held.is_some_and(|it| it.head == head && it.hosts == hosts);
        if is_held || !self.hosts_files.are_in_use() {
            return None;
        }
        if !head.files.is_empty() && held.is_none_or(|it| it.head != head) {
            info!(
                "loaded {} from {}",
                format_count(hosts.len(), "address"),
                head.files.join(" and ")
            );
        }
        let serial = self.feeds.next_serial(&hosts_name(head.node.id), unix_micros);
        Some(NodeHosts::document(head, &hosts, serial))
    }

    fn report_faults(&self) {
        let of_lists = self.lists.iter().filter_map(|list| list.fault.clone());
        let faults: Vec<_> = of_lists.chain(self.hosts_files.faults()).collect();
        let before = std::mem::replace(&mut *self.feeds.file_faults.lock(), faults.clone());
        faults.iter().filter(|fault| !before.contains(fault)).for_each(|fault| warn!("{fault}"));
    }
}

async fn download_when_due(feeds: Arc<Feeds>) {
    let mut schedule = Schedule::default();
    let mut tasks = JoinSet::new();
    let mut running = HashMap::new();
    loop {
        while let Some(ended) = tasks.try_join_next_with_id() {
            running.remove(&ended.map_or_else(|error| error.id(), |(id, ())| id));
        }
        let policy = feeds.shared.policy();
        let has_lists = policy.lists.len() + policy.contents.len() + policy.downloads.len() > 0;
        drop(policy);
        if has_lists
            && let Ok(view) = feeds.view().await
            && view.has_caught_up
        {
            let policy = feeds.shared.policy();
            let standing = Standing {
                now: clock::now(),
                unix_seconds: view.seconds(),
                me: feeds.me.id,
                downloaders: &view.downloaders,
            };
            let is_running = |name: &str| running.values().any(|it| it == name);
            for list in schedule.downloads(&policy, &standing, is_running) {
                let (feeds, name) = (Arc::clone(&feeds), list.name.clone());
                let task = tasks.spawn(async move { _ = feeds.refresh_list(&list).await });
                running.insert(task.id(), name);
            }
            for name in schedule.orphans(&policy, &standing, view.is_whole) {
                let _turn = feeds.publishing.lock().await;
                if feeds.shared.policy().list(&name).is_none() {
                    feeds.discard(&name).await;
                }
            }
        }
        sleep(POLL_SCHEDULE).await;
    }
}
