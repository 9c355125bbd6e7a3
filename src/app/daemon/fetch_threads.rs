//! The threads that run fetches, so that upstream I/O, recursion and signature checks can use every
//! core and never hold up the node.
//!
//! Waking a thread costs as much as a good part of a fetch. Questions therefore go to a thread in
//! batches, and their results come back in batches.

use std::io;
use std::num::NonZeroUsize;
use std::sync::Arc;

use futures_util::FutureExt;
use tokio::runtime::{Builder, Handle};
use tokio::sync::mpsc;

use super::fetches::{Ended, Fetches};
use crate::dns::Key;
use crate::net::upstream::{NodeAccess, Upstreams};

/// More threads would only wait for the node's, and each takes a few file descriptors.
const MAX_THREADS: usize = 16;
/// The most results that a thread gathers before it hands them over.
const BATCH: usize = 128;
const RESULT_QUEUE: usize = 256;

type Order = (Arc<Upstreams>, Vec<Key>);
/// The results that the thread with this index has gathered.
type Results = (usize, Vec<Ended>);

struct Thread {
    orders: mpsc::Sender<Order>,
    runtime: Handle,
    /// How many more fetches it may be given.
    room: usize,
}

pub(super) struct FetchThreads {
    threads: Vec<Thread>,
    /// The thread that gets the next batch.
    turn: usize,
    batch: Option<Order>,
    results: mpsc::Receiver<Results>,
}

impl FetchThreads {
    /// `limit` is the most fetches that may be in progress on all threads together.
    pub fn start(limit: usize, node: &Arc<NodeAccess>) -> io::Result<Self> {
        let cores = std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let count = cores.min(MAX_THREADS).min(limit).max(1);
        let (sender, results) = mpsc::channel(RESULT_QUEUE);
        let start = |index: usize| {
            let room = ((limit + index) / count).max(1);
            // Each order takes up some room, so this queue is never full.
            let (orders, ordered) = mpsc::channel(room);
            let runtime = Builder::new_current_thread().enable_all().build()?;
            let thread = Thread { orders, runtime: runtime.handle().clone(), room };
            let work = serve(index, Fetches::new(room), ordered, sender.clone());
            let work = Arc::clone(node).posting(work);
            let builder = std::thread::Builder::new().name("fetch-worker".into());
            builder.spawn(move || runtime.block_on(work)).map(|_| thread)
        };
        let threads = (0..count).map(start).collect::<io::Result<_>>()?;
        Ok(Self { threads, turn: 0, batch: None, results })
    }

    /// A runtime for occasional work that may recurse.
    pub fn runtime(&self) -> &Handle {
        &self.threads[self.turn].runtime
    }

    /// Adds a fetch to the batch, or returns false if too many are open.
    pub fn add(&mut self, upstreams: &Arc<Upstreams>, key: Key) -> bool {
        let is_outdated = |(theirs, _): &Order| !Arc::ptr_eq(theirs, upstreams);
        if self.threads[self.turn].room == 0 || self.batch.as_ref().is_some_and(is_outdated) {
            self.flush();
            let count = self.threads.len();
            let mut turns = (0..count).map(|step| (self.turn + step) % count);
            let Some(turn) = turns.find(|turn| self.threads[*turn].room > 0) else { return false };
            self.turn = turn;
        }
        self.threads[self.turn].room -= 1;
        self.batch.get_or_insert_with(|| (Arc::clone(upstreams), Vec::new())).1.push(key);
        true
    }

    /// Starts the fetches that have been added.
    pub fn flush(&mut self) {
        if let Some(batch) = self.batch.take() {
            _ = self.threads[self.turn].orders.try_send(batch);
            self.turn = (self.turn + 1) % self.threads.len();
        }
    }

    pub fn has_results(&self) -> bool {
        !self.results.is_empty()
    }

    /// Waits for some fetches to end.
    pub async fn next(&mut self) -> Vec<Ended> {
        let Some((index, ended)) = self.results.recv().await else {
            return std::future::pending().await;
        };
        let closed = ended.iter().filter(|ended| matches!(ended, Ended::InTime(..)));
        self.threads[index].room += closed.count();
        ended
    }
}

async fn serve(
    index: usize,
    mut fetches: Fetches,
    mut orders: mpsc::Receiver<Order>,
    results: mpsc::Sender<Results>,
) {
    loop {
        tokio::select! {
            biased;
            order = orders.recv() => match order {
                Some((upstreams, keys)) => fetches.start(&upstreams, keys),
                None => return,
            },
            first = fetches.next() => {
                let rest = std::iter::from_fn(|| fetches.next().now_or_never());
                let ended = std::iter::once(first).chain(rest).take(BATCH).collect();
                _ = results.send((index, ended)).await;
            }
        }
    }
}
