//! The only interface through which lookups and replication use near copies and watermarks.

use std::time::Duration;

use super::cache::Cache;
use super::context::Context;
use crate::core::ring::Peer;
use crate::core::store::Slot;
use crate::core::wire::Update;
use crate::dns::Key;

/// Both features are optional. The default methods are what a node does without them.
pub trait NearSeam {
    /// Whether this node should hold a copy of `key` even if the object's level does not require
    /// it.
    fn holds(&self, _key: &Key) -> bool {
        false
    }

    /// Where to send a lookup for this node's own clients, if the ring would send it to `next`.
    fn first_hop(&mut self, _cx: &mut Context, _key: &Key, next: Peer) -> Peer {
        next
    }

    /// Where to forward a peer's lookup, if the ring would send it to `next`.
    fn later_hop(&mut self, _cx: &mut Context, _key: &Key, next: Peer) -> Peer {
        next
    }

    /// A client's query has come to the node, since no worker could answer it.
    fn on_miss(&mut self) {}

    fn on_lookup(&mut self, _cx: &Context, _from: Peer, _key: &Key) {}

    /// A lookup for this node's own clients has found a copy on another node.
    fn on_found(&mut self, _cx: &mut Context, _key: &Key, _took: Duration) {}

    /// A peer has let a lookup go unanswered.
    fn on_unanswered(&mut self, _peer: Peer) {}

    /// A copy on this node has served queries.
    fn on_used(&mut self, _cx: &Context, _cache: &Cache, _slot: Slot) {}

    /// An object has a new state. Returns the updates for near copies, which are delivered in
    /// addition to the home's multicast.
    fn on_stored(&mut self, _cx: &mut Context, _cache: &Cache, _slot: Slot) -> Vec<(Peer, Update)> {
        Vec::new()
    }
}
