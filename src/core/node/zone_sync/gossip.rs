//! Sending the digest of this node's items to peers. One whose own digest differs pulls from this node.

use std::time::Duration;

use super::ZoneSync;
use crate::core::node::context::Context;
use crate::core::node::timer::{SyncTimer, Timer};
use crate::core::ring::Peer;
use crate::core::wire::OwnMessage;
use crate::core::zones::Span;
use crate::util::time::micros;

/// A node pulls from one contact in every so many rounds even if their digests agree. That is how
/// it comes to count other nodes' writes as seen, and so can collect their markers.
const PULL_ROUNDS: u64 = 10;
/// When a partition heals, each announcement makes other nodes learn something and announce that.
const BETWEEN_ANNOUNCEMENTS: Duration = Duration::from_millis(400);

impl ZoneSync {
    /// Sends the digest to the two adjacent nodes, which is enough to connect the whole ring. It
    /// also goes to one other contact in rotation, which spreads changes faster.
    pub(super) fn gossip_digest(&mut self, cx: &mut Context) {
        let turn = cx.unix_micros() / micros(cx.settings.round).max(1);
        let in_turn = |turn: u64| {
            let place = turn as usize % cx.ring.contacts().count().max(1);
            cx.ring.contacts().nth(place).filter(|it| !it.is_suspect()).map(|it| it.peer)
        };
        let another = in_turn(turn);
        if let Some(peer) = in_turn(turn / PULL_ROUNDS)
            && turn.is_multiple_of(PULL_ROUNDS)
            && self.own_records.item_count() > 0
        {
            self.pull_from(cx, peer);
        }
        let mut peers: Vec<_> = cx.ring.leaves().adjacent().map(|member| member.peer).collect();
        peers.extend(another.filter(|peer| !peers.contains(peer)));
        peers.into_iter().for_each(|peer| self.send_digest(cx, peer));
    }

    /// Sends the digest to every contact, now or soon. This is for changes that no broadcast is carrying.
    pub(super) fn announce_digest(&mut self, cx: &mut Context) {
        if cx.now < self.next_announcement {
            return cx.timers.set(self.next_announcement, Timer::ZoneSync(SyncTimer::Announce));
        }
        self.next_announcement = cx.now + BETWEEN_ANNOUNCEMENTS;
        for peer in cx.ring.contacts().map(|contact| contact.peer).collect::<Vec<_>>() {
            self.send_digest(cx, peer);
        }
    }

    /// Sends the digest unless this node has no items, so that a ring without own records spends no
    /// traffic on digests.
    pub fn send_digest(&mut self, cx: &mut Context, to: Peer) {
        match self.digest_for(cx, to) {
            0 => {}
            digest => cx.send(to, OwnMessage::Digest(digest)),
        }
    }

    /// The digest of all the items that this node compares with `peer`.
    pub(super) fn digest_for(&self, cx: &Context, peer: Peer) -> u64 {
        self.own_records.digest_of(Span::ALL, cx.older_peers.selection(peer.id))
    }

    pub(super) fn on_digest(&mut self, cx: &mut Context, from: Peer, digest: u64) {
        if digest != self.digest_for(cx, from) {
            self.pull_from(cx, from);
        }
    }
}
