//! Pulling from a peer: a node whose digest differs from the peer's finds the ranges of item ids that
//! differ, and fetches only the items that it lacks.
//!
//! Each node pulls what it needs, one request at a time, so this cannot flood either node. Once it
//! has everything, it adopts what the peer had seen, and drops what the peer has deleted and
//! forgotten.
//!
//! A batch must take effect whole, so whatever may be part of one is set aside until the end. If the
//! peer has merged such an item meanwhile, its replies may have only a part of that batch. The node then
//! compares again, passing over the spans that have not changed.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use super::ZoneSync;
use super::reply::fill_reply;
use crate::core::node::context::Context;
use crate::core::node::timer::{SyncTimer, Timer};
use crate::core::ring::Peer;
use crate::core::wire::{OwnMessage, Ticket, Trailer};
use crate::core::zones::{Comparison, Item, ItemId, Merged, OwnRecords, Seen, Selection, Span};
use crate::util::time::{Time, micros};

const SPANS_PER_REQUEST: usize = 16;
const ITEMS_PER_REQUEST: usize = 512;
const TIMEOUT: Duration = Duration::from_secs(1);
/// A node pulls from one contact in every so many rounds even if their digests agree. That is how
/// it comes to count other nodes' writes as seen, and so can collect their markers.
const PULL_ROUNDS: u64 = 10;
const MAX_PASSES: u8 = 8;
const MAX_BYTES_ASIDE: usize = 512 << 20;

pub(super) struct Session {
    pulled: Pulled,
    ticket: Ticket,
    /// The spans that differ and are still to be compared.
    spans: Vec<Span>,
    /// The items that differ and are still to be fetched.
    wanted: Vec<ItemId>,
    /// What the request in flight is about.
    asked_spans: Vec<Span>,
    asked_items: Vec<ItemId>,
    /// The peer's digest of each span that has been compared.
    compared: BTreeMap<Span, u64>,
    /// The peer's batch revision in the first and in the latest reply of this pass.
    revisions: Option<(u64, u64)>,
    passes: u8,
    bytes_aside: usize,
}

/// What a session has found, and has yet to take in.
pub(super) struct Pulled {
    pub peer: Peer,
    began: Time,
    /// What the peer had seen at the start.
    seen: Option<Arc<Seen>>,
    /// The items that are merged together.
    pub aside: BTreeMap<ItemId, Item>,
    /// Our items that the peer lacks.
    absent: Vec<ItemId>,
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

    /// Starts a session, unless one is under way or its results are still being worked through.
    pub(super) fn pull_from(&mut self, cx: &mut Context, peer: Peer) {
        let is_busy = self.downloads.follows_comparison() || self.collector.has_absences();
        if self.session.is_none() && !is_busy {
            let (aside, absent) = Default::default();
            self.session = Some(Session {
                pulled: Pulled { peer, began: cx.now, seen: None, aside, absent, learnt: false },
                ticket: cx.ticket(),
                spans: vec![Span::ALL],
                wanted: Vec::new(),
                asked_spans: Vec::new(),
                asked_items: Vec::new(),
                compared: BTreeMap::new(),
                revisions: None,
                passes: 1,
                bytes_aside: 0,
            });
            self.continue_session(cx);
        }
    }

    fn continue_session(&mut self, cx: &mut Context) {
        let ticket = cx.ticket();
        let Some(session) = &mut self.session else { return };
        session.ticket = ticket;
        if session.wanted.is_empty() && session.spans.is_empty() && session.may_have_part_of_batch()
        {
            (session.spans, session.revisions) = (vec![Span::ALL], None);
            session.passes += 1;
        }
        let request = if session.passes > MAX_PASSES || session.bytes_aside > MAX_BYTES_ASIDE {
            return self.abandon_session(cx);
        } else if !session.wanted.is_empty() {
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
        let peer = session.pulled.peer;
        cx.send(peer, request);
        cx.timers.set(
            cx.now + TIMEOUT + cx.ring.timeout(peer.id),
            Timer::ZoneSync(SyncTimer::Session(ticket)),
        );
    }

    fn complete_session(&mut self, cx: &mut Context) {
        let Some(Session { pulled, .. }) = self.session.take() else { return };
        if pulled.aside.values().all(|item| self.own_records.missing_roots(item).is_empty()) {
            self.take_in(cx, pulled);
        } else {
            self.download_for_session(cx, pulled);
        }
    }

    /// Merges what a session has set aside. If some content is still missing, that is dropped, and the
    /// next digest that differs starts a new session.
    pub(super) fn take_in(&mut self, cx: &mut Context, pulled: Pulled) {
        let Pulled { peer, began, seen, aside, absent, mut learnt } = pulled;
        let (items, seen) = (Vec::from_iter(aside.into_values()), seen.unwrap_or_default());
        let before = self.own_records.digest(Span::ALL);
        if self.merge_items(cx, &items, &seen, cx.unix_micros()) != Merged::Incomplete {
            learnt |= before != self.own_records.digest(Span::ALL);
            self.catch_up.note_pulled(peer, began);
            self.last_session = Some((peer.id, began));
            self.own_records.adopt_seen(&seen);
            self.merge_absences(cx, absent, seen);
            self.save(cx);
        }
        if learnt {
            self.announce_digest(cx);
        }
        self.advance_attempts(cx);
        self.advance_broadcasts(cx);
    }

    /// Whether the last session to succeed was with `peer`, and began no earlier than `since`.
    pub(super) fn has_pulled(&self, peer: Peer, since: Time) -> bool {
        self.last_session.is_some_and(|(id, began)| id == peer.id && began >= since)
            && !self.collector.has_absences()
    }

    /// The items that have been merged are kept, and the next digest that differs starts a new session.
    fn abandon_session(&mut self, cx: &mut Context) {
        if self.session.take().is_some_and(|session| session.pulled.learnt) {
            self.announce_digest(cx);
        }
        self.advance_attempts(cx);
    }

    pub(super) fn on_session_timer(&mut self, cx: &mut Context, ticket: Ticket) {
        if self.session.as_ref().is_some_and(|session| session.ticket == ticket) {
            self.abandon_session(cx);
        }
    }

    fn reply(&self, cx: &mut Context, to: Peer, message: OwnMessage) {
        let batch_revision = self.own_records.batch_revision();
        cx.send_with(to, message, Trailer { batch_revision, ..Trailer::default() });
    }

    pub(super) fn on_compare(
        &mut self,
        cx: &mut Context,
        from: Peer,
        ticket: Ticket,
        spans: &[Span],
    ) {
        let selection = cx.older_peers.selection(from.id);
        let asked = spans.iter().take(SPANS_PER_REQUEST);
        let comparisons = asked.map(|span| self.own_records.describe(*span, selection)).collect();
        let seen = (spans == [Span::ALL]).then(|| Arc::new(self.own_records.seen().clone()));
        self.reply(cx, from, OwnMessage::Compared { ticket, comparisons, seen });
    }

    pub(super) fn on_compared(
        &mut self,
        cx: &mut Context,
        from: Peer,
        ticket: Ticket,
        comparisons: Vec<Comparison>,
        seen: Option<Arc<Seen>>,
        trailer: Trailer,
    ) {
        let Some(session) = self.session.as_mut().filter(|it| it.awaits(from, ticket)) else {
            return;
        };
        let spans = std::mem::take(&mut session.asked_spans);
        if spans.len() != comparisons.len() || spans.is_empty() {
            return self.abandon_session(cx);
        }
        session.note_revision(trailer);
        if spans == [Span::ALL] && session.passes == 1 {
            session.pulled.seen = seen;
        }
        for (span, comparison) in spans.into_iter().zip(comparisons) {
            session.compare(&self.own_records, cx.older_peers.selection(from.id), span, comparison);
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
        self.reply(cx, from, OwnMessage::Items { ticket, items });
    }

    pub(super) fn on_items(
        &mut self,
        cx: &mut Context,
        from: Peer,
        ticket: Ticket,
        items: Vec<Item>,
        trailer: Trailer,
    ) {
        let Some(mut session) = self.session.take_if(|it| it.awaits(from, ticket)) else { return };
        session.note_revision(trailer);
        let pulled = &mut session.pulled;
        // Items come in the order in which they were asked for, until the reply is full. One that
        // was passed over has gone from the peer since the comparison.
        let mut asked = std::mem::take(&mut session.asked_items).into_iter();
        for id in items.iter().map(Item::id) {
            pulled.absent.extend(asked.by_ref().take_while(|earlier| *earlier != id));
        }
        if items.is_empty() { &mut pulled.absent } else { &mut session.wanted }.extend(asked);

        let (aside, plain): (Vec<_>, Vec<_>) =
            items.into_iter().partition(|item| self.own_records.must_wait_for_others(item));
        session.bytes_aside += aside.iter().map(Item::size).sum::<usize>();
        pulled.aside.extend(aside.into_iter().map(|item| (item.id(), item)));
        let before = self.own_records.digest(Span::ALL);
        self.merge_items(
            cx,
            &plain,
            pulled.seen.as_deref().unwrap_or(Seen::NOTHING),
            cx.unix_micros(),
        );
        pulled.learnt |= before != self.own_records.digest(Span::ALL);
        self.session = Some(session);
        self.save(cx);
        self.continue_session(cx);
    }
}

impl Session {
    /// The run must match too: after a restart, the peer may lack writes that it had seen before.
    fn awaits(&self, from: Peer, ticket: Ticket) -> bool {
        let peer = self.pulled.peer;
        (peer.id, peer.run, self.ticket) == (from.id, from.run, ticket)
    }

    fn note_revision(&mut self, Trailer { batch_revision, .. }: Trailer) {
        self.revisions.get_or_insert((batch_revision, 0)).1 = batch_revision;
    }

    fn may_have_part_of_batch(&self) -> bool {
        self.revisions.is_some_and(|(first, last)| first != last) && !self.pulled.aside.is_empty()
    }

    fn compare(&mut self, own: &OwnRecords, selection: Selection, span: Span, theirs: Comparison) {
        let Pulled { absent, aside, .. } = &mut self.pulled;
        match theirs {
            Comparison::Parts(digests) => {
                for (part, theirs) in span.parts().into_iter().zip(*digests) {
                    if theirs == own.digest_of(part, selection)
                        || part == span
                        || self.compared.insert(part, theirs) == Some(theirs)
                    {
                        continue;
                    }
                    if theirs == 0 {
                        absent.extend(own.ids_in(part))
                    } else {
                        self.spans.push(part)
                    }
                }
            }
            Comparison::Items(mut items) => {
                items.truncate(ITEMS_PER_REQUEST);
                absent.extend(
                    own.ids_in(span).filter(|id| items.iter().all(|(theirs, _)| theirs != id)),
                );
                let is_known = |id, print| {
                    own.has(id, print) || aside.get(&id).is_some_and(|it| it.fingerprint() == print)
                };
                self.wanted.extend(
                    items.iter().filter(|(id, print)| !is_known(*id, *print)).map(|it| it.0),
                );
            }
        }
    }
}
