//! The fetches in progress on one thread, including overdue ones, which have been reported as failed
//! but may still bring an answer.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};

use crate::core::wire::Failure;
use crate::dns::{Fetched, Key};
use crate::net::clock;
use crate::net::upstream::{Overdue, Upstreams};
use crate::util::time::Time;

pub(super) enum Ended {
    InTime(Key, Result<Fetched, Failure>),
    /// The answer to an overdue fetch, with the time at which that fetch began.
    Late(Time, Fetched),
}

type Reported = (Key, Time, Result<Fetched, Failure>, Option<Overdue>);

pub(super) struct Fetches {
    open: FuturesUnordered<BoxFuture<'static, Reported>>,
    overdue: FuturesUnordered<BoxFuture<'static, Option<(Time, Fetched)>>>,
    /// The limit on open and overdue fetches together, since each holds a socket.
    limit: usize,
}

impl Fetches {
    pub fn new(limit: usize) -> Self {
        Self { open: FuturesUnordered::new(), overdue: FuturesUnordered::new(), limit }
    }

    /// The caller keeps the open fetches within the limit. Overdue ones are dropped to make room,
    /// since no client is waiting for them.
    pub fn start(&mut self, upstreams: &Arc<Upstreams>, keys: Vec<Key>) {
        if self.open.len() + self.overdue.len() + keys.len() > self.limit {
            self.overdue.clear();
        }
        let now = clock::now();
        for key in keys {
            // A bug that one response triggers must not end the other fetches on this thread.
            let fetch = AssertUnwindSafe(Arc::clone(upstreams).fetch(key.clone())).catch_unwind();
            let report = move |ended: Result<_, _>| {
                let (result, rest) = ended.unwrap_or((Err(Failure::Upstream(None)), None));
                (key, now, result, rest)
            };
            self.open.push(fetch.map(report).boxed());
        }
    }

    /// Waits for the next fetch to end. Stays pending while there are no fetches.
    pub async fn next(&mut self) -> Ended {
        loop {
            tokio::select! {
                biased;
                Some((key, began, result, rest)) = self.open.next() => {
                    let stamp = move |ended: Result<Option<_>, _>| Some((began, ended.ok()??));
                    let guard = |rest: Overdue| AssertUnwindSafe(rest).catch_unwind().map(stamp).boxed();
                    self.overdue.extend(rest.map(guard));
                    return Ended::InTime(key, result);
                }
                Some(late) = self.overdue.next() => if let Some((began, fetched)) = late {
                    return Ended::Late(began, fetched);
                },
                else => std::future::pending().await,
            }
        }
    }
}
