//! The fetches that the node has asked for, and those that are overdue and may still be answered.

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
    /// With the time at which the fetch began.
    Late(Time, Fetched),
}

type Reported = (Key, Time, Result<Fetched, Failure>, Option<Overdue>);

pub(super) struct Fetches {
    open: FuturesUnordered<BoxFuture<'static, Reported>>,
    overdue: FuturesUnordered<BoxFuture<'static, Option<(Time, Fetched)>>>,
    /// Of both kinds together, since each holds a socket.
    limit: usize,
}

impl Fetches {
    pub fn new(limit: usize) -> Self {
        Self { open: FuturesUnordered::new(), overdue: FuturesUnordered::new(), limit }
    }

    /// Returns false if there is no room. Overdue fetches give way, since nobody waits for them.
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

    /// Waits for ever if there are none.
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
