//! The lookups that peers send to this node. It answers each from its store, passes it on, or
//! fetches for it.

use super::fetches::Wanted;
use super::hops::{Asker, Request};
use super::way::{self, Fetcher};
use super::{Env, Resolver};
use crate::core::node::context::Context;
use crate::core::ring::{Id, MAX_HOPS, Peer};
use crate::core::wire::{Failure, Lookup, Message, OnMiss, Patience, Reply, Ticket, Trailer};
use crate::dns::Key;

/// A peer that waits for a reply.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Caller {
    pub peer: Peer,
    pub ticket: Ticket,
    /// The hops that its lookup took to get here.
    pub hops: u8,
}

impl Caller {
    pub fn reply(self, cx: &mut Context, reply: Reply) {
        self.report(cx, reply, false);
    }

    /// Replies, and says whether a slow fetch has got further.
    pub fn report(self, cx: &mut Context, reply: Reply, has_progressed: bool) {
        let trailer = Trailer { has_progressed, ..Trailer::default() };
        cx.send_with(self.peer, Message::Reply { ticket: self.ticket, reply }, trailer);
    }

    /// Returns false if this node has no live copy.
    fn reply_from_store(self, env: &mut Env, key: &Key) -> bool {
        let Some(replica) = env.cache.hit(env.cx.now, key) else { return false };
        env.cache.note_peers_hit(&replica.answer.key());
        self.reply(env.cx, Reply::Found { replica, hops: Some(self.hops) });
        true
    }
}

impl Resolver {
    pub fn on_lookup(&mut self, env: &mut Env, from: Peer, lookup: Lookup) {
        let Lookup { ticket, key, hops, on_miss, onward, patience } = lookup;
        let caller = Caller { peer: from, ticket, hops };
        env.near.on_lookup(env.cx, from, &key);
        if caller.reply_from_store(env, &key) {
            return;
        }
        let next = env.cx.ring.next_hop(Id::of(&key));
        if on_miss == OnMiss::Peek && !(onward && next.is_some()) {
            return self.refuse(env, caller, &key, Failure::NoCopy);
        } else if hops >= MAX_HOPS {
            return self.refuse(env, caller, &key, Failure::Abandoned);
        } else if self.is_full(next.filter(|_| on_miss != OnMiss::Fetch)) {
            return self.refuse(env, caller, &key, Failure::Overload);
        }
        caller.reply(env.cx, Reply::Taken);
        env.cx.counters.shortcuts +=
            u64::from(on_miss == OnMiss::Fetch && self.queries.contains_key(&key));
        match (on_miss, next) {
            (OnMiss::Peek, Some(next)) => {
                self.start_hop(env.cx, key, Asker::Peer(caller), Request::Copy, next);
            }
            (OnMiss::Route, Some(next)) => {
                let to = env.near.later_hop(env.cx, &key, next);
                let patience = way::after_hop(env.cx, patience, to);
                if patience.is_none() {
                    // The hop is too long, so the asker is to use its own upstream meanwhile.
                    caller.reply(env.cx, Reply::Slow { stale: None });
                }
                let request = patience.map_or(Request::Copy, Request::Answer);
                self.start_hop(env.cx, key, Asker::Peer(caller), request, to);
            }
            _ => self.fetch_for(env, caller, &key, patience),
        }
    }

    /// The lookup that was passed on for `caller` can go no further.
    pub(super) fn on_relay_lost(
        &mut self,
        env: &mut Env,
        caller: Caller,
        key: &Key,
        request: Request,
    ) {
        let Request::Answer(patience) = request else {
            return self.refuse(env, caller, key, Failure::NoCopy);
        };
        // No closer node can be reached, so this one acts as the home.
        if !caller.reply_from_store(env, key) {
            self.fetch_for(env, caller, key, patience);
        }
    }

    fn fetch_for(&mut self, env: &mut Env, caller: Caller, key: &Key, patience: Patience) {
        env.count_miss(key);
        let fetcher = match self.expired(env, key, patience.expired) {
            Some(expired) => {
                caller.reply(env.cx, Reply::Slow { stale: Some(expired) });
                Some(Fetcher::Home)
            }
            None => self.choose_fetcher(env.cx, key, caller.hops, patience),
        };
        let Some(fetcher) = fetcher else { return self.refuse(env, caller, key, Failure::NoCopy) };
        if let Err(failure) = self.fetch(env, key, Wanted::ByPeer(caller, fetcher)) {
            self.refuse(env, caller, key, failure);
        }
    }

    pub(super) fn refuse(&self, env: &mut Env, caller: Caller, key: &Key, failure: Failure) {
        let stale = self.stale(env, key);
        caller.reply(env.cx, Reply::Failed { failure, stale });
    }
}
