//! The interface between an iteration and its driver: events in, requests out.
//!
//! The steps of an iteration nest, since finding a server's address is itself an iteration. They
//! are therefore written as `async` functions, from which the compiler makes the state machine. No
//! runtime is involved: the steps wait only on their [`Port`], and run only inside `advance`.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::net::SocketAddr;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::walk::Walk;
use super::{Fault, Job, Recursor};
use crate::dns::{Fetched, Key};
use crate::util::time::Time;

#[derive(Debug)]
pub enum Request {
    /// Send `message` from a new random port, and report all that comes back until it is cancelled.
    Send {
        ticket: u32,
        server: SocketAddr,
        tcp: bool,
        message: Vec<u8>,
    },
    /// Look for a copy in the ring, unless that takes longer than `within`. No node fetches for it.
    Find {
        ticket: u32,
        key: Key,
        within: Duration,
    },
    /// Ask the servers of the forward rule that covers `key`. The result is a [`Event::Found`], with
    /// their answer or with what [`Recursor::read_referral`] has made of their referral.
    Forward {
        ticket: u32,
        key: Key,
    },
    Cancel(u32),
    /// Store this in the ring.
    Share(Fetched),
    /// The job is taking long, but has got further. Tell the node, so that its clients keep waiting.
    Progress,
}

#[derive(Debug)]
pub enum Event {
    Response(u32, Vec<u8>),
    /// The system could not send the query, or the server's port is closed.
    Unreachable(u32),
    Found(u32, Option<Fetched>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// The job's own question. Aliases are followed, and the caller stores the answer.
    Question,
    /// A DS or DNSKEY set that validation needs.
    Proof,
    /// Ask the hints for the root's servers, to see whether the root can be reached.
    Priming,
}

#[derive(Default)]
struct Mailbox {
    now: Time,
    event: Option<Event>,
    requests: VecDeque<Request>,
    wake: Time,
    last_ticket: u32,
}

/// One question on its way from the root to an answer.
///
/// A driver calls [`advance`](Self::advance) at the start, with each event, once
/// [`next_wake`](Self::next_wake) has come, and when the waker has been woken by another iteration.
/// After each call, also the last, it drains [`poll`](Self::poll).
pub struct Iteration {
    port: Port,
    steps: BoxFuture<'static, Result<Fetched, Fault>>,
}

impl Iteration {
    pub fn new(
        recursor: Arc<Recursor>,
        job: Job,
        key: Key,
        purpose: Purpose,
        seed: [u8; 32],
    ) -> Self {
        let port = Port(Arc::default());
        let mut walk = Walk::new(recursor, job, port.clone(), seed);
        Self { port, steps: async move { walk.run(&key, purpose).await }.boxed() }
    }

    /// Must not be called again once it has returned a result.
    pub fn advance(
        &mut self,
        now: Time,
        event: Option<Event>,
        waker: &Waker,
    ) -> Poll<Result<Fetched, Fault>> {
        let mut mailbox = self.port.0.lock();
        (mailbox.now, mailbox.event) = (now, event);
        drop(mailbox);
        self.steps.poll_unpin(&mut Context::from_waker(waker))
    }

    pub fn poll(&mut self) -> Option<Request> {
        self.port.0.lock().requests.pop_front()
    }

    pub fn next_wake(&self) -> Time {
        self.port.0.lock().wake
    }
}

/// The steps' side of the interface.
#[derive(Clone)]
pub(super) struct Port(Arc<Mutex<Mailbox>>);

impl Port {
    pub fn now(&self) -> Time {
        self.0.lock().now
    }

    pub fn ticket(&self) -> u32 {
        let mut mailbox = self.0.lock();
        mailbox.last_ticket += 1;
        mailbox.last_ticket
    }

    pub fn request(&self, request: Request) {
        self.0.lock().requests.push_back(request);
    }

    /// The next event, or `None` once `until` has come.
    pub async fn event(&self, until: Time) -> Option<Event> {
        self.wait(until, |_| self.0.lock().event.take()).await
    }

    /// Waits until `ready` gives a value, or until `until` has come.
    pub async fn wait<T>(
        &self,
        until: Time,
        mut ready: impl FnMut(&Waker) -> Option<T>,
    ) -> Option<T> {
        let poll = |cx: &mut Context| {
            let value = ready(cx.waker());
            let mut mailbox = self.0.lock();
            mailbox.wake = until;
            if value.is_some() || mailbox.now >= until { Poll::Ready(value) } else { Poll::Pending }
        };
        poll_fn(poll).await
    }
}
