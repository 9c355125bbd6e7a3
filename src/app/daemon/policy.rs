//! Puts the policy into force when it changes, and serves the feeds' requests.

use std::sync::Arc;

use futures_util::future::{BoxFuture, FutureExt};
use tokio::runtime::Handle;
use tokio::sync::{mpsc, watch};
use tracing::warn;

use super::edits::Edits;
use super::neighbours;
use crate::app::admin::{Blocking, Concern, PoolRow, Status};
use crate::core::node::Node;
use crate::core::policy::{NodeName, Policy};
use crate::net::background;
use crate::net::clock;
use crate::net::feeds::{Contribution, FeedSettings, Feeds, Request, View};
use crate::net::server::{ServerSettings, Shared};
use crate::net::upstream::Upstreams;
use crate::util::error::Result;

const QUEUE: usize = 64;

pub(super) enum Event {
    Compiled(Arc<Policy>),
    Request(Request),
}

pub(super) struct PolicyDriver {
    pub feeds: Arc<Feeds>,
    shared: Arc<Shared>,
    settings: watch::Sender<FeedSettings>,
    requests: mpsc::Receiver<Request>,
    compiling: Option<BoxFuture<'static, Arc<Policy>>>,
    /// The warnings about older nodes that have been logged.
    logged: Vec<String>,
}

impl PolicyDriver {
    /// Puts the stored policy and this node's own files into force, before any query is served.
    pub fn start(
        node: &mut Node,
        settings: FeedSettings,
        shared: Arc<Shared>,
        runtime: &Handle,
    ) -> Result<Self> {
        let (sender, requests) = mpsc::channel(QUEUE);
        let me = NodeName { id: node.ring().me().id, name: shared.name.to_string() };
        let feeds = Feeds::new(me, Arc::clone(&shared), sender);
        let (settings, changes) = watch::channel(settings);
        let mut contribution = Contribution::new(Arc::clone(&feeds), changes);
        let driver =
            Self { feeds, shared, settings, requests, compiling: None, logged: Vec::new() };

        node.compile_now(clock::now());
        driver.enforce(node.policy());
        let documents = contribution.first_documents(node.ring_time(clock::now()))?;
        node.load_zones(clock::now(), &documents);
        node.compile_now(clock::now());
        driver.enforce(node.policy());
        runtime.spawn(contribution.run());
        Ok(driver)
    }

    fn enforce(&self, policy: &Arc<Policy>) {
        let settings = ServerSettings::clone(&self.shared.settings.load());
        self.shared
            .settings
            .store(Arc::new(ServerSettings { policy: Arc::clone(policy), ..settings }));
    }

    pub fn reconfigure(&self, settings: FeedSettings) {
        self.settings.send_replace(settings);
    }

    pub fn start_compiling(&mut self, node: &mut Node) {
        if let Some(job) = node.take_compile_job() {
            self.compiling = Some(background::run(|| job.run()).boxed());
        }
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
            Some(request) = self.requests.recv() => Event::Request(request),
        }
    }

    pub fn handle(
        &mut self,
        event: Event,
        node: &mut Node,
        edits: &mut Edits,
        upstreams: &Arc<Upstreams>,
    ) {
        let now = clock::now();
        match event {
            Event::Compiled(policy) => {
                self.compiling = None;
                self.enforce(&policy);
                node.compiled(now, policy);
            }
            Event::Request(Request::Edit(edit, reply)) => {
                node.edit(now, edits.for_admin(reply), edit)
            }
            Event::Request(Request::Publish(document, reply)) => {
                node.import_zone(now, edits.for_admin(reply), &document, true)
            }
            Event::Request(Request::View(reply)) => {
                _ = reply.send(View {
                    unix_micros: node.ring_time(now),
                    has_caught_up: node.has_caught_up_since_start(now) && node.is_policy_current(),
                    is_whole: !node.ring().misses_peers(),
                    contacts: node.ring().contacts().map(|contact| contact.peer.id).collect(),
                    downloaders: neighbours::downloaders(node),
                    upstreams: Arc::clone(upstreams),
                });
            }
        }
    }

    pub fn log_older_nodes(&mut self, node: &Node) {
        let warnings = older_nodes(node);
        warnings.iter().filter(|it| !self.logged.contains(it)).for_each(|it| warn!("{it}"));
        self.logged = warnings;
    }

    pub fn add_to_status(&self, node: &Node, status: &mut Status) {
        let policy = node.policy();
        status.blocking = Blocking::new(policy);
        status.local_names = policy.hosts.nodes.iter().map(|it| it.hosts.len()).sum();
        status.warn(Concern::OlderNode, older_nodes(node));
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
        format!("{name} is not in the ring, so its local names no longer change; if it has gone for good, run `beehive hosts forget {id:.8}`")
    })
}

/// A sentence for each leaf that ignores some of the policy.
pub(super) fn older_nodes(node: &Node) -> Vec<String> {
    let policy = node.policy();
    let describe = |peer: crate::core::ring::Peer, lack: &str| {
        format!(
            "node {:.8} at {} runs an older release, and {lack}; upgrade it",
            peer.id, peer.addr
        )
    };
    let oldest = neighbours::without_policy(node).filter(|_| policy.is_in_use());
    let oldest =
        oldest.map(|peer| describe(peer, "does not block, or answer local names and pools"));
    let has_qualifiers =
        || policy.lists.iter().flat_map(|list| &list.content).any(|it| it.has_qualifiers());
    let older = neighbours::without_qualifiers(node).filter(|_| has_qualifiers());
    let lack =
        "skips the lists' rules that are for some types only, or have exceptions of their own";
    oldest.chain(older.map(|peer| describe(peer, lack))).collect()
}

#[test]
fn the_pause_and_the_purge_that_a_released_node_stored_are_read() {
    let dir = tempfile::tempdir().unwrap();
    let database = include_bytes!("../../../tests/pinned/format-2.redb");
    std::fs::write(dir.path().join("records.redb"), database).unwrap();
    std::fs::write(dir.path().join("format"), "2\n").unwrap();
    let (_, own_records) =
        crate::net::data_dir::DataDir::open(dir.path()).unwrap().records().unwrap();
    assert_eq!(own_records.purges().read().len(), 1);

    let reserved = own_records.reserved();
    let unix_micros = 1_798_194_544_000_000;
    let policy =
        crate::core::policy::CompileJob { reserved, unix_micros, previous: Arc::default() }.run();
    let [pause] = &policy.pauses[..] else { panic!("{:?}", policy.pauses) };
    assert_eq!(pause.group.as_deref(), Some("guests"));
    assert_eq!(pause.until - pause.from, 365 * 86_400 * 1_000_000);
}
