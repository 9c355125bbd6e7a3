//! Limits the lookups that a peer has yet to acknowledge.
//!
//! More would only queue up on the way, until the peer seemed dead. A question that finds no room is
//! resolved as if the peer were not there.

use foldhash::HashMap;

use crate::core::ring::Id;

pub(super) const MAX_UNACKNOWLEDGED: usize = 512;

#[derive(Default)]
pub(super) struct Windows(HashMap<Id, usize>);

impl Windows {
    pub fn has_room(&self, peer: Id) -> bool {
        self.0.get(&peer).is_none_or(|open| *open < MAX_UNACKNOWLEDGED)
    }

    pub fn take(&mut self, peer: Id) {
        *self.0.entry(peer).or_default() += 1;
    }

    pub fn release(&mut self, peer: Id) {
        match self.0.get_mut(&peer) {
            Some(open @ 2..) => *open -= 1,
            _ => _ = self.0.remove(&peer),
        }
    }
}
