//! The upstream fetches in progress, including overdue ones, which have been reported as failed but
//! may still bring an answer.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};

use crate::dns::{Fetched, Key};
use crate::time::Time;
use crate::upstream::{Overdue, Upstreams};
use crate::wire::Failure;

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

    /// Starts a fetch, or returns false if too many are open. Overdue fetches are dropped to make
    /// room, since no client is waiting for them.
    pub fn start(&mut self, now: Time, upstreams: &Arc<Upstreams>, key: Key) -> bool {
        if self.open.len() >= self.limit {
            return false;
        }
        if self.open.len() + self.overdue.len() >= self.limit {
            self.overdue.clear();
        }
        let fetch = Arc::clone(upstreams).fetch(key.clone());
        self.open.push(fetch.map(move |(result, rest)| (key, now, result, rest)).boxed());
        true
    }

    /// Waits for the next fetch to end. Stays pending while there are no fetches.
    pub async fn next(&mut self) -> Ended {
        loop {
            tokio::select! {
                biased;
                Some((key, began, result, rest)) = self.open.next() => {
                    let stamp = move |fetched: Option<_>| Some((began, fetched?));
                    self.overdue.extend(rest.map(|rest| rest.map(stamp).boxed()));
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
