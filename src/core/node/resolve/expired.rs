//! `--serve-expired`: answering at once from data that has expired, while it is fetched again.

use std::time::Duration;

use super::pending::PendingQuery;
use super::{Env, Resolver};
use crate::core::node::Outcome;
use crate::core::wire::{Failure, Replica};
use crate::dns::{Answer, Key};

/// Whether `replica` may be served by a node that takes what expired at most `limit` ago.
fn qualifies(env: &Env, replica: &Replica, limit: Duration) -> bool {
    env.cx.now < replica.lease.expires + limit
        && replica.lease.lifetime > 0
        && !replica.lease.is_doubted
        && !env.cache.is_purged(replica)
}

impl Resolver {
    /// A copy, held here or sent by the home, that expired at most `limit` ago.
    pub(super) fn expired(&self, env: &Env, key: &Key, limit: Duration) -> Option<Replica> {
        if limit.is_zero() || self.failures.was_bogus(env.cx.now, key) {
            return None;
        }
        let from_ring = self.queries.get(key).and_then(PendingQuery::stale_from_ring).cloned();
        let mut copies = from_ring.into_iter().chain(env.cache.stale(env.cx.now, key));
        copies.find(|copy| qualifies(env, copy, limit) && !self.leads_to_bogus(env, &copy.answer))
    }

    /// This node's own copy, if it may be served when no fresh answer can be had.
    pub(super) fn stale(&self, env: &Env, key: &Key) -> Option<Replica> {
        env.cache.stale(env.cx.now, key).filter(|copy| !self.leads_to_bogus(env, &copy.answer))
    }

    /// Whether an alias in `answer` points to a name that has failed validation.
    pub(super) fn leads_to_bogus(&self, env: &Env, answer: &Answer) -> bool {
        (answer.target_keys())
            .any(|key| env.cache.is_withdrawn(&key) || self.failures.was_bogus(env.cx.now, &key))
    }

    /// Answers the clients that wait for `key`, if a peer has sent a copy that qualifies.
    pub(super) fn serve_expired(&mut self, env: &mut Env, key: &Key) {
        if let Some(copy) = self.expired(env, key, env.cx.settings.serve_expired) {
            self.answer_clients(env.cx, key, &Outcome::Stale(copy.answer));
        }
    }

    /// The name now fails validation, and serving its old answer would hide that.
    pub(super) fn withdraw_if_bogus(&mut self, env: &mut Env, key: &Key, failure: Failure) {
        if failure.is_bogus() {
            env.replicate(|replication, env| replication.withdraw_stale(env, key));
        }
    }
}
