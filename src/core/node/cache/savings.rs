//! Finding the hits that the ring has made possible: the first on each answer that this node's own
//! clients did not have to wait for.

use std::time::Duration;

use super::Cache;
use crate::core::node::context::Context;
use crate::core::store::{Object, Slot};
use crate::dns::Key;
use crate::util::time::Time;

/// Two states whose expiries differ by less than this are taken to come from one fetch.
const SAME_FETCH: Duration = Duration::from_millis(500);

/// The value of [`Object::unused`] for a state that replaces `held`.
pub(super) fn unused_after(held: Option<&Object>, expires: Time) -> u8 {
    held.filter(|held| expires < held.expires() + SAME_FETCH).map_or(1, |held| held.unused)
}

impl Cache {
    /// This node's clients have waited for the answer to `key`.
    pub fn note_awaited(&mut self, key: &Key) {
        self.change_unused(key, |_| 0);
    }

    pub fn note_peers_hit(&mut self, key: &Key) {
        self.change_unused(key, |unused| if unused > 0 { unused.saturating_add(1) } else { 0 });
    }

    fn change_unused(&mut self, key: &Key, change: impl FnOnce(u8) -> u8) {
        let slot = self.store.find(key).map(|(slot, _)| slot);
        if let Some(object) = slot.and_then(|slot| self.store.get_mut(slot)) {
            object.unused = change(object.unused);
        }
    }

    /// Takes the hits that up to `limit` objects have had since they were last collected.
    pub fn collect_hits(&mut self, cx: &mut Context, limit: usize) -> Vec<(Slot, u32)> {
        let hits = self.store.collect_hits(limit);
        let wait = cx.upstream_times.mean().unwrap_or_default();
        for (slot, count) in &hits {
            if let Some(object) = self.store.get_mut(*slot).filter(|object| object.unused > 0) {
                let is_used = *count >= object.unused.into() && object.unused < u8::MAX;
                object.unused = (!is_used).into();
                cx.counters.ring_saved += wait * is_used.into();
            }
        }
        hits
    }
}
