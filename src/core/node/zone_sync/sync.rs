//! Pulling from a peer: a node whose digest differs from the peer's finds the ranges of item ids that
//! differ, and fetches only the items that it lacks.
//!
//! Each node pulls what it needs, one request at a time, so this cannot flood either node. Once it
//! has everything, it adopts what the peer had seen, and drops what the peer has deleted and
//! forgotten.

use std::sync::Arc;
use std::time::Duration;

use super::ZoneSync;
use super::download::Via;
use super::reply::fill_reply;
use crate::core::node::context::Context;
use crate::core::node::timer::{SyncTimer, Timer};
use crate::core::ring::Peer;
use crate::core::wire::{OwnMessage, Ticket};
use crate::core::zones::{Comparison, Item, ItemId, Merged, Seen, Span};
use crate::util::time::{Time, micros};

const SPANS_PER_REQUEST: usize = 16;
const ITEMS_PER_REQUEST: usize = 512;
const TIMEOUT: Duration = Duration::from_secs(1);
/// A node pulls from one contact in every so many rounds even if their digests agree. That is how
/// it comes to count other nodes' writes as seen, and so can collect their markers.
const PULL_ROUNDS: u64 = 10;

pub(super) struct Session {
    peer: Peer,
    began: Time,
    ticket: Ticket,
    /// The spans that differ and are still to be compared.
    spans: Vec<Span>,
    /// The items that differ and are still to be fetched.
    wanted: Vec<ItemId>,
    /// What the request in flight is about.
    asked_spans: Vec<Span>,
    asked_items: Vec<ItemId>,
    /// What the peer had seen at the start. `None` if it is of the first release.
    seen: Option<Arc<Seen>>,
    /// Our items that the peer lacks.
    absent: Vec<ItemId>,
    /// A zone's content has yet to be downloaded.
    is_incomplete: bool,
    learnt: bool,
}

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
        if digest != self.own_records.digest(Span::ALL) {
            self.pull_from(cx, from);
        }
    }

    /// Starts a session, unless one is under way or its results are still being worked through.
    pub(super) fn pull_from(&mut self, cx: &mut Context, peer: Peer) {
        let is_busy = self.downloads.follows_comparison() || self.collector.has_absences();
        if self.session.is_none() && !is_busy {
            self.session = Some(Session {
                peer,
                began: cx.now,
                ticket: cx.ticket(),
                spans: vec![Span::ALL],
                wanted: Vec::new(),
                asked_spans: Vec::new(),
                asked_items: Vec::new(),
                seen: None,
                absent: Vec::new(),
                is_incomplete: false,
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
            session.asked_items.clone_from(&ids);
            OwnMessage::WantItems { ticket, ids }
        } else if !session.spans.is_empty() {
            session.asked_spans =
                session.spans.split_off(session.spans.len().saturating_sub(SPANS_PER_REQUEST));
            OwnMessage::Compare { ticket, spans: session.asked_spans.clone(), check: None }
        } else {
            return self.complete_session(cx);
        };
        let peer = session.peer;
        cx.send(peer, request);
        cx.timers.set(
            cx.now + TIMEOUT + cx.ring.timeout(peer.id),
            Timer::ZoneSync(SyncTimer::Session(ticket)),
        );
    }

    fn complete_session(&mut self, cx: &mut Context) {
        let Some(session) = &mut self.session else { return };
        if !session.is_incomplete {
            self.catch_up.note_pulled(session.peer, session.began);
        }
        self.last_session = Some((session.peer.id, session.began));
        if let Some(seen) = session.seen.take() {
            let absent = std::mem::take(&mut session.absent);
            self.own_records.adopt_seen(&seen);
            self.merge_absences(cx, absent, seen);
            self.save(cx);
        }
        self.end_session(cx);
        self.advance_broadcasts(cx);
    }

    /// Whether the last session to succeed was with `peer`, and began no earlier than `since`.
    pub(super) fn has_pulled(&self, peer: Peer, since: Time) -> bool {
        self.last_session.is_some_and(|(id, began)| id == peer.id && began >= since)
            && !self.collector.has_absences()
    }

    fn end_session(&mut self, cx: &mut Context) {
        if self.session.take().is_some_and(|session| session.learnt) {
            self.announce_digest(cx);
        }
        self.advance_attempts(cx);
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
        let seen = (spans == [Span::ALL]).then(|| Arc::new(self.own_records.seen().clone()));
        cx.send(from, OwnMessage::Compared { ticket, comparisons, seen });
    }

    pub(super) fn on_compared(
        &mut self,
        cx: &mut Context,
        from: Peer,
        ticket: Ticket,
        comparisons: Vec<Comparison>,
        seen: Option<Arc<Seen>>,
    ) {
        let Some(session) = self.session.as_mut().filter(|it| it.awaits(from, ticket)) else {
            // The first release answers a check as it would a comparison.
            if let [all] = &comparisons[..] {
                self.on_checked(cx, from, ticket, all.digest());
            }
            return;
        };
        let spans = std::mem::take(&mut session.asked_spans);
        if spans.len() != comparisons.len() || spans.is_empty() {
            return self.end_session(cx);
        }
        if spans == [Span::ALL] {
            session.seen = seen;
        }
        let own_records = &self.own_records;
        for (span, comparison) in spans.into_iter().zip(comparisons) {
            match comparison {
                Comparison::Parts(digests) => {
                    for (part, theirs) in span.parts().into_iter().zip(*digests) {
                        if theirs == 0 {
                            session.absent.extend(own_records.ids_in(part));
                        } else if theirs != own_records.digest(part) && part != span {
                            session.spans.push(part);
                        }
                    }
                }
                Comparison::Items(mut items) => {
                    items.truncate(ITEMS_PER_REQUEST);
                    let lacks = |id: &ItemId| items.iter().all(|(theirs, _)| theirs != id);
                    session.absent.extend(own_records.ids_in(span).filter(lacks));
                    let unknown = items.iter().filter(|(id, print)| !own_records.has(*id, *print));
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

    pub(super) fn on_items(
        &mut self,
        cx: &mut Context,
        from: Peer,
        ticket: Ticket,
        items: Vec<Item>,
    ) {
        let Some(mut session) = self.session.take_if(|it| it.awaits(from, ticket)) else { return };
        // Items come in the order in which they were asked for, until the reply is full. One that
        // was passed over has gone from the peer since the comparison.
        let mut asked = std::mem::take(&mut session.asked_items).into_iter();
        for id in items.iter().map(Item::id) {
            session.absent.extend(asked.by_ref().take_while(|earlier| *earlier != id));
        }
        if items.is_empty() { &mut session.absent } else { &mut session.wanted }.extend(asked);

        let theirs = session.seen.as_deref().unwrap_or(Seen::NOTHING);
        let merged = self.merge_items(&items, theirs, cx.unix_micros());
        session.learnt |= merged.contains(&Merged::Taken);
        session.is_incomplete |= merged.contains(&Merged::Incomplete);
        self.session = Some(session);
        self.save(cx);
        let incomplete =
            items.into_iter().zip(merged).filter(|(_, merged)| *merged == Merged::Incomplete);
        self.download(cx, from, Via::Comparison, incomplete.map(|(item, _)| item).collect());
        self.continue_session(cx);
    }
}

impl Session {
    /// The run must match too: after a restart, the peer may lack writes that it had seen before.
    fn awaits(&self, from: Peer, ticket: Ticket) -> bool {
        (self.peer.id, self.peer.run, self.ticket) == (from.id, from.run, ticket)
    }
}
