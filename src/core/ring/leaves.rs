//! The leaf set: a node and its nearest neighbours on both sides.

use super::{Id, Peer};
use crate::util::time::Time;

/// Leaves on each side.
pub const SIDE: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Member {
    pub peer: Peer,
    /// When the peer was admitted. This tells apart a peer that dropped out and came back, and so
    /// may have missed updates.
    pub since: Time,
}

/// A snapshot of the leaf set. Two snapshots can be compared to find what changed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Leaves {
    /// Clockwise from the furthest leaf on the left, with this node among them.
    arc: Vec<Member>,
    me: usize,
    spans: bool,
}

impl Leaves {
    /// `others` is every known node, clockwise from `me`.
    pub(super) fn new(me: Peer, others: &[Member]) -> Self {
        let right = others.len().div_ceil(2).min(SIDE);
        let left = (others.len() - right).min(SIDE);
        let myself = [Member { peer: me, since: Time::ZERO }];
        let arc = [&others[others.len() - left..], &myself, &others[..right]].concat();
        Self { arc, me: left, spans: others.len() < 2 * SIDE }
    }

    /// Whether the leaf set is certain to contain every node of the ring, because it is not full.
    pub fn spans_ring(&self) -> bool {
        self.spans
    }

    /// The leaves, without this node.
    pub fn others(&self) -> impl Iterator<Item = &Member> {
        self.arc[..self.me].iter().chain(&self.arc[self.me + 1..])
    }

    pub fn contains(&self, member: &Member) -> bool {
        self.arc.contains(member)
    }

    /// The nodes next to this one, to the left and to the right.
    pub fn adjacent(&self) -> impl Iterator<Item = &Member> {
        let left = self.me.checked_sub(1).and_then(|left| self.arc.get(left));
        left.into_iter().chain(self.arc.get(self.me + 1))
    }

    /// Whether `id` is a *lookout*: a leaf whose own leaf set this node monitors. The two adjacent
    /// leaves are the first to learn of a new node, and the two outermost know which node replaces
    /// a leaf that goes.
    pub(super) fn is_lookout(&self, id: Id) -> bool {
        let ends = self.arc.first().into_iter().chain(self.arc.last());
        self.adjacent().chain(ends).any(|member| member.peer.id == id)
    }

    fn offset(&self, id: Id) -> u128 {
        self.arc[0].peer.id.clockwise_to(id)
    }

    fn length(&self) -> u128 {
        self.offset(self.arc[self.arc.len() - 1].peer.id)
    }

    /// Whether the node closest to `id` is certain to be in the leaf set.
    pub fn covers(&self, id: Id) -> bool {
        self.spans || self.offset(id) <= self.length()
    }

    /// All members, this node included, from the closest to `id` outward.
    pub fn closest(&self, id: Id) -> impl Iterator<Item = &Member> {
        let count = self.arc.len();
        let offset = self.offset(id);
        let mut right = self.arc.partition_point(|member| self.offset(member.peer.id) < offset);
        let mut left = right + count - 1;
        (0..count).map(move |_| {
            let before = &self.arc[left % count];
            let after = &self.arc[right % count];
            if id.closeness(before.peer.id) < id.closeness(after.peer.id) {
                left = left.saturating_sub(1);
                before
            } else {
                right += 1;
                after
            }
        })
    }

    /// The number of nodes in the ring: exact if the leaves span it, else from their density.
    pub fn ring_size(&self) -> f64 {
        if self.spans {
            return self.arc.len() as f64;
        }
        // Using one less than the number of gaps between members makes the estimate unbiased.
        let estimate = (self.arc.len() - 2) as f64 * u128::MAX as f64 / self.length() as f64;
        estimate.max(self.arc.len() as f64)
    }
}
