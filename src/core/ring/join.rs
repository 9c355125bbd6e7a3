//! Joining a ring, and rejoining it after a split, through seeds and through peers that were lost.

use std::net::SocketAddr;
use std::time::Duration;

use super::{MAX_HOPS, Peer, Ring, RingMessage};
use crate::util::time::Time;

const MAX_SEEDS: usize = 64;
const MAX_LOST: usize = 32;
const FIRST_RETRY: Duration = Duration::from_millis(250);
/// The pause before a bootstrap peer is retried is the time for which it has been silent, divided
/// by this.
const BACKOFF: u32 = 8;
/// The longest pause between retries, in heartbeats, in a ring of up to [`SMALL_RING`] nodes.
const MAX_BEATS: u32 = 10;
/// In larger rings each node tries less often, so that the load on a seed stays the same.
const SMALL_RING: f64 = 32.0;

/// A peer that has been lost for this long is no longer dialled, unless it is a seed.
const FORGET_AFTER_HOURS: u32 = 7 * 24;
const HOUR: Duration = Duration::from_secs(3_600);

/// A peer to save, so that the next run can find the ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct KnownPeer {
    pub addr: SocketAddr,
    /// For how long this node has been running without hearing from it.
    pub hours_absent: u32,
}

/// A seed or a lost peer, through which this node may find a part of the ring that it cannot see.
#[derive(Debug)]
pub(super) struct BootstrapPeer {
    addr: SocketAddr,
    /// Whether the operator configured this peer as a seed. Seeds are never evicted from the list.
    seed: bool,
    since: Time,
    /// How long it had already been absent at `since`, in earlier runs.
    earlier_hours: u32,
    pub due: Time,
}

impl BootstrapPeer {
    fn known(&self, now: Time) -> KnownPeer {
        let hours = (now - self.since).div_duration_f64(HOUR) as u32;
        KnownPeer { addr: self.addr, hours_absent: self.earlier_hours.saturating_add(hours) }
    }
}

impl Ring {
    /// Replaces the seeds. Any of them may be down, or be this node.
    pub fn set_seeds(&mut self, now: Time, seeds: &[SocketAddr]) {
        self.bootstrap_peers.retain(|entry| !entry.seed || seeds.contains(&entry.addr));
        for &addr in seeds.iter().take(MAX_SEEDS) {
            self.add_bootstrap_peer(now, KnownPeer { addr, hours_absent: 0 }, true, now);
        }
    }

    /// Adds peers from an earlier run.
    pub fn recall(&mut self, now: Time, peers: &[KnownPeer]) {
        for &peer in peers {
            self.add_bootstrap_peer(now, peer, false, now);
        }
    }

    /// Whether this node knows any address through which it could join a ring.
    pub fn has_bootstrap_peers(&self) -> bool {
        !self.bootstrap_peers.is_empty()
    }

    /// Whether a peer is silent or has been lost, or this node has yet to find its ring.
    pub fn misses_peers(&self) -> bool {
        self.contacts.values().any(|contact| contact.suspect)
            || self.bootstrap_peers.iter().any(|entry| !entry.seed || self.contacts.is_empty())
    }

    /// The peers to save, and to pass to [`Self::recall`] at the next start.
    pub fn known_peers(&self, now: Time) -> Vec<KnownPeer> {
        let lost = self.bootstrap_peers.iter().rev().filter(|entry| !entry.seed);
        let leaves =
            self.leaves.others().map(|it| KnownPeer { addr: it.peer.addr, hours_absent: 0 });
        leaves.chain(lost.map(|entry| entry.known(now))).take(MAX_LOST).collect()
    }

    pub(super) fn remember_lost(&mut self, now: Time, peer: Peer) {
        let lost = KnownPeer { addr: peer.addr, hours_absent: 0 };
        self.add_bootstrap_peer(now, lost, false, now + self.timing.heartbeat);
    }

    pub fn forget_lost(&mut self, addr: SocketAddr) {
        self.bootstrap_peers.retain(|entry| entry.seed || entry.addr != addr);
    }

    fn add_bootstrap_peer(&mut self, now: Time, peer: KnownPeer, seed: bool, due: Time) {
        let KnownPeer { addr, hours_absent: earlier_hours } = peer;
        if addr == self.me.addr {
            return;
        }
        let entry =
            BootstrapPeer { addr, seed, since: now, earlier_hours, due: self.schedule(due) };
        match self.bootstrap_peers.iter_mut().find(|known| known.addr == addr) {
            Some(known) if seed => known.seed = true,
            Some(known) => *known = BootstrapPeer { seed: known.seed, ..entry },
            None => self.bootstrap_peers.push(entry),
        }
        if self.bootstrap_peers.iter().filter(|entry| !entry.seed).count() > MAX_LOST
            && let Some(oldest) = self.bootstrap_peers.iter().position(|entry| !entry.seed)
        {
            self.bootstrap_peers.remove(oldest);
        }
    }

    /// Sends a join through each bootstrap peer that is due. If the peer is in the same ring, this
    /// changes nothing. If the ring has split, the reply brings leaves from the other part, and
    /// gossip then merges the two.
    pub(super) fn join_through_due_peers(&mut self, now: Time) {
        self.bootstrap_peers.retain(|entry| {
            entry.seed || now < entry.due || entry.known(now).hours_absent < FORGET_AFTER_HOURS
        });
        let alone = self.contacts.is_empty();
        let scale = (self.leaves.ring_size() / SMALL_RING).clamp(1.0, 1e4);
        let longest = (self.timing.heartbeat * MAX_BEATS).mul_f64(scale);
        let mut due = Vec::new();
        for entry in self.bootstrap_peers.iter_mut().filter(|entry| entry.due <= now) {
            if self.contacts.values().any(|contact| contact.peer.addr == entry.addr) {
                entry.due = now + longest;
                continue;
            }
            let pause = if entry.seed && !alone && scale > 1.0 {
                longest
            } else {
                (now - entry.since) / BACKOFF
            };
            entry.due = now + pause.clamp(FIRST_RETRY.min(longest), longest);
            due.push(entry.addr);
        }
        for addr in due {
            self.send(addr, RingMessage::Join { joiner: None, rows: alone, hops: 0 });
        }
    }

    pub(super) fn on_join(&mut self, now: Time, joiner: Peer, rows: bool, hops: u8) {
        if joiner.id == self.me.id {
            return;
        }
        // The joiner may still be a contact from its earlier run, so do not route its join to
        // itself.
        let next =
            self.next_hop_among(joiner.id, |known| !known.suspect && known.peer.id != joiner.id);
        let mut peers = Vec::new();
        if rows {
            peers.extend((0..=self.me.id.shared_digits(joiner.id)).flat_map(|row| self.row(row)));
        }
        match next {
            Some(next) if hops < MAX_HOPS => {
                self.send(
                    next.addr,
                    RingMessage::Join { joiner: Some(joiner), rows, hops: hops + 1 },
                );
                if !rows {
                    return;
                }
                // Joins are not acknowledged, so ping the next hop. If it is dead, the joiner's
                // retry is then routed around it.
                self.check(now, next.id);
            }
            _ => peers.extend(self.leaf_peers()),
        }
        self.send(joiner.addr, RingMessage::Peers(peers));
    }
}
