//! Counting the time that the ring has saved or cost the clients that had to wait, against a plain
//! cache with this node's upstreams. The cache counts what hits have saved.

use std::time::Duration;

use crate::core::node::context::Context;
use crate::core::wire::Replica;
use crate::dns::Key;
use crate::util::recent::Recent;
use crate::util::time::Time;

const MAX_REMEMBERED: usize = 4_096;

/// The expiry of each answer that has lately come from a peer. A plain cache would still have it.
pub(super) struct Waits(Recent<Key, Time>);

impl Default for Waits {
    fn default() -> Self {
        Self(Recent::new(MAX_REMEMBERED))
    }
}

impl Waits {
    /// A peer has supplied `replica` for a query that `took` this long.
    pub fn note_reply(&mut self, cx: &mut Context, replica: &Replica, took: Duration) {
        let key = replica.answer.key();
        let alone = match self.0.get(&key) {
            Some(expires) if cx.now < *expires => Duration::ZERO,
            _ => {
                self.0.insert(key.compact(), replica.lease.expires);
                cx.upstream_times.of(&key).map_or(took, |own| own.mean())
            }
        };
        cx.counters.ring_saved += alone.saturating_sub(took);
        cx.counters.ring_cost += took.saturating_sub(alone);
    }
}
