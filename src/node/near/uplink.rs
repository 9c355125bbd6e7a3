//! A node's ties to its parents and sources. They are soft state: each is refreshed or lapses.

use std::collections::BTreeMap;

use super::tree::MAX_DEPTH;
use super::{IDLE_ROUNDS, LEASE_ROUNDS, MAX_OBJECTS, REFRESH_ROUNDS};
use crate::dns::Key;
use crate::node::Node;
use crate::ring::Peer;
use crate::time::Time;
use crate::wire::{Message, NearMessage, Place, Role};

/// Rounds without a reply after which a parent or a source is given up,
const SILENT_ROUNDS: u32 = 3;
/// and without a parent after which a copy is.
const ORPHAN_ROUNDS: u32 = 12;
/// Trees and sources that are looked at in one round.
const PER_ROUND: usize = 2 * MAX_OBJECTS / REFRESH_ROUNDS as usize;

/// The holder to which this node sends an object's lookups.
pub(super) struct Source {
    pub peer: Peer,
    used: Time,
    due: Time,
}

pub(super) struct Uplink {
    heard: Time,
    /// When a tie to it was last refreshed.
    needed: Time,
}

impl Node {
    /// For a lookup of this node's own clients.
    pub(in crate::node) fn near_source(&mut self, key: &Key) -> Option<Peer> {
        if self.near.sources.is_empty() {
            return None;
        }
        let checked = key.to_buf().checked().map(|checked| checked.to_key());
        let key =
            checked.as_ref().filter(|key| self.near.sources.contains_key(*key)).unwrap_or(key);
        let source = self.near.sources.get_mut(key)?;
        source.used = self.now;
        Some(source.peer)
    }

    pub(super) fn set_source(&mut self, key: &Key, peer: Peer) {
        if self.near.sources.get(key).is_some_and(|source| source.peer != peer) {
            self.drop_source(key);
        }
        if self.near.sources.len() < MAX_OBJECTS {
            let due = self.now + self.rounds(REFRESH_ROUNDS);
            self.near.sources.insert(key.compact(), Source { peer, used: self.now, due });
            self.near.agenda.set(due, key.compact());
            self.attach(peer, key, Role::Asker);
        }
    }

    fn drop_source(&mut self, key: &Key) {
        if let Some(source) = self.near.sources.remove(key) {
            self.send_near(source.peer, NearMessage::Detach(key.clone()));
        }
    }

    /// Holds a copy from now on, under `parent` unless it has one.
    pub(super) fn host(&mut self, key: &Key, parent: Peer) {
        if parent.id == self.ring.me().id || self.is_root(key) {
            return;
        }
        self.drop_source(key);
        let (now, role) = (self.now, self.child_role(key));
        let Some(tree) = self.tree(key) else { return };
        (tree.used, tree.lingering) = (now, false);
        if tree.parent.is_none() {
            tree.parent = Some(parent);
            self.attach(parent, key, role);
        }
    }

    fn child_role(&self, key: &Key) -> Role {
        Role::Child(self.store.find(key).map(|(_, object)| object.stamp))
    }

    fn attach(&mut self, to: Peer, key: &Key, role: Role) {
        self.rely_on(to);
        self.send_near(to, NearMessage::Attach { sent: self.now, ties: vec![(key.clone(), role)] });
    }

    fn rely_on(&mut self, peer: Peer) {
        self.near
            .uplinks
            .entry(peer)
            .or_insert(Uplink { heard: self.now, needed: self.now })
            .needed = self.now;
    }

    pub(super) fn on_attached(
        &mut self,
        from: Peer,
        sent: Time,
        places: Vec<(Key, Option<Place>)>,
    ) {
        let (now, me) = (self.now, self.ring.me().id);
        self.near.uplinks.entry(from).and_modify(|uplink| uplink.heard = now);
        for (key, place) in places {
            if place.is_none() {
                self.near
                    .sources
                    .extract_if(&key..=&key, |_, source| source.peer == from)
                    .for_each(drop);
            }
            let Some(tree) = self.near.trees.get_mut(&key).filter(|tree| tree.parent == Some(from))
            else {
                continue;
            };
            // Two orphans may have adopted each other.
            match place.filter(|place| {
                !place.ancestors.contains(&me) && place.ancestors.len() <= MAX_DEPTH
            }) {
                Some(mut place) => {
                    place.ancestors.push(from.id);
                    place.lag = place.lag.saturating_add((now - sent) / 2);
                    tree.fed = if place.adrift { tree.fed } else { now };
                    tree.place = Some(place);
                }
                None => self.rejoin(&key),
            }
        }
    }

    /// Leaves the parent, and looks for another.
    fn rejoin(&mut self, key: &Key) {
        self.leave_parent(key);
        self.search(key);
        // If that fails, it tries again in the next round.
        if let Some(tree) = self.near.trees.get_mut(key) {
            tree.due = self.now + self.settings.round / 2;
            self.near.agenda.set(tree.due, key.clone());
        }
    }

    fn leave_parent(&mut self, key: &Key) {
        if let Some(parent) = self.near.trees.get_mut(key).and_then(|tree| tree.parent.take()) {
            self.send_near(parent, NearMessage::Detach(key.clone()));
        }
    }

    pub(super) fn check_root(&mut self, key: &Key) {
        let is_root = self.is_root(key);
        let Some(tree) = self.near.trees.get_mut(key).filter(|tree| tree.is_root != is_root) else {
            return;
        };
        (tree.is_root, tree.place, tree.fed) = (is_root, Some(Place::default()), self.now);
        if is_root { self.leave_parent(key) } else { self.rejoin(key) }
    }

    /// `peer` has let a lookup go unanswered. The ring's way is taken until a new search.
    pub(in crate::node) fn distrust_source(&mut self, peer: Peer) {
        if self.near.uplinks.contains_key(&peer) {
            self.near.sources.retain(|_, source| source.peer != peer);
        }
        self.near.loads.forget(peer);
    }

    /// `peer` has failed or left.
    pub(in crate::node) fn cut_ties(&mut self, peer: Peer) {
        self.distrust_source(peer);
        if self.near.dependants.contains_key(&peer) {
            let served =
                self.near.trees.iter().filter(|(_, tree)| tree.dependants.contains_key(&peer));
            for key in served.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
                self.release(&key, |dependant, _| *dependant == peer);
            }
        }
        if self.near.uplinks.remove(&peer).is_some() {
            let orphans = self.near.trees.iter().filter(|(_, tree)| tree.parent == Some(peer));
            for key in orphans.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
                self.near.trees.entry(key.clone()).and_modify(|tree| tree.parent = None);
                self.rejoin(&key);
            }
        }
    }

    pub(super) fn tend_uplinks(&mut self) {
        let (now, lease, silence) =
            (self.now, self.rounds(LEASE_ROUNDS), self.rounds(SILENT_ROUNDS));
        self.near.uplinks.retain(|_, uplink| now - uplink.needed < lease);
        let silent = self.near.uplinks.iter().filter(|(_, uplink)| now - uplink.heard > silence);
        silent
            .map(|(peer, _)| *peer)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|peer| self.cut_ties(peer));

        let mut ties: BTreeMap<_, _> =
            self.near.uplinks.keys().map(|peer| (*peer, Vec::new())).collect();
        for _ in 0..PER_ROUND {
            let Some(key) = self.near.agenda.pop_due(now) else { break };
            for (peer, role) in [self.tend_source(&key), self.tend_tree(&key)].into_iter().flatten()
            {
                self.rely_on(peer);
                ties.entry(peer).or_default().push((key.clone(), role));
            }
        }
        self.send_batches(ties, |ties| Message::Near(NearMessage::Attach { sent: now, ties }));
    }

    /// Rounds do not start at exact intervals, so the next turn is set a little early.
    fn next_turn(&mut self, key: &Key) -> Time {
        let due = self.now + (self.rounds(REFRESH_ROUNDS) - self.settings.round / 2);
        self.near.agenda.set(due, key.clone());
        due
    }

    /// Returns the tie to refresh.
    fn tend_source(&mut self, key: &Key) -> Option<(Peer, Role)> {
        let source = self.near.sources.get(key).filter(|source| source.due <= self.now)?;
        if self.now - source.used > self.rounds(IDLE_ROUNDS) {
            self.drop_source(key);
            return None;
        }
        let due = self.next_turn(key);
        let source = self.near.sources.get_mut(key)?;
        source.due = due;
        Some((source.peer, Role::Asker))
    }

    fn tend_tree(&mut self, key: &Key) -> Option<(Peer, Role)> {
        let (now, idle, unfed) = (self.now, self.rounds(IDLE_ROUNDS), self.rounds(ORPHAN_ROUNDS));
        self.near.trees.get(key).filter(|tree| tree.due <= now)?;
        self.release(key, |_, until| until <= now);
        self.check_root(key);
        let tree = self.near.trees.get_mut(key)?;
        let unwanted = tree.dependants.is_empty() && (tree.is_root || now - tree.used > idle);
        if (unwanted && (tree.lingering || tree.is_root))
            || (!tree.is_root && now - tree.fed > unfed)
        {
            self.fell(key);
            return None;
        }
        tree.lingering = unwanted;
        let (is_root, parent, due) = (tree.is_root, tree.parent, self.next_turn(key));
        self.near.trees.get_mut(key)?.due = due;
        if parent.is_none() && !is_root {
            self.rejoin(key);
        }
        Some((parent?, self.child_role(key)))
    }

    /// Ends this node's part in the tree, and the copy that it held for that.
    fn fell(&mut self, key: &Key) {
        self.leave_parent(key);
        let dependants =
            self.near.trees.get(key).into_iter().flat_map(|tree| tree.dependants.keys());
        for peer in dependants.copied().collect::<Vec<_>>() {
            self.send_near(
                peer,
                NearMessage::Attached { sent: Time::ZERO, places: vec![(key.clone(), None)] },
            );
        }
        self.release(key, |_, _| true);
        if self.near.trees.remove(key).is_some_and(|tree| !tree.is_root)
            && let Some((slot, _)) = self.store.find(key)
        {
            self.discard(slot);
        }
    }
}
