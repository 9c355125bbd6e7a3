//! The implementation of [`NearSeam`], through which lookups and replication use this folder.

use std::time::Duration;

use super::Near;
use crate::core::node::cache::Cache;
use crate::core::node::context::Context;
use crate::core::node::near_seam::NearSeam;
use crate::core::ring::Peer;
use crate::core::store::Slot;
use crate::core::wire::Update;
use crate::dns::Key;

impl NearSeam for Near {
    fn holds(&self, key: &Key) -> bool {
        self.trees.get(key).is_some_and(|tree| tree.is_root || tree.place.is_some())
    }

    fn first_hop(&mut self, cx: &mut Context, key: &Key, next: Peer) -> Peer {
        let source = self.near_source(cx, key);
        self.steer(cx, key, source, next)
    }

    fn later_hop(&mut self, cx: &mut Context, key: &Key, next: Peer) -> Peer {
        self.steer(cx, key, None, next)
    }

    fn on_miss(&mut self) {
        self.note_miss();
    }

    fn on_lookup(&mut self, cx: &Context, from: Peer, key: &Key) {
        self.note_lookup(cx, from, key);
    }

    fn on_found(&mut self, cx: &mut Context, key: &Key, took: Duration) {
        self.note_distance(cx, key, took);
    }

    fn on_unanswered(&mut self, peer: Peer) {
        self.distrust_source(peer);
    }

    fn on_used(&mut self, cx: &Context, cache: &Cache, slot: Slot) {
        self.note_use(cx, cache, slot);
    }

    fn on_stored(&mut self, cx: &mut Context, cache: &Cache, slot: Slot) -> Vec<(Peer, Update)> {
        self.pass_down(cx, cache, slot)
    }
}
