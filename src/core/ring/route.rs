//! Where a message goes next: toward one id, or out to every node with a prefix.

use std::time::Duration;

use super::contact::UNKNOWN_RTT;
use super::{Contact, Id, Peer, Prefix, Ring};

impl Ring {
    /// The next hop toward `id`, skipping suspects. `None` means that the route ends at this node.
    pub fn next_hop(&self, id: Id) -> Option<Peer> {
        self.next_hop_among(id, |contact| !contact.suspect)
    }

    pub(super) fn next_hop_among(&self, id: Id, usable: impl Fn(&Contact) -> bool) -> Option<Peer> {
        let known = |id: Id| self.contacts.get(&id).filter(|contact| usable(contact));
        if self.leaves.covers(id) {
            let closer = self.leaves.closest(id).map(|member| member.peer);
            return closer
                .take_while(|peer| peer.id != self.me.id)
                .find(|peer| known(peer.id).is_some());
        }
        if let Some(contact) = self.table.entry_for(id).and_then(known) {
            return Some(contact.peer);
        }
        let digits = self.me.id.shared_digits(id);
        let mine = id.closeness(self.me.id);
        (self.contacts.values().filter(|contact| usable(contact)).map(|contact| contact.peer))
            .filter(|peer| peer.id.shared_digits(id) >= digits && id.closeness(peer.id) < mine)
            .min_by_key(|peer| id.closeness(peer.id))
    }

    /// Returns the *branches*: prefixes that together cover every other node that shares `digits`
    /// digits with this one. They do not overlap, so a message sent to each branch reaches every
    /// such node once.
    pub fn branches(&self, digits: u8) -> impl Iterator<Item = Prefix> {
        (digits..self.table.depth())
            .flat_map(|row| self.table.row(row))
            .map(|entry| self.table.rivals(entry))
    }

    /// Picks a contact with `prefix` to represent all nodes with that prefix. A suspect is picked
    /// only if there is no other.
    pub fn delegate(&self, prefix: Prefix) -> Option<Peer> {
        let entry = self.table.entry_for(prefix.first());
        (self.contacts.range(prefix.ids()).map(|(_, contact)| contact))
            .min_by_key(|contact| (contact.suspect, Some(contact.peer.id) != entry))
            .map(|contact| contact.peer)
    }

    pub fn row(&self, row: u8) -> impl Iterator<Item = Peer> {
        self.table.row(row).filter_map(|id| Some(self.contacts.get(&id)?.peer))
    }

    /// Rows of the routing table, up to the last that has an entry.
    pub fn depth(&self) -> u8 {
        self.table.depth()
    }

    pub fn contact(&self, id: Id) -> Option<&Contact> {
        self.contacts.get(&id)
    }

    /// How long to wait for `peer` to acknowledge something.
    pub fn timeout(&self, peer: Id) -> Duration {
        self.timing.timeout(self.contact(peer).map_or(UNKNOWN_RTT, Contact::rtt))
    }
}
