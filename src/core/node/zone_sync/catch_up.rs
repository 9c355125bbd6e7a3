//! Being *caught up*: having every write that the peers within reach had at a given time.
//!
//! An edit is carried out only by a node that is caught up as of the edit's arrival. To get there,
//! the node asks its leaves for their digests, and pulls from each whose digest is not one that it
//! has had itself. It tells them which nodes it has asked. Each first catches up with any other
//! that it can reach, so a write also gets through where single links are broken. A node does that
//! once for each attempt, and answers any further asker at once. Otherwise the requests would
//! multiply just when links are at their worst.

use std::sync::Arc;
use std::time::Duration;

use super::ZoneSync;
use super::broadcast::UNREACHABLE_AFTER;
use crate::core::node::context::Context;
use crate::core::node::timer::{SyncTimer, Timer};
use crate::core::ring::{Id, Peer};
use crate::core::wire::{Check, OwnMessage, Ticket};
use crate::core::zones::{OwnRecords, Selection, Span};
use crate::util::recent::Recent;
use crate::util::time::Time;

/// How long a node that has just started waits for a first peer, if it knows of any.
const JOIN_WAIT: Duration = Duration::from_secs(2);
/// An attempt that has not succeeded by then is given up.
pub(super) const TIMEOUT: Duration = Duration::from_secs(3);
const POLL: Duration = Duration::from_millis(50);
const RESEND_AFTER: Duration = Duration::from_millis(300);
const MAX_ATTEMPTS: usize = 256;
const MAX_OWN_DIGESTS: usize = 2_048;

pub(super) struct CatchUp {
    /// When the last successful attempt of this node's own began.
    as_of: Option<Time>,
    /// Whether any peer took part in that attempt.
    had_peers: bool,
    attempts: Vec<Attempt>,
    /// A peer that has one of these digests has nothing that this node lacks.
    own_digests: Recent<u64, ()>,
    /// The attempts of other nodes in which this one has taken part.
    joined: Recent<(Id, Ticket), ()>,
}

struct Attempt {
    /// The peer that it is made for, and that peer's request. `None` if it is for this node.
    requester: Option<(Peer, Ticket, Arc<Check>)>,
    began: Time,
    ticket: Ticket,
    /// What the peers are told.
    check: Arc<Check>,
    sent: Time,
    peers: Vec<(Peer, Progress)>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Progress {
    Asked,
    /// It reported this digest at this time.
    Differs(u64, Time),
    Done,
}

impl Default for CatchUp {
    fn default() -> Self {
        let own_digests = Recent::new(MAX_OWN_DIGESTS);
        let joined = Recent::new(4 * MAX_ATTEMPTS);
        Self { as_of: None, had_peers: false, attempts: Vec::new(), own_digests, joined }
    }
}

impl CatchUp {
    pub fn is_caught_up(&self, as_of: Time) -> bool {
        self.as_of.is_some_and(|time| as_of <= time)
    }

    pub fn had_peers(&self) -> bool {
        self.had_peers
    }

    pub fn note_own_digests(&mut self, own: &OwnRecords) {
        for selection in [Selection::All, Selection::WithoutEntries] {
            self.own_digests.insert(own.digest_of(Span::ALL, selection), ());
        }
    }

    /// A comparison with `peer` that began at `began` has brought in all that the peer had.
    pub fn note_pulled(&mut self, peer: Peer, began: Time) {
        for attempt in &mut self.attempts {
            let progress = attempt.peers.iter_mut().find(|(asked, _)| asked.id == peer.id);
            if let Some((_, Progress::Differs(digest, at))) = progress
                && *at <= began
            {
                self.own_digests.insert(*digest, ());
            }
        }
    }
}

/// Whether this node has just started, and may be about to find its ring.
pub(super) fn is_joining(cx: &Context) -> bool {
    cx.now < cx.started + JOIN_WAIT
        && cx.ring.has_bootstrap_peers()
        && cx.ring.contacts().next().is_none()
}

fn is_answering(cx: &Context, id: Id) -> bool {
    cx.ring.contact(id).is_some_and(|contact| !contact.is_suspect())
}

impl ZoneSync {
    /// Starts to catch up as of now, unless an attempt for this node is under way.
    pub(super) fn catch_up(&mut self, cx: &mut Context) {
        if !is_joining(cx) && self.catch_up.attempts.iter().all(|it| it.requester.is_some()) {
            self.open_attempt(cx, None);
        }
    }

    /// Returns whether this node has caught up with some peer and has nothing left to fetch. If it
    /// has not, this starts an attempt, because a ring without items sends no digests.
    pub fn check_caught_up(&mut self, cx: &mut Context) -> bool {
        if !self.catch_up.had_peers {
            self.catch_up(cx);
        }
        self.catch_up.had_peers && self.pulls.is_idle()
    }

    /// Starts an attempt if need be. It also counts once every attempt has had time to fail.
    pub fn has_caught_up_since_start(&mut self, cx: &mut Context) -> bool {
        if !self.catch_up.is_caught_up(cx.started) {
            self.catch_up(cx);
        }
        self.catch_up.is_caught_up(cx.started) || cx.now >= cx.started + JOIN_WAIT + TIMEOUT
    }

    pub(super) fn on_check(
        &mut self,
        cx: &mut Context,
        from: Peer,
        ticket: Ticket,
        check: Arc<Check>,
    ) {
        let CatchUp { attempts, joined, .. } = &mut self.catch_up;
        let mut requesters = attempts.iter_mut().filter_map(|it| it.requester.as_mut());
        if let Some((_, awaited, _)) =
            requesters.find(|(peer, _, theirs)| *peer == from && theirs.origin == check.origin)
        {
            *awaited = ticket.max(*awaited);
        } else if joined.get(&check.origin).is_some() {
            let digest = self.digest_for(cx, from);
            cx.send(from, OwnMessage::Checked { ticket, digest });
        } else if attempts.len() < MAX_ATTEMPTS {
            joined.insert(check.origin, ());
            let is_replaced = |theirs: &Check| {
                theirs.origin.0 == check.origin.0 && theirs.origin.1 < check.origin.1
            };
            attempts.retain(|it| !it.requester.as_ref().is_some_and(|it| is_replaced(&it.2)));
            self.open_attempt(cx, Some((from, ticket, check)));
        }
    }

    fn open_attempt(&mut self, cx: &mut Context, requester: Option<(Peer, Ticket, Arc<Check>)>) {
        let attempt = Attempt::new(cx, requester, cx.now);
        self.catch_up.attempts.push(attempt);
        self.advance_attempts(cx);
    }

    pub(super) fn on_checked(&mut self, cx: &mut Context, from: Peer, ticket: Ticket, digest: u64) {
        let Some(attempt) = self.catch_up.attempts.iter_mut().find(|it| it.ticket == ticket) else {
            return;
        };
        cx.ring.heard(cx.now, from);
        for (peer, progress) in &mut attempt.peers {
            if peer.id == from.id && *progress == Progress::Asked {
                *peer = from;
                *progress = Progress::Differs(digest, cx.now);
            }
        }
        self.advance_attempts(cx);
    }

    pub(super) fn advance_attempts(&mut self, cx: &mut Context) {
        self.catch_up.note_own_digests(&self.own_records);
        for mut attempt in std::mem::take(&mut self.catch_up.attempts) {
            if !self.advance_attempt(cx, &mut attempt) {
                if cx.now < attempt.began + TIMEOUT {
                    self.catch_up.attempts.push(attempt);
                }
            } else if let Some((peer, ticket, _)) = attempt.requester {
                cx.send(peer, OwnMessage::Checked { ticket, digest: self.digest_for(cx, peer) });
            } else {
                self.catch_up.as_of = Some(attempt.began);
                self.catch_up.had_peers = attempt.has_an_answer();
            }
        }
        if !self.catch_up.attempts.is_empty() {
            cx.timers.set((cx.now + POLL).floor(POLL), Timer::ZoneSync(SyncTimer::CatchUp));
        }
    }

    /// Returns whether the attempt has succeeded.
    fn advance_attempt(&mut self, cx: &mut Context, attempt: &mut Attempt) -> bool {
        let is_lost = |(peer, progress): &(Peer, Progress)| {
            *progress != Progress::Done
                && attempt.check.asked.contains(&peer.id)
                && !is_answering(cx, peer.id)
        };
        let has_lost = attempt.peers.iter().any(is_lost);
        if has_lost && attempt.requester.is_some() {
            attempt.peers.retain(|peer| !is_lost(peer));
        } else if has_lost && cx.now - attempt.sent >= RESEND_AFTER {
            // The others were told to leave that peer to this node, so they are asked again.
            *attempt = Attempt::new(cx, None, attempt.began);
        }
        let resend = cx.now - attempt.sent >= RESEND_AFTER;
        let mut waits = false;
        for place in 0..attempt.peers.len() {
            let (peer, progress) = attempt.peers[place];
            match progress {
                Progress::Differs(digest, _)
                    if self.catch_up.own_digests.get(&digest).is_some() =>
                {
                    attempt.peers[place].1 = Progress::Done;
                }
                Progress::Differs(..) => {
                    waits = true;
                    cx.ring.check(cx.now, peer.id);
                    self.pull_from(cx, peer);
                }
                Progress::Asked => {
                    waits |= attempt.check.asked.contains(&peer.id);
                    if resend {
                        attempt.ask(cx, peer);
                    }
                    if cx.now - attempt.began >= POLL {
                        cx.ring.check(cx.now, peer.id);
                    }
                }
                Progress::Done => {}
            }
        }
        // If no peer answers at all, it is more likely this node that has been away, and the links
        // get a moment to recover. Otherwise, those that answer have tried the silent ones too.
        let may_recover = attempt.requester.is_none()
            && !attempt.peers.is_empty()
            && !attempt.has_an_answer()
            && cx.now < cx.stalls.wait_start(attempt.began) + UNREACHABLE_AFTER;
        // Until the sets that a peer has forgotten are dropped, deleted records still show.
        !waits && !may_recover && !self.collector.has_absences()
    }
}

impl Attempt {
    fn new(cx: &mut Context, requester: Option<(Peer, Ticket, Arc<Check>)>, began: Time) -> Self {
        let ticket = cx.ticket();
        let mut check = match &requester {
            Some((_, _, theirs)) => Check::clone(theirs),
            None => Check { origin: (cx.ring.me().id, ticket), asked: Vec::new() },
        };
        check.asked.push(cx.ring.me().id);
        // In a large ring, a confirmed write has reached some leaf whatever single links have
        // failed, and asking further would only flood the ring.
        let leaves = cx.ring.leaves();
        let asks = requester.is_none() || leaves.spans_ring();
        let peers = leaves.others().map(|leaf| leaf.peer);
        let peers = peers.filter(|peer| asks && !check.asked.contains(&peer.id));
        let peers = peers.filter(|peer| requester.is_none() || is_answering(cx, peer.id));
        let peers: Vec<_> = peers.map(|peer| (peer, Progress::Asked)).collect();
        // The origin asks a suspect in case it answers, but also leaves it to the others.
        check
            .asked
            .extend(peers.iter().map(|(peer, _)| peer.id).filter(|id| is_answering(cx, *id)));
        let mut attempt =
            Self { requester, began, ticket, check: check.into(), sent: cx.now, peers };
        for place in 0..attempt.peers.len() {
            attempt.ask(cx, attempt.peers[place].0);
        }
        attempt
    }

    fn ask(&mut self, cx: &mut Context, peer: Peer) {
        self.sent = cx.now;
        let check = Some(Arc::clone(&self.check));
        cx.send(peer, OwnMessage::Compare { ticket: self.ticket, spans: vec![Span::ALL], check });
    }

    fn has_an_answer(&self) -> bool {
        self.peers.iter().any(|(_, progress)| *progress == Progress::Done)
    }
}
