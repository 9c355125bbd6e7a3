//! Slow, steady repair of what churn and loss have made a node miss.
//!
//! Both walks here do a fixed amount of work a round, whatever the size of the store.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use super::Node;
use crate::replication::Level;
use crate::ring::{Id, MAX_HOPS, Peer};
use crate::store::{Slot, Store};
use crate::wire::{Claim, Message};

/// Slots looked at in a second, locally.
const REVIEWS_PER_SECOND: usize = 256;
/// Live objects checked with a peer in a round, beside those whose hits are reported anyway.
const AUDITS_PER_ROUND: usize = 8;

/// A place in an endless walk around the store.
#[derive(Default)]
pub(super) struct Cursor(u32);

impl Cursor {
    /// The next `limit` slots, or all of them if the store has fewer.
    fn advance<'a>(&'a mut self, store: &'a Store, limit: usize) -> impl Iterator<Item = Slot> {
        (0..limit.min(store.extent())).filter_map(move |_| {
            self.0 = if store.slot_at(self.0 + 1).is_some() { self.0 + 1 } else { 0 };
            store.slot_at(self.0)
        })
    }
}

impl Node {
    /// Lowers the levels of objects that nobody asks for any more, and drops what is of no use.
    pub(super) fn review(&mut self) {
        let settled = self.ring.is_calm() && self.handoff.is_idle();
        let limit = self.settings.per_round(REVIEWS_PER_SECOND);
        let mut strays = Vec::new();
        for slot in self.review_cursor.advance(&self.store, limit).collect::<Vec<_>>() {
            let Some(object) = self.store.get(slot) else { continue };
            let stray = settled
                && !object.reached
                && !object.homed
                && !self.should_hold(&object.key(), Level::HOME);
            if object.is_spent(self.now) || (stray && object.stray) {
                self.discard(slot);
                continue;
            }
            // A stray stays for one more review, so that its home can ask for it.
            if stray && object.is_live(self.now) {
                strays.push(Claim { key: object.key(), stamp: object.stamp });
            }
            if let Some(object) = self.store.get_mut(slot) {
                object.stray = stray;
            }
            self.decide_level(slot);
        }
        self.forward_claims(None, 0, strays);
    }

    /// Checks a few copies with the next node toward their homes, and a home's with its backups.
    pub(super) fn audit(&mut self) {
        let walk = self.audit_cursor.advance(&self.store, REVIEWS_PER_SECOND);
        let objects = walk
            .filter_map(|slot| self.store.get(slot))
            .filter(|object| object.is_live(self.now) && !object.answer().is_unshared());
        let mut claims = BTreeMap::<Peer, Vec<Claim>>::new();
        for object in objects.take(AUDITS_PER_ROUND).collect::<Vec<_>>() {
            let backups = self.custodians(object.id()).skip(1).filter(|_| object.homed);
            for peer in backups
                .chain(self.ring.next_hop(object.id()))
                .filter(|peer| *peer != self.ring.me())
            {
                claims
                    .entry(peer)
                    .or_default()
                    .push(Claim { key: object.key(), stamp: object.stamp });
            }
        }
        self.send_batches(claims, |claims| Message::Audit { holder: None, hops: 1, claims });
    }

    /// Compares what `holder` has with what is here. The one that is behind gets a copy.
    pub(super) fn verify(&mut self, holder: Peer, hops: u8, claims: Vec<Claim>) {
        let (mut outdated, mut wanted, mut unknown) = (Vec::new(), Vec::new(), Vec::new());
        for claim in claims {
            let id = Id::of(&claim.key);
            match self.store.find(&claim.key).map(|(_, object)| object.stamp.cmp(&claim.stamp)) {
                Some(Ordering::Equal) => {}
                Some(Ordering::Greater) => outdated.push(claim.key),
                _ if self.is_custodian(id) || self.ring.next_hop(id).is_none() => {
                    wanted.push(claim.key)
                }
                _ => unknown.push(claim),
            }
        }
        self.counters.repairs += (outdated.len() + wanted.len()) as u64;
        self.on_want(holder, &outdated);
        if !wanted.is_empty() {
            self.send(holder, Message::Want(wanted));
        }
        self.forward_claims(Some(holder), hops, unknown);
    }

    fn forward_claims(&mut self, holder: Option<Peer>, hops: u8, claims: Vec<Claim>) {
        let mut routed = BTreeMap::<Peer, Vec<Claim>>::new();
        for claim in claims.into_iter().filter(|_| hops < MAX_HOPS) {
            if let Some(next) =
                self.ring.next_hop(Id::of(&claim.key)).filter(|next| Some(*next) != holder)
            {
                routed.entry(next).or_default().push(claim);
            }
        }
        self.send_batches(routed, |claims| Message::Audit { holder, hops: hops + 1, claims });
    }
}
