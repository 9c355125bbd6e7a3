//! Catching up: a node whose digest differs from a peer's finds the ranges of item ids that differ,
//! and fetches only the items that it lacks.
//!
//! Each node pulls what it needs, one request at a time, so catching up cannot flood either node.

use std::time::Duration;

use super::ZoneSync;
use super::download::Via;
use super::reply::fill_reply;
use crate::node::context::Context;
use crate::node::timer::{SyncTimer, Timer};
use crate::ring::Peer;
use crate::wire::{OwnMessage, Ticket};
use crate::zones::{Comparison, Item, ItemId, Merged, Span};

const SPANS_PER_REQUEST: usize = 16;
const ITEMS_PER_REQUEST: usize = 512;
const TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Session {
    peer: Peer,
    ticket: Ticket,
    /// The spans that differ and are still to be compared. `asked` has the spans of the request in
    /// flight.
    spans: Vec<Span>,
    asked: Vec<Span>,
    wanted: Vec<ItemId>,
    learnt: bool,
}

impl ZoneSync {
    /// Sends the digest to the two adjacent nodes, which is enough to connect the whole ring. It
    /// also goes to one other contact in rotation, which spreads changes faster.
    pub(super) fn gossip_digest(&mut self, cx: &mut Context) {
        let turn = (cx.unix_micros() / crate::time::micros(cx.settings.round).max(1)) as usize;
        let another = cx
            .ring
            .contacts()
            .nth(turn % cx.ring.contacts().count().max(1))
            .map(|contact| contact.peer);
        let mut peers: Vec<_> = cx.ring.leaves().adjacent().map(|member| member.peer).collect();
        peers.extend(another.filter(|peer| !peers.contains(peer)));
        peers.into_iter().for_each(|peer| self.send_digest(cx, peer));
    }

    /// Sends the digest to every contact. This is used for changes that no broadcast is carrying.
    pub(super) fn announce_digest(&mut self, cx: &mut Context) {
        for peer in cx.ring.contacts().map(|contact| contact.peer).collect::<Vec<_>>() {
            self.send_digest(cx, peer);
        }
    }

    /// Sends the digest unless this node has no items, so that a ring without own records spends no
    /// traffic on digests.
    pub fn send_digest(&mut self, cx: &mut Context, to: Peer) {
        match self.own_records.digest(Span::ALL) {
            0 => {}
            digest => cx.send(to, OwnMessage::Digest(digest)),
        }
    }

    pub(super) fn on_digest(&mut self, cx: &mut Context, from: Peer, digest: u64) {
        if digest == self.own_records.digest(Span::ALL) {
            self.has_compared = true;
        } else {
            self.catch_up_with(cx, from);
        }
    }

    /// Returns whether this node has caught up with some peer and has nothing left to fetch. If it
    /// has not compared with a peer yet, this starts a comparison, because a ring without items
    /// sends no digests that would start one.
    pub fn check_caught_up(&mut self, cx: &mut Context) -> bool {
        let peer = cx.ring.contacts().find(|contact| !contact.is_suspect());
        if let Some(peer) = peer.map(|contact| contact.peer)
            && !self.has_compared
        {
            self.catch_up_with(cx, peer);
        }
        self.has_compared && self.session.is_none() && self.downloads.is_idle()
    }

    pub(super) fn catch_up_with(&mut self, cx: &mut Context, from: Peer) {
        if self.session.is_none() && !self.downloads.follows_comparison() {
            let ticket = cx.ticket();
            let spans = vec![Span::ALL];
            self.session = Some(Session {
                peer: from,
                ticket,
                spans,
                asked: Vec::new(),
                wanted: Vec::new(),
                learnt: false,
            });
            self.continue_session(cx);
        }
    }

    fn continue_session(&mut self, cx: &mut Context) {
        let ticket = cx.ticket();
        let Some(session) = &mut self.session else { return };
        session.ticket = ticket;
        let request = if !session.wanted.is_empty() {
            let ids =
                session.wanted.split_off(session.wanted.len().saturating_sub(ITEMS_PER_REQUEST));
            OwnMessage::WantItems { ticket, ids }
        } else if !session.spans.is_empty() {
            session.asked =
                session.spans.split_off(session.spans.len().saturating_sub(SPANS_PER_REQUEST));
            OwnMessage::Compare { ticket, spans: session.asked.clone() }
        } else {
            self.has_compared = true;
            return self.end_session(cx);
        };
        let peer = session.peer;
        cx.send(peer, request);
        cx.timers.set(
            cx.now + TIMEOUT + cx.ring.timeout(peer.id),
            Timer::ZoneSync(SyncTimer::Session(ticket)),
        );
    }

    fn end_session(&mut self, cx: &mut Context) {
        if self.session.take().is_some_and(|session| session.learnt) {
            self.announce_digest(cx);
        }
        self.run_held_commands(cx);
    }

    /// Ends a session whose request has timed out. The items fetched so far are kept, and the next
    /// digest that differs starts a new session.
    pub(super) fn on_session_timer(&mut self, cx: &mut Context, ticket: Ticket) {
        if self.session.as_ref().is_some_and(|session| session.ticket == ticket) {
            self.end_session(cx);
        }
    }

    pub(super) fn on_compare(
        &mut self,
        cx: &mut Context,
        from: Peer,
        ticket: Ticket,
        spans: &[Span],
    ) {
        let comparisons = spans
            .iter()
            .take(SPANS_PER_REQUEST)
            .map(|span| self.own_records.describe(*span))
            .collect();
        cx.send(from, OwnMessage::Compared { ticket, comparisons });
    }

    pub(super) fn on_compared(
        &mut self,
        cx: &mut Context,
        ticket: Ticket,
        comparisons: Vec<Comparison>,
    ) {
        let Some(session) = self.session.as_mut().filter(|session| session.ticket == ticket) else {
            return;
        };
        let own_records = &self.own_records;
        for (span, comparison) in std::mem::take(&mut session.asked).into_iter().zip(comparisons) {
            match comparison {
                Comparison::Parts(digests) => {
                    let differs = |(part, theirs): &(Span, u64)| {
                        *theirs != 0 && *theirs != own_records.digest(*part) && *part != span
                    };
                    session.spans.extend(
                        span.parts()
                            .into_iter()
                            .zip(*digests)
                            .filter(differs)
                            .map(|(part, _)| part),
                    );
                }
                Comparison::Items(items) => {
                    let unknown = items
                        .into_iter()
                        .take(ITEMS_PER_REQUEST)
                        .filter(|(id, print)| !own_records.has(*id, *print));
                    session.wanted.extend(unknown.map(|(id, _)| id));
                }
            }
        }
        self.continue_session(cx);
    }

    pub(super) fn on_want_items(
        &mut self,
        cx: &mut Context,
        from: Peer,
        ticket: Ticket,
        ids: &[ItemId],
    ) {
        let items = fill_reply(ids.iter().filter_map(|id| self.own_records.item(*id)), Item::size);
        cx.send(from, OwnMessage::Items { ticket, items });
    }

    pub(super) fn on_items(&mut self, cx: &mut Context, ticket: Ticket, items: Vec<Item>) {
        let Some(peer) = self
            .session
            .as_ref()
            .filter(|session| session.ticket == ticket)
            .map(|session| session.peer)
        else {
            return;
        };
        let merged = self.merge_items(cx, &items);
        self.save(cx);
        if let Some(session) = &mut self.session {
            session.learnt |= merged.contains(&Merged::Taken);
        }
        let incomplete =
            items.into_iter().zip(merged).filter(|(_, merged)| *merged == Merged::Incomplete);
        self.download(cx, peer, Via::Comparison, incomplete.map(|(item, _)| item).collect());
        self.continue_session(cx);
    }
}
