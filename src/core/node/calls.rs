//! The methods that a driver calls on a node, apart from those that deliver messages and the time.
//! Each delegates to one part of the node.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use super::notify::Notifications;
use super::zone_sync::ZoneSync;
use super::{
    AddressStatus, ClientId, ClockError, Downtime, Node, Probed, Save, SaveFault, SavedBatch,
    Settings, VitalSigns,
};
use crate::core::config::Batch;
use crate::core::config::ChangeLog;
use crate::core::policy::{CompileJob, Policy, TimeZones};
use crate::core::ring::{KnownPeer, Peer, Ring};
use crate::core::store::{Reader, Store};
use crate::core::wire::{Failure, Profile, Ticket};
use crate::core::zones::{Content, Edit, Imported, OwnRecords, SharedCatalog};
use crate::dns::{Fetched, Key, Scopes};
use crate::util::time::Time;

/// Starting and stopping.
impl Node {
    /// Restores the own records that an earlier run saved. Call this before any other event.
    pub fn restore(&mut self, own_records: OwnRecords) {
        self.cache.restore_purges(own_records.purges().clone());
        self.notifications = Notifications::new(&own_records);
        self.zone_sync.restore(&mut self.cx, own_records);
    }

    pub fn set_name(&mut self, name: &str) {
        self.cx.name = name.into();
    }

    pub fn set_profile(&mut self, profile: Profile) {
        self.profiles.set_profile(&mut self.cx, profile);
    }

    pub fn settings(&self) -> &Settings {
        &self.cx.settings
    }

    /// Takes up those of the `new` settings that can change while the node runs.
    pub fn reconfigure(&mut self, new: &Settings) {
        let Settings { target_hops, hot_rate, refresh_budget, serve_expired, .. } = *new;
        self.cx.settings = Settings {
            target_hops,
            hot_rate,
            refresh_budget,
            serve_expired,
            fetch_at_home: new.fetch_at_home,
            latency_bound: new.latency_bound,
            ..self.cx.settings
        };
        self.cache.budget_mut().set_ratio(refresh_budget);
        self.replication.set_goal(self.cx.settings.goal());
    }

    pub fn set_scopes(&mut self, scopes: Scopes) {
        self.zone_sync.set_scopes(scopes);
    }

    /// Updates the node's wall-clock time after the system clock was set or has drifted.
    pub fn set_wall_clock(&mut self, now: Time, unix_micros: u64) {
        self.cx.wall_clock.set(now, unix_micros, &self.cx.ring);
    }

    pub fn clock_error(&self) -> Option<ClockError> {
        self.cx.wall_clock.error(self.cx.now)
    }

    /// Takes on what an earlier run knew of this machine's clock. Call this after
    /// [`recall`](Self::recall): a node that has forgotten its ring goes by its own clock.
    pub fn recall_clock(&mut self, now: Time, error: ClockError) {
        if self.cx.ring.has_bootstrap_peers() {
            self.cx.wall_clock.recall(now, error);
        }
    }

    /// Replaces the addresses through which the ring is joined.
    pub fn set_seeds(&mut self, now: Time, seeds: &[SocketAddr]) {
        self.cx.ring.set_seeds(now, seeds);
    }

    /// Adds peers that an earlier run knew.
    pub fn recall(&mut self, now: Time, peers: &[KnownPeer]) {
        self.cx.ring.recall(now, peers);
    }

    pub fn ring(&self) -> &Ring {
        &self.cx.ring
    }

    /// Hands the floating addresses over for good, and otherwise goes on as before.
    pub fn start_stopping(&mut self, now: Time) {
        self.cx.set_time(now);
        self.addresses.start_stopping(&mut self.cx);
    }

    /// Starts to leave the ring. The driver keeps the node running until it
    /// [`has_left`](Self::has_left).
    pub fn leave(&mut self, now: Time) {
        self.start_stopping(now);
        self.cx.ring.leave();
        self.follow_ring();
        self.cx.leaving = true;
        self.replication.hand_over_all(&mut self.cx);
    }

    /// Whether the node is leaving, has handed all its data to peers, and has answered every
    /// client.
    pub fn has_left(&self) -> bool {
        self.cx.leaving
            && self.replication.is_idle()
            && self.zone_sync.is_idle()
            && self.resolver.waiting_clients() == 0
            && self.addresses.is_handed_over(self.cx.now)
    }
}

/// Queries.
impl Node {
    pub fn store(&self) -> &Store {
        self.cache.store()
    }

    pub fn reader(&self, index: usize) -> Reader {
        self.cache.store().reader(index)
    }

    /// Starts to resolve a client's query. Exactly one [`Action::Answer`](super::Action::Answer)
    /// follows.
    pub fn query(&mut self, now: Time, client: ClientId, key: Key) {
        self.cx.set_time(now);
        self.resolve(|it, env| it.query(env, client, key));
    }

    pub fn fetched(&mut self, now: Time, key: &Key, result: Result<Fetched, Failure>) {
        self.cx.set_time(now);
        self.resolve(|it, env| it.fetched(env, key, result));
    }

    /// Reports that a long fetch has got further, so that those who wait for it go on waiting.
    pub fn fetch_progressed(&mut self, now: Time, key: &Key) {
        self.cx.set_time(now);
        self.resolve(|it, env| it.fetch_progressed(env, key));
    }

    /// Delivers a late answer to a fetch that began at `asked` and was already reported as failed.
    pub fn fetched_late(&mut self, now: Time, asked: Time, fetched: Fetched) {
        self.cx.set_time(now);
        self.resolve(|it, env| it.fetched_late(env, asked, fetched));
    }

    /// Looks for a copy for an iteration, unless the way to it takes longer than `within`. Exactly
    /// one [`Action::Found`](super::Action::Found) follows.
    pub fn find(&mut self, now: Time, client: ClientId, key: Key, within: Duration) {
        self.cx.set_time(now);
        self.resolve(|it, env| it.find(env, client, key, within));
    }

    /// Stores what an iteration that `began` at that time has learnt on its way.
    pub fn learnt(&mut self, now: Time, began: Time, fetched: Fetched) {
        self.cx.set_time(now);
        self.resolve(|it, env| it.learnt(env, began, fetched));
    }

    pub fn forget_failures(&mut self, now: Time) {
        self.resolver.forget_failures(now);
    }
}

/// Keeping the cache across a stop.
impl Node {
    /// Returns a part of the cache to be saved, and the cursor for the next part, if there is one.
    /// The first cursor is 0.
    pub fn save_cache(&self, now: Time, save: Save, cursor: u32) -> (SavedBatch, Option<u32>) {
        self.cache.save_step(now, save, cursor)
    }

    /// Returns the number of answers that were still of use. Call it only once the node
    /// [`has_caught_up_since_start`](Self::has_caught_up_since_start), and so knows of all purges.
    pub fn load_cache(&mut self, now: Time, batch: SavedBatch, downtime: Downtime) -> usize {
        self.cx.set_time(now);
        let window = self.replication.controller().window();
        let loaded = self.cache.load(&mut self.cx, batch, downtime, window);
        self.resolve(|it, env| it.answer_from_store(env));
        loaded
    }
}

/// Own records.
impl Node {
    pub fn own_records(&self) -> &OwnRecords {
        self.zone_sync.own_records()
    }

    pub fn catalog(&self) -> &SharedCatalog {
        self.own_records().catalog()
    }

    pub fn load_zones<'a>(
        &mut self,
        now: Time,
        zones: impl IntoIterator<Item = &'a Content>,
    ) -> Vec<Imported> {
        self.cx.set_time(now);
        self.sync_zones(|it, cx| it.load_zones(cx, zones))
    }

    /// Submits a batch. For a `client`, exactly one [`Action::Applied`](super::Action::Applied) follows.
    pub fn apply(&mut self, now: Time, client: Option<ClientId>, batch: Batch) {
        self.cx.set_time(now);
        self.sync_zones(|it, cx| it.apply(cx, client, batch));
        self.follow_ring();
    }

    /// Submits an edit. Exactly one [`Action::Edited`](super::Action::Edited) follows.
    pub fn edit(&mut self, now: Time, client: ClientId, who: &str, edit: Edit) {
        self.cx.set_time(now);
        self.sync_zones(|it, cx| it.edit(cx, client, who, edit));
        self.follow_ring();
    }

    pub fn changes(&self, now: Time) -> ChangeLog {
        ChangeLog::of(self.zone_sync.own_records(), self.ring_time(now))
    }

    /// Delivers the result of the last [`Action::Save`](super::Action::Save).
    pub fn saved(&mut self, now: Time, result: Result<(), SaveFault>) {
        self.cx.set_time(now);
        self.sync_zones(|it, cx| it.saved(cx, result));
        self.follow_ring();
    }

    /// Why own records are not on the disk, if the last save has failed or the current one hangs.
    pub fn disk_fault(&self) -> Option<String> {
        self.zone_sync.disk_fault(&self.cx)
    }

    pub fn check_caught_up(&mut self, now: Time) -> bool {
        self.cx.set_time(now);
        self.sync_zones(ZoneSync::check_caught_up)
    }

    /// Whether this node has the writes that it missed while it was down, or has tried for long
    /// enough.
    pub fn has_caught_up_since_start(&mut self, now: Time) -> bool {
        self.cx.set_time(now);
        self.sync_zones(ZoneSync::has_caught_up_since_start)
    }
}

/// The policy.
impl Node {
    pub fn policy(&self) -> &Arc<Policy> {
        self.policy.policy()
    }

    /// Whether the policy reflects all the configuration that this node has.
    pub fn is_policy_current(&self) -> bool {
        self.policy().revision == self.zone_sync.config().revision()
    }

    pub fn set_time_zones(&mut self, zones: TimeZones) {
        self.policy.set_time_zones(zones);
    }

    /// Returns work if the policy is out of date. The driver runs it, puts the result into force,
    /// and then calls [`compiled`](Self::compiled).
    pub fn take_compile_job(&mut self) -> Option<CompileJob> {
        self.policy.take_job(&self.cx, self.zone_sync.config(), self.zone_sync.own_records())
    }

    pub fn compiled(&mut self, now: Time, policy: Arc<Policy>) {
        self.cx.set_time(now);
        self.sync_zones(|it, cx| it.note_policy_in_force(cx, policy.revision));
        self.pools.review(&mut self.cx, &policy.pools);
        self.addresses.review(&mut self.cx, &policy);
        self.retirements.tend(&mut self.cx, &policy.retirements);
        self.policy.set(policy);
        self.follow_ring();
    }

    /// Reports the end of an [`Action::Download`](super::Action::Download).
    pub fn download_ended(&mut self, list: &str) {
        self.lists.download_ended(list);
    }

    /// The contacts that run the release before.
    pub fn older_peers(&self) -> impl Iterator<Item = Peer> {
        self.cx.ring.contacts().map(|it| it.peer).filter(|it| self.cx.older_peers.has(it.id))
    }

    /// Delivers the result of an [`Action::Probe`](super::Action::Probe).
    pub fn probed(&mut self, now: Time, ticket: Ticket, result: &Probed) {
        self.cx.set_time(now);
        self.pools.probed(&mut self.cx, ticket, result);
    }

    /// Compiles the policy on this thread, as a driver does before it serves the first query.
    pub fn compile_now(&mut self, now: Time) {
        if let Some(job) = self.take_compile_job() {
            self.compiled(now, job.run());
        }
    }

    /// The ring's time of day, in microseconds since 1970.
    pub fn ring_time(&self, now: Time) -> u64 {
        self.cx.wall_clock.ring_time(now)
    }
}

/// Floating addresses.
impl Node {
    /// Says which addresses this machine is able to hold.
    pub fn set_addressable(&mut self, now: Time, addrs: &[IpAddr]) {
        self.cx.set_time(now);
        self.addresses.set_able(&mut self.cx, addrs);
    }

    /// Call this before each tick, while the ring has addresses.
    pub fn set_vital_signs(&mut self, signs: VitalSigns) {
        self.addresses.set_signs(signs);
    }

    /// Reports that another machine has announced `addr`, or has otherwise shown that it has it.
    pub fn address_heard(&mut self, now: Time, addr: IpAddr, is_announcement: bool) {
        self.cx.set_time(now);
        self.addresses.on_heard(&mut self.cx, addr, is_announcement);
    }

    pub fn upstream_reached(&mut self, now: Time) {
        self.cx.set_time(now);
        self.addresses.on_upstream_reached(&mut self.cx);
    }

    pub fn addresses(&self) -> Vec<AddressStatus> {
        self.addresses.status(&self.cx)
    }
}

/// Diagnostics for operators that need replies from other nodes.
impl Node {
    /// Traces the route to the home of `key`. Exactly one
    /// [`Action::Explained`](super::Action::Explained) follows.
    pub fn explain(&mut self, now: Time, client: ClientId, key: Key) {
        self.cx.set_time(now);
        let ties = self.ties(&key);
        self.traces.explain(&mut self.cx, &self.cache, client, key, ties);
    }

    /// Starts a survey of the ring. One [`Action::Surveyed`](super::Action::Surveyed) follows,
    /// which is shared by calls that overlap.
    pub fn survey(&mut self, now: Time) {
        self.cx.set_time(now);
        self.surveyor.survey(&mut self.cx);
    }

    /// Puts a question to every node, which must reply `within` that time. Exactly one
    /// [`Action::Gathered`](super::Action::Gathered) follows.
    pub fn gather(&mut self, now: Time, client: ClientId, question: &str, within: Duration) {
        self.cx.set_time(now);
        self.gatherings.start(&mut self.cx, client, question, within);
    }

    /// Delivers the result of an [`Action::WantReport`](super::Action::WantReport).
    pub fn report(&mut self, now: Time, to: Peer, ticket: Ticket, report: Box<str>) {
        self.cx.set_time(now);
        self.gatherings.report(&mut self.cx, to, ticket, report);
    }

    pub fn note_queries(&mut self, now: Time, total: u64) {
        self.surveyor.note_queries(&self.cx, now, total);
    }
}
