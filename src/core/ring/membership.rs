//! Admitting peers to the leaf set and the routing table, and repairing both when a peer fails or
//! leaves.

use std::ops::Bound::{Excluded, Unbounded};
use std::time::Duration;

use rand::RngExt;
use rand::seq::IteratorRandom;

use super::{Change, Contact, Id, Leaves, Member, Peer, Ring, RingMessage};
use crate::util::time::Time;

const MAX_CANDIDATES: usize = 256;
const MAX_PASSED_OVER: usize = 128;
const CANDIDATE_PINGS: u8 = 3;
const CANDIDATE_RETRY: Duration = Duration::from_secs(1);
/// A table entry is replaced only by a node whose round trip is below this fraction of the entry's,
/// and also shorter by `NEARER_BY`.
const NEARER_SHARE: f64 = 0.8;
const NEARER_BY: Duration = Duration::from_millis(2);
/// Lets a burst of changes to the leaf set go out as one message.
const GOSSIP_DELAY: Duration = Duration::from_millis(50);
/// Heartbeats between two requests for a row of the table.
const MAINTENANCE_BEATS: u32 = 4;

/// A node that has been pinged to see whether it is alive and how near it is.
#[derive(Debug)]
pub(super) struct Candidate {
    pub peer: Peer,
    pub due: Time,
    began: Time,
    pings: u8,
    /// Whether the candidate has answered once. That round trip may have included a handshake, so
    /// it is measured a second time.
    warm: bool,
}

impl Ring {
    pub(super) fn consider_all(&mut self, now: Time, from: Peer, peers: Vec<Peer>) {
        self.meet(now, from);
        for peer in peers.into_iter().take(MAX_CANDIDATES) {
            self.consider(now, peer);
        }
    }

    /// Considers admitting a node that has contacted this one directly, so its address and run are
    /// known to be current.
    pub(super) fn meet(&mut self, now: Time, peer: Peer) {
        let moved = self.contacts.get(&peer.id).map(|contact| contact.peer != peer);
        if moved.unwrap_or_else(|| self.is_needed(peer.id))
            && self.candidates.get(&peer.id).is_none_or(|candidate| candidate.peer != peer)
        {
            self.candidates.remove(&peer.id);
            self.try_out(now, peer);
        }
    }

    /// Considers admitting a node that another peer has listed.
    pub(super) fn consider(&mut self, now: Time, peer: Peer) {
        if peer.id == self.me.id && peer.run != self.me.run {
            // This is most likely an earlier run of this node. If it is instead another live node
            // with the same id, contacting it makes the link report the conflict.
            return self.send(peer.addr, RingMessage::Peers(Vec::new()));
        }
        let known = self.contacts.contains_key(&peer.id) || self.candidates.contains_key(&peer.id);
        if !known && (self.is_needed(peer.id) || self.could_be_nearer(peer.id)) {
            self.try_out(now, peer);
        }
    }

    fn is_needed(&self, id: Id) -> bool {
        self.leaves.covers(id) || self.table.entry_for(id).is_none()
    }

    fn could_be_nearer(&self, id: Id) -> bool {
        self.rtt_to_beat(id).is_some_and(|rtt| !rtt.is_zero()) && !self.passed_over.contains(&id)
    }

    fn rtt_to_beat(&self, id: Id) -> Option<Duration> {
        let rtt = self.contacts.get(&self.table.entry_for(id)?)?.rtt();
        Some(rtt.mul_f64(NEARER_SHARE).min(rtt.saturating_sub(NEARER_BY)))
    }

    fn try_out(&mut self, now: Time, peer: Peer) {
        if peer.id != self.me.id && self.candidates.len() < MAX_CANDIDATES {
            self.ping_candidate(
                now,
                Candidate { peer, due: now, began: now, pings: 0, warm: false },
            );
        }
    }

    fn ping_candidate(&mut self, now: Time, mut candidate: Candidate) {
        candidate.pings += 1;
        candidate.due = self.schedule(now + CANDIDATE_RETRY + self.strain.allowance());
        self.send(candidate.peer.addr, RingMessage::Ping { sent: now, leaves_version: None });
        self.candidates.insert(candidate.peer.id, candidate);
    }

    pub(super) fn check_candidates(&mut self, now: Time) {
        let due: Vec<_> =
            self.candidates.extract_if(.., |_, candidate| candidate.due <= now).collect();
        for (id, candidate) in due {
            if candidate.pings < CANDIDATE_PINGS {
                self.ping_candidate(now, candidate);
            } else if self.leaves.covers(id) {
                // The link to this candidate may recover. Fetching the lookouts' leaf sets again
                // means that it is retried for as long as one of them lists it.
                self.contacts.values_mut().for_each(|contact| contact.leaves_version = 0);
            }
        }
    }

    pub(super) fn on_candidate_pong(&mut self, now: Time, from: Peer, sent: Time) {
        let answered = |_: &Id, candidate: &mut Candidate| candidate.began <= sent;
        let Some((_, candidate)) = self.candidates.extract_if(from.id..=from.id, answered).next()
        else {
            return;
        };
        let elsewhere =
            |known: &&Contact| known.peer.addr != from.addr && known.peer.run != from.run;
        if self.contacts.get(&from.id).filter(elsewhere).is_some_and(|known| !known.suspect) {
            // Either the peer has changed address, or two nodes share its id. The candidate
            // replaces the existing contact only if that contact stops answering.
            self.ping_if_idle(now, from.id);
            let due = self.schedule(now + 2 * self.timeout(from.id));
            self.candidates.insert(from.id, Candidate { due, ..candidate });
            return;
        }
        let rtt = now - sent;
        let nearer = self.rtt_to_beat(from.id).is_some_and(|to_beat| rtt < to_beat);
        if nearer || self.is_needed(from.id) || self.contacts.contains_key(&from.id) {
            self.admit(now, Contact::new(from, now, rtt), nearer);
        } else if !candidate.warm {
            self.ping_candidate(now, Candidate { began: now, warm: true, ..candidate });
        } else {
            self.passed_over.truncate(MAX_PASSED_OVER - 1);
            self.passed_over.push_front(from.id);
        }
    }

    fn admit(&mut self, now: Time, contact: Contact, nearer: bool) {
        let peer = contact.peer;
        let displaced = |known: &Peer| known.addr == peer.addr && known.id != peer.id;
        if let Some(gone) = self.contacts.values().map(|contact| contact.peer).find(displaced) {
            self.remove(now, gone, Change::Left(gone));
        }
        self.contacts.insert(peer.id, contact);
        let vacant = self.table.entry_for(peer.id).is_none();
        if nearer || vacant {
            self.table.set(peer.id, Some(peer.id));
        }
        if vacant {
            self.shown_table.clear();
            self.plan_gossip(now);
        }
        self.forget_lost(peer.addr);
        self.rebuild_leaves(now);
        self.report(Change::Joined(peer));
        // A second ping measures the link without its handshake, and fetches a lookout's leaves.
        self.ping(now, peer.id);
    }

    pub(super) fn remove(&mut self, now: Time, peer: Peer, change: Change) {
        self.contacts.remove(&peer.id);
        self.report(change);
        self.remember_lost(now, peer);
        if self.table.entry_for(peer.id) == Some(peer.id) {
            let rivals = self.table.rivals(peer.id);
            let spare = self.contacts.range(rivals.ids()).min_by_key(|(_, contact)| contact.rtt());
            let spare = spare.map(|(id, _)| *id);
            self.table.set(peer.id, spare);
            if spare.is_none() {
                self.passed_over.clear();
                self.request_row(rivals.digits() - 1, 2);
            }
        }
        self.rebuild_leaves(now);
    }

    fn rebuild_leaves(&mut self, now: Time) {
        let after = self.contacts.range((Excluded(self.me.id), Unbounded));
        let clockwise: Vec<_> = (after.chain(self.contacts.range(..self.me.id)))
            .map(|(_, contact)| Member { peer: contact.peer, since: contact.since })
            .collect();
        let leaves = Leaves::new(self.me, &clockwise);
        let table = &self.table;
        self.contacts.retain(|id, _| leaves.covers(*id) || table.entry_for(*id) == Some(*id));
        if leaves != self.leaves {
            self.leaves = leaves;
            self.leaves_version = self.leaves_version.wrapping_add(1).max(1);
            self.plan_gossip(now);
        }
    }

    pub(super) fn leaf_peers(&self) -> Vec<Peer> {
        self.leaves.others().map(|member| member.peer).collect()
    }

    /// Exchanges leaf sets with neighbours after a change. As this repeats from node to node, it
    /// corrects the leaf sets after concurrent joins and merges two rings into one.
    pub(super) fn gossip(&mut self, now: Time) {
        if now < self.gossip_at {
            return;
        }
        self.gossip_at = Time::NEVER;
        let leaves = self.leaf_peers();
        let adjacent: Vec<_> = self.leaves.adjacent().copied().collect();
        for member in &adjacent {
            let mut peers = leaves.clone();
            // Adjacent nodes have the same table cells in the rows for their shared prefix. Sending
            // those rows spreads a new entry from node to node, until every node that needs it has
            // it.
            if !self.shown_table.contains(member) {
                let rows = 0..=self.me.id.shared_digits(member.peer.id);
                peers.extend(
                    rows.flat_map(|row| self.row(row)).filter(|peer| !leaves.contains(peer)),
                );
            }
            self.send(member.peer.addr, RingMessage::Peers(peers));
        }
        self.shown_table = adjacent;
        for peer in leaves {
            if self.leaves.is_lookout(peer.id) {
                self.ping_if_idle(now, peer.id);
            }
        }
    }

    fn plan_gossip(&mut self, now: Time) {
        self.gossip_at =
            self.schedule(self.gossip_at.min(now + GOSSIP_DELAY + self.strain.allowance() / 4));
    }

    pub(super) fn maintain_table(&mut self, now: Time) {
        if now < self.maintain_at {
            return;
        }
        self.maintain_at =
            now + (self.timing.heartbeat + self.strain.allowance()) * MAINTENANCE_BEATS;
        if !self.leaves.spans_ring() {
            let row = self.rng.random_range(0..self.table.depth().max(1));
            self.request_row(row, 1);
        }
    }

    /// Asks `count` nodes for that `row` of their tables. Any node that shares `row` digits with
    /// this one has the same cells in that row.
    fn request_row(&mut self, row: u8, count: usize) {
        let fit = |contact: &&Contact| self.me.id.shared_digits(contact.peer.id) >= row;
        let asked = self.contacts.values().filter(fit).sample(&mut self.rng, count);
        for addr in asked.into_iter().map(|contact| contact.peer.addr).collect::<Vec<_>>() {
            self.send(addr, RingMessage::RowRequest { row });
        }
    }
}
