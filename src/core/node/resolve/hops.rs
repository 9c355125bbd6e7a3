//! Lookups between nodes. Each hop is acknowledged, so that a dead peer is told apart from a slow
//! upstream, and routed around.

use std::time::Duration;

use super::fetches::Wanted;
use super::timeouts::{FORGET_HOP, LONGEST_HOP, RING_IS_SILENT};
use super::way::{self, Fetcher};
use super::{Env, Resolver};
use crate::core::node::ClientId;
use crate::core::node::clock_offset::ClockOffset;
use crate::core::node::context::Context;
use crate::core::node::replicate::Hold;
use crate::core::node::timer::Timer;
use crate::core::ring::{Id, MAX_HOPS, Peer};
use crate::core::wire::{Failure, Lookup, Message, OnMiss, Patience, Reply, Ticket};
use crate::dns::Key;
use crate::util::time::Time;

/// The most lookups that may be in flight through this node before it refuses to relay more.
const MAX_RELAYED: usize = 32_768;

/// An answer may expire on its way back, as one with TTL 0 always does. It is still accepted for
/// this long after its expiry.
const MAX_DELAY: Duration = Duration::from_millis(500);

/// Two replies that say the same within this time are taken for one that the network has doubled.
const ECHO: Duration = Duration::from_millis(300);

/// A peer that waits for a reply.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Caller {
    pub peer: Peer,
    pub ticket: Ticket,
}

#[derive(Clone, Copy)]
pub(super) enum Asker {
    /// This node's own clients.
    Clients(Patience),
    /// The same, while this node's upstream is asked too. They want a copy but no fetch.
    RacingClients,
    /// This node's own clients, when its upstreams do not answer and no other node is fetching.
    StrandedClients,
    Peer(Caller, Patience),
    /// A fetch by a new home, which first tries the node that was home before it.
    Fetch,
    /// A fetch by a home whose upstream is slow, which is left to the node that asked.
    SlowFetch,
    /// An iteration on this node, which wants a copy but no fetch.
    Iteration(ClientId),
    /// A peer that wants the same.
    PeekingPeer(Caller),
}

/// A lookup that this node has passed on.
pub(super) struct Hop {
    key: Key,
    asker: Asker,
    hops: u8,
    to: Peer,
    taken: bool,
    began: Time,
    /// When `to` last said that its fetch is slow.
    slow: Option<Time>,
    /// When that last meant progress, or else when the hop began.
    progressed: Time,
    wake: Time,
}

impl Hop {
    /// Notes that the peer's fetch is slow, and returns whether it has made progress. A peer reports
    /// a slow fetch by [`RING_IS_SILENT`], and after that again only when it has got further.
    fn note_slow(&mut self, now: Time) -> bool {
        let is_repeated = self.slow.replace(now).is_some_and(|before| now - before >= ECHO);
        let is_progress = is_repeated && now - self.began >= RING_IS_SILENT;
        if is_progress {
            self.progressed = now;
        }
        is_progress
    }
}

impl Resolver {
    pub fn on_lookup(
        &mut self,
        env: &mut Env,
        from: Peer,
        Lookup { ticket, key, hops, on_miss, onward, patience }: Lookup,
    ) {
        let caller = Caller { peer: from, ticket };
        env.near.on_lookup(env.cx, from, &key);
        if self.reply_from_store(env, caller, &key, hops) {
            return;
        }
        let next = env.cx.ring.next_hop(Id::of(&key));
        if on_miss == OnMiss::Peek && !(onward && next.is_some()) {
            return self.refuse(env, caller, &key, Failure::NoCopy);
        } else if hops >= MAX_HOPS {
            return self.refuse(env, caller, &key, Failure::Abandoned);
        } else if self.is_full() {
            return self.refuse(env, caller, &key, Failure::Overload);
        }
        self.reply(env.cx, caller, Reply::Taken);
        env.cx.counters.shortcuts +=
            u64::from(on_miss == OnMiss::Fetch && self.queries.contains_key(&key));
        match next {
            Some(next) if on_miss == OnMiss::Peek => {
                self.start_hop(env.cx, key, Asker::PeekingPeer(caller), hops + 1, next);
            }
            Some(next) if on_miss == OnMiss::Route => {
                let to = env.near.later_hop(env.cx, &key, next);
                let asker = match way::after_hop(env.cx, patience, to) {
                    Some(patience) => Asker::Peer(caller, patience),
                    None => {
                        self.reply(env.cx, caller, Reply::Slow { stale: None });
                        Asker::PeekingPeer(caller)
                    }
                };
                self.start_hop(env.cx, key, asker, hops + 1, to);
            }
            _ => self.fetch_for(env, caller, &key, hops, patience),
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.hops.len() >= MAX_RELAYED
    }

    fn reply_from_store(&mut self, env: &mut Env, caller: Caller, key: &Key, hops: u8) -> bool {
        let Some(replica) = env.cache.hit(env.cx.now, key) else { return false };
        env.cache.note_peers_hit(&replica.answer.key());
        self.reply(env.cx, caller, Reply::Found { replica, hops: Some(hops) });
        true
    }

    fn fetch_for(
        &mut self,
        env: &mut Env,
        caller: Caller,
        key: &Key,
        hops: u8,
        patience: Patience,
    ) {
        env.count_miss(key);
        let fetcher = match self.expired(env, key, patience.expired) {
            Some(expired) => {
                self.reply(env.cx, caller, Reply::Slow { stale: Some(expired) });
                Some(Fetcher::Home)
            }
            None => self.choose_fetcher(env.cx, key, hops, patience),
        };
        let wanted = fetcher.map(|fetcher| Wanted::ByPeer(caller, fetcher));
        let started = wanted.map_or(Err(Failure::NoCopy), |wanted| self.fetch(env, key, wanted));
        if let Err(failure) = started {
            self.refuse(env, caller, key, failure);
        }
    }

    pub(super) fn refuse(&mut self, env: &mut Env, caller: Caller, key: &Key, failure: Failure) {
        let stale = self.stale(env, key);
        self.reply(env.cx, caller, Reply::Failed { failure, stale });
    }

    pub(super) fn reply(&mut self, cx: &mut Context, caller: Caller, reply: Reply) {
        cx.send(caller.peer, Message::Reply { ticket: caller.ticket, reply });
    }

    pub(super) fn start_hop(
        &mut self,
        cx: &mut Context,
        key: Key,
        asker: Asker,
        hops: u8,
        to: Peer,
    ) {
        let ticket = cx.ticket();
        let [began, progressed, wake] = [cx.now; 3];
        self.send_hop(
            cx,
            ticket,
            Hop { key, asker, hops, to, taken: false, began, slow: None, progressed, wake },
        );
    }

    fn send_hop(&mut self, cx: &mut Context, ticket: Ticket, mut hop: Hop) {
        let (on_miss, patience) = match hop.asker {
            Asker::Clients(patience) | Asker::Peer(_, patience) => (OnMiss::Route, patience),
            Asker::StrandedClients | Asker::SlowFetch => (OnMiss::Fetch, Patience::default()),
            _ => (OnMiss::Peek, Patience::default()),
        };
        let onward = on_miss == OnMiss::Peek && !matches!(hop.asker, Asker::Fetch);
        let key = hop.key.clone();
        let lookup = Lookup { ticket, key, hops: hop.hops, on_miss, onward, patience };
        cx.send(hop.to, Message::Lookup(lookup));
        hop.wake = cx.now + cx.ring.timeout(hop.to.id);
        cx.timers.set(hop.wake, Timer::Hop(ticket));
        self.hops.insert(ticket, hop);
    }

    fn take_hop(&mut self, cx: &mut Context, ticket: Ticket) -> Option<Hop> {
        let hop = self.hops.remove(&ticket)?;
        cx.timers.cancel(hop.wake, Timer::Hop(ticket));
        Some(hop)
    }

    pub fn on_reply(
        &mut self,
        env: &mut Env,
        from: Peer,
        ticket: Ticket,
        mut reply: Reply,
        offset: ClockOffset,
    ) {
        env.cx.ring.heard(env.cx.now, from);
        if matches!(&reply, Reply::Found { replica, .. } if env.cache.is_purged(replica)) {
            // The peer has not yet heard of a purge. Treat its reply as a failure, so that the
            // asking node fetches the answer itself.
            reply = Reply::Failed { failure: Failure::NoCopy, stale: None };
        }
        let Some(hop) = self.hops.get_mut(&ticket) else { return };
        let key = hop.key.clone();
        let asker = hop.asker;
        let began = hop.began;
        env.cx.ring.note_round_trip(from.id, env.cx.now - began);
        match &mut reply {
            // Accept an answer even from a peer that has since been routed around.
            Reply::Found { replica, hops } => {
                offset.apply(&mut replica.lease);
                if replica.lease.expires + MAX_DELAY < env.cx.now
                    || !replica.answer.key().serves(&key)
                {
                    return;
                }
                self.take_hop(env.cx, ticket);
                let is_ours =
                    matches!(asker, Asker::Clients(_) | Asker::RacingClients | Asker::Iteration(_));
                let keeps = is_ours && env.cx.keeps_own_copy(&key);
                env.accept(from, replica.clone(), if keeps { Hold::AsOwn } else { Hold::IfNeeded });
                if hops.is_some() && is_ours {
                    env.near.on_found(env.cx, &replica.answer.key(), env.cx.now - began);
                }
            }
            _ if from.addr != hop.to.addr => return,
            Reply::Taken => return hop.taken = true,
            Reply::Slow { stale } | Reply::Failed { stale, .. } => {
                hop.taken = true;
                stale.take_if(|stale| !stale.answer.key().serves(&key));
                stale.iter_mut().for_each(|stale| offset.apply(&mut stale.lease));
                if matches!(reply, Reply::Failed { .. }) {
                    self.take_hop(env.cx, ticket);
                } else if hop.note_slow(env.cx.now)
                    && matches!(asker, Asker::Clients(_) | Asker::StrandedClients)
                    && let Some(query) = self.queries.get_mut(&key)
                {
                    query.ring_progressed(env.cx.now);
                }
            }
        }
        match asker {
            Asker::Clients(_) | Asker::StrandedClients => self.on_ring_reply(env, &key, reply),
            Asker::RacingClients => self.on_race_reply(env, &key, reply),
            Asker::Peer(caller, _) | Asker::PeekingPeer(caller) => {
                self.reply(env.cx, caller, reply)
            }
            Asker::Iteration(client) => match reply {
                Reply::Found { replica, .. } => self.report_found(env.cx, client, Some(replica)),
                Reply::Failed { .. } => self.report_found(env.cx, client, None),
                Reply::Taken | Reply::Slow { .. } => {}
            },
            Asker::Fetch | Asker::SlowFetch => self.on_peek_reply(env, &key, reply),
        }
    }

    pub fn on_hop_timer(&mut self, env: &mut Env, ticket: Ticket) {
        let Some(hop) = self.hops.get_mut(&ticket) else { return };
        let to = hop.to;
        if env.cx.now >= (hop.progressed + FORGET_HOP).min(hop.began + LONGEST_HOP) {
            if let Some(Hop { asker: Asker::Iteration(client), .. }) = self.hops.remove(&ticket) {
                self.report_found(env.cx, client, None);
            }
        } else if hop.taken {
            // The peer acknowledged the lookup and is waiting for an upstream. Ping it, in case it
            // fails meanwhile.
            hop.wake = env.cx.now + env.cx.ring.timeout(to.id) / 2;
            env.cx.timers.set(hop.wake, Timer::Hop(ticket));
            env.cx.ring.check(env.cx.now, to.id);
        } else {
            env.cx.ring.suspect(env.cx.now, to.id);
            env.near.on_unanswered(to);
            self.reroute_hop(env, ticket);
        }
    }

    pub fn reroute_hops(&mut self, env: &mut Env, around: Peer) {
        let stuck = self.hops.iter().filter(|(_, hop)| hop.to.id == around.id);
        for ticket in stuck.map(|(ticket, _)| *ticket).collect::<Vec<_>>() {
            self.reroute_hop(env, ticket);
        }
    }

    fn reroute_hop(&mut self, env: &mut Env, ticket: Ticket) {
        let Some(hop) = self.take_hop(env.cx, ticket) else { return };
        env.cx.counters.reroutes += 1;
        match (hop.asker, env.cx.ring.next_hop(Id::of(&hop.key))) {
            (Asker::Fetch | Asker::SlowFetch, _) => self.ask_upstream(env.cx, &hop.key),
            (Asker::RacingClients, _) => {}
            (Asker::Iteration(client), _) => self.report_found(env.cx, client, None),
            (Asker::PeekingPeer(caller), _) => self.refuse(env, caller, &hop.key, Failure::NoCopy),
            (Asker::StrandedClients, _) => {
                if !self.ask_neighbour(env.cx, &hop.key) {
                    self.advance(env, &hop.key);
                }
            }
            (_, Some(to)) => {
                self.send_hop(env.cx, ticket, Hop { to, taken: false, slow: None, ..hop })
            }
            (Asker::Clients(_), None) => {
                self.ring_ends_here(env, &hop.key);
                self.advance(env, &hop.key);
            }
            (Asker::Peer(caller, patience), None) => {
                if !self.reply_from_store(env, caller, &hop.key, hop.hops - 1) {
                    self.fetch_for(env, caller, &hop.key, hop.hops - 1, patience);
                }
            }
        }
    }
}
