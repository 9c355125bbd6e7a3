//! Finding an answer that this node does not hold. It tries the ring, then an upstream, and stale
//! data as a last resort.
//!
//! `pending` decides what to do next for one question, and `queries` carries that out. `hops` sends
//! lookups to peers, `lookups` answers theirs, `fetches` handles queries to upstreams, and `timeouts`
//! defines how long each may take. `way` chooses between the ring and this node's own upstream, and
//! `window` keeps a flood from a peer that is behind.
//! `expired` and `companions` spare clients a wait, `waits` counts what the ring has saved or cost,
//! and `iterations` serves a node that recurses.

mod companions;
mod expired;
mod failures;
mod fetches;
mod hops;
mod iterations;
mod lookups;
mod pending;
mod queries;
#[cfg(test)]
mod tests;
mod timeouts;
mod waits;
mod way;
mod window;

use std::collections::{BTreeMap, BTreeSet};

use foldhash::HashMap;

use self::companions::Companions;
use self::failures::Failures;
use self::fetches::Fetch;
use self::hops::Hop;
use self::pending::PendingQuery;
use self::waits::Waits;
use self::window::Windows;
use super::cache::Cache;
use super::context::Context;
use super::near_seam::NearSeam;
use super::replicate::{self, Hold, Replication};
use crate::core::ring::Peer;
use crate::core::wire::{Replica, Ticket};
use crate::dns::{Fetched, Key};
use crate::util::time::Time;

#[derive(Default)]
pub struct Resolver {
    queries: HashMap<Key, PendingQuery>,
    /// The total number of clients that wait on `queries`.
    waiting_clients: usize,
    hops: BTreeMap<Ticket, Hop>,
    windows: Windows,
    fetches: HashMap<Key, Fetch>,
    failures: Failures,
    companions: Companions,
    waits: Waits,
    /// The time of the last purge or change of upstreams. A late answer to a fetch that began
    /// before then is not cached.
    reset: Time,
}

/// Identifies the questions that own records answer, which must never go upstream.
pub trait OwnNames {
    fn is_own(&self, key: &Key) -> bool;

    /// Whether the name is under the LAN's own domain, where stubs try every name of their search list.
    fn is_in_home_domain(&self, key: &Key) -> bool;
}

/// The other parts of the node that the resolver may use while it handles an event.
pub struct Env<'a> {
    pub cx: &'a mut Context,
    pub cache: &'a mut Cache,
    pub near: &'a mut dyn NearSeam,
    pub replication: &'a mut Replication,
    pub own: &'a dyn OwnNames,
}

impl Env<'_> {
    fn publish(&mut self, fetched: Fetched) -> Replica {
        self.replicate(|replication, env| replication.publish_fetched(env, fetched))
    }

    fn accept(&mut self, from: Peer, replica: Replica, hold: Hold) {
        self.replicate(|replication, env| replication.accept(env, from, replica, hold));
    }

    fn count_miss(&mut self, key: &Key) {
        self.replicate(|replication, env| replication.count_miss(env, key));
    }

    fn replicate<T>(&mut self, call: impl FnOnce(&mut Replication, &mut replicate::Env) -> T) -> T {
        call(
            self.replication,
            &mut replicate::Env { cx: self.cx, cache: self.cache, near: self.near },
        )
    }
}

impl Resolver {
    pub fn waiting_clients(&self) -> usize {
        self.waiting_clients
    }

    pub fn open_fetches(&self) -> usize {
        self.fetches.len()
    }

    /// Answers the clients and peers that wait for something that has just been loaded from disk.
    pub fn answer_from_store(&mut self, env: &mut Env) {
        let is_live =
            |key: &&Key| env.cache.find(key).is_some_and(|(_, it)| it.is_live(env.cx.now));
        let awaited = self.queries.keys().chain(self.fetches.keys());
        for key in awaited.filter(is_live).cloned().collect::<BTreeSet<_>>() {
            if let Some(replica) = env.cache.hit(env.cx.now, &key) {
                self.finish_fetch(env, &key, &replica, Some(0));
            }
        }
    }

    /// Clears the cached failures, since they may no longer apply after a purge or a change of
    /// upstreams.
    pub fn forget_failures(&mut self, now: Time) {
        self.reset = now;
        self.failures = Failures::default();
    }
}
