//! What the leaves have said about pools, and which of them are to check each pool.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::tally::Ballot;
use crate::core::node::context::Context;
use crate::core::node::duty;
use crate::core::pools::{MAX_ALL_MEMBERS, PoolId};
use crate::core::ring::{Id, Peer, SIDE};
use crate::core::wire::{Finding, Health};
use crate::util::time::Time;

/// A leaf that has sent nothing for this long is not picked as a checker.
const MAX_SILENCE: Duration = Duration::from_millis(3_500);
const MAX_NEIGHBOURS: usize = 4 * SIDE;
/// This leaves room, because writes on both sides of a partition can take the ring past its limit on
/// members.
const MAX_FINDINGS: usize = 4 * MAX_ALL_MEMBERS;

struct Neighbour {
    peer: Peer,
    name: Arc<str>,
    /// When its last message came. A new leaf counts as just heard, so that it gets time to reply.
    heard: Time,
    /// The pools that it wants this node to check.
    wanted: BTreeSet<PoolId>,
    /// Sorted by pool.
    findings: Vec<Finding>,
}

#[derive(Default)]
pub(super) struct Neighbours(BTreeMap<Id, Neighbour>);

impl Neighbour {
    fn new(peer: Peer, now: Time) -> Self {
        Self { peer, name: "".into(), heard: now, wanted: BTreeSet::new(), findings: Vec::new() }
    }

    fn is_heard(&self, now: Time) -> bool {
        now - self.heard < MAX_SILENCE
    }
}

impl Neighbours {
    /// Adds new leaves, and forgets the nodes that are no longer leaves once they fall silent.
    pub fn follow_leaves(&mut self, cx: &Context) {
        let leaves: BTreeSet<_> = cx.ring.leaves().others().map(|leaf| leaf.peer).collect();
        self.0.retain(|_, it| leaves.contains(&it.peer) || it.is_heard(cx.now));
        for peer in leaves {
            self.0.entry(peer.id).or_insert_with(|| Neighbour::new(peer, cx.now));
        }
    }

    /// Stores a peer's message. Returns whether it asks for a further pool or changes a vote.
    pub fn on_health(&mut self, now: Time, from: Peer, health: Health) -> bool {
        let Health { node, wanted, mut findings } = health;
        if self.0.len() >= MAX_NEIGHBOURS && !self.0.contains_key(&from.id) {
            return false;
        }
        findings.truncate(MAX_FINDINGS);
        findings.sort_by_key(|finding| finding.pool);
        let wanted: BTreeSet<_> = wanted.into_iter().take(MAX_FINDINGS).collect();
        let vote = |it: &Finding| (it.pool, it.member, it.fault.is_some(), it.abstains);
        let has_change = self.0.get(&from.id).is_none_or(|before| {
            !wanted.is_subset(&before.wanted)
                || !findings.iter().map(vote).eq(before.findings.iter().map(vote))
        });
        self.0.insert(from.id, Neighbour { peer: from, name: node, heard: now, wanted, findings });
        has_change
    }

    /// The nodes, perhaps with this one, that could check the pool, in the order in which they are asked.
    pub fn candidates(&self, cx: &Context, pool: PoolId) -> Vec<Id> {
        let is_heard = |peer: Peer| self.0.get(&peer.id).is_some_and(|it| it.is_heard(cx.now));
        let job = duty::nearby(cx, Id::of_name(&pool.0.to_be_bytes()));
        duty::in_turn(cx, job, is_heard).collect()
    }

    pub fn any_wants(&self, now: Time, pool: PoolId) -> bool {
        self.0.values().any(|it| it.is_heard(now) && it.wanted.contains(&pool))
    }

    pub fn ballot(&self, checker: Id, pool: PoolId) -> Option<Ballot> {
        let Neighbour { name, findings, .. } = self.0.get(&checker)?;
        let from = &findings[findings.partition_point(|finding| finding.pool < pool)..];
        let findings = from.iter().take_while(|finding| finding.pool == pool).cloned().collect();
        Some(Ballot { checker, node: Arc::clone(name), findings })
    }

    /// Each neighbour, with the pools that it wants this node to check.
    pub fn all(&self) -> impl Iterator<Item = (Peer, &BTreeSet<PoolId>)> {
        self.0.values().map(|it| (it.peer, &it.wanted))
    }
}
