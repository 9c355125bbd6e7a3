//! The one way of choosing the nodes that do a job: downloading a list, sending NOTIFY for a zone, and
//! checking a pool.
//!
//! A job has an id, and the nodes take their turns in the order of their closeness to it. Nodes that
//! see the same ring therefore agree without a message, and each side of a partition has its own first.
//! Every such job does no harm if it is done twice.

use super::context::Context;
use crate::core::ring::{Id, Peer};

/// This node, and the leaves that answer and are able to do the job, in the order of their turns.
pub fn in_turn(cx: &Context, job: Id, is_able: impl Fn(Peer) -> bool) -> impl Iterator<Item = Id> {
    let is_answering = |peer: Peer| cx.ring.contact(peer.id).is_some_and(|it| !it.is_suspect());
    let members = cx.ring.leaves().closest(job).map(|member| member.peer);
    let able = members.filter(move |it| *it == cx.ring.me() || (is_answering(*it) && is_able(*it)));
    able.map(|peer| peer.id)
}

/// The number of nodes whose turn comes before this one's.
pub fn rank(cx: &Context, job: Id, is_able: impl Fn(Peer) -> bool) -> u32 {
    in_turn(cx, job, is_able).take_while(|id| *id != cx.ring.me().id).count() as u32
}

/// For a job whose results every node must hear from a leaf. In a ring that is larger than the leaf
/// set, each stretch of the ring gets an id of its own for it.
pub fn nearby(cx: &Context, job: Id) -> Id {
    let (me, leaves) = (cx.ring.me().id, cx.ring.leaves());
    let farthest = leaves.others().map(|leaf| me.closeness(leaf.peer.id).0).max().unwrap_or(0);
    let shared = if leaves.spans_ring() { 0 } else { farthest.leading_zeros() + 1 };
    let within = u128::MAX.checked_shr(shared).unwrap_or(0);
    Id(me.0 & !within | job.0 & within)
}
