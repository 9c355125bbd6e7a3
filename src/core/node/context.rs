//! The state that every part of a node receives with an event: the time, the ring, the timers and
//! the queue of actions.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rand::SeedableRng;
use rand::rngs::Xoshiro256PlusPlus;

use super::stall::{MIN_STALL, Stalls};
use super::timer::Timer;
use super::upstream_time::UpstreamTimes;
use super::wall_clock::WallClock;
use super::{Action, Counters, Settings};
use crate::core::config::OlderPeers;
use crate::core::replication::{Version, VersionClock};
use crate::core::ring::{Id, Peer, Ring, RingMessage};
use crate::core::wire::{Envelope, Message, Ticket, Trailer};
use crate::dns::Key;
use crate::util::time::{Time, Timers, micros};

/// How long a node that has just started waits for its ring before it acts alone.
const JOIN_GRACE: Duration = Duration::from_millis(60);
/// Keeps a message of counts or claims under 128 KiB.
const KEYS_PER_MESSAGE: usize = 400;

pub struct Context {
    pub settings: Settings,
    /// What operators call this node.
    pub name: Arc<str>,
    pub started: Time,
    /// The time of the event being handled.
    pub now: Time,
    pub stalls: Stalls,
    /// The node has told the ring that it is leaving, and is finishing its work.
    pub leaving: bool,
    pub ring: Ring,
    pub older_peers: OlderPeers,
    pub versions: VersionClock,
    pub timers: Timers<Timer>,
    pub counters: Counters,
    pub wall_clock: WallClock,
    pub upstream_times: UpstreamTimes,
    last_ticket: Ticket,
    actions: VecDeque<Action>,
}

impl Context {
    pub fn new(me: Peer, settings: Settings, seed: u64, now: Time, unix_micros: u64) -> Self {
        Self {
            settings,
            name: Arc::default(),
            started: now,
            now,
            stalls: Stalls::NONE,
            leaving: false,
            ring: Ring::new(me, settings.timing, Xoshiro256PlusPlus::seed_from_u64(seed), now),
            older_peers: OlderPeers::default(),
            versions: VersionClock::new(me.id),
            timers: Timers::new(),
            counters: Counters::default(),
            wall_clock: WallClock::new(now, unix_micros),
            upstream_times: UpstreamTimes::default(),
            last_ticket: Ticket::first(me),
            actions: VecDeque::new(),
        }
    }

    pub fn set_time(&mut self, now: Time) {
        // This test spares most events the search for the next timer.
        if now - self.now > MIN_STALL {
            self.stalls.note_wake(self.next_wake().max(self.now), now);
        }
        self.now = now;
    }

    pub fn next_wake(&self) -> Time {
        let ring = if self.leaving { Time::NEVER } else { self.ring.next_wake() };
        self.timers.next().min(ring)
    }

    /// The ring's time of day, in microseconds since 1970.
    pub fn unix_micros(&self) -> u64 {
        self.wall_clock.ring_time(self.now)
    }

    /// When the first round after `after` starts. Rounds follow the wall clock, so all nodes start
    /// them together.
    pub fn next_round(&self, after: Time) -> Time {
        let length = micros(self.settings.round).max(1);
        let phase = self.unix_micros().wrapping_add(micros(after - self.now)) % length;
        after + Duration::from_micros(length - phase)
    }

    pub fn rounds(&self, count: u32) -> Duration {
        self.settings.round * count
    }

    /// The time at which a node that has just started stops waiting to join its ring. The wait
    /// keeps it from fetching answers that the ring already has.
    pub fn joined_by(&self) -> Time {
        if self.ring.has_bootstrap_peers() { self.started + JOIN_GRACE } else { Time::ZERO }
    }

    /// The ring's time, as this node puts it on a write.
    pub fn write_time(&self) -> Version {
        Version::at(self.unix_micros(), self.ring.me().id)
    }

    pub fn next_version(&mut self) -> Version {
        self.versions.next(self.unix_micros())
    }

    pub fn ticket(&mut self) -> Ticket {
        self.last_ticket = self.last_ticket.next();
        self.last_ticket
    }

    pub fn emit(&mut self, action: Action) {
        self.actions.push_back(action);
    }

    pub fn poll(&mut self) -> Option<Action> {
        self.actions.pop_front()
    }

    pub fn send(&mut self, to: Peer, message: impl Into<Message>) {
        self.send_to(to.addr, message.into());
    }

    pub fn send_to(&mut self, to: SocketAddr, message: Message) {
        let is_pong = matches!(message, Message::Ring(RingMessage::Pong { .. }));
        let wall_clock = is_pong.then(|| self.wall_clock.own_time(self.now));
        self.emit(Action::Send {
            to,
            envelope: Envelope { wall_clock, ..Envelope::new(self.now, message) },
        });
    }

    pub fn send_with(&mut self, to: Peer, message: impl Into<Message>, trailer: Trailer) {
        let envelope = Envelope { trailer, ..Envelope::new(self.now, message.into()) };
        self.emit(Action::Send { to: to.addr, envelope });
    }

    /// Sends each peer its items, split into messages of at most `KEYS_PER_MESSAGE` items.
    pub fn send_batches<T>(
        &mut self,
        items: BTreeMap<Peer, Vec<T>>,
        wrap: impl Fn(Vec<T>) -> Message,
    ) {
        for (peer, mut items) in items {
            while items.len() > KEYS_PER_MESSAGE {
                self.send(peer, wrap(items.split_off(items.len() - KEYS_PER_MESSAGE)));
            }
            self.send(peer, wrap(items));
        }
    }

    /// The custodians of `id`: its home, and then its backups. The result is empty if `id` lies
    /// outside the range of the leaf set.
    pub fn custodians(&self, id: Id) -> impl Iterator<Item = Peer> {
        let leaves = self.ring.leaves();
        let count = if leaves.covers(id) { 1 + self.settings.backups } else { 0 };
        leaves.closest(id).take(count).map(|member| member.peer)
    }

    /// A node that is alone is the home of every name, and need not hash one to find that out.
    pub fn is_alone(&self) -> bool {
        self.ring.contacts().next().is_none()
    }

    pub fn is_home(&self, id: Id) -> bool {
        self.custodians(id).next() == Some(self.ring.me())
    }

    pub fn is_custodian(&self, id: Id) -> bool {
        self.custodians(id).any(|peer| peer == self.ring.me())
    }

    /// The next hop toward the home of `key`, or `None` if this node acts as the home. It always
    /// does so for an unshared name, whose answers never leave the node that resolved them.
    pub fn toward_home(&self, key: &Key) -> Option<Peer> {
        if key.scope().unshared || self.is_alone() { None } else { self.ring.next_hop(Id::of(key)) }
    }

    /// Whether this node keeps a copy of `key` for its own clients, as it would if it were alone,
    /// because the way to the home is long. A latency bound has near copies do that instead.
    pub fn keeps_own_copy(&self, key: &Key) -> bool {
        let Some(next) = self.toward_home(key).filter(|_| self.allows_own_copies()) else {
            return false;
        };
        if self.ring.leaves().covers(Id::of(key)) {
            return self.ring.distance(next.id).is_some();
        }
        self.may_have_own_copies()
    }

    /// Whether this node and its peers are so far apart that they may keep such copies.
    pub fn may_have_own_copies(&self) -> bool {
        self.allows_own_copies()
            && self.ring.contacts().any(|contact| self.ring.distance(contact.peer.id).is_some())
    }

    fn allows_own_copies(&self) -> bool {
        !self.settings.fetch_at_home && self.settings.latency_bound.is_none()
    }

    /// The leaf closest to `id`, other than this node, that is not suspected of having failed.
    pub fn nearest_neighbour(&self, id: Id) -> Option<Peer> {
        let closest = self.ring.leaves().closest(id);
        let mut others = closest.filter_map(|member| self.ring.contact(member.peer.id));
        others.find(|contact| !contact.is_suspect()).map(|contact| contact.peer)
    }
}
