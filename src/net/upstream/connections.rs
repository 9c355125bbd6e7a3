//! Sends questions over the TCP, TLS or HTTPS connections to one upstream, and resends a question
//! if its connection closes or goes silent.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{BoxFuture, Shared};
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::roster::{Roster, Seat};
use super::session::{Error, Received, Server, Session};
use crate::dns::Key;
use crate::net::clock;
use crate::util::time::Time;

/// A connection counts as silent after twice what its handshake took, or twice the upstream's usual
/// time to answer, within these limits.
const MIN_PATIENCE: Duration = Duration::from_millis(400);
const MAX_PATIENCE: Duration = Duration::from_millis(1_200);
/// The most times that a question is resent because its connection is silent. The name may simply
/// be slow to resolve, so responses to the earlier copies are still accepted.
const MAX_COPIES: u32 = 2;
/// A question fails after losing this many connections in a row while the upstream answers nothing
/// at all.
const MAX_LOSSES_IN_A_ROW: u32 = 3;
/// A question also fails after losing this many connections in total, since the question itself may
/// be what makes the server disconnect.
const MAX_LOSSES: u32 = 32;

struct Opened {
    session: Session,
    handshake: Duration,
}

/// A connection that may still be opening. All questions assigned to it wait for the same attempt.
type Handle = Shared<BoxFuture<'static, Result<Arc<Opened>, String>>>;

pub(super) struct Connections {
    server: Arc<Server>,
    roster: Mutex<Roster<Handle>>,
    /// Wakes a question that has found every connection full.
    freed: Notify,
}

struct Claim<'a> {
    connections: &'a Connections,
    seat: Seat<Handle>,
}

impl Drop for Claim<'_> {
    fn drop(&mut self) {
        self.connections.roster.lock().release(self.seat.id);
        self.connections.freed.notify_one();
    }
}

/// What has become of one copy of a question.
enum Progress<'a> {
    Ended(Result<Received, Error>),
    /// The copy was not sent: its connection turned out to carry only one question at a time, and
    /// was already assigned another.
    Displaced,
    /// The connection has gone silent. The future goes on waiting for the response.
    Silent(BoxFuture<'a, Progress<'a>>),
}

impl Connections {
    pub fn new(server: Server) -> Self {
        let roster = Mutex::new(Roster::new(Session::WIDEST));
        Self { server: Arc::new(server), roster, freed: Notify::new() }
    }

    /// Sends the question and waits for its response. This has no timeout, so the caller must set
    /// one.
    pub async fn exchange(&self, key: &Key, edns: bool) -> io::Result<Received> {
        let query = self.server.query(key, edns);
        let began = clock::now();
        let mut answers = self.roster.lock().answers();
        let mut copies = 0;
        let mut losses = 0;
        let mut in_a_row = 0;
        let mut sent = FuturesUnordered::from_iter([self.send(&query, Time::ZERO, 0).boxed()]);
        let mut failure = io::Error::from(io::ErrorKind::NotConnected);
        while let Some(progress) = sent.next().await {
            let again = match progress {
                Progress::Ended(Ok(received)) => return Ok(received),
                // Do not resend, but keep waiting for earlier copies: a slow connection may still
                // answer even though a new one cannot be opened.
                Progress::Ended(Err(Error::Failed(cause))) => {
                    failure = cause;
                    false
                }
                Progress::Ended(Err(Error::Lost(cause))) => {
                    let before = std::mem::replace(&mut answers, self.roster.lock().answers());
                    in_a_row = if answers == before { in_a_row + 1 } else { 0 };
                    losses += 1;
                    failure = cause;
                    in_a_row < MAX_LOSSES_IN_A_ROW && losses < MAX_LOSSES
                }
                Progress::Displaced => true,
                Progress::Silent(response) => {
                    sent.push(response);
                    copies += 1;
                    // If other questions are being answered, this name is probably just slow, so do
                    // not resend when connections are scarce.
                    let roster = self.roster.lock();
                    copies <= MAX_COPIES && !(roster.is_crowded() && roster.answers() > answers)
                }
            };
            if again {
                sent.push(self.send(&query, began, copies).boxed());
            }
        }
        Err(failure)
    }

    /// Sends one copy, and waits until it ends or its connection falls silent.
    async fn send<'a>(&'a self, query: &'a [u8], since: Time, copies: u32) -> Progress<'a> {
        let claim = self.claim(since).await;
        let id = claim.seat.id;
        let handle = claim.seat.handle.clone();
        let sent = clock::now();
        let mut response = self.respond(claim, query).boxed();
        loop {
            let usual = self.roster.lock().answer_time();
            let patience = match handle.peek() {
                Some(Ok(opened)) => {
                    (2 * opened.handshake.max(usual)).clamp(MIN_PATIENCE, MAX_PATIENCE)
                }
                _ => MAX_PATIENCE,
            };
            let heard = self.roster.lock().heard(id).unwrap_or(sent);
            let left = heard.max(sent) + patience * (copies + 1) - clock::now();
            if left.is_zero() {
                self.roster.lock().fell_silent(id);
                return Progress::Silent(response);
            }
            if let Ok(progress) = timeout(left.min(MIN_PATIENCE), &mut response).await {
                return progress;
            }
        }
    }

    async fn claim(&self, since: Time) -> Claim<'_> {
        let closed = |handle: &Handle| {
            handle
                .peek()
                .is_some_and(|opened| opened.as_ref().map_or(true, |it| it.session.is_closed()))
        };
        loop {
            let seat = {
                let mut roster = self.roster.lock();
                roster.remove_if(closed);
                roster.seat(clock::now(), since, || self.open())
            };
            if let Some(seat) = seat {
                // Wake the next waiting question, since a new connection may have room for it too.
                self.freed.notify_one();
                return Claim { connections: self, seat };
            }
            self.freed.notified().await;
        }
    }

    fn open(&self) -> Handle {
        let server = Arc::clone(&self.server);
        let opening = async move {
            let began = clock::now();
            let session = server.open().await.map_err(|cause| cause.to_string())?;
            Ok(Arc::new(Opened { session, handshake: clock::now() - began }))
        };
        let handle = opening.boxed().shared();
        // Open it in a separate task, so that opening finishes even if another upstream answers
        // first.
        tokio::spawn(handle.clone().map(drop));
        handle
    }

    async fn respond<'a>(&self, claim: Claim<'_>, query: &[u8]) -> Progress<'a> {
        let id = claim.seat.id;
        let opened = match claim.seat.handle.clone().await {
            Ok(opened) => opened,
            Err(cause) => {
                self.roster.lock().never_opened(id);
                return Progress::Ended(Err(Error::Failed(io::Error::other(cause))));
            }
        };
        self.roster.lock().width = opened.session.width();
        if claim.seat.ahead >= opened.session.width() {
            self.roster.lock().withdraw(id);
            return Progress::Displaced;
        }
        let sent = clock::now();
        let result = opened.session.exchange(query.to_vec()).await;
        let now = clock::now();
        match result {
            Err(Error::Lost(_)) => self.roster.lock().lost(id),
            _ => self.roster.lock().answered(now, id, now - sent),
        }
        Progress::Ended(result)
    }
}
