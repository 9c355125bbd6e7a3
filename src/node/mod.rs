//! The state machine that joins the ring, the store and replication: events in, actions out.
//!
//! It touches no socket and reads no clock, so the daemon and the simulator run the same code.
//! A cache hit never comes here: workers serve it through a [`Reader`].

mod action;
mod audit;
mod courier;
mod demand;
mod explain;
mod fetch;
mod handoff;
mod holdings;
mod inquiry;
mod lookup;
mod near;
mod own;
mod popularity;
mod profile;
mod publish;
mod refresh;
mod round;
mod settings;
mod status;
mod survey;
mod transit;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::ops::Range;
use std::time::Duration;

use foldhash::HashMap;
use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

pub use self::action::{Action, ClientId, Outcome, Source};
use self::audit::Cursor;
use self::courier::Courier;
use self::demand::Demand;
pub use self::explain::Explanation;
use self::fetch::Fetches;
use self::handoff::Handoff;
use self::inquiry::Inquiries;
use self::lookup::Hop;
use self::near::Near;
pub use self::near::{NearStatus, Ties};
use self::own::{Own, OwnTimer};
pub use self::popularity::Popularity;
use self::popularity::Trends;
use self::profile::Profiles;
use self::round::Round;
pub use self::settings::Settings;
pub use self::status::{Counters, PeerStatus, Status};
pub use self::survey::Survey;
use self::survey::Surveyor;
use self::transit::Transit;
use crate::dns::Key;
use crate::recent::Recent;
use crate::replication::{Census, Level, Planner, Stamp, Version, VersionClock};
use crate::ring::{self, Change, Peer, Ring};
use crate::store::{Reader, Slot, Store};
use crate::time::{Time, Timers};
use crate::wire::{
    EditResult, Envelope, Failure, Message, NearMessage, Profile, Purpose, Replica, Reply, Step,
    Ticket, Update,
};

/// Dropped objects whose stamps are remembered, so that a late message cannot bring one back.
const MAX_GRAVES: usize = 4_096;
/// A timer this late means that the process was not running.
const STALL: Duration = Duration::from_millis(500);

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Timer {
    Inquiry(Key),
    Fetch(Key),
    Hop(Ticket),
    Parcel(Ticket),
    Trace(Ticket),
    Refresh(Slot),
    Dispatch,
    /// With the objects whose hits are still to be collected in this round.
    Report(usize),
    Relay,
    Handoff,
    Round,
    Own(OwnTimer),
    Search(Key),
    Survey(Ticket),
}

/// One member of a ring.
///
/// A driver calls, in any order and always with the current time: [`query`](Self::query) for a
/// client whose answer a worker did not find, [`receive`](Self::receive) for a peer's message,
/// [`fetched`](Self::fetched) when legacy DNS has answered or failed, and [`tick`](Self::tick)
/// once [`next_wake`](Self::next_wake) has come. After any of them it drains [`poll`](Self::poll).
///
/// No hash map here is ever iterated in a way that shows, so equal inputs give equal actions.
pub struct Node {
    settings: Settings,
    started: Time,
    /// The last time that the process was frozen, or given no CPU. What it reads just afterwards
    /// may have been waiting all that while.
    stall: Range<Time>,
    /// The time of the event being handled.
    now: Time,
    /// Microseconds since 1970 at `Time::ZERO`. Versions and the phase of rounds follow it.
    epoch: u64,
    ring: Ring,
    store: Store,
    versions: VersionClock,
    graves: Recent<Key, Stamp>,
    transit: Transit,
    inquiries: Inquiries,
    hops: BTreeMap<Ticket, Hop>,
    fetches: Fetches,
    traces: HashMap<Ticket, explain::Pending>,
    courier: Courier,
    handoff: Handoff,
    demand: Demand,
    census: Census,
    planner: Planner,
    round: Round,
    own: Own,
    near: Near,
    profiles: Profiles,
    trends: Trends,
    surveyor: Surveyor,
    /// The number of objects held at each level.
    by_level: BTreeMap<Level, usize>,
    review_cursor: Cursor,
    audit_cursor: Cursor,
    counters: Counters,
    last_ticket: Ticket,
    timers: Timers<Timer>,
    actions: VecDeque<Action>,
}

impl Node {
    pub fn new(me: Peer, settings: Settings, seed: u64, now: Time, unix_micros: u64) -> Self {
        let ring = Ring::new(me, settings.timing, Xoshiro256PlusPlus::seed_from_u64(seed), now);
        let mut node = Self {
            started: now,
            stall: Time::ZERO..Time::ZERO,
            now,
            epoch: unix_micros.wrapping_sub(now.micros()),
            store: Store::new(settings.cache_size, settings.readers),
            versions: VersionClock::new(me.id),
            graves: Recent::new(MAX_GRAVES),
            transit: Transit::new(),
            inquiries: Inquiries::default(),
            hops: BTreeMap::new(),
            fetches: Fetches::new(),
            traces: HashMap::default(),
            courier: Courier::default(),
            handoff: Handoff::new(&ring),
            demand: Demand::new(),
            census: Census::default(),
            planner: Planner::new(settings.goal()),
            round: Round::new(now),
            own: Own::default(),
            near: Near::new(&settings),
            profiles: Profiles::default(),
            trends: Trends::default(),
            surveyor: Surveyor::default(),
            by_level: BTreeMap::new(),
            review_cursor: Cursor::default(),
            audit_cursor: Cursor::default(),
            counters: Counters::default(),
            last_ticket: Ticket::first(me),
            timers: Timers::new(),
            actions: VecDeque::new(),
            ring,
            settings,
        };
        node.schedule_round();
        node
    }

    pub fn ring(&self) -> &Ring {
        &self.ring
    }

    pub fn store(&self) -> &Store {
        &self.store
    }

    pub fn reader(&self, index: usize) -> Reader {
        self.store.reader(index)
    }

    /// Follows a wall clock that was set or has drifted.
    pub fn set_wall_clock(&mut self, now: Time, unix_micros: u64) {
        self.epoch = unix_micros.wrapping_sub(now.micros());
    }

    /// Replaces the addresses through which the ring is joined.
    pub fn set_seeds(&mut self, now: Time, seeds: &[SocketAddr]) {
        self.ring.set_seeds(now, seeds);
    }

    /// Adds peers that an earlier run knew.
    pub fn recall(&mut self, now: Time, peers: &[SocketAddr]) {
        self.ring.recall(now, peers);
    }

    pub fn receive(&mut self, now: Time, from: Peer, envelope: Envelope) {
        self.set_time(now);
        if from.id == self.ring.me().id {
            return;
        }
        let mut shift = || self.transit.shift(now, from, envelope.sent, &self.stall);
        match envelope.message {
            Message::Ring(_) if self.handoff.is_leaving() => {}
            Message::Ring(message) => {
                // Heartbeats keep the offset between the two clocks current.
                shift();
                self.ring.handle(now, from, message);
            }
            Message::Lookup(lookup) => self.on_lookup(from, lookup),
            Message::Reply { ticket, reply } => {
                let shift = shift();
                self.on_reply(from, ticket, reply, shift);
            }
            Message::Parcel { ticket, spread, updates } => {
                let shift = shift();
                self.send(from, Message::Receipt { ticket });
                self.on_updates(from, spread, &updates, shift);
            }
            Message::Receipt { ticket } => self.on_receipt(from, ticket),
            Message::Counts(counts) => self.on_counts(from, counts),
            Message::Audit { holder, hops, claims } => {
                self.verify(holder.unwrap_or(from), hops, claims)
            }
            Message::Want(keys) => self.on_want(from, &keys),
            Message::Poll { digits } => self.on_poll(from, digits),
            Message::Summary { digits, summary } => self.on_summary(from, digits, summary),
            Message::Trace { ticket, key, steps } => self.on_trace(from, ticket, key, steps),
            Message::Traced { ticket, steps } => self.on_traced(from, ticket, steps),
            Message::Profile(profile) => self.on_profile(from, profile),
            Message::Survey { ticket } => {
                self.send(from, Message::Site { ticket, site: Box::new(self.site()) })
            }
            Message::Site { ticket, site } => self.on_site(from, ticket, *site),
            Message::Near(message) => self.on_near(from, message),
            Message::Own(message) => {
                let shift = shift();
                self.on_own(from, message, shift);
            }
        }
        self.follow_ring();
    }

    pub fn next_wake(&self) -> Time {
        let ring = if self.handoff.is_leaving() { Time::NEVER } else { self.ring.next_wake() };
        self.timers.next().min(ring)
    }

    pub fn tick(&mut self, now: Time) {
        self.set_time(now);
        if !self.handoff.is_leaving() {
            self.ring.tick(now);
        }
        self.follow_ring();
        while let Some(timer) = self.timers.pop_due(now) {
            match timer {
                Timer::Inquiry(key) => self.advance(&key),
                Timer::Fetch(key) => self.on_fetch_timer(&key),
                Timer::Hop(ticket) => self.on_hop_timer(ticket),
                Timer::Parcel(ticket) => self.on_parcel_timer(ticket),
                Timer::Trace(ticket) => self.on_trace_timer(ticket),
                Timer::Refresh(slot) => self.refresh(slot),
                Timer::Dispatch => self.dispatch(),
                Timer::Report(objects) => self.report_hits(objects),
                Timer::Relay => self.relay_counts(),
                Timer::Handoff => self.continue_handoff(),
                Timer::Round => self.run_stage(),
                Timer::Survey(ticket) => self.end_survey(ticket),
                Timer::Search(key) => self.conclude_search(&key),
                Timer::Own(timer) => self.on_own_timer(timer),
            }
            self.follow_ring();
        }
    }

    pub fn poll(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    fn set_time(&mut self, now: Time) {
        if now - self.now > STALL {
            let due = self.next_wake().max(self.now);
            if now - due > STALL {
                self.stall = due..now;
            }
        }
        self.now = now;
    }

    /// Passes on the ring's messages, and reacts to what it has found out about peers.
    fn follow_ring(&mut self) {
        while let Some(output) = self.ring.poll() {
            match output {
                ring::Output::Send(to, message) => self.send_to(to, Message::Ring(message)),
                ring::Output::Change(change) => {
                    if let Change::Suspected(peer) | Change::Failed(peer) | Change::Left(peer) =
                        change
                    {
                        self.reroute_hops(peer);
                        self.reroute_parcels(peer, change != Change::Suspected(peer));
                    }
                    if let Change::Failed(peer) | Change::Left(peer) = change {
                        self.unsubscribe(peer);
                        self.cut_ties(peer);
                    }
                    if let Change::Joined(peer) = change {
                        self.send_digest(peer);
                        self.send_profile(peer);
                    }
                    self.notice_leaves();
                    self.actions.push_back(Action::Peer(change));
                }
            }
        }
    }

    fn send(&mut self, to: Peer, message: Message) {
        self.send_to(to.addr, message);
    }

    fn send_to(&mut self, to: SocketAddr, message: Message) {
        self.actions.push_back(Action::Send { to, envelope: Envelope { sent: self.now, message } });
    }

    fn ticket(&mut self) -> Ticket {
        self.last_ticket = self.last_ticket.next();
        self.last_ticket
    }

    fn unix_micros(&self) -> u64 {
        self.epoch.wrapping_add(self.now.micros())
    }

    fn next_version(&mut self) -> Version {
        self.versions.next(self.unix_micros())
    }
}
