//! Lookups between nodes. Each hop is acknowledged, so that a dead peer is told apart from a slow
//! upstream, and routed around.

use std::time::Duration;

use super::transit::Shift;
use super::{Node, Timer};
use crate::dns::Key;
use crate::ring::{Id, MAX_HOPS, Peer};
use crate::time::Time;
use crate::wire::{Errand, Failure, Lookup, Message, Reply, Ticket};

/// Lookups of other nodes that may be under way through this one.
const MAX_RELAYED: usize = 32_768;
/// By now the client has been answered one way or another.
const MAX_AGE: Duration = Duration::from_secs(4);

/// An answer may expire on its way back, as one with TTL 0 always does, but not by more than this.
const MAX_DELAY: Duration = Duration::from_millis(500);

/// A peer that waits for a reply.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Caller {
    pub peer: Peer,
    pub ticket: Ticket,
}

#[derive(Clone, Copy)]
pub(super) enum Asker {
    /// This node's own clients.
    Clients,
    /// The same, when this node is the home and its upstreams do not answer.
    StrandedClients,
    Peer(Caller),
    /// A fetch by a new home, which first tries the node that was home before it.
    Fetch,
}

/// A lookup that this node has passed on.
pub(super) struct Hop {
    key: Key,
    asker: Asker,
    hops: u8,
    to: Peer,
    taken: bool,
    began: Time,
    wake: Time,
}

impl Node {
    pub(super) fn on_lookup(&mut self, from: Peer, Lookup { ticket, key, hops, errand }: Lookup) {
        let caller = Caller { peer: from, ticket };
        self.note_lookup(from, &key);
        if self.reply_from_store(caller, &key, hops) {
            return;
        }
        if errand == Errand::Peek || hops >= MAX_HOPS || self.hops.len() >= MAX_RELAYED {
            return self.refuse(caller, &key, Failure::Overload);
        }
        self.reply(caller, Reply::Taken);
        match self.ring.next_hop(Id::of(&key)).filter(|_| errand == Errand::Route) {
            Some(next) => {
                let to = self.steer(&key, None, next);
                self.start_hop(key, Asker::Peer(caller), hops + 1, to);
            }
            None => self.fetch_for(caller, &key),
        }
    }

    fn reply_from_store(&mut self, caller: Caller, key: &Key, hops: u8) -> bool {
        let replica = self.store.hit(self.now, key).map(|object| self.replica(object));
        replica
            .map(|replica| self.reply(caller, Reply::Found { replica, hops: Some(hops) }))
            .is_some()
    }

    fn fetch_for(&mut self, caller: Caller, key: &Key) {
        self.count_miss(key);
        if let Err(failure) = self.fetch(key, Some(caller)) {
            self.refuse(caller, key, failure);
        }
    }

    pub(super) fn refuse(&mut self, caller: Caller, key: &Key, failure: Failure) {
        self.reply(caller, Reply::Failed { failure, stale: self.stale(key) });
    }

    pub(super) fn reply(&mut self, caller: Caller, reply: Reply) {
        self.send(caller.peer, Message::Reply { ticket: caller.ticket, reply });
    }

    pub(super) fn start_hop(&mut self, key: Key, asker: Asker, hops: u8, to: Peer) {
        let (ticket, now) = (self.ticket(), self.now);
        self.send_hop(ticket, Hop { key, asker, hops, to, taken: false, began: now, wake: now });
    }

    fn send_hop(&mut self, ticket: Ticket, mut hop: Hop) {
        let errand = match hop.asker {
            Asker::Clients | Asker::Peer(_) => Errand::Route,
            Asker::Fetch => Errand::Peek,
            Asker::StrandedClients => Errand::Fetch,
        };
        self.send(
            hop.to,
            Message::Lookup(Lookup { ticket, key: hop.key.clone(), hops: hop.hops, errand }),
        );
        hop.wake = self.now + self.ring.timeout(hop.to.id);
        self.timers.set(hop.wake, Timer::Hop(ticket));
        self.hops.insert(ticket, hop);
    }

    fn take_hop(&mut self, ticket: Ticket) -> Option<Hop> {
        let hop = self.hops.remove(&ticket)?;
        self.timers.cancel(hop.wake, Timer::Hop(ticket));
        Some(hop)
    }

    pub(super) fn on_reply(&mut self, from: Peer, ticket: Ticket, mut reply: Reply, shift: Shift) {
        self.ring.heard(self.now, from);
        if matches!(&reply, Reply::Found { replica, .. } if self.is_purged(&replica.answer, replica.lease.purged))
        {
            // The peer has yet to hear of a purge, so the asker had better fetch for itself.
            reply = Reply::Failed { failure: Failure::Overload, stale: None };
        }
        let Some(hop) = self.hops.get_mut(&ticket) else { return };
        let (key, asker, began) = (hop.key.clone(), hop.asker, hop.began);
        match &mut reply {
            // An answer is welcome even from a peer that has since been routed around.
            Reply::Found { replica, hops } => {
                shift.apply(&mut replica.lease);
                if replica.lease.expires + MAX_DELAY < self.now
                    || !replica.answer.key().serves(&key)
                {
                    return;
                }
                self.take_hop(ticket);
                self.accept(from, replica.clone(), false);
                if hops.is_some() && matches!(asker, Asker::Clients) {
                    self.note_distance(&replica.answer.key(), self.now - began);
                }
            }
            _ if from.addr != hop.to.addr => return,
            Reply::Taken => return hop.taken = true,
            Reply::Slow { stale } | Reply::Failed { stale, .. } => {
                hop.taken = true;
                stale.take_if(|stale| !stale.answer.key().serves(&key));
                if matches!(reply, Reply::Failed { .. }) {
                    self.take_hop(ticket);
                }
            }
        }
        match asker {
            Asker::Clients | Asker::StrandedClients => self.on_ring_reply(&key, reply),
            Asker::Peer(caller) => self.reply(caller, reply),
            Asker::Fetch => self.on_peek_reply(&key, reply),
        }
    }

    pub(super) fn on_hop_timer(&mut self, ticket: Ticket) {
        let Some(hop) = self.hops.get_mut(&ticket) else { return };
        let to = hop.to;
        if self.now - hop.began >= MAX_AGE {
            self.hops.remove(&ticket);
        } else if hop.taken {
            // The peer waits for legacy DNS. Should it die meanwhile, a ping finds that out.
            hop.wake = self.now + self.ring.timeout(to.id) / 2;
            self.timers.set(hop.wake, Timer::Hop(ticket));
            self.ring.check(self.now, to.id);
        } else {
            self.ring.suspect(self.now, to.id);
            self.distrust_source(to);
            self.reroute_hop(ticket);
        }
    }

    pub(super) fn reroute_hops(&mut self, around: Peer) {
        let stuck = self.hops.iter().filter(|(_, hop)| hop.to.id == around.id);
        for ticket in stuck.map(|(ticket, _)| *ticket).collect::<Vec<_>>() {
            self.reroute_hop(ticket);
        }
    }

    fn reroute_hop(&mut self, ticket: Ticket) {
        let Some(hop) = self.take_hop(ticket) else { return };
        self.counters.reroutes += 1;
        match (hop.asker, self.ring.next_hop(Id::of(&hop.key))) {
            (Asker::Fetch, _) => self.ask_upstream(&hop.key),
            (Asker::StrandedClients, _) => self.ask_deputy(&hop.key),
            (_, Some(to)) => self.send_hop(ticket, Hop { to, taken: false, ..hop }),
            (Asker::Clients, None) => self.ring_ends_here(&hop.key),
            (Asker::Peer(caller), None) => {
                if !self.reply_from_store(caller, &hop.key, hop.hops - 1) {
                    self.fetch_for(caller, &hop.key);
                }
            }
        }
    }
}
