//! Pings, suspicion and failure.

use std::time::Duration;

use super::contact::PendingPing;
use super::{Change, Id, Peer, Ring, RingMessage};
use crate::util::time::Time;

/// A peer has failed after this many unanswered pings. Pings are counted rather than timed, so that
/// a node that has itself stalled does not declare all its peers failed when it resumes.
const MAX_MISSES: u8 = 6;
const RETRY: Duration = Duration::from_millis(500);
/// A table entry that is not a leaf is pinged once in this many heartbeats. Routing through it also
/// tests it.
const TABLE_BEATS: u32 = 3;

impl Ring {
    /// Notes that `peer` answered a request of ours.
    pub fn heard(&mut self, now: Time, peer: Peer) {
        if let Some(contact) = self.contacts.get_mut(&peer.id).filter(|known| known.peer == peer) {
            contact.heard = now;
        }
    }

    /// Pings `peer` unless it answered a moment ago. If it stays silent, it becomes a suspect.
    pub fn check(&mut self, now: Time, peer: Id) {
        let recent = self.timing.patience / 2;
        if self.contacts.get(&peer).is_some_and(|contact| now - contact.heard >= recent) {
            self.ping_if_idle(now, peer);
        }
    }

    /// Notes that `peer` let a request go unanswered.
    pub fn suspect(&mut self, now: Time, peer: Id) {
        let Some(contact) = self.contacts.get_mut(&peer).filter(|known| !known.suspect) else {
            return;
        };
        contact.suspect = true;
        let suspect = contact.peer;
        self.report(Change::Suspected(suspect));
        self.ping_if_idle(now, peer);
        if now - self.checked_all < self.strain.allowance() {
            return;
        }
        self.checked_all = now;
        // Nodes often fail together, so check all other contacts now. A lookup then waits for at
        // most two timeouts, however many of its alternative next hops have also failed.
        for id in self.contacts.keys().copied().collect::<Vec<_>>() {
            self.check(now, id);
        }
    }

    /// The round trip to `peer`, if it is known to be far away. On a starved machine every peer seems
    /// so, and fetching more would starve it further, so the distance must exceed the lateness.
    pub fn distance(&self, peer: Id) -> Option<Duration> {
        self.contacts.get(&peer)?.distance().filter(|distance| *distance > self.strain.lateness())
    }

    /// Notes that `peer` has answered a request other than a ping in this time.
    pub fn note_round_trip(&mut self, peer: Id, took: Duration) {
        if let Some(contact) = self.contacts.get_mut(&peer) {
            contact.note_round_trip(took);
        }
    }

    /// Whether no contact is a suspect, so that the leaf set is likely to stay as it is.
    pub fn is_calm(&self) -> bool {
        self.contacts.values().all(|contact| !contact.suspect)
    }

    /// Notes what a peer's wall clock would read at this node's `Time::ZERO`.
    pub fn note_epoch(&mut self, peer: Peer, epoch: i64) {
        if let Some(contact) = self.contacts.get_mut(&peer.id).filter(|known| known.peer == peer) {
            contact.epoch = Some(epoch);
        }
    }

    pub(super) fn ping(&mut self, now: Time, peer: Id) {
        let lookout = self.leaves.is_lookout(peer);
        let Some(contact) = self.contacts.get_mut(&peer) else { return };
        let pending = *contact.pending.get_or_insert(PendingPing { began: now, misses: 0 });
        let timeout = contact.timeout(&self.timing);
        contact.due =
            now + self.strain.allowance() + if pending.misses == 0 { timeout } else { RETRY };
        let addr = contact.peer.addr;
        let due = contact.due;
        let leaves_version = contact.leaves_version;
        self.schedule(due);
        self.send(
            addr,
            RingMessage::Ping { sent: now, leaves_version: lookout.then_some(leaves_version) },
        );
    }

    pub(super) fn ping_if_idle(&mut self, now: Time, peer: Id) {
        if self.contacts.get(&peer).is_some_and(|contact| contact.pending.is_none()) {
            self.ping(now, peer);
        }
    }

    pub(super) fn check_contacts(&mut self, now: Time) {
        let due = self.contacts.values().filter(|contact| contact.due <= now);
        for id in due.map(|contact| contact.peer.id).collect::<Vec<_>>() {
            let Some(contact) = self.contacts.get_mut(&id).filter(|known| known.due <= now) else {
                continue;
            };
            let misses = contact.pending.as_mut().map_or(0, |pending| {
                pending.misses += 1;
                pending.misses
            });
            let peer = contact.peer;
            if misses >= MAX_MISSES {
                self.remove(now, peer, Change::Failed(peer));
                continue;
            }
            self.ping(now, id);
            if misses > 0 {
                self.suspect(now, id);
            }
        }
    }

    pub(super) fn on_ping(
        &mut self,
        now: Time,
        from: Peer,
        sent: Time,
        leaves_version: Option<u32>,
    ) {
        let changed = leaves_version.is_some_and(|seen| seen != self.leaves_version);
        let leaves = changed.then(|| (self.leaves_version, self.leaf_peers()));
        self.send(from.addr, RingMessage::Pong { sent, leaves });
        self.meet(now, from);
    }

    pub(super) fn on_pong(
        &mut self,
        now: Time,
        from: Peer,
        sent: Time,
        leaves: Option<(u32, Vec<Peer>)>,
    ) {
        self.on_candidate_pong(now, from, sent);
        let is_leaf = self.leaves.covers(from.id);
        let period = (self.timing.heartbeat + self.strain.allowance())
            * if is_leaf { 1 } else { TABLE_BEATS };
        match self.contacts.get_mut(&from.id) {
            Some(contact) if contact.peer == from => {
                if contact.pending.take_if(|pending| pending.began <= sent).is_some() {
                    self.strain.note((now - sent).saturating_sub(contact.rtt()));
                    contact.measured(now - sent);
                    contact.heard = now;
                    contact.suspect = false;
                    // Round down to a multiple of the heartbeat, so that one wake-up sends all the
                    // pings.
                    contact.due = (now + period).floor(self.timing.heartbeat);
                }
                contact.leaves_version = leaves
                    .as_ref()
                    .map_or(contact.leaves_version, |(leaves_version, _)| *leaves_version);
                let due = contact.due;
                self.schedule(due);
            }
            Some(_) => self.meet(now, from),
            None => {}
        }
        if let Some((_, peers)) = leaves {
            self.consider_all(now, from, peers);
        }
    }

    pub(super) fn on_leave(&mut self, now: Time, from: Peer) {
        self.candidates.retain(|_, candidate| candidate.peer != from);
        if self.contacts.get(&from.id).is_some_and(|contact| contact.peer == from) {
            self.remove(now, from, Change::Left(from));
        }
    }

    /// Tells every contact that this node is leaving. The caller must pass the ring no further
    /// messages or ticks.
    pub fn leave(&mut self) {
        for addr in self.contacts.values().map(|contact| contact.peer.addr).collect::<Vec<_>>() {
            self.send(addr, RingMessage::Leave);
        }
        self.wake = Time::NEVER;
    }
}
