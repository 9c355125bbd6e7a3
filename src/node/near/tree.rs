//! A node's part in an object's tree, seen from above: whom it takes on, and passing updates down.

use std::collections::BTreeMap;

use super::{LEASE_ROUNDS, MAX_OBJECTS, REFRESH_ROUNDS};
use crate::dns::Key;
use crate::node::Node;
use crate::node::courier::Target;
use crate::replication::Version;
use crate::ring::{Id, Peer};
use crate::store::Slot;
use crate::time::Time;
use crate::wire::{NearMessage, Place, Role, Terms, Update};

pub(super) const MAX_DEPTH: usize = 24;
/// Of all dependants together.
const MAX_TIES: usize = 1 << 18;
/// Askers leave this part of the capacity to children, through which a full tree can still grow.
const RESERVE: usize = 4;

pub(super) struct Tree {
    /// Its level or its id makes this node a holder anyway, so it needs no parent.
    pub is_root: bool,
    pub parent: Option<Peer>,
    /// `None` until a parent has agreed.
    pub place: Option<Place>,
    /// When it was last known to be in line for updates.
    pub fed: Time,
    pub used: Time,
    /// It is about to be dropped, and stays only for lookups that are under way.
    pub lingering: bool,
    /// Each with the end of its lease.
    pub dependants: BTreeMap<Peer, (Role, Time)>,
    /// Of the state that was last passed down.
    version: Option<Version>,
    pub due: Time,
}

impl Tree {
    pub fn children(&self) -> impl Iterator<Item = Peer> {
        self.dependants.iter().filter(|(_, (role, _))| *role != Role::Asker).map(|(peer, _)| *peer)
    }
}

impl Node {
    /// Whether the home's own multicast brings this node the object's updates.
    pub(super) fn is_root(&self, key: &Key) -> bool {
        self.is_custodian(Id::of(key))
            || self.store.find(key).is_some_and(|(_, object)| object.reached)
    }

    /// `None` unless this node can be a source or a parent for `peer`.
    pub(super) fn place_for(&self, peer: Peer, key: &Key) -> Option<Place> {
        if self.handoff.is_leaving() {
            return None;
        }
        if self.is_root(key) {
            return Some(Place::default());
        }
        let tree = self.near.trees.get(key).filter(|tree| !tree.lingering)?;
        let mut place = tree.place.clone().filter(|place| !place.ancestors.contains(&peer.id))?;
        place.adrift |= tree.parent.is_none();
        (!place.adrift || tree.dependants.contains_key(&peer)).then_some(place)
    }

    fn has_room(&self, peer: Peer, role: Role) -> bool {
        let (capacity, served) = (self.settings.capacity, &self.near.dependants);
        let limit =
            if role == Role::Asker { capacity - capacity.div_ceil(RESERVE) } else { capacity };
        (served.contains_key(&peer) || served.len() < limit)
            && served.values().sum::<usize>() < MAX_TIES
            // Above its low mark it would send some of an asker's lookups far away.
            && (role != Role::Asker || self.near.loads.own().1 == 1.0)
    }

    pub(super) fn terms(&self, seeker: Peer, key: &Key) -> Terms {
        let (tree, me, id) = (self.near.trees.get(key), self.ring.me(), Id::of(key));
        let place = self.place_for(seeker, key);
        let has_tree = tree.is_some() || self.near.trees.len() < MAX_OBJECTS;
        let shallow = place.as_ref().is_none_or(|place| place.ancestors.len() < MAX_DEPTH);
        let takes_child = has_tree && shallow && self.has_room(seeker, Role::Child(None));
        let fellows = self.custodians(id).filter(|peer| *peer != me && self.is_custodian(id));
        let used = self.near.dependants.len() as f64 / self.settings.capacity.max(1) as f64;
        Terms {
            place,
            takes_asker: has_tree && self.has_room(seeker, Role::Asker),
            takes_child,
            load: used.max(1.0 - self.near.loads.own().1) as f32,
            parent: tree.and_then(|tree| tree.parent),
            kin: tree.into_iter().flat_map(Tree::children).chain(fellows).collect(),
            relays: self.near.dependants.keys().copied().filter(|_| !takes_child).collect(),
        }
    }

    /// `None` if there are too many.
    pub(super) fn tree(&mut self, key: &Key) -> Option<&mut Tree> {
        if !self.near.trees.contains_key(key) && self.near.trees.len() < MAX_OBJECTS {
            let (now, due) = (self.now, self.now + self.rounds(REFRESH_ROUNDS));
            let tree = Tree {
                is_root: self.is_root(key),
                parent: None,
                place: None,
                fed: now,
                used: now,
                lingering: false,
                dependants: BTreeMap::new(),
                version: None,
                due,
            };
            self.near.trees.insert(key.compact(), tree);
            self.near.agenda.set(due, key.compact());
        }
        self.near.trees.get_mut(key)
    }

    pub(super) fn on_attach(&mut self, from: Peer, sent: Time, ties: Vec<(Key, Role)>) {
        let answer = |(key, role)| {
            let place = self.take_on(from, &key, role);
            if place.is_none() {
                self.release(&key, |peer, _| *peer == from);
            }
            (key, place)
        };
        let places = ties.into_iter().map(answer).collect();
        self.send_near(from, NearMessage::Attached { sent, places });
    }

    fn take_on(&mut self, peer: Peer, key: &Key, role: Role) -> Option<Place> {
        let known =
            self.near.trees.get(key).is_some_and(|tree| tree.dependants.contains_key(&peer));
        let place = self.place_for(peer, key).filter(|_| known || self.has_room(peer, role))?;
        let until = self.now + self.rounds(LEASE_ROUNDS);
        if self.tree(key)?.dependants.insert(peer, (role, until)).is_none() {
            *self.near.dependants.entry(peer).or_default() += 1;
        }
        // This is how a new child gets its copy, and any child an update that was lost.
        let behind = |stamp| matches!(role, Role::Child(theirs) if theirs < Some(stamp));
        if let Some((_, object)) = self.store.find(key).filter(|(_, object)| behind(object.stamp)) {
            self.post(Target::Peer(peer), Update::Copy(self.replica(object)));
        }
        Some(place)
    }

    /// Ends the ties for which `gone`, given the end of their lease, holds.
    pub(super) fn release(&mut self, key: &Key, gone: impl Fn(&Peer, Time) -> bool) {
        let Some(tree) = self.near.trees.get_mut(key) else { return };
        for (peer, _) in tree.dependants.extract_if(.., |peer, (_, until)| gone(peer, *until)) {
            self.near.dependants.entry(peer).and_modify(|ties| *ties -= 1);
            self.near.dependants.extract_if(peer..=peer, |_, ties| *ties == 0).for_each(drop);
        }
    }

    /// Sends the object's new state to the children, if it has any.
    pub(in crate::node) fn pass_down(&mut self, slot: Slot) {
        let held = self.store.get(slot).filter(|_| !self.near.trees.is_empty());
        let Some(replica) = held.map(|object| self.replica(object)) else { return };
        let (key, lease) = (replica.answer.key(), replica.lease);
        let Some(tree) = self.near.trees.get_mut(&key) else { return };
        let renewed = tree.version.replace(lease.stamp.version) == Some(lease.stamp.version);
        let update = if renewed {
            Update::Renewal { key: key.clone(), lease }
        } else {
            Update::Copy(replica)
        };
        for child in tree.children().collect::<Vec<_>>() {
            self.post(Target::Peer(child), update.clone());
        }
        // A new level may have begun or ended this node's time as a root.
        self.check_root(&key);
    }

    /// Notes queries that this node's copy has served.
    pub(in crate::node) fn note_use(&mut self, slot: Slot) {
        let held = self.store.get(slot).filter(|_| !self.near.trees.is_empty());
        if let Some(tree) = held.and_then(|object| self.near.trees.get_mut(&object.key())) {
            tree.used = self.now;
        }
    }
}
