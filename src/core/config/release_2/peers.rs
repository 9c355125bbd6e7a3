//! The peers that run the release before. They would drop a whole message that has an entry in it.

use std::collections::BTreeSet;
use std::sync::Arc;

use crate::core::ring::Id;
use crate::core::zones::{Item, Selection};

#[derive(Default)]
pub struct OlderPeers(BTreeSet<Id>);

impl OlderPeers {
    pub fn note(&mut self, peer: Id, is_older: bool) {
        _ = if is_older { self.0.insert(peer) } else { self.0.remove(&peer) };
    }

    pub fn retain(&mut self, is_contact: impl Fn(Id) -> bool) {
        self.0.retain(|peer| is_contact(*peer));
    }

    pub fn has(&self, peer: Id) -> bool {
        self.0.contains(&peer)
    }

    /// The items that this node compares with the peer.
    pub fn selection(&self, peer: Id) -> Selection {
        if self.has(peer) { Selection::WithoutEntries } else { Selection::All }
    }

    /// The items that this node compares with every peer.
    pub fn common_selection(&self) -> Selection {
        self.0.first().map_or(Selection::All, |peer| self.selection(*peer))
    }

    /// Those of `items` that the peer can read.
    pub fn readable(&self, peer: Id, items: &Arc<[Item]>) -> Arc<[Item]> {
        if !self.has(peer) {
            return Arc::clone(items);
        }
        items.iter().filter(|item| !matches!(item, Item::Entry(_))).cloned().collect()
    }
}
