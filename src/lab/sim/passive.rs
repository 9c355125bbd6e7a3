//! The passive caching baseline: every host on a lookup's path keeps the answer for its TTL.
//!
//! The daemon has no such mode. These caches sit in front of the nodes, and answer in their place.

use std::time::Duration;

use foldhash::HashMap;

use crate::core::wire::{Message, Replica, Reply};
use crate::util::time::Time;

pub struct PassiveCaches {
    /// How long a copy of each name is kept.
    ttls: Vec<u32>,
    /// For each host, by name: the copy, and when it expires on the world's clock.
    copies: Vec<HashMap<usize, (Replica, Time)>>,
}

impl PassiveCaches {
    pub fn new(hosts: usize, ttls: Vec<u32>) -> Self {
        Self { ttls, copies: vec![HashMap::default(); hosts] }
    }

    pub fn get(&self, now: Time, host: usize, name: usize) -> Option<&(Replica, Time)> {
        self.copies[host].get(&name).filter(|(_, expires)| now < *expires)
    }

    /// Caches the answer in a reply that `from` sent to `host`. If `from` has it cached too, the
    /// new copy expires at the same time as that one.
    pub fn observe(&mut self, now: Time, from: usize, host: usize, name: usize, replica: &Replica) {
        let whole = now + Duration::from_secs(self.ttls[name].into());
        let expires = self.get(now, from, name).map_or(whole, |(_, expires)| *expires);
        self.copies[host].insert(name, (replica.clone(), expires));
    }

    pub fn live_copies(&self, now: Time) -> usize {
        self.copies.iter().flat_map(HashMap::values).filter(|(_, expires)| now < *expires).count()
    }
}

/// The answer in `message`, if it is a successful reply to a lookup.
pub fn found(message: &Message) -> Option<&Replica> {
    if let Message::Reply { reply: Reply::Found { replica, .. }, .. } = message {
        Some(replica)
    } else {
        None
    }
}
