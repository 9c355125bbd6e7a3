//! Applying the object updates that peers send, and correcting a peer whose copy is outdated.

use std::cmp::Ordering;
use std::time::Duration;

use super::delivery::Target;
use super::publish::Known;
use super::{Env, Replication};
use crate::core::replication::{Level, Stamp};
use crate::core::ring::{Id, MAX_HOPS, Peer};
use crate::core::store::{Object, Slot, Tenure};
use crate::core::wire::{Lease, Message, Replica, Update};
use crate::dns::Key;
use crate::util::recent::Recent;
use crate::util::time::Time;

/// On lossy links, resends of outdated copies keep arriving. A multicast for each would be outdated
/// in turn by the next change, and so feed a storm.
const CORRECTION_PAUSE: Duration = Duration::from_secs(1);
const MAX_CORRECTIONS: usize = 1_024;

/// When the home last republished each object because of an outdated copy, and how widely.
pub(super) struct Corrections(Recent<Key, (Time, Level)>);

impl Corrections {
    pub fn new() -> Self {
        Self(Recent::new(MAX_CORRECTIONS))
    }

    /// Whether to republish `key` now, to the holders at `scope`.
    fn allow(&mut self, now: Time, key: &Key, scope: Level) -> bool {
        let is_due = (self.0.get(key))
            .is_none_or(|(at, reached)| scope < *reached || now - *at >= CORRECTION_PAUSE);
        if is_due {
            self.0.insert(key.compact(), (now, scope));
        }
        is_due
    }
}

/// The condition under which a copy received from a peer is stored.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Hold {
    /// Store it only if this node's own view says that it should hold the object.
    IfNeeded,
    /// Always store it, for this node's own clients.
    AsOwn,
    /// Always store it, since the sender regards this node as the home or a backup.
    InCustody,
    /// Always store it, and multicast it, since this node is the home and the holders have not been
    /// told.
    AndPublish,
}

impl Replication {
    /// Applies a batch of updates. If `spread` is set, they are also forwarded down that row of the
    /// routing table and all later rows.
    pub fn on_updates(
        &mut self,
        env: &mut Env,
        from: Peer,
        spread: Option<u8>,
        updates: impl Iterator<Item = Update>,
    ) {
        let mut wanted = Vec::new();
        for update in updates {
            if let Some(row) = spread {
                self.spread(env.cx, row, &update);
            }
            match update {
                Update::Copy(replica) => self.accept(env, from, replica, Hold::IfNeeded),
                Update::Custody(replica) => {
                    self.notice_custody(env.cx, &replica);
                    self.accept(env, from, replica, Hold::InCustody);
                }
                Update::Offer { replica, hops } => self.on_offer(env, from, replica, hops),
                Update::Renewal { key, lease } => {
                    let hold = if spread.is_none() { Hold::InCustody } else { Hold::IfNeeded };
                    wanted.extend(self.on_renewal(env, from, key, lease, hold));
                }
            }
        }
        if !wanted.is_empty() {
            env.cx.send(from, Message::Want(wanted));
        }
    }

    /// Applies a renewal. Returns the key if this node should hold the data but lacks it.
    fn on_renewal(
        &mut self,
        env: &mut Env,
        from: Peer,
        key: Key,
        lease: Lease,
        hold: Hold,
    ) -> Option<Key> {
        let held = env.cache.find(&key);
        match held.map(|(_, object)| (object.stamp.version.cmp(&lease.stamp.version), object)) {
            Some((Ordering::Equal, object)) => {
                self.accept(env, from, Replica { answer: object.answer().clone(), lease }, hold);
            }
            Some((Ordering::Greater, _)) => self.on_want(env, from, &[key]),
            Some((Ordering::Less, _)) | None => {
                if hold == Hold::InCustody || env.should_hold(&key, lease.level) {
                    return Some(key);
                }
                env.cache.bury(env.cx, &key, &lease);
            }
        }
        None
    }

    fn on_offer(&mut self, env: &mut Env, from: Peer, mut replica: Replica, hops: u8) {
        let key = replica.answer.key();
        if let Some(next) = env.cx.ring.next_hop(Id::of(&key)) {
            if hops < MAX_HOPS {
                self.delivery.post(
                    env.cx,
                    Target::Peer(next),
                    Update::Offer { replica, hops: hops + 1 },
                );
            }
        } else if let Some((_, held)) = env.cache.find(&key) {
            // A live answer must replace an expired one even if its stamp is lower, as it is when the
            // sender's clock is behind.
            let revives = env.cx.now < replica.lease.expires && !held.is_live(env.cx.now);
            let fresher = revives && replica.lease.stamp < held.stamp;
            let void = held.lifetime == 0 && replica.lease.lifetime == 0;
            replica.lease.level = held.level;
            if fresher {
                let version = env.cx.next_version();
                replica.lease.stamp = Stamp { version, revision: version };
            }
            if !void {
                self.accept(env, from, replica, Hold::AndPublish);
            }
            // A client of the sender has missed this answer.
            if revives {
                self.count_miss(env, &key);
                env.cache.budget_mut().earn();
            }
        } else if replica.lease.lifetime > 0 {
            self.accept(env, from, replica, Hold::AndPublish);
        }
    }

    pub fn accept(&mut self, env: &mut Env, from: Peer, replica: Replica, hold: Hold) {
        let key = replica.answer.key();
        let lease = replica.lease.clone();
        env.cx.versions.observe(lease.stamp.version.max(lease.stamp.revision));
        if !env.cache.admits(env.cx, &replica) {
            return;
        }
        let held = env.cache.find(&key).map(|(slot, object)| (slot, object.clone()));
        if let Some((slot, held)) = &held
            && held.stamp >= lease.stamp
        {
            return self.correct_sender(env, from, *slot, held, lease);
        }
        if hold == Hold::IfNeeded && !env.should_hold(&key, lease.level) {
            if held.is_some() {
                env.cache.bury(env.cx, &key, &lease);
            }
            return;
        }
        if env.cache.is_buried(&key, lease.stamp, lease.purged) {
            return;
        }
        if held.is_none() && lease.lifetime == 0 {
            // The answer that this has ended may still be on its way, from a peer or from disk.
            return env.cache.bury(env.cx, &key, &lease);
        }

        let mut object = env.cache.object_from_peer(replica, held.as_ref().map(|(_, held)| held));
        if hold == Hold::AsOwn {
            object.tenure = Tenure::Own;
        }
        let Some(slot) = self.keep(env, object) else { return };
        let old = held.map(|(_, held)| (held.stamp.version, held.level));
        match old {
            Some(_) => env.cache.touch(slot),
            None => env.cx.counters.copies_taken += 1,
        }
        // Two nodes have both acted as the home, and each may have holders that the other did not
        // update, so publish the object again.
        let diverged = env.cx.is_home(Id::of(&key))
            && old.is_some_and(|old| old != (lease.stamp.version, lease.level));
        if hold == Hold::AndPublish || diverged {
            self.republish(
                env,
                slot,
                lease.level,
                old.map_or(Known::Nothing, |(_, level)| Known::Outdated(level)),
            );
        }
    }

    /// Handles a state from a peer, `theirs`, that is no newer than the local one. A peer with
    /// outdated data gets a copy, and the home also republishes if the peer's data is outdated or
    /// its level is wider.
    fn correct_sender(
        &mut self,
        env: &mut Env,
        from: Peer,
        slot: Slot,
        held: &Object,
        theirs: Lease,
    ) {
        let outdated = theirs.stamp.version < held.stamp.version;
        if env.cx.is_home(held.id())
            && (outdated || theirs.level < held.level)
            && self.corrections.allow(env.cx.now, &held.key(), theirs.level.min(held.level))
        {
            self.republish(env, slot, held.level, Known::Outdated(theirs.level));
        }
        if outdated {
            self.on_want(env, from, &[held.key()]);
        }
    }

    pub fn on_want(&mut self, env: &mut Env, from: Peer, keys: &[Key]) {
        for key in keys {
            if let Some(replica) = env.cache.find(key).map(|(_, object)| env.cache.replica(object))
            {
                let custodian = env.cx.custodians(Id::of(key)).any(|peer| peer.id == from.id);
                self.delivery.post(
                    env.cx,
                    Target::Peer(from),
                    if custodian { Update::Custody(replica) } else { Update::Copy(replica) },
                );
            }
        }
    }
}
