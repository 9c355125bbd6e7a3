//! Catching up: a node whose digest differs from a peer's narrows down where, and fetches only that.
//!
//! Each side fetches for itself, one request at a time, so catching up cannot flood either.

use std::time::Duration;

use super::OwnTimer;
use super::download::Via;
use super::reply::fill_reply;
use crate::node::Node;
use crate::ring::Peer;
use crate::time::Time;
use crate::wire::{OwnMessage, Ticket};
use crate::zones::{Comparison, Item, ItemId, Merged, Span};

const SPANS_PER_REQUEST: usize = 16;
const ITEMS_PER_REQUEST: usize = 512;
const TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Session {
    peer: Peer,
    ticket: Ticket,
    /// Spans that differ, and those of them that the open request is about.
    spans: Vec<Span>,
    asked: Vec<Span>,
    wanted: Vec<ItemId>,
    learnt: bool,
}

impl Node {
    /// To the adjacent nodes, which links the whole ring, and to one more in turn, which is quicker.
    pub(super) fn gossip_digest(&mut self) {
        let turn = (self.unix_micros() / crate::time::micros(self.settings.round).max(1)) as usize;
        let another = self
            .ring
            .contacts()
            .nth(turn % self.ring.contacts().count().max(1))
            .map(|contact| contact.peer);
        let mut peers: Vec<_> = self.ring.leaves().adjacent().map(|member| member.peer).collect();
        peers.extend(another.filter(|peer| !peers.contains(peer)));
        peers.into_iter().for_each(|peer| self.send_digest(peer));
    }

    /// To every contact, when there is news that no wave is carrying.
    pub(super) fn announce_digest(&mut self) {
        for peer in self.ring.contacts().map(|contact| contact.peer).collect::<Vec<_>>() {
            self.send_digest(peer);
        }
    }

    /// A node without items has nothing to offer, and a ring without any spends nothing on this.
    pub(in crate::node) fn send_digest(&mut self, to: Peer) {
        match self.own.ledger.digest(Span::ALL) {
            0 => {}
            digest => self.send_own(to, OwnMessage::Digest(digest)),
        }
    }

    pub(super) fn on_digest(&mut self, from: Peer, digest: u64) {
        if digest == self.own.ledger.digest(Span::ALL) {
            self.own.has_compared = true;
        } else {
            self.catch_up_with(from);
        }
    }

    /// Whether this node has had all that some peer has, and is fetching nothing more. If it has yet
    /// to compare, it starts to: a ring without items sends no digests.
    pub fn check_caught_up(&mut self, now: Time) -> bool {
        self.set_time(now);
        let peer = self.ring.contacts().find(|contact| !contact.is_suspect());
        if let Some(peer) = peer.map(|contact| contact.peer)
            && !self.own.has_compared
        {
            self.catch_up_with(peer);
        }
        self.own.has_compared && self.own.session.is_none() && self.own.downloads.is_idle()
    }

    pub(super) fn catch_up_with(&mut self, from: Peer) {
        if self.own.session.is_none() && !self.own.downloads.follows_comparison() {
            let (ticket, spans) = (self.ticket(), vec![Span::ALL]);
            self.own.session = Some(Session {
                peer: from,
                ticket,
                spans,
                asked: Vec::new(),
                wanted: Vec::new(),
                learnt: false,
            });
            self.continue_session();
        }
    }

    fn continue_session(&mut self) {
        let ticket = self.ticket();
        let Some(session) = &mut self.own.session else { return };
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
            self.own.has_compared = true;
            return self.end_session();
        };
        let peer = session.peer;
        self.send_own(peer, request);
        self.set_own_timer(
            self.now + TIMEOUT + self.ring.timeout(peer.id),
            OwnTimer::Session(ticket),
        );
    }

    fn end_session(&mut self) {
        if self.own.session.take().is_some_and(|session| session.learnt) {
            self.announce_digest();
        }
        self.run_held_commands();
    }

    /// The next digest starts it again, and what has been fetched stays.
    pub(super) fn on_session_timer(&mut self, ticket: Ticket) {
        if self.own.session.as_ref().is_some_and(|session| session.ticket == ticket) {
            self.end_session();
        }
    }

    pub(super) fn on_compare(&mut self, from: Peer, ticket: Ticket, spans: &[Span]) {
        let comparisons = spans
            .iter()
            .take(SPANS_PER_REQUEST)
            .map(|span| self.own.ledger.describe(*span))
            .collect();
        self.send_own(from, OwnMessage::Compared { ticket, comparisons });
    }

    pub(super) fn on_compared(&mut self, ticket: Ticket, comparisons: Vec<Comparison>) {
        let Some(session) = self.own.session.as_mut().filter(|session| session.ticket == ticket)
        else {
            return;
        };
        let ledger = &self.own.ledger;
        for (span, comparison) in std::mem::take(&mut session.asked).into_iter().zip(comparisons) {
            match comparison {
                Comparison::Parts(digests) => {
                    let differs = |(part, theirs): &(Span, u64)| {
                        *theirs != 0 && *theirs != ledger.digest(*part) && *part != span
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
                        .filter(|(id, print)| !ledger.has(*id, *print));
                    session.wanted.extend(unknown.map(|(id, _)| id));
                }
            }
        }
        self.continue_session();
    }

    pub(super) fn on_want_items(&mut self, from: Peer, ticket: Ticket, ids: &[ItemId]) {
        let items = fill_reply(ids.iter().filter_map(|id| self.own.ledger.item(*id)), Item::size);
        self.send_own(from, OwnMessage::Items { ticket, items });
    }

    pub(super) fn on_items(&mut self, ticket: Ticket, items: Vec<Item>) {
        let Some(peer) = self
            .own
            .session
            .as_ref()
            .filter(|session| session.ticket == ticket)
            .map(|session| session.peer)
        else {
            return;
        };
        let merged = self.merge_items(&items);
        self.save();
        if let Some(session) = &mut self.own.session {
            session.learnt |= merged.contains(&Merged::Taken);
        }
        let incomplete =
            items.into_iter().zip(merged).filter(|(_, merged)| *merged == Merged::Incomplete);
        self.download(peer, Via::Comparison, incomplete.map(|(item, _)| item).collect());
        self.continue_session();
    }
}
