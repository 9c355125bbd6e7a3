//! Pulling from peers: when a node does so, and what it does with the result. `session` has the steps of
//! one pull, and `serve` has the peer's side.
//!
//! Once the node has all that the peer had, it adopts what the peer had seen, and drops what the peer has
//! deleted and forgotten.

use std::sync::Arc;
use std::time::Duration;

use super::ZoneSync;
use super::session::{Session, Step};
use crate::core::node::context::Context;
use crate::core::node::timer::{SyncTimer, Timer};
use crate::core::ring::{Id, Peer};
use crate::core::wire::{OwnMessage, Ticket, Trailer};
use crate::core::zones::{Merged, Span};
use crate::util::time::Time;

/// The wait for a reply. It grows by this much each time that the request is repeated.
const TIMEOUT: Duration = Duration::from_secs(1);
const MAX_TRIES: u32 = 4;
/// What a failed pull has downloaded is kept this long, for the next to build on.
const KEEP_STAGE_FOR: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(super) struct Pulls {
    current: Option<Pull>,
    /// Another peer that was to be pulled from meanwhile. It comes next if the current pull fails, so
    /// that a peer which never answers cannot keep all others out.
    passed_over: Option<Peer>,
    /// The peer of the last pull that succeeded, and when that began.
    last: Option<(Id, Time)>,
    keep_stage_until: Option<Time>,
}

struct Pull {
    peer: Peer,
    began: Time,
    session: Session,
    /// The request that awaits its reply, and how often it has been sent.
    request: Option<(Ticket, OwnMessage)>,
    tries: u32,
    has_replied: bool,
    has_learnt: bool,
}

impl Pulls {
    pub fn is_idle(&self) -> bool {
        self.current.is_none()
    }

    pub fn awaits_zone(&self, origin: &[u8]) -> bool {
        self.current.as_ref().is_some_and(|pull| pull.session.awaits_zone(origin))
    }
}

impl Pull {
    fn awaits(&self, ticket: Ticket) -> bool {
        self.request.as_ref().is_some_and(|(ours, _)| *ours == ticket)
    }

    fn send_request(&mut self, cx: &mut Context) {
        let Some((ticket, request)) = self.request.clone() else { return };
        self.tries += 1;
        cx.send(self.peer, request);
        let due = cx.now + TIMEOUT * self.tries + cx.ring.timeout(self.peer.id);
        cx.timers.set(due, Timer::ZoneSync(SyncTimer::Pull(ticket)));
    }
}

impl ZoneSync {
    /// Starts a pull, unless one is under way or its results are still being worked through.
    pub(super) fn pull_from(&mut self, cx: &mut Context, peer: Peer) {
        match &self.pulls.current {
            Some(pull) if pull.peer != peer => self.pulls.passed_over = Some(peer),
            None if !self.collector.has_absences() => {
                self.start_pull(cx, peer, Session::new(false))
            }
            _ => {}
        }
    }

    fn start_pull(&mut self, cx: &mut Context, peer: Peer, session: Session) {
        let (began, [has_replied, has_learnt]) = (cx.now, [false; 2]);
        self.continue_pull(
            cx,
            Pull { peer, began, session, request: None, tries: 0, has_replied, has_learnt },
        );
    }

    /// Whether the last pull to succeed was from `peer`, and began no earlier than `since`.
    pub(super) fn has_pulled(&self, peer: Peer, since: Time) -> bool {
        self.pulls.last.is_some_and(|(id, began)| id == peer.id && began >= since)
            && !self.collector.has_absences()
    }

    fn continue_pull(&mut self, cx: &mut Context, mut pull: Pull) {
        let ticket = cx.ticket();
        match pull.session.next_step(&self.own_records, ticket) {
            Step::Ask(request) => {
                (pull.request, pull.tries) = (Some((ticket, request)), 0);
                pull.send_request(cx);
                self.pulls.current = Some(pull);
            }
            Step::Finish => self.finish_pull(cx, pull),
            Step::GiveUp => self.abandon_pull(cx, pull),
        }
    }

    /// Handles `Compared`, `Items` and `Chunks`.
    pub(super) fn on_pull_reply(
        &mut self,
        cx: &mut Context,
        from: Peer,
        ticket: Ticket,
        reply: OwnMessage,
        Trailer { batch_revision, .. }: Trailer,
    ) {
        let is_awaited = |pull: &mut Pull| pull.peer.id == from.id && pull.awaits(ticket);
        let Some(mut pull) = self.pulls.current.take_if(is_awaited) else { return };
        // After a restart, the peer may lack writes that it had seen before. No other reply will come, and
        // waiting for one would keep this node from catching up.
        if pull.peer.run != from.run {
            return self.abandon_pull(cx, pull);
        }
        pull.has_replied = true;
        let session = &mut pull.session;
        match (pull.request.take().map(|(_, request)| request), reply) {
            (
                Some(OwnMessage::Compare { spans, .. }),
                OwnMessage::Compared { comparisons, seen, .. },
            ) if spans.len() == comparisons.len() => {
                session.note_revision(batch_revision);
                let selection = cx.older_peers.selection(from.id);
                session.receive_comparisons(&self.own_records, selection, spans, comparisons, seen);
            }
            (Some(OwnMessage::WantItems { ids, .. }), OwnMessage::Items { items, .. }) => {
                session.note_revision(batch_revision);
                let plain = session.receive_items(&self.own_records, ids, items);
                let before = self.own_records.digest(Span::ALL);
                self.merge_items(cx, &plain, &Arc::clone(&session.seen), cx.unix_micros());
                pull.has_learnt |= before != self.own_records.digest(Span::ALL);
                self.save(cx);
            }
            (Some(OwnMessage::WantChunks { .. }), OwnMessage::Chunks { chunks, .. }) => {
                session.receive_chunks(&mut self.own_records, chunks)
            }
            _ => return self.abandon_pull(cx, pull),
        }
        self.continue_pull(cx, pull);
    }

    fn finish_pull(&mut self, cx: &mut Context, mut pull: Pull) {
        let items = Vec::from_iter(std::mem::take(&mut pull.session.aside).into_values());
        let before = self.own_records.digest(Span::ALL);
        if self.merge_items(cx, &items, &pull.session.seen, cx.unix_micros()) == Merged::Incomplete
        {
            return self.abandon_pull(cx, pull);
        }
        self.pulls.keep_stage_until.take_if(|_| pull.session.needs_stage());
        if pull.session.is_partial {
            self.save(cx);
            return self.start_pull(cx, pull.peer, Session::new(true));
        }
        let Pull { peer, began, session: Session { seen, absent, .. }, has_learnt, .. } = pull;
        if has_learnt || before != self.own_records.digest(Span::ALL) {
            self.announce_digest(cx);
        }
        self.catch_up.note_pulled(peer, began);
        (self.pulls.last, self.pulls.passed_over) = (Some((peer.id, began)), None);
        self.own_records.adopt_seen(&seen);
        self.merge_absences(cx, Vec::from_iter(absent), seen);
        self.save(cx);
        self.clear_stage(cx);
        self.advance_attempts(cx);
        self.advance_broadcasts(cx);
    }

    /// The items that have been merged are kept, and the next digest that differs starts a new pull.
    fn abandon_pull(&mut self, cx: &mut Context, pull: Pull) {
        if pull.session.needs_stage() {
            self.pulls.keep_stage_until.get_or_insert(cx.now + KEEP_STAGE_FOR);
        }
        if pull.has_learnt {
            self.announce_digest(cx);
        }
        if let Some(peer) = self.pulls.passed_over.take() {
            self.pull_from(cx, peer);
        }
        self.advance_attempts(cx);
    }

    pub(super) fn on_pull_timer(&mut self, cx: &mut Context, ticket: Ticket) {
        let Some(mut pull) = self.pulls.current.take_if(|it| it.awaits(ticket)) else { return };
        let contact = cx.ring.contact(pull.peer.id);
        let is_lost = contact.is_none_or(|it| it.is_suspect() || it.peer.run != pull.peer.run);
        if !pull.has_replied || is_lost || pull.tries >= MAX_TRIES {
            return self.abandon_pull(cx, pull);
        }
        pull.send_request(cx);
        self.pulls.current = Some(pull);
    }

    /// Frees the chunks that nothing holds, unless a download may need them.
    pub(super) fn clear_stage(&mut self, cx: &Context) {
        let Pulls { current, keep_stage_until, .. } = &mut self.pulls;
        if current.as_ref().is_none_or(|pull| !pull.session.needs_stage())
            && keep_stage_until.is_none_or(|until| cx.now >= until)
        {
            *keep_stage_until = None;
            self.own_records.clear_stage();
        }
    }
}
