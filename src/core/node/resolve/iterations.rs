//! The ring's part in recursion: finding a copy of what an iteration needs, and storing what it has
//! learnt.
//!
//! No node fetches for such a lookup, so it can never come to wait for the iteration that made it.

use std::time::Duration;

use super::hops::{Asker, Request};
use super::{Env, Resolver};
use crate::core::node::context::Context;
use crate::core::node::{Action, ClientId};
use crate::core::wire::{Replica, Reply};
use crate::dns::{Fetched, Key};
use crate::util::time::Time;

impl Resolver {
    pub fn find(&mut self, env: &mut Env, client: ClientId, key: Key, within: Duration) {
        let is_valid = |replica: &Replica| !env.cache.is_purged(replica);
        if let Some(replica) = env.cache.hit(env.cx.now, &key).filter(is_valid) {
            return self.report_found(env.cx, client, Some(replica));
        }
        // A home that has only just joined may not have been handed the object yet.
        let next = match env.cx.toward_home(&key) {
            Some(next) => Some(env.near.first_hop(env.cx, &key, next)),
            None => env.replication.former_home(env.cx, &key),
        };
        let is_near = |id| env.cx.ring.contact(id).is_none_or(|contact| contact.rtt() < within);
        match next {
            Some(to) if is_near(to.id) && !self.is_full(Some(to)) && !key.scope().unshared => {
                self.start_hop(env.cx, key, Asker::Iteration(client), Request::Copy, to)
            }
            _ => self.report_found(env.cx, client, None),
        }
    }

    pub(super) fn on_iteration_reply(&self, cx: &mut Context, client: ClientId, reply: Reply) {
        match reply {
            Reply::Found { replica, .. } => self.report_found(cx, client, Some(replica)),
            Reply::Failed { .. } => self.report_found(cx, client, None),
            Reply::Taken | Reply::Slow { .. } => {}
        }
    }

    pub(super) fn report_found(&self, cx: &mut Context, client: ClientId, copy: Option<Replica>) {
        let fetched = copy.map(|Replica { answer, lease }| Fetched {
            answer,
            ttl: (lease.expires - cx.now).as_secs() as u32,
            upstream: lease.provenance.map(|provenance| provenance.upstream.clone()),
        });
        cx.emit(Action::Found { client, fetched });
    }

    /// Stores what an iteration has learnt, unless a purge or a stall has come since it `began`.
    pub fn learnt(&mut self, env: &mut Env, began: Time, mut fetched: Fetched) {
        if self.reset < began && !env.cx.stalls.any_since(began) {
            // This allows for any time that it has spent in a queue.
            fetched.ttl = fetched.ttl.saturating_sub((env.cx.now - began).as_secs() as u32);
            env.publish(fetched);
        }
    }
}
