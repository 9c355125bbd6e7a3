//! Background repair of the updates that a node has missed through churn or message loss.
//!
//! The review and the audit each scan the store, and do a fixed amount of work in each round
//! whatever its size.

use std::cmp::Ordering;
use std::collections::BTreeMap;

use super::{Env, Replication};
use crate::core::node::context::Context;
use crate::core::replication::Level;
use crate::core::ring::{Id, MAX_HOPS, Peer};
use crate::core::store::{Slot, Store, Tenure};
use crate::core::wire::{Claim, Message};

/// The number of slots that the local review checks in a second.
const REVIEWS_PER_SECOND: usize = 256;
/// The number of live objects that are checked with a peer in each round. Objects with hits are
/// also checked when their counts are reported.
const AUDITS_PER_ROUND: usize = 8;

/// A position in a scan of the store that wraps around at the end.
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

impl Replication {
    /// Reviews a few objects. It reduces the replication of those whose demand has fallen, and
    /// drops those that are too old to serve stale or that this node need not hold.
    pub(super) fn review(&mut self, env: &mut Env) {
        let settled = env.cx.ring.is_calm() && self.handoff.is_idle();
        let limit = env.cx.settings.per_round(REVIEWS_PER_SECOND);
        let mut strays = Vec::new();
        for slot in self.review_cursor.advance(env.cache.store(), limit).collect::<Vec<_>>() {
            let Some(object) = env.cache.get(slot) else { continue };
            let stray = settled
                && !object.reached
                && !object.homed
                && !env.should_hold(&object.key(), Level::HOME);
            if object.is_spent(env.cx.now) || (stray && object.tenure == Tenure::Stray) {
                env.cache.discard(env.cx, slot);
                continue;
            }
            // A copy that this node need not hold is kept for one more review, so that its home can
            // ask for it.
            if stray && object.is_live(env.cx.now) {
                strays.push(Claim { key: object.key(), stamp: object.stamp });
            }
            env.cache.set_stray(slot, stray);
            self.decide_level(env, slot);
        }
        self.forward_claims(env.cx, None, 0, strays);
    }

    /// Sends the stamps of a few copies to the next hop toward their homes, to be compared there. A
    /// home sends them to its backups.
    pub(super) fn audit(&mut self, env: &mut Env) {
        let walk = self.audit_cursor.advance(env.cache.store(), REVIEWS_PER_SECOND);
        let objects = walk
            .filter_map(|slot| env.cache.get(slot))
            .filter(|object| object.is_live(env.cx.now) && !object.answer().is_unshared());
        let mut claims = BTreeMap::<Peer, Vec<Claim>>::new();
        for object in objects.take(AUDITS_PER_ROUND).collect::<Vec<_>>() {
            let backups = if object.homed { env.cx.settings.backups } else { 0 };
            let backups = env.cx.custodians(object.id()).skip(1).take(backups);
            for peer in backups
                .chain(env.cx.ring.next_hop(object.id()))
                .filter(|peer| *peer != env.cx.ring.me())
            {
                claims
                    .entry(peer)
                    .or_default()
                    .push(Claim { key: object.key(), stamp: object.stamp });
            }
        }
        env.cx.send_batches(claims, |claims| Message::Audit { holder: None, hops: 1, claims });
    }

    /// Compares the stamps that `holder` claims with the local ones, so that the node that is
    /// behind gets a copy. Claims that this node cannot judge are forwarded toward their homes.
    pub fn verify(&mut self, env: &mut Env, holder: Peer, hops: u8, claims: Vec<Claim>) {
        let mut outdated = Vec::new();
        let mut wanted = Vec::new();
        let mut unknown = Vec::new();
        for claim in claims {
            let id = Id::of(&claim.key);
            match env.cache.find(&claim.key).map(|(_, object)| object.stamp.cmp(&claim.stamp)) {
                Some(Ordering::Equal) => {}
                Some(Ordering::Greater) => outdated.push(claim.key),
                _ if env.cx.is_custodian(id) || env.cx.ring.next_hop(id).is_none() => {
                    wanted.push(claim.key)
                }
                _ => unknown.push(claim),
            }
        }
        env.cx.counters.repairs += (outdated.len() + wanted.len()) as u64;
        self.on_want(env, holder, &outdated);
        if !wanted.is_empty() {
            env.cx.send(holder, Message::Want(wanted));
        }
        self.forward_claims(env.cx, Some(holder), hops, unknown);
    }

    fn forward_claims(
        &mut self,
        cx: &mut Context,
        holder: Option<Peer>,
        hops: u8,
        claims: Vec<Claim>,
    ) {
        if hops >= MAX_HOPS {
            return;
        }
        let mut routed = BTreeMap::<Peer, Vec<Claim>>::new();
        for claim in claims {
            if let Some(next) =
                cx.ring.next_hop(Id::of(&claim.key)).filter(|next| Some(*next) != holder)
            {
                routed.entry(next).or_default().push(claim);
            }
        }
        cx.send_batches(routed, |claims| Message::Audit { holder, hops: hops + 1, claims });
    }
}
