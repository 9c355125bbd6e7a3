//! Gives the history this node's counts and the ring's time.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crate::app::admin::{Concern, Status};
use crate::core::node::Node;
use crate::net::clock;
use crate::net::history::{History, Outcomes, Recorder, Retention, RingClock, Totals, outcomes_of};
use crate::net::server::{Counts, Shared};
use crate::util::error::Result;
use crate::util::time::Time;

pub(super) struct HistoryDriver {
    pub history: Arc<History>,
    recorder: Recorder,
    /// The counters, as they were when they were last read.
    outcomes: Outcomes,
    lists: BTreeMap<String, (Arc<AtomicU64>, u64)>,
}

impl HistoryDriver {
    pub fn start(
        dir: &Path,
        shared: &Arc<Shared>,
        node: &Node,
        retention: Option<Retention>,
    ) -> Result<Self> {
        let now = clock::now();
        let history = Arc::new(History::new(
            dir,
            Arc::clone(shared),
            RingClock(now, node.ring_time(now)),
            retention,
        ));
        let recorder = Recorder::start(Arc::clone(&history))?;
        Ok(Self { history, recorder, outcomes: Outcomes::default(), lists: BTreeMap::new() })
    }

    pub fn set_retention(&self, retention: Option<Retention>) {
        self.recorder.set_retention(retention);
    }

    /// Counts the queries since the last call as made now.
    pub fn count(&mut self, now: Time, node: &Node, counts: &Counts<u64>) {
        let before = std::mem::replace(&mut self.outcomes, outcomes_of(counts));
        let new = (self.outcomes != before).then(|| {
            let counters =
                node.policy().lists.iter().map(|it| {
                    (it.name.clone(), (Arc::clone(&it.blocked), it.blocked.load(Relaxed)))
                });
            let lists_before = std::mem::replace(&mut self.lists, counters.collect());
            // A list that was removed and added again has a new counter.
            let rise = |name, (counter, count): &(Arc<AtomicU64>, u64)| {
                let before = lists_before.get(name).filter(|(it, _)| Arc::ptr_eq(it, counter));
                count - before.map_or(0, |(_, count)| *count)
            };
            let lists =
                self.lists.iter().map(|(name, counted)| (name.clone(), rise(name, counted)));
            Totals {
                outcomes: std::array::from_fn(|kind| self.outcomes[kind] - before[kind]),
                lists: lists.filter(|(_, count)| *count > 0).collect(),
            }
        });
        self.history.note(RingClock(now, node.ring_time(now)), new);
    }

    pub fn add_to_status(&self, status: &mut Status) {
        let (problems, bytes) = self.recorder.problems_and_bytes();
        status.warn(Concern::History, problems);
        status.history = self.history.recent().map_or(0, |it| it.size());
        status.keep_history_seconds = self.history.retention().map(|it| it.age.as_secs());
        status.history_bytes = bytes;
    }

    pub async fn close(&mut self) {
        self.recorder.close().await;
    }
}
