//! The state machine that the daemon and the simulator both drive: events in, actions out.
//!
//! It touches no socket and reads no clock. A cache hit never comes here: workers serve it through
//! a [`Reader`](crate::core::store::Reader).
//!
//! [`Node`] only dispatches each event to the part that handles it. Each part keeps its state
//! private, and is passed the `context` and the other parts that it may use:
//!
//! | Part | Its job | It may use |
//! |---|---|---|
//! | `cache` | The only writer of the store | |
//! | `replicate` | Levels, and keeping copies the same | `cache`, `near_seam` |
//! | `resolve` | Queries, lookups and fetches | `cache`, `near_seam`, `replicate` |
//! | `near` | Near copies and watermarks, behind `near_seam` | `cache` |
//! | `zone_sync` | Own records, purges and the configuration | |
//! | `policy` | Having the policy compiled when it changes | |
//! | `lists` | When lists are downloaded, and by which node | `duty` |
//! | `notify` | When NOTIFY is sent, and by which node | `duty` |
//! | `pools` | Who checks the members of pools, and which are up | `duty` |
//! | `addresses` | Which node holds each floating address | `duty` |
//! | `retirements` | Forgetting nodes that have gone for good | |
//! | `inspect` | `status`, `explain`, `survey` and the ring's reports | Reads them all |
//!
//! Updates for near copies are handed to `replicate` for delivery, so that all share its batches.

mod action;
mod addresses;
mod cache;
mod calls;
mod clock_offset;
mod clocks;
mod context;
mod counters;
mod duty;
mod inspect;
mod lists;
mod near;
mod near_seam;
mod notify;
mod policy;
mod pools;
mod replicate;
mod resolve;
mod retirements;
mod settings;
mod stall;
#[cfg(test)]
mod testing;
mod timer;
mod upstream_time;
mod wall_clock;
mod zone_sync;

use std::sync::Arc;

pub use self::action::{Action, AnswerSource, BatchResult, ClientId, Outcome, SaveFault};
use self::addresses::Addresses;
pub use self::addresses::{ADDRESS_LIFETIME, AddressAction, AddressStatus, VitalSigns};
use self::cache::Cache;
pub use self::cache::{Downtime, Save, SavedBatch};
use self::clock_offset::ClockOffsets;
use self::context::Context;
pub use self::counters::Counters;
pub use self::inspect::{Explanation, Gathered, PROFILE_NAME, PeerStatus, Status, Survey};
use self::inspect::{Gatherings, Profiles, Surveyor, Traces};
use self::lists::ListKeeper;
use self::near::Near;
pub use self::near::{NearStatus, Ties};
use self::notify::Notifications;
use self::policy::PolicyKeeper;
use self::pools::PoolWatch;
pub use self::pools::{MemberChange, MemberProbe, Probed};
pub use self::replicate::Popularity;
use self::replicate::Replication;
use self::resolve::{OwnNames, Resolver};
use self::retirements::Retirements;
pub use self::settings::Settings;
use self::timer::Timer;
pub use self::wall_clock::ClockError;
use self::zone_sync::ZoneSync;
use crate::core::ring::{self, Change, Peer};
use crate::core::wire::{Envelope, Message};
use crate::dns::Key;
use crate::util::time::Time;

/// One member of a ring.
///
/// A driver calls, in any order and always with the current time: [`query`](Self::query) for a
/// client whose answer a worker did not find, [`receive`](Self::receive) for a peer's message,
/// [`fetched`](Self::fetched) when an upstream has answered or failed, and [`tick`](Self::tick)
/// once [`next_wake`](Self::next_wake) has come. After any of them it drains [`poll`](Self::poll),
/// and starts any [`take_compile_job`](Self::take_compile_job).
///
/// No behaviour depends on the iteration order of a hash map, so equal inputs give equal actions.
pub struct Node {
    cx: Context,
    offsets: ClockOffsets,
    cache: Cache,
    replication: Replication,
    resolver: Resolver,
    near: Near,
    zone_sync: ZoneSync,
    policy: PolicyKeeper,
    lists: ListKeeper,
    notifications: Notifications,
    pools: PoolWatch,
    addresses: Addresses,
    retirements: Retirements,
    profiles: Profiles,
    traces: Traces,
    surveyor: Surveyor,
    gatherings: Gatherings,
}

impl Node {
    pub fn new(me: Peer, settings: Settings, seed: u64, now: Time, unix_micros: u64) -> Self {
        let mut cx = Context::new(me, settings, seed, now, unix_micros);
        let zone_sync = ZoneSync::default();
        cx.timers.set(cx.next_round(now), Timer::Upkeep(now));
        Self {
            offsets: ClockOffsets::new(),
            cache: Cache::new(&settings, zone_sync.own_records().purges().clone()),
            replication: Replication::new(&mut cx),
            resolver: Resolver::default(),
            near: Near::new(&settings),
            zone_sync,
            policy: PolicyKeeper::default(),
            lists: ListKeeper::default(),
            notifications: Notifications::default(),
            pools: PoolWatch::default(),
            addresses: Addresses::default(),
            retirements: Retirements::default(),
            profiles: Profiles::default(),
            traces: Traces::default(),
            surveyor: Surveyor::default(),
            gatherings: Gatherings::default(),
            cx,
        }
    }

    pub fn receive(&mut self, now: Time, from: Peer, envelope: Envelope) {
        self.cx.set_time(now);
        if from.id == self.cx.ring.me().id {
            return;
        }
        let offset = self.read_clocks(from, &envelope);
        let cx = &mut self.cx;
        cx.older_peers.note(from.id, envelope.is_from_older);
        match envelope.message {
            Message::Ring(_) if cx.leaving => {}
            Message::Ring(message) => {
                let pinged = message.pinged_at();
                cx.ring.handle(now, from, message);
                if let Some((pinged, theirs)) = pinged.zip(envelope.wall_clock) {
                    self.note_wall_clock(from, pinged, theirs);
                }
            }

            Message::Lookup(lookup) => self.resolve(|it, env| it.on_lookup(env, from, lookup)),
            Message::Reply { ticket, reply } => {
                self.resolve(|it, env| {
                    it.on_reply(env, from, ticket, reply, envelope.trailer, offset)
                });
            }

            Message::Batch { ticket, spread, updates } => {
                cx.send(from, Message::Ack { ticket });
                let updates = updates.iter().map(|update| offset.update(update));
                self.replicate(|it, env| it.on_updates(env, from, spread, updates));
            }
            Message::Ack { ticket } => self.replication.on_ack(cx, from, ticket),
            Message::Counts(counts) => self.replicate(|it, env| it.on_counts(env, from, counts)),
            Message::Audit { holder, hops, claims } => {
                self.replicate(|it, env| it.verify(env, holder.unwrap_or(from), hops, claims))
            }
            Message::Want(keys) => self.replicate(|it, env| it.on_want(env, from, &keys)),
            Message::Poll { digits } => self.replication.on_poll(cx, from, digits),
            Message::Summary { digits, summary } => {
                self.replication.on_summary(cx, from, digits, summary)
            }

            Message::Near(message) => {
                let updates = self.near.handle(cx, &self.cache, from, message);
                self.replication.deliver(cx, updates);
            }
            Message::Own(message) => {
                self.sync_zones(|it, cx| it.handle(cx, from, message, envelope.trailer, offset));
            }

            Message::Trace { ticket, key, steps } => {
                self.traces.on_trace(cx, &self.cache, from, ticket, key, steps)
            }
            Message::Traced { ticket, steps } => self.traces.on_traced(cx, from, ticket, steps),
            Message::Profile(profile) => self.profiles.on_profile(cx, from, profile),
            Message::Survey { ticket } => {
                let site = Box::new(self.surveyor.site(cx));
                cx.send(from, Message::Site { ticket, site });
            }
            Message::Site { ticket, site } => self.surveyor.on_site(cx, from, ticket, *site),
            Message::WantReport { ticket, question } => {
                cx.emit(Action::WantReport { from, ticket, question })
            }
            Message::Report { ticket, contacts, report } => {
                self.gatherings.on_report(cx, from, ticket, contacts, report)
            }

            Message::Health(health) => {
                self.pools.on_health(cx, &self.policy.policy().pools, from, *health)
            }
            Message::Beat(beat) => self.addresses.on_beat(cx, from, envelope.sent, beat),
        }
        self.follow_ring();
    }

    pub fn next_wake(&self) -> Time {
        self.cx.next_wake()
    }

    pub fn tick(&mut self, now: Time) {
        self.cx.set_time(now);
        if !self.cx.leaving {
            self.cx.ring.tick(now);
        }
        self.follow_ring();
        while let Some(timer) = self.cx.timers.pop_due(now) {
            self.on_timer(timer);
            self.follow_ring();
        }
    }

    pub fn poll(&mut self) -> Option<Action> {
        self.cx.poll()
    }

    fn on_timer(&mut self, timer: Timer) {
        let cx = &mut self.cx;
        match timer {
            Timer::Query(key) => self.resolve(|it, env| it.advance(env, &key)),
            Timer::Fetch(key) => self.resolve(|it, env| it.on_fetch_timer(env, &key)),
            Timer::Hop(ticket) => self.resolve(|it, env| it.on_hop_timer(env, ticket)),
            Timer::Refresh(slot) => {
                if let Some(key) = self.cache.key_to_refresh(cx, slot)
                    && !self.policy.policy().blocks_by_default(key.name_wire())
                {
                    self.resolve(|it, env| it.refresh(env, &key));
                }
            }

            Timer::Resend(ticket) => self.replication.on_resend_timer(cx, ticket),
            Timer::Flush => self.replication.on_flush_timer(cx),
            Timer::Report(objects) => self.replicate(|it, env| it.report_hits(env, objects)),
            Timer::Relay => self.replicate(Replication::relay_counts),
            Timer::Handoff => self.replicate(Replication::continue_handoff),
            Timer::Round => self.replicate(Replication::on_round_timer),

            Timer::Upkeep(_) if cx.leaving => {}
            Timer::Upkeep(last) => {
                let elapsed = cx.now - last;
                // If the wall clock has been set back a little, this round must not come twice.
                let next = cx.next_round(cx.now + cx.settings.round / 2);
                cx.timers.set(next, Timer::Upkeep(cx.now));
                cx.older_peers.retain(|id| cx.ring.contact(id).is_some());
                self.sync_zones(ZoneSync::tend);
                self.tend_lists();
                self.profiles.tend(&mut self.cx);
                self.retirements.tend(&mut self.cx, &self.policy.policy().retirements);
                self.near.tend(&mut self.cx, &mut self.cache, elapsed);
            }
            Timer::ZoneSync(timer) => self.sync_zones(|it, cx| it.on_timer(cx, timer)),
            Timer::Sweep => {
                self.cache.continue_sweep(cx);
                self.zone_sync.note_purges_cleared(self.cache.purges_cleared());
                self.sync_zones(ZoneSync::advance_broadcasts);
            }

            Timer::Age => self.cache.continue_ageing(cx),
            Timer::Search(key) => self.near.conclude_search(cx, &self.cache, &key),
            Timer::Trace(ticket) => self.traces.on_trace_timer(cx, ticket),
            Timer::Survey(ticket) => self.surveyor.end_survey(cx, ticket),
            Timer::Gather(ticket) => self.gatherings.end(cx, ticket),
            Timer::Pools if cx.leaving => {}
            Timer::Pools => self.pools.on_timer(cx, &self.policy.policy().pools),
            Timer::Addresses => self.addresses.on_timer(cx),
            Timer::Notify => {
                let is_able = |peer| self.profiles.agrees_on(peer, "notify");
                self.notifications.on_timer(cx, self.zone_sync.own_records(), is_able);
            }
        }
    }

    /// A node acts on its lists only once it has what the ring knows of them.
    fn tend_lists(&mut self) {
        let policy = Arc::clone(self.policy.policy());
        if (policy.lists.is_empty() && policy.remains.is_empty())
            || !self.is_policy_current()
            || !self.sync_zones(ZoneSync::has_caught_up_since_start)
        {
            return;
        }
        self.lists.start_downloads(&mut self.cx, &policy);
        let batch = self.lists.tidy(&self.cx, &policy, self.zone_sync.own_records());
        if !batch.is_empty() {
            self.sync_zones(|it, cx| it.apply(cx, None, batch));
        }
    }

    /// Drains the ring's outputs: sends its messages, and tells the other parts of changes to
    /// peers.
    fn follow_ring(&mut self) {
        while let Some(output) = self.cx.ring.poll() {
            match output {
                ring::Output::Send(to, message) => self.cx.send_to(to, Message::Ring(message)),
                ring::Output::Change(change) => self.on_peer_change(change),
            }
        }
    }

    fn on_peer_change(&mut self, change: Change) {
        if let Change::Suspected(peer) | Change::Failed(peer) | Change::Left(peer) = change {
            self.resolve(|it, env| it.reroute_hops(env, peer));
        }
        let cx = &mut self.cx;
        self.replication.on_peer_change(cx, change);
        match change {
            Change::Failed(peer) | Change::Left(peer) => self.near.cut_ties(cx, peer),
            Change::Joined(peer) => {
                self.zone_sync.send_digest(cx, peer);
                self.profiles.send_profile(cx, peer);
                self.addresses.on_peer_joined(cx, peer);
            }
            Change::Suspected(_) => {}
        }
        cx.emit(Action::Peer(change));
    }

    fn resolve(&mut self, call: impl FnOnce(&mut Resolver, &mut resolve::Env)) {
        let Self { cx, cache, near, replication, zone_sync, resolver, .. } = self;
        call(resolver, &mut resolve::Env { cx, cache, near, replication, own: zone_sync });
    }

    fn replicate<T>(&mut self, call: impl FnOnce(&mut Replication, &mut replicate::Env) -> T) -> T {
        let Self { cx, cache, near, replication, .. } = self;
        call(replication, &mut replicate::Env { cx, cache, near })
    }

    /// Runs `call` on the zone sync part. Any such call may bring new purge markers, so this then
    /// applies them to the cache and the resolver.
    fn sync_zones<T>(&mut self, call: impl FnOnce(&mut ZoneSync, &mut Context) -> T) -> T {
        let result = call(&mut self.zone_sync, &mut self.cx);
        if self.zone_sync.take_new_purges() {
            self.resolver.forget_failures(self.cx.now);
            self.cache.start_sweep(&mut self.cx);
            self.zone_sync.note_purges_cleared(self.cache.purges_cleared());
        }
        self.notifications.review(&mut self.cx, self.zone_sync.own_records());
        result
    }
}

impl OwnNames for ZoneSync {
    fn is_own(&self, key: &Key) -> bool {
        self.answers_for(key)
    }

    fn is_in_home_domain(&self, key: &Key) -> bool {
        self.scopes().home_domain(key.name_wire()).is_some()
    }
}
