//! The loop that feeds the node its events and carries out its actions.

mod health;
mod requests;
mod settings;
mod stopping;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use slab::Slab;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::sync::{mpsc, oneshot};
use tokio::time::{Instant, sleep};
use tracing::{info, warn};

use self::stopping::Stopping;
use super::addresses::AddressDriver;
use super::devices::NamedDevices;
use super::disk::Disk;
use super::edits::Edits;
use super::history::HistoryDriver;
use super::membership::{Membership, Seeds};
use super::policy::PolicyDriver;
use super::pools::{self, MemberProbes};
use super::reload::{InForce, Reloaded};
use super::reports::Reports;
use super::saved_cache::SavedCache;
use super::sources::Sources;
use super::upkeep::DaemonUpkeep;
use super::vitals::Vitals;
use super::watchdog::Watchdog;
use super::zone_files::Offers;
use crate::app::admin::{self, Request};
use crate::app::config::Config;
use crate::core::node::{Action, AnswerSource, ClientId, Explanation, Node, Outcome};
use crate::net::clock;
use crate::net::server::{Miss, Outbox, Shared, Work};
use crate::net::transport::Inbox;
use crate::util::time::Time;

/// When a timer fires this late, replies from peers are probably waiting in the socket. The loop then
/// sleeps for `TIME_TO_RECEIVE`, so that the node gets them before it suspects any peer. This only
/// orders events: whether the node has stalled is decided in `core/node/stall.rs`.
const LATE_TIMER: Duration = Duration::from_millis(25);
const TIME_TO_RECEIVE: Duration = Duration::from_millis(5);
/// The most events of one kind that are handled before the loop looks at the other kinds.
const BATCH: usize = 64;
const COUNT_EVERY: Duration = Duration::from_secs(1);

pub(super) struct Signals([Signal; 2]);

impl Signals {
    pub fn new() -> io::Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    /// Waits for a request to stop.
    async fn stop(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

/// What the process is to do once the node has stopped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Afterwards {
    Exit,
    /// The node has a new id.
    Restart,
}

pub(super) struct Inputs {
    pub work: Work,
    pub reloads: mpsc::Receiver<Reloaded>,
    pub peers: Inbox,
    pub requests: mpsc::Receiver<Request>,
    pub seeds: mpsc::Receiver<Seeds>,
    pub signals: Signals,
    pub cache: SavedCache,
}

pub(super) struct Driver {
    node: Node,
    sources: Sources,
    policy: PolicyDriver,
    probes: MemberProbes,
    addresses: AddressDriver,
    reports: Reports,
    history: HistoryDriver,
    devices: NamedDevices,
    membership: Option<Membership>,
    /// The listening addresses for plain DNS, TLS and HTTPS, in that order.
    listen: [Vec<SocketAddr>; 3],
    shared: Arc<Shared>,
    edits: Edits,
    disk: Disk,
    upkeep: DaemonUpkeep,
    vitals: Vitals,
    watchdog: Watchdog,
    /// The settings that the node started with. A reload does not change them.
    config: Arc<Config>,
    in_force: InForce,
    ring_name: Option<String>,
    reload_error: Option<String>,
    /// The edits that the reload in progress has not applied.
    reload_notes: Vec<String>,
    started: Time,
    stopping: Option<Stopping>,
    /// When a health check last asked whether the node can resolve.
    asked_if_resolving: Option<Time>,
    /// Whether the upstreams responded when such a check last asked them.
    did_respond: Arc<AtomicBool>,
    afterwards: Afterwards,
    /// Why the node still has an id that another node has too.
    id_fault: Option<String>,
    misses: Slab<Miss>,
    outbox: Outbox,
    explainers: Slab<oneshot::Sender<Explanation>>,
    surveyors: Vec<oneshot::Sender<admin::Survey>>,
    /// When the node was last told how many queries there have been.
    counted: Time,
}

impl Driver {
    pub fn new(
        (node, sources, policy, probes, addresses): (
            Node,
            Sources,
            PolicyDriver,
            MemberProbes,
            AddressDriver,
        ),
        config: Arc<Config>,
        membership: Option<Membership>,
        listen: [Vec<SocketAddr>; 3],
        shared: Arc<Shared>,
        (disk, history): (Disk, HistoryDriver),
        upkeep: DaemonUpkeep,
    ) -> Self {
        Self {
            node,
            sources,
            policy,
            probes,
            addresses,
            reports: Reports::new(Arc::clone(&shared), Arc::clone(&history.history)),
            history,
            devices: NamedDevices::default(),
            vitals: Vitals::new(Arc::clone(&shared)),
            watchdog: Watchdog::new(),
            ring_name: config.ring_name(),
            in_force: InForce { config: Arc::clone(&config), unusable: Vec::new() },
            config,
            upkeep,
            reload_error: None,
            reload_notes: Vec::new(),
            membership,
            listen,
            edits: Edits::new(Arc::clone(&shared)),
            shared,
            disk,
            started: clock::now(),
            stopping: None,
            asked_if_resolving: None,
            did_respond: Arc::default(),
            afterwards: Afterwards::Exit,
            id_fault: None,
            misses: Slab::new(),
            outbox: Outbox::default(),
            explainers: Slab::new(),
            surveyors: Vec::new(),
            counted: Time::ZERO,
        }
    }

    pub async fn run(mut self, mut inputs: Inputs, mut offers: Offers) -> Afterwards {
        let mut timer = std::pin::pin!(sleep(Duration::ZERO));
        let mut timer_at = clock::now();
        let mut misses = Vec::new();
        let mut messages = Vec::new();
        self.upkeep.follow_keys(&self.in_force.config, &mut self.node);
        self.tend_addresses();
        self.act();
        while !self.has_stopped() {
            // The timer is only ever moved earlier. Firing too early costs one idle tick, which is
            // cheaper than resetting the timer on every iteration.
            let wake =
                self.node.next_wake().min(self.stopping.map_or(Time::NEVER, Stopping::deadline));
            if wake < timer_at {
                let now = clock::now();
                timer_at = wake.max(now);
                timer.as_mut().reset(Instant::now() + (wake - now).min(Duration::from_secs(60)));
            }
            // Work that is under way comes before new work, or a flood would leave all of it unfinished.
            let takes_misses = inputs.peers.is_empty() && !self.sources.has_results();
            let mut has_backlog = false;
            tokio::select! {
                () = inputs.peers.receive(&mut messages, BATCH) => {
                    let now = clock::now();
                    messages.drain(..).for_each(|(from, envelope)| self.node.receive(now, from, envelope));
                }
                count @ 1.. = inputs.work.misses.receive(&mut misses, BATCH), if takes_misses => {
                    has_backlog = count == BATCH;
                    let now = clock::now();
                    misses.drain(..).for_each(|miss| self.on_miss(now, miss));
                }
                news = self.sources.next() => self.sources.handle(&mut self.node, news),
                event = self.policy.next() => {
                    self.policy.handle(event, &mut self.node);
                    self.sources.follow_policy(&mut self.node, &self.shared);
                    self.upkeep.follow_keys(&self.in_force.config, &mut self.node);
                    self.tend_addresses();
                }
                Some(news) = self.addresses.next() => self.addresses.handle(news, &mut self.node),
                Some((ticket, result)) = self.probes.next() => self.node.probed(clock::now(), ticket, &result),
                Some((to, ticket, report)) = self.reports.next() => {
                    self.node.report(clock::now(), to, ticket, report.into())
                }
                () = &mut timer => {
                    if clock::now() - timer_at > LATE_TIMER {
                        sleep(TIME_TO_RECEIVE).await;
                    }
                    timer_at = Time::NEVER;
                    self.on_timer(&mut inputs.peers);
                    offers.review(&mut self.node);
                    inputs.cache.tend(clock::now(), &self.node);
                }
                event = inputs.cache.next() => inputs.cache.handle(&mut self.node, event),
                Some(request) = inputs.requests.recv() => self.on_request(request),
                Some(update) = inputs.work.updates.recv() => {
                    let who = format!("key {}", update.key.bare());
                    if let Some((client, edit)) = self.edits.for_update(update) {
                        self.node.edit(clock::now(), client, &who, edit);
                    }
                }
                Some(result) = self.disk.next_result() => self.node.saved(clock::now(), result),
                Some(reloaded) = inputs.reloads.recv() => self.on_reload(reloaded, &mut offers, &mut inputs.cache),
                Some(seeds) = inputs.seeds.recv() => {
                    self.node.set_seeds(clock::now(), &seeds.addrs);
                    self.upkeep.seeds = seeds;
                }
                () = id_is_taken(self.membership.as_ref()) => self.change_id(),
                () = inputs.signals.stop() => self.on_stop(),
            }
            self.act();
            if has_backlog {
                // The links to peers run on this thread too.
                tokio::task::yield_now().await;
            }
        }
        self.count_queries(clock::now());
        self.addresses.close().await;
        if let Some(membership) = self.membership {
            membership.close().await;
        }
        tokio::join!(self.disk.close(), self.history.close());
        if self.afterwards == Afterwards::Exit {
            tokio::select! {
                () = inputs.cache.close(&mut self.node) => {}
                () = inputs.signals.stop() => {}
            }
        }
        self.afterwards
    }

    fn on_miss(&mut self, now: Time, miss: Miss) {
        if let Some(answer) = self.sources.probes.mark(&miss.key) {
            let marked = Outcome::Fresh { answer, ttl: 0, source: AnswerSource::Copy { hops: 0 } };
            return self.answer(miss, &marked);
        }
        let key = miss.key.clone();
        self.node.query(now, ClientId(self.misses.insert(miss)), key);
    }

    fn answer(&mut self, miss: Miss, outcome: &Outcome) {
        let trouble = match outcome {
            Outcome::Failed(_) => self.sources.upstreams().trouble(clock::now(), &miss.key),
            _ => None,
        };
        if let Some(target) =
            miss.answer(outcome, trouble.as_deref(), &self.shared, &mut self.outbox)
        {
            self.on_miss(clock::now(), target);
        }
    }

    fn on_timer(&mut self, peers: &mut Inbox) {
        let now = clock::now();
        // Deliver queued peer messages before the tick, so that a reply that has already arrived is
        // not treated as timed out.
        while let Some((from, envelope)) = peers.try_receive() {
            self.node.receive(now, from, envelope);
        }
        self.node.set_wall_clock(now, clock::unix_micros());
        self.continue_stopping(now);
        self.show_vital_signs(now);
        self.node.tick(now);
        self.upkeep.tend(now, &mut self.node, self.sources.upstreams());
        self.sources.tend(now);
        if now - self.counted >= COUNT_EVERY {
            self.count_queries(now);
            self.disk.tend(now, &self.node);
            self.sources.check_idle_upstreams(now, self.upstream_watch(now));
            self.tend_addresses();
            self.vitals.tend(now);
            self.watchdog.tend(now);
            self.policy.log_other_releases(&self.node);
            if let Some(membership) = &mut self.membership {
                membership.save_known_peers(self.node.ring());
                membership.transport.set_allowance(self.node.ring().allowance());
            }
        }
    }

    fn tend_addresses(&mut self) {
        self.addresses.tend(&mut self.node, self.membership.as_ref().map(|it| &*it.transport));
    }

    fn count_queries(&mut self, now: Time) {
        self.counted = now;
        let counts = self.shared.counts();
        self.reports.count_queries(now, &mut self.node, &counts);
        self.history.count(now, &self.node, &counts);
    }

    fn act(&mut self) {
        self.devices.follow(&self.node, &self.shared);
        while let Some(action) = self.node.poll() {
            match (action, &mut self.membership) {
                (Action::Answer { client, outcome }, _) => {
                    if let Some(miss) = self.misses.try_remove(client.0) {
                        self.answer(miss, &outcome);
                    }
                }
                (Action::Fetch(key), _) => self.sources.fetch(&mut self.node, &key),
                (Action::Found { client, fetched }, _) => self.sources.found(client, fetched),
                (Action::Explained { client, explanation }, _) => {
                    if let Some(reply) = self.explainers.try_remove(client.0) {
                        _ = reply.send(explanation);
                    }
                }
                (Action::Surveyed(survey), _) => {
                    self.surveyors
                        .drain(..)
                        .for_each(|reply| _ = reply.send(admin::Survey::new(&survey)));
                }
                (Action::WantReport { from, ticket, question }, _) => {
                    self.make_report(from, ticket, &question)
                }
                (Action::Gathered { client, nodes }, _) => {
                    self.reports.gathered(&self.node, client, nodes)
                }
                (Action::Probe { ticket, probe }, _) => self.probes.start(ticket, probe),
                (Action::Member(change), _) => pools::log_change(&change),
                (Action::Address(action), _) => self.addresses.carry_out(action, &self.sources),
                (Action::Retired(node), _) => self.reports.forget(&node),
                (Action::Edited { client, result }, _) => self.edits.finish(client, result),
                (Action::Applied { client, result }, _) => self.edits.finish_batch(client, result),
                (Action::GaveWay(notice), _) => warn!("{notice}"),
                (Action::Changed(change), _) => info!("{change}"),
                (Action::Download(list), _) => self.policy.download(*list),
                (Action::Notify(origin), _) => {
                    self.upkeep.notifier.notify(origin, self.sources.upstreams())
                }
                (Action::Save(writes), _) => self.disk.save(writes),
                (Action::Send { to, envelope }, Some(membership)) => {
                    membership.transport.send(to, &envelope)
                }
                (Action::Peer(change), Some(membership)) => {
                    self.reports.on_peer_change(change);
                    self.sources.on_peer_change(&self.node);
                    membership.on_change(change, self.node.ring())
                }
                (Action::Send { .. } | Action::Peer(_), None) => {}
            }
        }
        self.policy.start_compiling(&mut self.node);
        self.outbox.flush();
        self.sources.flush();
    }
}

async fn id_is_taken(membership: Option<&Membership>) {
    match membership {
        Some(membership) => membership.transport.id_is_taken().await,
        None => std::future::pending().await,
    }
}
