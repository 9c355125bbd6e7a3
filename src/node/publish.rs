//! Versioned multicast: how a home makes a new state of an object known, and how others take it.
//!
//! Only the home sets an object's level, so its holders are exactly the nodes with a prefix, and
//! the backups. An update at level i goes down rows i and beyond, and reaches each of them once.

use std::cmp::Ordering;
use std::time::Duration;

use super::Node;
use super::courier::Target;
use super::refresh::ENOUGH_ASKED;
use super::transit::Shift;
use crate::dns::{Fetched, Key};
use crate::replication::{Level, Stamp};
use crate::ring::{Id, MAX_HOPS, Peer, Prefix};
use crate::store::{Countdown, Object, Slot};
use crate::wire::{Lease, Message, Replica, Update};
use crate::zones::Purges;

/// What the holders of an object already have.
#[derive(Clone, Copy)]
enum Known {
    Nothing,
    /// Other data, at this level.
    Outdated(Level),
    /// The same data, at this level.
    Data(Level),
}

impl Node {
    /// Gives a fetched answer its version, stores it and tells the holders.
    pub(super) fn publish_fetched(&mut self, mut fetched: Fetched) -> Replica {
        let (key, revision) = (fetched.answer.key(), self.next_version());
        let old = self.store.find(&key);
        let countdown =
            old.map_or(Countdown::None, |(_, old)| self.follow_countdown(old, &mut fetched));
        let Fetched { answer, ttl } = fetched;
        let expires = self.now + Duration::from_secs(ttl.into());
        let mut object = Object::new(answer, expires, ttl, Stamp { version: revision, revision });
        object.purged = self.own.ledger.purges().mark(object.answer());
        if countdown != Countdown::None {
            // The demand that called for this fetch has not been served by it.
            (object.countdown, object.asked) = (countdown, ENOUGH_ASKED);
        }
        let next = self.toward_home(&key);
        let mut known = Known::Nothing;
        if let Some((slot, old)) = old {
            (object.heat, known) = (old.heat, Known::Outdated(old.level));
            let earned =
                if next.is_none() && old.homed { self.level_for(slot, old) } else { old.level };
            object.level = self.planner.grant(earned, old.level);
            if old.answer() == object.answer() {
                (object.stamp.version, known) = (old.stamp.version, Known::Data(old.level));
                object.purged = object.purged.max(old.purged);
            }
        }
        let replica = self.replica(&object);
        // An answer with TTL 0 is news only to those who hold one that it replaces.
        let news = ttl > 0 || old.is_some_and(|(_, old)| old.lifetime > 0);
        let holds = old.is_some() || self.should_hold(&key, Level::HOME);
        if let Some(next) = next {
            self.post(Target::Peer(next), Update::Offer { replica: replica.clone(), hops: 1 });
        } else if news && !key.scope().unshared {
            self.multicast(&replica, known);
        }
        if news && (holds || next.is_none()) {
            self.keep(object);
        }
        replica
    }

    /// Moves an object of this home to the level that its popularity calls for.
    pub(super) fn decide_level(&mut self, slot: Slot) {
        let live = |object: &&Object| object.homed && object.is_live(self.now);
        let Some(object) = self.store.get(slot).filter(live) else { return };
        let (old, earned) = (object.level, self.level_for(slot, object));
        let level = self.planner.grant(earned, old);
        if level != old {
            *if level < old {
                &mut self.counters.promotions
            } else {
                &mut self.counters.demotions
            } += 1;
            self.republish(slot, level, Known::Data(old));
        }
    }

    fn level_for(&self, slot: Slot, object: &Object) -> Level {
        if object.answer().is_unshared() {
            return Level::HOME;
        }
        let score = self.demand.decay.score(object.heat);
        self.planner.level(score, self.demand.hot.contains(&slot), object.level)
    }

    fn republish(&mut self, slot: Slot, level: Level, known: Known) {
        let revision = self.next_version();
        let Some(object) = self.store.get_mut(slot) else { return };
        *self.by_level.entry(object.level).or_default() -= 1;
        *self.by_level.entry(level).or_default() += 1;
        let spread = |level| usize::from(object.homed && level == Level::EVERYWHERE);
        self.demand.spread = self.demand.spread + spread(level) - spread(object.level);
        (object.level, object.stamp.revision) = (level, revision);
        object.reached = level.reaches(self.ring.me().id, object.id());
        if let Some(replica) = self.store.get(slot).map(|object| self.replica(object)) {
            self.multicast(&replica, known);
        }
        self.pass_down(slot);
    }

    fn multicast(&mut self, replica: &Replica, known: Known) {
        let (key, lease, me) = (replica.answer.key(), replica.lease, self.ring.me());
        let id = Id::of(&key);
        let renewal = Update::Renewal { key, lease };
        // Those who are to drop it must hear as well, so the wider of the two levels applies.
        let scope = match known {
            Known::Nothing => lease.level,
            Known::Outdated(old) | Known::Data(old) => old.min(lease.level),
        };
        if let Some(digits) = scope.digits() {
            let all_have_data = matches!(known, Known::Data(old) if old <= lease.level);
            let update =
                if all_have_data { renewal.clone() } else { Update::Copy(replica.clone()) };
            if scope.reaches(me.id, id) {
                self.spread(digits, &update);
            } else {
                // The home lies just outside the prefix, so the nodes inside are among its leaves.
                self.post(Target::Branch(Prefix::of(id, digits)), update);
            }
        }
        let missed = |peer: &Peer| *peer != me && !scope.reaches(peer.id, id);
        for backup in self.custodians(id).filter(missed).collect::<Vec<_>>() {
            let has_data = matches!(known, Known::Data(_));
            self.post(
                Target::Peer(backup),
                if has_data { renewal.clone() } else { Update::Custody(replica.clone()) },
            );
        }
    }

    fn spread(&mut self, row: u8, update: &Update) {
        for branch in self.ring.branches(row).collect::<Vec<_>>() {
            self.post(Target::Branch(branch), update.clone());
        }
    }

    pub(super) fn on_updates(
        &mut self,
        from: Peer,
        spread: Option<u8>,
        updates: &[Update],
        shift: Shift,
    ) {
        let mut wanted = Vec::new();
        for update in updates.iter().map(|update| shift.update(update)) {
            if let Some(row) = spread {
                self.spread(row, &update);
            }
            match update {
                Update::Copy(replica) => self.accept(from, replica, false),
                Update::Custody(replica) => {
                    self.notice_custody(&replica);
                    self.accept(from, replica, true);
                }
                Update::Offer { replica, hops } => self.on_offer(from, replica, hops),
                Update::Renewal { key, lease } => {
                    wanted.extend(self.on_renewal(from, key, lease, spread.is_none()));
                }
            }
        }
        if !wanted.is_empty() {
            self.send(from, Message::Want(wanted));
        }
    }

    /// Returns the key if this node should have the data and has not.
    fn on_renewal(&mut self, from: Peer, key: Key, lease: Lease, custody: bool) -> Option<Key> {
        let held = self.store.find(&key);
        match held.map(|(_, object)| (object.stamp.version.cmp(&lease.stamp.version), object)) {
            Some((Ordering::Equal, object)) => {
                self.accept(from, Replica { answer: object.answer().clone(), lease }, custody);
            }
            Some((Ordering::Greater, _)) => self.on_want(from, &[key]),
            Some((Ordering::Less, _)) | None => {
                if custody || self.should_hold(&key, lease.level) {
                    return Some(key);
                }
                self.bury(&key, lease.stamp);
            }
        }
        None
    }

    fn on_offer(&mut self, from: Peer, mut replica: Replica, hops: u8) {
        let key = replica.answer.key();
        if let Some(next) = self.ring.next_hop(Id::of(&key)) {
            if hops < MAX_HOPS {
                self.post(Target::Peer(next), Update::Offer { replica, hops: hops + 1 });
            }
        } else if let Some((_, held)) = self.store.find(&key) {
            // A live answer is to replace an expired one, whatever the sender's clock says.
            let revives = self.now < replica.lease.expires && !held.is_live(self.now);
            let fresher = revives && replica.lease.stamp < held.stamp;
            let void = held.lifetime == 0 && replica.lease.lifetime == 0;
            replica.lease.level = held.level;
            if fresher {
                let version = self.next_version();
                replica.lease.stamp = Stamp { version, revision: version };
            }
            if !void {
                self.accept_and_publish(from, replica, true, true);
            }
        } else if replica.lease.lifetime > 0 {
            self.accept_and_publish(from, replica, true, true);
        }
    }

    /// Takes in a copy. With `custody` it is kept even if this node sees no reason to hold it.
    pub(super) fn accept(&mut self, from: Peer, replica: Replica, custody: bool) {
        self.accept_and_publish(from, replica, custody, false);
    }

    /// `unpublished` says that no holder has been told of this copy.
    fn accept_and_publish(
        &mut self,
        from: Peer,
        replica: Replica,
        custody: bool,
        unpublished: bool,
    ) {
        let Replica { answer, lease } = replica;
        let key = answer.key();
        let id = Id::of(&key);
        self.versions.observe(lease.stamp.version.max(lease.stamp.revision));
        if self.is_purged(&answer, lease.purged) {
            return;
        }
        // A copy that was fetched before a purge does not outrank one fetched after, whatever its clock said.
        let older = |(_, held): &(Slot, &Object)| {
            held.purged < lease.purged
                && held.stamp > lease.stamp
                && !Purges::is_expired(lease.purged, self.unix_micros())
        };
        if let Some((slot, _)) = self.store.find(&key).filter(older) {
            self.remove(slot);
        }
        let held = self.store.find(&key).map(|(slot, object)| (slot, object.clone()));
        if let Some((slot, held)) = &held
            && held.stamp >= lease.stamp
        {
            return self.correct_sender(from, *slot, held, lease);
        }
        if !custody && !self.should_hold(&key, lease.level) {
            if held.is_some() {
                self.bury(&key, lease.stamp);
            }
            return;
        }
        let buried = self.graves.get(&key).is_some_and(|stamp| *stamp > lease.stamp);
        if buried || (held.is_none() && lease.lifetime == 0) {
            return;
        }

        let mut object = Object::new(answer, lease.expires, lease.lifetime, lease.stamp);
        let own_score = held
            .as_ref()
            .filter(|(_, held)| held.homed)
            .map(|(_, held)| self.demand.decay.score(held.heat));
        object.heat = self.demand.decay.heat(own_score.unwrap_or(0.0).max(lease.score.into()));
        // Data that was seen after a purge stays so, though a node that has yet to hear of it renews it.
        let same = held.as_ref().filter(|(_, held)| held.stamp.version == lease.stamp.version);
        object.purged = same.map_or(lease.purged, |(_, held)| held.purged.max(lease.purged));
        object.level = lease.level;
        let Some(slot) = self.keep(object) else { return };
        let old = held.map(|(_, held)| (held.stamp.version, held.level));
        match old {
            Some(_) => self.store.touch(slot),
            None => self.counters.copies_taken += 1,
        }
        // Two nodes have acted as home, and each has holders that the other did not tell.
        let diverged =
            self.is_home(id) && old.is_some_and(|old| old != (lease.stamp.version, lease.level));
        if unpublished || diverged {
            self.republish(
                slot,
                lease.level,
                old.map_or(Known::Nothing, |(_, level)| Known::Outdated(level)),
            );
        }
    }

    /// The sender's state of the object, `theirs`, is no newer than the one held here.
    fn correct_sender(&mut self, from: Peer, slot: Slot, held: &Object, theirs: Lease) {
        let outdated = theirs.stamp.version < held.stamp.version;
        if self.is_home(held.id()) && (outdated || theirs.level < held.level) {
            self.republish(slot, held.level, Known::Outdated(theirs.level));
        }
        if outdated {
            self.on_want(from, &[held.key()]);
        }
    }

    /// Drops any copy of `key`, and refuses ones older than `stamp` from now on.
    fn bury(&mut self, key: &Key, stamp: Stamp) {
        if let Some((slot, _)) = self.store.find(key) {
            self.discard(slot);
        }
        if self.graves.get(key).is_none_or(|grave| *grave < stamp) {
            self.graves.insert(key.compact(), stamp);
        }
    }

    pub(super) fn on_want(&mut self, from: Peer, keys: &[Key]) {
        for key in keys {
            if let Some(replica) = self.store.find(key).map(|(_, object)| self.replica(object)) {
                let custodian = self.custodians(Id::of(key)).any(|peer| peer.id == from.id);
                self.post(
                    Target::Peer(from),
                    if custodian { Update::Custody(replica) } else { Update::Copy(replica) },
                );
            }
        }
    }
}
