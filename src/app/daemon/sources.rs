//! Where the node's misses go: the upstreams or the recursion, and the fetches that are under way.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use slab::Slab;
use tokio::sync::{Semaphore, oneshot};

use super::fetch_threads::FetchThreads;
use super::fetches::Ended;
use super::root::RootWatch;
use crate::app::config::Config;
use crate::core::node::{ClientId, Node};
use crate::core::recursion::Reuse;
use crate::core::wire::Failure;
use crate::dns::{Fetched, Key};
use crate::net::clock;
use crate::net::data_dir::DataDir;
use crate::net::server::{ServerSettings, Shared};
use crate::net::upstream::{
    NodeAccess, RingRequest, Rules, Trace, Trial, UpstreamProbes, Upstreams, Watch,
};
use crate::util::error::{Error, Result};
use crate::util::time::Time;

const MAX_TRACES: usize = 16;
const PROBE_KEY: &str = "loop probe";

pub(super) enum News {
    Ended(Vec<Ended>),
    Requests,
    RootKeys,
}

pub(super) struct Sources {
    upstreams: Arc<Upstreams>,
    /// The rules that `upstreams` was built from. They are updated by reloads and by changes to
    /// `resolv.conf`.
    rules: Rules,
    pub probes: UpstreamProbes,
    threads: FetchThreads,
    access: Arc<NodeAccess>,
    /// The iterations that wait for the ring.
    finders: Slab<oneshot::Sender<Option<Fetched>>>,
    root: RootWatch,
    traces: Arc<Semaphore>,
}

impl Sources {
    pub fn new(config: &Config, node: &Node, data: Arc<DataDir>) -> Result<Self> {
        let probes = UpstreamProbes::default();
        probes.set_keys(&config.keys_for(PROBE_KEY));
        let purges = node.own_records().purges().clone();
        let access = NodeAccess::new(node.reader(0), node.catalog().clone(), purges);
        let threads = FetchThreads::start(config.node.max_fetches, &access)
            .map_err(Error::system("start a thread"))?;
        let root = RootWatch::new(data)?;
        let upstreams = Upstreams::new(&config.rules, &probes, &access, root.rollover(), None);
        Ok(Self {
            upstreams: Arc::new(upstreams),
            rules: config.rules.clone(),
            probes,
            threads,
            access,
            finders: Slab::new(),
            root,
            traces: Arc::new(Semaphore::new(MAX_TRACES)),
        })
    }

    pub fn upstreams(&self) -> &Arc<Upstreams> {
        &self.upstreams
    }

    pub fn rules(&self) -> &Rules {
        &self.rules
    }

    pub fn reconfigure(&mut self, config: &Config) {
        self.probes.set_keys(&config.keys_for(PROBE_KEY));
        self.root.reconfigure();
    }

    /// Puts `rules` into force, here and, together with their other `settings`, in the listeners.
    pub fn apply(
        &mut self,
        node: &mut Node,
        shared: &Shared,
        mut rules: Rules,
        mut settings: ServerSettings,
    ) {
        settings.policy = Arc::clone(node.policy());
        rules.home_domains.clone_from(&settings.policy.hosts.home_domains);
        settings.scopes = rules.scopes();
        self.set_rules(node, rules);
        shared.enforce(settings);
    }

    /// Takes up any change in the ring's home domains.
    pub fn follow_policy(&mut self, node: &mut Node, shared: &Shared) {
        if self.rules.home_domains != node.policy().hosts.home_domains {
            let settings = ServerSettings::clone(&shared.settings.load());
            self.apply(node, shared, self.rules.clone(), settings);
        }
    }

    fn set_rules(&mut self, node: &mut Node, rules: Rules) {
        self.rules = rules;
        node.set_scopes(self.rules.scopes());
        node.forget_failures(clock::now());
        let Self { rules, probes, access, root, upstreams, .. } = self;
        let before = Some(&**upstreams);
        *upstreams = Arc::new(Upstreams::new(rules, probes, access, root.rollover(), before));
    }

    pub fn tend(&mut self, now: Time) {
        self.root.tend(now, &self.upstreams, self.rules.anchors.as_ref(), self.threads.runtime());
    }

    pub fn check_idle_upstreams(&self, now: Time, watch: Watch) {
        self.upstreams.check_idle(now, watch, self.threads.runtime());
    }

    pub fn trial(&self) -> Trial {
        Trial {
            probes: self.probes.clone(),
            node: Arc::clone(&self.access),
            rollover: self.root.rollover().clone(),
            runtime: self.threads.runtime().clone(),
        }
    }

    /// Finds out now whether any upstream responds.
    pub fn check_upstreams(&self) -> impl Future<Output = bool> + use<> {
        let check = self.threads.runtime().spawn(Arc::clone(&self.upstreams).respond());
        check.map(|responds| responds.unwrap_or(false))
    }

    pub fn on_peer_change(&self, node: &Node) {
        self.access.set_has_peers(node.ring().contacts().next().is_some());
    }

    /// There may be no room even though the node limits its fetches: a fetch that the node has
    /// abandoned keeps its socket until its result is collected.
    pub fn fetch(&mut self, node: &mut Node, key: &Key) {
        if !self.threads.add(&self.upstreams, key.clone()) {
            node.fetched(clock::now(), key, Err(Failure::Overload));
        }
    }

    /// Starts the fetches that have been asked for.
    pub fn flush(&mut self) {
        self.threads.flush();
    }

    /// Looks for a copy in the ring, without fetching.
    pub fn find(
        &mut self,
        node: &mut Node,
        key: Key,
        within: Duration,
        reply: oneshot::Sender<Option<Fetched>>,
    ) {
        node.find(clock::now(), ClientId(self.finders.insert(reply)), key, within);
    }

    pub fn found(&mut self, client: ClientId, fetched: Option<Fetched>) {
        if let Some(reply) = self.finders.try_remove(client.0) {
            _ = reply.send(fetched);
        }
    }

    /// Drops `reply` if too many traces are running.
    pub fn trace(&self, key: Key, reuse: Reuse, reply: oneshot::Sender<Option<Trace>>) {
        let Ok(place) = Arc::clone(&self.traces).try_acquire_owned() else { return };
        let trace = Arc::clone(&self.upstreams).trace(key, reuse);
        self.threads.runtime().spawn(trace.map(move |trace| _ = (reply.send(trace), place)));
    }

    pub fn has_results(&self) -> bool {
        self.threads.has_results()
    }

    pub async fn next(&mut self) -> News {
        tokio::select! {
            biased;
            ended = self.threads.next() => News::Ended(ended),
            () = self.access.posted() => News::Requests,
            () = self.root.keys_changed() => News::RootKeys,
        }
    }

    pub fn handle(&mut self, node: &mut Node, news: News) {
        // What iterations have learnt comes first, so that it is stored before their clients ask
        // again.
        let requests = self.access.take_requests();
        let now = clock::now();
        for request in requests {
            match request {
                RingRequest::Share { began, fetched } => node.learnt(now, began, fetched),
                RingRequest::Progress(key) => node.fetch_progressed(now, &key),
                RingRequest::Find { key, within, reply } => self.find(node, key, within, reply),
            }
        }
        match news {
            News::Ended(all) => all.into_iter().for_each(|ended| deliver(node, ended)),
            News::Requests => {}
            News::RootKeys => self.set_rules(node, self.rules.clone()),
        }
    }
}

fn deliver(node: &mut Node, ended: Ended) {
    let now = clock::now();
    match ended {
        Ended::InTime(key, result) => node.fetched(now, &key, result),
        Ended::Late(began, fetched) => node.fetched_late(now, began, fetched),
    }
}
