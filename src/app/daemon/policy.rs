//! Puts the policy into force when it changes, and starts the tasks that feed it.

use std::sync::Arc;

use futures_util::future::{BoxFuture, FutureExt, join_all};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::JoinSet;
use tracing::warn;

use super::feeds::{Contribution, Feeds};
use super::ring_settings::{Change, put_into_force};
use crate::app::admin::{AddedList, Blocking, Concern, NodeHandle, PoolRow, Refreshed, Status};
use crate::core::config::{ConfigError, Definition, NodeName, recent_notices};
use crate::core::node::Node;
use crate::core::policy::{NewList, Policy};
use crate::core::ring::Peer;
use crate::net::feeds::FeedSettings;
use crate::net::server::{ServerSettings, Shared};
use crate::net::{background, clock};
use crate::util::error::Result;

/// The status gives this many of the writes that have had to give way. The log has them all.
const SHOWN_NOTICES: usize = 20;

pub(super) enum Event {
    Compiled(Arc<Policy>),
    /// The download of this list has ended.
    Downloaded(String),
}

pub(super) struct PolicyDriver {
    feeds: Arc<Feeds>,
    shared: Arc<Shared>,
    runtime: Handle,
    settings: watch::Sender<FeedSettings>,
    ring_settings: mpsc::Sender<Change>,
    compiling: Option<BoxFuture<'static, Arc<Policy>>>,
    downloads: JoinSet<String>,
    /// The warnings about other releases that have been logged.
    logged: Vec<String>,
}

impl PolicyDriver {
    /// Puts the stored policy and this node's own files into force, before any query is served.
    pub fn start(
        node: &mut Node,
        handle: NodeHandle,
        settings: FeedSettings,
        ring_settings: mpsc::Sender<Change>,
        shared: Arc<Shared>,
        runtime: &Handle,
    ) -> Result<Self> {
        let me = NodeName { id: node.ring().me().id, name: shared.name.to_string() };
        let feeds = Feeds::new(me, Arc::clone(&shared), handle);
        let (settings, changes) = watch::channel(settings);
        let mut contribution = Contribution::new(Arc::clone(&feeds), changes);
        let driver = Self {
            feeds,
            shared,
            runtime: runtime.clone(),
            settings,
            ring_settings,
            compiling: None,
            downloads: JoinSet::new(),
            logged: Vec::new(),
        };

        node.compile_now(clock::now());
        driver.enforce(node.policy());
        for batch in contribution.first_batches(node.ring_time(clock::now()))? {
            node.apply(clock::now(), None, batch);
        }
        node.compile_now(clock::now());
        driver.enforce(node.policy());
        runtime.spawn(contribution.run());
        Ok(driver)
    }

    fn enforce(&self, policy: &Arc<Policy>) {
        let settings = ServerSettings::clone(&self.shared.settings.load());
        self.shared.enforce(ServerSettings { policy: Arc::clone(policy), ..settings });
    }

    pub fn reconfigure(&self, settings: FeedSettings) {
        self.settings.send_replace(settings);
    }

    /// The node confirms a change once it has the policy, so the ring's settings are put into force first.
    pub fn start_compiling(&mut self, node: &mut Node) {
        let Some(job) = node.take_compile_job() else { return };
        let (previous, changes) = (Arc::clone(&job.previous), self.ring_settings.clone());
        let compile = async move {
            let policy = background::run(|| job.run()).await;
            if policy.settings != previous.settings {
                put_into_force(changes, policy.settings.clone()).await;
            }
            policy
        };
        self.compiling = Some(compile.boxed());
    }

    pub async fn next(&mut self) -> Event {
        let compiled = async {
            match &mut self.compiling {
                Some(compiling) => compiling.await,
                None => std::future::pending().await,
            }
        };
        tokio::select! {
            policy = compiled => Event::Compiled(policy),
            Some(Ok(list)) = self.downloads.join_next() => Event::Downloaded(list),
        }
    }

    pub fn handle(&mut self, event: Event, node: &mut Node) {
        match event {
            Event::Compiled(policy) => {
                self.compiling = None;
                self.enforce(&policy);
                node.compiled(clock::now(), policy);
            }
            Event::Downloaded(list) => node.download_ended(&list),
        }
    }

    pub fn download(&mut self, list: Definition) {
        let (feeds, name) = (Arc::clone(&self.feeds), list.name.clone());
        let download = self.runtime.spawn(async move { feeds.refresh(list).await });
        self.downloads.spawn(download.map(|_| name));
    }

    pub fn add_list(
        &self,
        who: String,
        list: NewList,
        bytes: Vec<u8>,
        reply: oneshot::Sender<Result<AddedList, ConfigError>>,
    ) {
        let feeds = Arc::clone(&self.feeds);
        self.runtime.spawn(async move { _ = reply.send(feeds.add(&who, list, bytes).await) });
    }

    pub fn refresh_lists(&self, lists: Vec<Definition>, reply: oneshot::Sender<Vec<Refreshed>>) {
        let refresh = |list: Definition| {
            let feeds = Arc::clone(&self.feeds);
            async move { Refreshed { name: list.name.clone(), result: feeds.refresh(list).await } }
        };
        self.runtime.spawn(join_all(lists.into_iter().map(refresh)).map(|all| _ = reply.send(all)));
    }

    pub fn log_other_releases(&mut self, node: &Node) {
        let warnings = other_releases(node);
        warnings.iter().filter(|it| !self.logged.contains(it)).for_each(|it| warn!("{it}"));
        self.logged = warnings;
    }

    pub fn add_to_status(&self, node: &Node, status: &mut Status) {
        let policy = node.policy();
        status.blocking = Blocking::new(policy);
        status.local_names = policy.hosts.nodes.iter().map(|it| it.count()).sum();
        status.warn(Concern::OlderNode, other_releases(node));
        let mut notices = recent_notices(node.own_records(), node.ring_time(clock::now()));
        let more = notices.drain(notices.len().min(SHOWN_NOTICES)..).count();
        notices.extend(
            (more > 0)
                .then(|| format!("{more} earlier writes have given way too; the log has them")),
        );
        status.warn(Concern::GaveWay, notices);
        status.warn(Concern::List, policy.warnings());
        status.warn(Concern::File, self.feeds.file_faults());
        status.warn(Concern::AbsentHosts, absent_hosts(node));
        let pools: Vec<_> = policy.pools.iter().map(PoolRow::new).collect();
        status.warn(Concern::Pool, pools.iter().flat_map(PoolRow::warnings));
        status.warn(Concern::Unchecked, pools.iter().flat_map(PoolRow::unchecked));
        status.pools = pools;
    }
}

/// A sentence for each node whose local names stay although it is gone. Only a node that has every
/// other as a leaf can tell.
fn absent_hosts(node: &Node) -> impl Iterator<Item = String> {
    let ring = node.ring();
    let suppliers = node.policy().hosts.nodes.iter().map(|hosts| &hosts.head.node);
    let absent = suppliers.filter(|it| it.id != ring.me().id && ring.contact(it.id).is_none());
    absent.filter(|_| ring.leaves().spans_ring()).map(|NodeName { id, name }| {
        format!("{name} is not in the ring, so its local names no longer change; if it has gone for good, run `beehive node forget {id:.8}`")
    })
}

/// A sentence for each contact that ignores some of the policy.
pub(super) fn older_nodes(node: &Node) -> Vec<String> {
    if node.older_peers().next().is_none() {
        return Vec::new();
    }
    let policy = node.policy();
    let names = Vec::from_iter(policy.settings.values().map(|it| it.name.as_str()));
    let settings = format!("ignores the ring's settings ({})", names.join(", "));
    let lacks = [
        (!names.is_empty(), &*settings),
        (
            policy.lists.iter().flat_map(|list| &list.content).any(|it| it.has_qualifiers()),
            "skips the lists' rules that are for some types only, or have exceptions of their own",
        ),
        (
            policy.rules.iter().any(|it| it.is_qualified()),
            "skips the rules with --exact, --regex, --during or --own-names",
        ),
        (
            policy.lists.iter().any(|it| !it.terms.is_disabled && it.terms != Default::default()),
            "skips the lists with --during or --except-group",
        ),
        (policy.has_devices(), "knows no group's members by MAC address or name"),
        (!policy.device_pauses.is_empty(), "pauses blocking for no single client"),
        (!policy.group_records.is_empty(), "gives no group its own records"),
        (policy.groups.iter().any(|it| it.has_safe_search), "has no safe search"),
    ];
    let lacks = Vec::from_iter(lacks.into_iter().filter(|it| it.0).map(|it| it.1));
    let describe = |Peer { id, addr, .. }| {
        format!(
            "node {id:.8} at {addr} runs an older release, and {}; upgrade it",
            lacks.join(", and ")
        )
    };
    node.older_peers().filter(|_| !lacks.is_empty()).map(describe).collect()
}

fn other_releases(node: &Node) -> Vec<String> {
    [older_nodes(node), node.policy().unreadable.clone()].concat()
}

#[test]
fn the_pause_and_the_purge_that_a_released_node_stored_are_read() {
    let dir = tempfile::tempdir().unwrap();
    let database = include_bytes!("../../../tests/pinned/format-2.redb");
    std::fs::write(dir.path().join("records.redb"), database).unwrap();
    std::fs::write(dir.path().join("format"), "2\n").unwrap();
    let own_records =
        crate::net::data_dir::DataDir::open(dir.path()).unwrap().records().unwrap().own_records;
    assert_eq!(own_records.purges().read().len(), 1);

    let me = Peer { id: crate::core::ring::Id(1), addr: ([127, 0, 0, 1], 1).into(), run: 1 };
    let now = clock::now();
    let mut node = Node::new(me, Default::default(), 1, now, 1_798_194_544_000_000);
    node.restore(own_records);
    node.compile_now(now);
    let [pause] = &node.policy().pauses[..] else { panic!("{:?}", node.policy().pauses) };
    assert_eq!(pause.group.as_deref(), Some("guests"));
    assert_eq!(pause.until - pause.from, 365 * 86_400 * 1_000_000);
    assert_eq!(node.policy().unreadable, [""; 0]);
}
