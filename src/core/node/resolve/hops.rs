//! The lookups that this node sends. Each hop is acknowledged, so that a dead peer is told apart from
//! a slow upstream, and routed around.
//!
//! A hop has a [`Request`], which says what the peer is to do, and an [`Asker`], which gets the reply.
//! What an asker does with a reply, or without one, is in that asker's own file.

use std::time::Duration;

use super::lookups::Caller;
use super::timeouts::{FORGET_HOP, LONGEST_HOP};
use super::window::Windows;
use super::{Env, Resolver};
use crate::core::node::ClientId;
use crate::core::node::clock_offset::ClockOffset;
use crate::core::node::context::Context;
use crate::core::node::replicate::Hold;
use crate::core::node::timer::Timer;
use crate::core::ring::{Id, Peer};
use crate::core::wire::{
    Failure, Lookup, Message, OnMiss, Patience, Replica, Reply, Ticket, Trailer,
};
use crate::dns::Key;
use crate::util::time::Time;

/// The most lookups that may be in flight through this node before it refuses to relay more.
const MAX_RELAYED: usize = 32_768;

/// An answer may expire on its way back, as one with TTL 0 always does. It is still accepted for
/// this long after its expiry.
const MAX_DELAY: Duration = Duration::from_millis(500);

/// Who waits for the reply to a lookup.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Asker {
    /// This node's own clients, in `queries`.
    Clients,
    /// A peer whose lookup this node has passed on, in `lookups`.
    Peer(Caller),
    /// A fetch that tries a peer before this node's upstream, in `fetches`.
    Fetch,
    /// An iteration on this node, in `iterations`.
    Iteration(ClientId),
}

/// What a lookup asks for, if the peer that receives it has no copy.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Request {
    /// Pass the lookup on toward the home, which fetches the answer if need be.
    Answer(Patience),
    /// Pass the lookup on toward the home, but let nobody fetch for it.
    Copy,
    /// Neither pass it on nor fetch.
    LocalCopy,
    /// Fetch the answer, because this node's upstreams are slow or have failed.
    Fetch,
}

/// A lookup that awaits its reply.
pub(super) struct Hop {
    key: Key,
    asker: Asker,
    request: Request,
    to: Peer,
    /// Whether `to` has acknowledged the lookup.
    taken: bool,
    began: Time,
    /// When `to` last said that its fetch has got further, or else when the hop began.
    progressed: Time,
    wake: Time,
}

impl Hop {
    fn lookup(&self, ticket: Ticket) -> Lookup {
        let (on_miss, patience) = match self.request {
            Request::Answer(patience) => (OnMiss::Route, patience),
            Request::Copy | Request::LocalCopy => (OnMiss::Peek, Patience::default()),
            Request::Fetch => (OnMiss::Fetch, Patience::default()),
        };
        let hops = if let Asker::Peer(caller) = self.asker { caller.hops + 1 } else { 1 };
        let onward = self.request == Request::Copy;
        Lookup { ticket, key: self.key.clone(), hops, on_miss, onward, patience }
    }

    fn acknowledge(&mut self, windows: &mut Windows) {
        if !std::mem::replace(&mut self.taken, true) {
            windows.release(self.to.id);
        }
    }

    /// Hands the answer that `from` has sent to replication, which decides whether to store it.
    fn accept(&self, env: &mut Env, from: Peer, replica: &Replica, was_cached: bool) {
        // Only a lookup that this node has started toward the home shows how far away the copies are.
        let is_ours = matches!(self.asker, Asker::Clients | Asker::Iteration(_))
            && self.request != Request::Fetch;
        let keeps = is_ours && env.cx.keeps_own_copy(&self.key);
        env.accept(from, replica.clone(), if keeps { Hold::AsOwn } else { Hold::IfNeeded });
        if is_ours && was_cached {
            env.near.on_found(env.cx, &replica.answer.key(), env.cx.now - self.began);
        }
    }
}

impl Resolver {
    /// Whether there is no room to take a peer's lookup, which would be passed on to `next`.
    pub(super) fn is_full(&self, next: Option<Peer>) -> bool {
        self.hops.len() >= MAX_RELAYED || next.is_some_and(|it| !self.windows.has_room(it.id))
    }

    pub(super) fn start_hop(
        &mut self,
        cx: &mut Context,
        key: Key,
        asker: Asker,
        request: Request,
        to: Peer,
    ) {
        let ticket = cx.ticket();
        let [began, progressed, wake] = [cx.now; 3];
        let hop = Hop { key, asker, request, to, taken: false, began, progressed, wake };
        self.send_hop(cx, ticket, hop);
    }

    fn send_hop(&mut self, cx: &mut Context, ticket: Ticket, mut hop: Hop) {
        cx.send(hop.to, Message::Lookup(hop.lookup(ticket)));
        hop.wake = cx.now + cx.ring.timeout(hop.to.id);
        cx.timers.set(hop.wake, Timer::Hop(ticket));
        self.windows.take(hop.to.id);
        self.hops.insert(ticket, hop);
    }

    fn take_hop(&mut self, cx: &mut Context, ticket: Ticket) -> Option<Hop> {
        let hop = self.hops.remove(&ticket)?;
        cx.timers.cancel(hop.wake, Timer::Hop(ticket));
        if !hop.taken {
            self.windows.release(hop.to.id);
        }
        Some(hop)
    }

    pub fn on_reply(
        &mut self,
        env: &mut Env,
        from: Peer,
        ticket: Ticket,
        mut reply: Reply,
        Trailer { has_progressed, .. }: Trailer,
        offset: ClockOffset,
    ) {
        env.cx.ring.heard(env.cx.now, from);
        if matches!(&reply, Reply::Found { replica, .. } if env.cache.is_purged(replica)) {
            // The peer has not yet heard of a purge. Treat its reply as a failure, so that the
            // asking node fetches the answer itself.
            reply = Reply::Failed { failure: Failure::NoCopy, stale: None };
        }
        let Some(hop) = self.hops.get_mut(&ticket) else { return };
        let (key, asker, request) = (hop.key.clone(), hop.asker, hop.request);
        env.cx.ring.note_round_trip(from.id, env.cx.now - hop.began);
        match &mut reply {
            // Accept an answer even from a peer that has since been routed around.
            Reply::Found { replica, hops } => {
                offset.apply(&mut replica.lease);
                let is_expired = replica.lease.expires + MAX_DELAY < env.cx.now;
                if is_expired || !replica.answer.key().serves(&key) {
                    return;
                }
                hop.accept(env, from, replica, hops.is_some());
            }
            _ if from.addr != hop.to.addr => return,
            Reply::Taken => return hop.acknowledge(&mut self.windows),
            Reply::Slow { stale } | Reply::Failed { stale, .. } => {
                hop.acknowledge(&mut self.windows);
                stale.take_if(|stale| !stale.answer.key().serves(&key));
                stale.iter_mut().for_each(|stale| offset.apply(&mut stale.lease));
            }
        }
        let is_final = !matches!(reply, Reply::Slow { .. });
        if has_progressed {
            hop.progressed = env.cx.now;
        }
        if is_final {
            self.take_hop(env.cx, ticket);
        }
        match asker {
            Asker::Clients if request == Request::Copy => self.on_race_reply(env, &key, reply),
            Asker::Clients => self.on_ring_reply(env, &key, reply, has_progressed),
            Asker::Peer(caller) => caller.report(env.cx, reply, has_progressed),
            Asker::Fetch => self.on_fetch_reply(env, &key, reply),
            Asker::Iteration(client) => self.on_iteration_reply(env.cx, client, reply),
        }
    }

    pub fn on_hop_timer(&mut self, env: &mut Env, ticket: Ticket) {
        let Some(hop) = self.hops.get_mut(&ticket) else { return };
        let to = hop.to;
        if env.cx.now >= (hop.progressed + FORGET_HOP).min(hop.began + LONGEST_HOP) {
            if let Some(Hop { asker: Asker::Iteration(client), .. }) = self.take_hop(env.cx, ticket)
            {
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
        // The other requests are meant for one peer, or are too unimportant to be sent again.
        if let Request::Answer(_) = hop.request
            && let Some(to) = env.cx.ring.next_hop(Id::of(&hop.key))
            && self.windows.has_room(to.id)
        {
            return self.send_hop(env.cx, ticket, Hop { to, taken: false, ..hop });
        }
        match hop.asker {
            Asker::Clients => self.on_ring_lost(env, &hop.key, hop.request),
            Asker::Peer(caller) => self.on_relay_lost(env, caller, &hop.key, hop.request),
            Asker::Fetch => self.ask_upstream(env.cx, &hop.key),
            Asker::Iteration(client) => self.report_found(env.cx, client, None),
        }
    }
}
