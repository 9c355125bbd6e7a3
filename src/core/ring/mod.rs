//! Pastry: ids, the leaf set, the routing table, joining, repair and liveness.
//!
//! A node knows only its leaves and its table entries. It admits a peer only after that peer has
//! answered a ping, so gossip cannot bring a dead node back, and every step is idempotent, so
//! joins may overlap and messages may be lost. No I/O: the caller passes the time in and drains
//! the [`Output`]s.

mod contact;
mod id;
mod join;
mod leaves;
mod liveness;
mod membership;
mod message;
mod route;
mod strain;
mod table;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use rand::RngExt;
use rand::rngs::Xoshiro256PlusPlus;

pub use self::contact::Contact;
pub use self::id::{BASE, Id, Peer, Prefix};
use self::join::BootstrapPeer;
pub use self::join::KnownPeer;
pub use self::leaves::{Leaves, Member, SIDE};
use self::membership::Candidate;
pub use self::message::RingMessage;
use self::strain::Strain;
use self::table::Table;
use crate::util::time::Time;

/// Hops after which a routed message is taken to be in a loop.
pub const MAX_HOPS: u8 = 16;

#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// How often a leaf is pinged. Shorter finds a dead peer sooner, and costs more when idle.
    pub heartbeat: Duration,
    /// How long a peer may take to answer, in addition to a few round trips. A shorter time routes
    /// around a frozen peer sooner, but more often mistakes a busy peer for a frozen one.
    pub patience: Duration,
}

impl Default for Timing {
    fn default() -> Self {
        Self { heartbeat: Duration::from_secs(1), patience: Duration::from_millis(100) }
    }
}

impl Timing {
    fn timeout(&self, rtt: Duration) -> Duration {
        self.patience + 3 * rtt
    }
}

#[derive(Debug)]
pub enum Output {
    Send(SocketAddr, RingMessage),
    Change(Change),
}

/// Something that happened to a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    Joined(Peer),
    Suspected(Peer),
    Failed(Peer),
    Left(Peer),
}

pub struct Ring {
    me: Peer,
    timing: Timing,
    strain: Strain,
    /// When every contact was last pinged because one had become a suspect.
    checked_all: Time,
    rng: Xoshiro256PlusPlus,
    /// The leaves and the table entries, and no one else.
    contacts: BTreeMap<Id, Contact>,
    leaves: Leaves,
    /// Rises whenever `leaves` changes.
    leaves_version: u32,
    table: Table,
    candidates: BTreeMap<Id, Candidate>,
    /// Candidates that were recently found to be no nearer than the existing table entry, and are
    /// not measured again.
    passed_over: VecDeque<Id>,
    bootstrap_peers: Vec<BootstrapPeer>,
    gossip_at: Time,
    /// The adjacent nodes that have been sent the routing table since a cell of it was last filled.
    shown_table: Vec<Member>,
    maintain_at: Time,
    /// No timer is due before this.
    wake: Time,
    outputs: VecDeque<Output>,
}

impl Ring {
    pub fn new(me: Peer, timing: Timing, mut rng: Xoshiro256PlusPlus, now: Time) -> Self {
        let maintain_at = now + timing.heartbeat.mul_f64(rng.random());
        Self {
            me,
            timing,
            strain: Strain::default(),
            checked_all: Time::ZERO,
            rng,
            contacts: BTreeMap::new(),
            leaves: Leaves::new(me, &[]),
            leaves_version: 1,
            table: Table::new(me.id),
            candidates: BTreeMap::new(),
            passed_over: VecDeque::new(),
            bootstrap_peers: Vec::new(),
            gossip_at: Time::NEVER,
            shown_table: Vec::new(),
            maintain_at,
            wake: maintain_at,
            outputs: VecDeque::new(),
        }
    }

    pub fn me(&self) -> Peer {
        self.me
    }

    pub fn leaves(&self) -> &Leaves {
        &self.leaves
    }

    pub fn contacts(&self) -> impl Iterator<Item = &Contact> {
        self.contacts.values()
    }

    pub fn handle(&mut self, now: Time, from: Peer, message: RingMessage) {
        match message {
            RingMessage::Join { joiner, rows, hops } => {
                self.on_join(now, joiner.unwrap_or(from), rows, hops);
            }
            RingMessage::Peers(peers) => self.consider_all(now, from, peers),
            RingMessage::Ping { sent, leaves_version } => {
                self.on_ping(now, from, sent, leaves_version)
            }
            RingMessage::Pong { sent, leaves } => self.on_pong(now, from, sent, leaves),
            RingMessage::RowRequest { row } => {
                self.send(from.addr, RingMessage::Peers(self.row(row).collect()));
            }
            RingMessage::Leave => self.on_leave(now, from),
        }
    }

    /// How much longer than usual to wait for a peer, because this node or its peers are overloaded.
    pub fn allowance(&self) -> Duration {
        self.strain.allowance()
    }

    pub fn next_wake(&self) -> Time {
        self.wake
    }

    pub fn tick(&mut self, now: Time) {
        if now < self.wake {
            return;
        }
        self.strain.note(now - self.wake);
        self.check_contacts(now);
        self.check_candidates(now);
        self.join_through_due_peers(now);
        self.gossip(now);
        self.maintain_table(now);
        let contacts = self.contacts.values().map(|contact| contact.due);
        let candidates = self.candidates.values().map(|candidate| candidate.due);
        let bootstrap_peers = self.bootstrap_peers.iter().map(|entry| entry.due);
        self.wake = (contacts.chain(candidates).chain(bootstrap_peers))
            .fold(self.gossip_at.min(self.maintain_at), Time::min);
    }

    pub fn poll(&mut self) -> Option<Output> {
        self.outputs.pop_front()
    }

    fn send(&mut self, to: SocketAddr, message: RingMessage) {
        self.outputs.push_back(Output::Send(to, message));
    }

    fn report(&mut self, change: Change) {
        self.outputs.push_back(Output::Change(change));
    }

    /// Makes sure that the ring wakes no later than `at`, and returns `at`.
    fn schedule(&mut self, at: Time) -> Time {
        self.wake = self.wake.min(at);
        at
    }
}
