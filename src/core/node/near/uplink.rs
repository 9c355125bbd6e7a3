//! A node's ties to its parents and sources. They are soft state: a tie expires unless it is
//! refreshed.

use std::collections::BTreeMap;

use super::tree::MAX_DEPTH;
use super::{IDLE_ROUNDS, LEASE_ROUNDS, MAX_OBJECTS, Near, REFRESH_ROUNDS};
use crate::core::node::cache::Cache;
use crate::core::node::context::Context;
use crate::core::ring::Peer;
use crate::core::wire::{Message, NearMessage, Place, Role};
use crate::dns::Key;
use crate::util::time::Time;

/// A parent or a source is dropped after this many rounds without a reply.
const SILENT_ROUNDS: u32 = 3;
/// A copy is dropped after this many rounds without a connection to a root.
const ORPHAN_ROUNDS: u32 = 12;
/// The most trees and sources that are maintained in one round.
const PER_ROUND: usize = 2 * MAX_OBJECTS / REFRESH_ROUNDS as usize;

/// The holder to which this node sends an object's lookups.
pub(super) struct SourceTie {
    pub peer: Peer,
    used: Time,
    due: Time,
}

pub(super) struct Uplink {
    heard: Time,
    /// When a tie to this peer was last refreshed.
    needed: Time,
}

impl Near {
    /// Returns the source to which this node's own lookups for `key` go, and marks it as used.
    pub(super) fn near_source(&mut self, cx: &Context, key: &Key) -> Option<Peer> {
        if self.sources.is_empty() {
            return None;
        }
        let checked = key.to_buf().checked().map(|checked| checked.to_key());
        let key = checked.as_ref().filter(|key| self.sources.contains_key(*key)).unwrap_or(key);
        let source = self.sources.get_mut(key)?;
        source.used = cx.now;
        Some(source.peer)
    }

    pub(super) fn set_source(&mut self, cx: &mut Context, key: &Key, peer: Peer) {
        if self.sources.get(key).is_some_and(|source| source.peer != peer) {
            self.drop_source(cx, key);
        }
        if self.sources.len() < MAX_OBJECTS {
            let due = cx.now + cx.rounds(REFRESH_ROUNDS);
            self.sources.insert(key.compact(), SourceTie { peer, used: cx.now, due });
            self.agenda.set(due, key.compact());
            self.attach(cx, peer, key, Role::Asker);
        }
    }

    fn drop_source(&mut self, cx: &mut Context, key: &Key) {
        if let Some(source) = self.sources.remove(key) {
            cx.send(source.peer, NearMessage::Detach(key.clone()));
        }
    }

    /// Starts to hold a near copy of `key`, and attaches to `parent` unless the copy already has a
    /// parent.
    pub(super) fn host(&mut self, cx: &mut Context, cache: &Cache, key: &Key, parent: Peer) {
        if parent.id == cx.ring.me().id || self.is_root(cx, cache, key) {
            return;
        }
        self.drop_source(cx, key);
        let now = cx.now;
        let role = self.child_role(cache, key);
        let Some(tree) = self.tree(cx, cache, key) else { return };
        tree.used = now;
        tree.lingering = false;
        if tree.parent.is_none() {
            tree.parent = Some(parent);
            self.attach(cx, parent, key, role);
        }
    }

    fn child_role(&self, cache: &Cache, key: &Key) -> Role {
        Role::Child(cache.find(key).map(|(_, object)| object.stamp))
    }

    fn attach(&mut self, cx: &mut Context, to: Peer, key: &Key, role: Role) {
        self.rely_on(cx, to);
        cx.send(to, NearMessage::Attach { sent: cx.now, ties: vec![(key.clone(), role)] });
    }

    fn rely_on(&mut self, cx: &Context, peer: Peer) {
        self.uplinks.entry(peer).or_insert(Uplink { heard: cx.now, needed: cx.now }).needed =
            cx.now;
    }

    pub(super) fn on_attached(
        &mut self,
        cx: &mut Context,
        from: Peer,
        sent: Time,
        places: Vec<(Key, Option<Place>)>,
    ) {
        let now = cx.now;
        let me = cx.ring.me().id;
        self.uplinks.entry(from).and_modify(|uplink| uplink.heard = now);
        for (key, place) in places {
            if place.is_none() {
                self.sources
                    .extract_if(&key..=&key, |_, source| source.peer == from)
                    .for_each(drop);
            }
            let Some(tree) = self.trees.get_mut(&key).filter(|tree| tree.parent == Some(from))
            else {
                continue;
            };
            // Reject a cycle, which forms if two orphans each attach to the other.
            match place.filter(|place| {
                !place.ancestors.contains(&me) && place.ancestors.len() <= MAX_DEPTH
            }) {
                Some(mut place) => {
                    place.ancestors.push(from.id);
                    place.lag = place.lag.saturating_add((now - sent) / 2);
                    tree.fed = if place.adrift { tree.fed } else { now };
                    tree.place = Some(place);
                }
                None => self.rejoin(cx, &key),
            }
        }
    }

    /// Leaves the parent, and looks for another.
    fn rejoin(&mut self, cx: &mut Context, key: &Key) {
        self.leave_parent(cx, key);
        self.search(cx, key);
        // If the search fails, try again in the next round.
        if let Some(tree) = self.trees.get_mut(key) {
            tree.due = cx.now + cx.settings.round / 2;
            self.agenda.set(tree.due, key.clone());
        }
    }

    fn leave_parent(&mut self, cx: &mut Context, key: &Key) {
        if let Some(parent) = self.trees.get_mut(key).and_then(|tree| tree.parent.take()) {
            cx.send(parent, NearMessage::Detach(key.clone()));
        }
    }

    pub(super) fn check_root(&mut self, cx: &mut Context, cache: &Cache, key: &Key) {
        let is_root = self.is_root(cx, cache, key);
        let Some(tree) = self.trees.get_mut(key).filter(|tree| tree.is_root != is_root) else {
            return;
        };
        tree.is_root = is_root;
        tree.place = Some(Place::default());
        tree.fed = cx.now;
        if is_root { self.leave_parent(cx, key) } else { self.rejoin(cx, key) }
    }

    /// Stops using `peer` as a source, because it left a lookup unanswered. Lookups follow the
    /// ring's normal route until a new search finds a source.
    pub(super) fn distrust_source(&mut self, peer: Peer) {
        if self.uplinks.contains_key(&peer) {
            self.sources.retain(|_, source| source.peer != peer);
        }
        self.loads.forget(peer);
    }

    /// Removes every tie with `peer`, which has failed or left, and finds new parents for the
    /// copies that it orphans.
    pub fn cut_ties(&mut self, cx: &mut Context, peer: Peer) {
        self.distrust_source(peer);
        if self.dependants.contains_key(&peer) {
            let served = self.trees.iter().filter(|(_, tree)| tree.dependants.contains_key(&peer));
            for key in served.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
                self.release(&key, |dependant, _| *dependant == peer);
            }
        }
        if self.uplinks.remove(&peer).is_some() {
            let orphans = self.trees.iter().filter(|(_, tree)| tree.parent == Some(peer));
            for key in orphans.map(|(key, _)| key.clone()).collect::<Vec<_>>() {
                self.trees.entry(key.clone()).and_modify(|tree| tree.parent = None);
                self.rejoin(cx, &key);
            }
        }
    }

    pub(super) fn tend_uplinks(&mut self, cx: &mut Context, cache: &mut Cache) {
        let now = cx.now;
        let lease = cx.rounds(LEASE_ROUNDS);
        let silence = cx.rounds(SILENT_ROUNDS);
        self.uplinks.retain(|_, uplink| now - uplink.needed < lease);
        let silent = self.uplinks.iter().filter(|(_, uplink)| now - uplink.heard > silence);
        silent
            .map(|(peer, _)| *peer)
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|peer| self.cut_ties(cx, peer));

        let mut ties: BTreeMap<_, _> =
            self.uplinks.keys().map(|peer| (*peer, Vec::new())).collect();
        for _ in 0..PER_ROUND {
            let Some(key) = self.agenda.pop_due(now) else { break };
            for (peer, role) in
                [self.tend_source(cx, &key), self.tend_tree(cx, cache, &key)].into_iter().flatten()
            {
                self.rely_on(cx, peer);
                ties.entry(peer).or_default().push((key.clone(), role));
            }
        }
        cx.send_batches(ties, |ties| Message::Near(NearMessage::Attach { sent: now, ties }));
    }

    /// Schedules the next refresh for `key`. Rounds do not start at exact intervals, so it is set
    /// half a round early.
    fn next_turn(&mut self, cx: &Context, key: &Key) -> Time {
        let due = cx.now + (cx.rounds(REFRESH_ROUNDS) - cx.settings.round / 2);
        self.agenda.set(due, key.clone());
        due
    }

    /// If the source of `key` is due for maintenance, drops it when idle, or else returns the tie
    /// to refresh.
    fn tend_source(&mut self, cx: &mut Context, key: &Key) -> Option<(Peer, Role)> {
        let source = self.sources.get(key).filter(|source| source.due <= cx.now)?;
        if cx.now - source.used > cx.rounds(IDLE_ROUNDS) {
            self.drop_source(cx, key);
            return None;
        }
        let due = self.next_turn(cx, key);
        let source = self.sources.get_mut(key)?;
        source.due = due;
        Some((source.peer, Role::Asker))
    }

    fn tend_tree(
        &mut self,
        cx: &mut Context,
        cache: &mut Cache,
        key: &Key,
    ) -> Option<(Peer, Role)> {
        let now = cx.now;
        let idle = cx.rounds(IDLE_ROUNDS);
        let unfed = cx.rounds(ORPHAN_ROUNDS);
        self.trees.get(key).filter(|tree| tree.due <= now)?;
        self.release(key, |_, until| until <= now);
        self.check_root(cx, cache, key);
        let tree = self.trees.get_mut(key)?;
        let unwanted = tree.dependants.is_empty() && (tree.is_root || now - tree.used > idle);
        if (unwanted && (tree.lingering || tree.is_root))
            || (!tree.is_root && now - tree.fed > unfed)
        {
            self.leave_tree(cx, cache, key);
            return None;
        }
        tree.lingering = unwanted;
        let is_root = tree.is_root;
        let parent = tree.parent;
        let due = self.next_turn(cx, key);
        self.trees.get_mut(key)?.due = due;
        if parent.is_none() && !is_root {
            self.rejoin(cx, key);
        }
        Some((parent?, self.child_role(cache, key)))
    }

    /// Leaves the tree, and discards the local copy unless this node is a root.
    fn leave_tree(&mut self, cx: &mut Context, cache: &mut Cache, key: &Key) {
        self.leave_parent(cx, key);
        let dependants = self.trees.get(key).into_iter().flat_map(|tree| tree.dependants.keys());
        for peer in dependants.copied().collect::<Vec<_>>() {
            cx.send(
                peer,
                NearMessage::Attached { sent: Time::ZERO, places: vec![(key.clone(), None)] },
            );
        }
        self.release(key, |_, _| true);
        if self.trees.remove(key).is_some_and(|tree| !tree.is_root)
            && let Some((slot, _)) = cache.find(key)
        {
            cache.discard(cx, slot);
        }
    }
}
