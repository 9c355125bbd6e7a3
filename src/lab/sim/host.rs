//! A simulated machine, the process that runs on it, and the events that it receives.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use super::disk::Disk;
use super::recursing::Iterations;
use crate::core::config::Definition;
use crate::core::node::{Node, Probed};
use crate::core::policy::Policy;
use crate::core::recursion;
use crate::core::ring::{KnownPeer, Peer};
use crate::core::store::Reader;
use crate::core::wire::{Envelope, Failure, Message, NearMessage, Purpose, Ticket};
use crate::core::zones::Writes;
use crate::dns::{Fetched, Key};
use crate::util::time::Time;

/// The wall clock when a run starts: the first of January 2026.
const EPOCH_MICROS: u64 = 1_767_225_600_000_000;

pub(super) enum Event {
    Wake,
    Message(Peer, Envelope),
    /// A message that has reached the front of a busy host's queue.
    Served(Peer, Envelope),
    /// A fetch made by run `.0` of the node reaches the upstream, which answers immediately.
    Fetch(u32, usize),
    Fetched(u32, Key, Result<Fetched, Failure>),
    /// The iteration `.1` of run `.0` gets an event, or its timer fires.
    Iterate(u32, u64, Option<recursion::Event>),
    /// The disk performs a save that run `.0` of the node requested.
    Save(u32, Arc<Writes>),
    /// Run `.0` of the node has compiled its policy.
    Compiled(u32, Arc<Policy>),
    Probed(Ticket, Probed),
    /// Another machine has this address, and whether it has announced that.
    Heard(IpAddr, bool),
    UpstreamReached,
    /// A download by run `.0` of the node has ended.
    Downloaded(u32, Box<Definition>),
}

/// A machine, on which a node may be running.
pub struct Host {
    pub peer: Peer,
    pub(super) process: Option<Box<Process>>,
    /// How far its monotonic clock is ahead of the world's.
    pub(super) uptime: Duration,
    /// Microseconds by which its wall clock is off.
    pub(super) skew: i64,
    pub(super) seeds: Vec<SocketAddr>,
    /// The peer addresses saved in its data directory.
    pub(super) known_peers: Vec<KnownPeer>,
    pub disk: Disk,
    pub reaches_upstream: bool,
    /// The mean time of its fetches, if they do not all take the authority's delay.
    pub upstream_time: Option<Duration>,
    pub sent: Traffic,
    /// The time that it takes to process one lookup. Other messages wait meanwhile.
    pub service: Duration,
    pub(super) busy_until: Time,
    /// The number of lookups received.
    pub lookups: u64,
    /// The number of clients' queries received.
    pub queries: u64,
}

pub(super) struct Process {
    pub(super) node: Node,
    pub(super) reader: Reader,
    /// `None` until the node has recursed.
    pub(super) iterations: Option<Iterations>,
    pub(super) wake: Time,
    pub(super) exit_by: Time,
    /// The events that have queued up while the process is frozen, or `None` if it is running.
    pub(super) backlog: Option<Vec<Event>>,
    /// When its machine was paused, if its clock has been standing still since.
    pub(super) paused: Option<Time>,
    /// Whether it has yet to load the cache on its disk.
    pub(super) must_load: bool,
}

/// Counts of messages and their encoded bytes, excluding transport overhead.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    pub messages: u64,
    pub lookup_bytes: u64,
    /// The bytes of all messages other than lookups, which no client is waiting for.
    pub background_bytes: u64,
    /// Messages that build the trees of near copies. `tie_messages` counts those that maintain
    /// them.
    pub search_messages: u64,
    pub tie_messages: u64,
}

impl Host {
    pub fn node(&self) -> Option<&Node> {
        self.process.as_ref().map(|process| &process.node)
    }

    /// Whether the node is running, and is neither frozen nor shutting down.
    pub fn is_serving(&self) -> bool {
        self.process
            .as_ref()
            .is_some_and(|process| process.backlog.is_none() && process.exit_by == Time::NEVER)
    }

    /// Some names take an upstream longer than others.
    pub(super) fn fetch_time(&self, name: usize) -> Option<Duration> {
        const FACTORS: [f64; 7] = [0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 2.5];
        Some(self.upstream_time?.mul_f64(FACTORS[name % FACTORS.len()]))
    }

    /// What this host's monotonic clock reads at the world's time `now`.
    pub fn clock(&self, now: Time) -> Time {
        now + self.uptime
    }

    pub(super) fn wall_clock(&self, now: Time) -> u64 {
        (EPOCH_MICROS + now.micros()).saturating_add_signed(self.skew)
    }
}

pub fn address(host: usize) -> SocketAddr {
    (Ipv4Addr::from_bits(10 << 24 | host as u32), 5353).into()
}

pub fn host_at(addr: SocketAddr) -> Option<usize> {
    let IpAddr::V4(ip) = addr.ip() else { return None };
    Some(ip.to_bits() as usize & 0xff_ffff)
}

impl Traffic {
    pub(super) fn count(&mut self, envelope: &Envelope) {
        let size = envelope.size() as u64;
        self.messages += 1;
        match envelope.message {
            Message::Near(NearMessage::Attach { .. } | NearMessage::Attached { .. }) => {
                self.tie_messages += 1
            }
            Message::Near(_) => self.search_messages += 1,
            _ => {}
        }
        match envelope.message.purpose() {
            Purpose::Lookup => self.lookup_bytes += size,
            _ => self.background_bytes += size,
        }
    }
}
