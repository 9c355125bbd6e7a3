//! History that lasts: counts of queries over a year, and with `keep-history` the queries themselves.
//!
//! This folder owns three SQLite files in the data directory, and the thread that writes them. It is not on a
//! query's path: it reads the listeners' counters and their ring of recent queries. What has not been written yet
//! stays in memory, within bounds, and every reader adds it to what is on disk. So a bad disk costs only old history.
//!
//! | File | Holds |
//! |---|---|
//! | `counts.sqlite` | Counts by outcome and by list |
//! | `clients.sqlite` | Counts by client and by name, only with `keep-history` |
//! | `queries.sqlite` | Blocks of queries, only with `keep-history` |

mod block;
mod database;
mod filter;
mod queries;
mod recorder;
mod row;
mod series;
mod span;
mod tally;
#[cfg(test)]
mod tests;
mod unsaved;

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use self::database::DatabaseFile;
pub use self::filter::{ClientFilter, Filter};
pub use self::queries::Resume;
pub use self::recorder::Recorder;
pub use self::row::{Client, Details, RingClock, Row, answer_values};
use self::series::Series;
pub use self::span::Span;
use self::tally::Tally;
pub use self::tally::{
    Activity, Clients, Names, OUTCOMES, Outcomes, Totals, add_outcomes, highest, outcomes_of,
};
use self::unsaved::Unsaved;
use crate::net::server::{RecentQueries, Shared};
use crate::util::time::micros;

/// With `keep-history`, the ring of recent queries has at least this many slots, so that it takes up a burst while
/// the disk is busy.
pub const MIN_RECENT: usize = 16_384;
/// A reader waits this long for a file that is being written, and then does without it.
const PATIENCE: Duration = Duration::from_millis(800);

/// How long queries are kept, and the most bytes that they may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Retention {
    pub age: Duration,
    pub bytes: u64,
}

/// What the node's thread hands over. This lock is never held for longer than a few assignments.
#[derive(Default)]
struct Inbox {
    clock: RingClock,
    retention: Option<Retention>,
    totals: Series<Totals>,
}

pub struct History {
    shared: Arc<Shared>,
    inbox: Mutex<Inbox>,
    /// A file's lock is taken before this one, which is never held while the disk is used.
    unsaved: Mutex<Unsaved>,
    counts: Mutex<DatabaseFile>,
    clients: Mutex<DatabaseFile>,
    queries: Mutex<queries::QueryFile>,
}

/// One node's counts over a span.
#[derive(Default)]
pub struct Counted {
    /// The queries in each step that had any, by the step's number since 1970.
    pub steps: BTreeMap<u64, Outcomes>,
    pub totals: Totals,
    pub clients: Clients,
    pub names: Names,
    /// Why the counts on disk are missing from these.
    pub fault: Option<String>,
}

impl History {
    /// No file is opened before it is needed.
    pub fn new(
        dir: &Path,
        shared: Arc<Shared>,
        clock: RingClock,
        retention: Option<Retention>,
    ) -> Self {
        Self {
            shared,
            inbox: Mutex::new(Inbox { clock, retention, ..Inbox::default() }),
            unsaved: Mutex::default(),
            counts: Mutex::new(DatabaseFile::new(dir.join("counts.sqlite"), series::COUNTS_SCHEMA)),
            clients: Mutex::new(DatabaseFile::new(
                dir.join("clients.sqlite"),
                series::CLIENTS_SCHEMA,
            )),
            queries: Mutex::new(queries::QueryFile::new(dir.join("queries.sqlite"))),
        }
    }

    /// Sets the clock, and counts `new` queries as made now.
    pub fn note(&self, clock: RingClock, new: Option<Totals>) {
        let mut inbox = self.inbox.lock();
        inbox.clock = clock;
        new.into_iter().for_each(|new| inbox.totals.at(clock.unix_seconds()).add(new));
    }

    pub fn retention(&self) -> Option<Retention> {
        self.inbox.lock().retention
    }

    pub fn clock(&self) -> RingClock {
        self.inbox.lock().clock
    }

    pub fn recent(&self) -> Option<Arc<RecentQueries>> {
        self.shared.settings.load().recent.clone()
    }

    /// What is not on disk, with all that has happened until now.
    fn caught_up(&self) -> parking_lot::MutexGuard<'_, Unsaved> {
        let mut unsaved = self.unsaved.lock();
        let (clock, retention, totals) = {
            let mut inbox = self.inbox.lock();
            (inbox.clock, inbox.retention, std::mem::take(&mut inbox.totals))
        };
        unsaved.totals.absorb(totals);
        if let Some((retention, recent)) = retention.zip(self.recent()) {
            unsaved.take_in(&recent, retention, |asked| {
                Row::bare(asked, clock, &self.shared).with_details(asked)
            });
        }
        unsaved
    }

    /// With a filter, the steps count only those clients, and there are no lists or names.
    pub fn count(&self, span: Span, unix_seconds: u64, only: Option<&ClientFilter>) -> Counted {
        let periods = span.periods(unix_seconds);
        let mut counted = Counted::default();
        let mut steps = BTreeMap::<u64, Outcomes>::new();
        let mut count = |time: u64, outcomes: &Outcomes| {
            add_outcomes(steps.entry(time / span.step_seconds()).or_default(), outcomes)
        };
        if only.is_none() {
            let unsaved = || self.caught_up().totals.clone();
            counted.fault =
                series::read(&self.counts, &periods, unsaved, |time, totals: Totals| {
                    count(time, &totals.outcomes);
                    counted.totals.add(totals);
                });
        }
        let add_clients = |time, mut clients: Clients| {
            if let Some(only) = only {
                clients.0.retain(|client, _| only.matches(*client));
                clients.0.values().for_each(|activity| count(time, &activity.outcomes));
            }
            counted.clients.add(clients);
        };
        let add_names = |_, names: Names| counted.names.add(names);
        let mut fault = None;
        if self.retention().is_some() {
            fault = series::read(
                &self.clients,
                &periods,
                || self.caught_up().clients.clone(),
                add_clients,
            );
            if only.is_none() && fault.is_none() {
                fault = series::read(
                    &self.clients,
                    &periods,
                    || self.caught_up().names.clone(),
                    add_names,
                );
            }
        } else if let Some(recent) = self.recent() {
            let clock = self.clock();
            let (clients, names) =
                unsaved::count_recent(&recent, |asked| Row::bare(asked, clock, &self.shared));
            clients.visit(&periods, add_clients);
            names.visit(&periods, add_names);
        }
        Counted { steps, fault: counted.fault.or(fault), ..counted }
    }

    /// Visits the kept queries that match, the latest first, each with its place. It returns where to go on if it has
    /// stopped for lack of time, and the serial number of the first query that is too new for it.
    pub fn search(
        &self,
        filter: &Filter,
        before: Option<u64>,
        visit: impl FnMut(u64, Row) -> ControlFlow<()>,
    ) -> Result<(Option<Resume>, u64), String> {
        let age = self.retention().map_or(0, |it| micros(it.age));
        let oldest = self.clock().unix_micros_now().saturating_sub(age);
        let filter = Filter { since: filter.since.max(Some(oldest)), ..filter.clone() };
        let file = self.queries.try_lock_for(PATIENCE).ok_or(database::BUSY)?;
        let (unsaved, next) = self.caught_up().blocks_and_next();
        Ok((queries::search(file, &unsaved, &filter, before, visit)?, next))
    }
}
