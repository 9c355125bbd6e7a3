//! A node's role as a parent or source in an object's tree: accepting dependants, and forwarding
//! updates to children.

use std::collections::BTreeMap;

use super::{LEASE_ROUNDS, MAX_OBJECTS, Near, REFRESH_ROUNDS};
use crate::core::node::cache::Cache;
use crate::core::node::context::Context;
use crate::core::replication::Version;
use crate::core::ring::{Id, Peer};
use crate::core::store::Slot;
use crate::core::wire::{NearMessage, Place, Role, Terms, Update};
use crate::dns::Key;
use crate::util::time::Time;

pub(super) const MAX_DEPTH: usize = 24;
/// The limit on the total number of ties, over all dependants.
const MAX_TIES: usize = 1 << 18;
/// One part in this many of the capacity is reserved for children and closed to askers, so that a
/// full tree can still grow.
const RESERVE: usize = 4;

pub(super) struct Tree {
    /// This node holds the object anyway, because of the object's level or as its home or a backup,
    /// so it needs no parent.
    pub is_root: bool,
    pub parent: Option<Peer>,
    /// This node's position in the tree, or `None` until a parent has accepted it.
    pub place: Option<Place>,
    /// When this node was last known to be connected to a root, and so to be receiving updates.
    pub fed: Time,
    pub used: Time,
    /// The copy is about to be dropped, and is kept only for lookups that are in flight.
    pub lingering: bool,
    /// The children and askers, each with the time at which its lease ends.
    pub dependants: BTreeMap<Peer, (Role, Time)>,
    /// The version of the object that was last sent to the children.
    version: Option<Version>,
    pub due: Time,
}

impl Tree {
    pub fn children(&self) -> impl Iterator<Item = Peer> {
        self.dependants.iter().filter(|(_, (role, _))| *role != Role::Asker).map(|(peer, _)| *peer)
    }
}

impl Near {
    /// Whether the home's own multicast brings this node the object's updates.
    pub(super) fn is_root(&self, cx: &Context, cache: &Cache, key: &Key) -> bool {
        cx.is_custodian(Id::of(key)) || cache.find(key).is_some_and(|(_, object)| object.reached)
    }

    /// Returns this node's position in the tree, or `None` if it cannot be a source or a parent for
    /// `peer`.
    pub(super) fn place_for(
        &self,
        cx: &Context,
        cache: &Cache,
        peer: Peer,
        key: &Key,
    ) -> Option<Place> {
        if cx.leaving {
            return None;
        }
        if self.is_root(cx, cache, key) {
            return Some(Place::default());
        }
        let tree = self.trees.get(key).filter(|tree| !tree.lingering)?;
        let mut place = tree.place.clone().filter(|place| !place.ancestors.contains(&peer.id))?;
        place.adrift |= tree.parent.is_none();
        (!place.adrift || tree.dependants.contains_key(&peer)).then_some(place)
    }

    fn has_room(&self, cx: &Context, peer: Peer, role: Role) -> bool {
        let capacity = cx.settings.capacity;
        let served = &self.dependants;
        let limit =
            if role == Role::Asker { capacity - capacity.div_ceil(RESERVE) } else { capacity };
        (served.contains_key(&peer) || served.len() < limit)
            && served.values().sum::<usize>() < MAX_TIES
            // Above its low watermark, this node would divert some of an asker's lookups to distant
            // holders.
            && (role != Role::Asker || self.loads.own().1 == 1.0)
    }

    pub(super) fn terms(&self, cx: &Context, cache: &Cache, seeker: Peer, key: &Key) -> Terms {
        let tree = self.trees.get(key);
        let me = cx.ring.me();
        let id = Id::of(key);
        let place = self.place_for(cx, cache, seeker, key);
        let has_tree = tree.is_some() || self.trees.len() < MAX_OBJECTS;
        let shallow = place.as_ref().is_none_or(|place| place.ancestors.len() < MAX_DEPTH);
        let takes_child = has_tree && shallow && self.has_room(cx, seeker, Role::Child(None));
        let other_roots = cx.custodians(id).filter(|peer| *peer != me && cx.is_custodian(id));
        let used = self.dependants.len() as f64 / cx.settings.capacity.max(1) as f64;
        Terms {
            place,
            takes_asker: has_tree && self.has_room(cx, seeker, Role::Asker),
            takes_child,
            load: used.max(1.0 - self.loads.own().1) as f32,
            parent: tree.and_then(|tree| tree.parent),
            kin: tree.into_iter().flat_map(Tree::children).chain(other_roots).collect(),
            relays: if takes_child {
                Vec::new()
            } else {
                self.dependants.keys().copied().collect()
            },
        }
    }

    /// Returns the tree for `key`, creating it if need be. Returns `None` if there are too many
    /// trees.
    pub(super) fn tree(&mut self, cx: &Context, cache: &Cache, key: &Key) -> Option<&mut Tree> {
        if !self.trees.contains_key(key) && self.trees.len() < MAX_OBJECTS {
            let now = cx.now;
            let due = cx.now + cx.rounds(REFRESH_ROUNDS);
            let tree = Tree {
                is_root: self.is_root(cx, cache, key),
                parent: None,
                place: None,
                fed: now,
                used: now,
                lingering: false,
                dependants: BTreeMap::new(),
                version: None,
                due,
            };
            self.trees.insert(key.compact(), tree);
            self.agenda.set(due, key.compact());
        }
        self.trees.get_mut(key)
    }

    /// Accepts or refuses each tie, and returns the copies that the peer lacks. This gives a new
    /// child its first copy, and repairs any update that a child has missed.
    pub(super) fn on_attach(
        &mut self,
        cx: &mut Context,
        cache: &Cache,
        from: Peer,
        sent: Time,
        ties: Vec<(Key, Role)>,
    ) -> Vec<(Peer, Update)> {
        let mut places = Vec::new();
        let mut copies = Vec::new();
        for (key, role) in ties {
            let place = self.take_on(cx, cache, from, &key, role);
            if place.is_none() {
                self.release(&key, |peer, _| *peer == from);
            } else if let Role::Child(theirs) = role
                && let Some((_, object)) = cache.find(&key)
                && theirs < Some(object.stamp)
            {
                copies.push((from, Update::Copy(cache.replica(object))));
            }
            places.push((key, place));
        }
        cx.send(from, NearMessage::Attached { sent, places });
        copies
    }

    fn take_on(
        &mut self,
        cx: &Context,
        cache: &Cache,
        peer: Peer,
        key: &Key,
        role: Role,
    ) -> Option<Place> {
        let known = self.trees.get(key).is_some_and(|tree| tree.dependants.contains_key(&peer));
        if !known && !self.has_room(cx, peer, role) {
            return None;
        }
        let place = self.place_for(cx, cache, peer, key)?;
        let until = cx.now + cx.rounds(LEASE_ROUNDS);
        if self.tree(cx, cache, key)?.dependants.insert(peer, (role, until)).is_none() {
            *self.dependants.entry(peer).or_default() += 1;
        }
        Some(place)
    }

    /// Removes the dependants of `key` for which `gone` returns true. It is called with each peer
    /// and the end of that peer's lease.
    pub(super) fn release(&mut self, key: &Key, gone: impl Fn(&Peer, Time) -> bool) {
        let Some(tree) = self.trees.get_mut(key) else { return };
        for (peer, _) in tree.dependants.extract_if(.., |peer, (_, until)| gone(peer, *until)) {
            self.dependants.entry(peer).and_modify(|ties| *ties -= 1);
            self.dependants.extract_if(peer..=peer, |_, ties| *ties == 0).for_each(drop);
        }
    }

    /// Returns the updates that bring the object's new state to the children.
    pub(super) fn pass_down(
        &mut self,
        cx: &mut Context,
        cache: &Cache,
        slot: Slot,
    ) -> Vec<(Peer, Update)> {
        if self.trees.is_empty() {
            return Vec::new();
        }
        let Some(object) = cache.get(slot) else { return Vec::new() };
        let replica = cache.replica(object);
        let key = replica.answer.key();
        let lease = replica.lease.clone();
        let Some(tree) = self.trees.get_mut(&key) else { return Vec::new() };
        let renewed = tree.version.replace(lease.stamp.version) == Some(lease.stamp.version);
        let update = if renewed {
            Update::Renewal { key: key.clone(), lease }
        } else {
            Update::Copy(replica)
        };
        let updates = tree.children().map(|child| (child, update.clone())).collect();
        // A change of level may have made this node a root, or stopped it being one.
        self.check_root(cx, cache, &key);
        updates
    }

    /// Notes queries that this node's copy has served.
    pub(super) fn note_use(&mut self, cx: &Context, cache: &Cache, slot: Slot) {
        if !self.trees.is_empty()
            && let Some(object) = cache.get(slot)
            && let Some(tree) = self.trees.get_mut(&object.key())
        {
            tree.used = cx.now;
        }
    }
}
