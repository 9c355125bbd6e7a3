//! The thread that writes the history to disk, and deletes what is too old.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, Thread};
use std::time::Duration;

use parking_lot::Mutex;
use rusqlite::Connection;
use tokio::sync::oneshot;
use tracing::{info, warn};

use super::database::signed;
use super::series::{self, Series};
use super::span::DAY;
use super::tally::Tally;
use super::unsaved::Unsaved;
use super::{Clients, History, Names, Retention, Totals};
use crate::net::server::Dropped;
use crate::net::{background, clock};
use crate::util::error::{Error, Result};
use crate::util::time::{Time, micros};

/// A power cut loses what has come since the last write. Full blocks are written at once.
const QUERIES_EVERY: Duration = Duration::from_secs(60);
const COUNTS_EVERY: Duration = Duration::from_secs(300);
const COUNTS_BYTES: u64 = 16 << 20;
const CLIENTS_BYTES: u64 = 64 << 20;
/// Counts by name are kept for as long as the queries are, but no longer than this many seconds.
const NAMES_FOR: u64 = 31 * DAY;
/// The file of queries does not grow while the disk has less than this free, so that own records can still be saved.
const SPARE_BYTES: u64 = 64 << 20;
/// A node that starts without `keep-history` may only have been given the wrong flags, so it waits before it deletes.
const GRACE: Duration = Duration::from_secs(DAY);
/// A clock that has jumped ahead by more than a day may be wrong, so nothing expires until it has stayed so for this long.
const DISTRUST_FOR: Duration = Duration::from_secs(3_600);
const CLOSE_TIMEOUT: Duration = Duration::from_secs(3);
/// Lost queries are reported as a problem for this long.
const LOSS_SHOWN_FOR: Duration = Duration::from_secs(600);

/// A handle to the thread.
pub struct Recorder {
    history: Arc<History>,
    state: Arc<State>,
    thread: Thread,
    ended: Option<oneshot::Receiver<()>>,
}

#[derive(Default)]
struct State {
    is_closing: AtomicBool,
    /// What needs an operator's attention, and the bytes that the files take.
    report: Mutex<(Vec<String>, u64)>,
}

impl Recorder {
    pub fn start(history: Arc<History>) -> Result<Self> {
        let (state, (done, ended)) = (Arc::<State>::default(), oneshot::channel());
        let (theirs, their_state) = (Arc::clone(&history), Arc::clone(&state));
        let spawned = thread::Builder::new().name("history".into()).spawn(move || {
            background::give_way();
            Writer::new(&theirs).run(&their_state);
            _ = done.send(());
        });
        let thread = spawned.map_err(Error::system("start a thread"))?.thread().clone();
        let recorder = Self { history, state, thread, ended: Some(ended) };
        recorder.set_retention(recorder.history.retention());
        Ok(recorder)
    }

    /// Call it once the listeners have their ring of recent queries for this setting.
    pub fn set_retention(&self, retention: Option<Retention>) {
        let before = std::mem::replace(&mut self.history.inbox.lock().retention, retention);
        if let Some(recent) = self.history.recent().filter(|_| retention.is_some()) {
            recent.wake_as_it_fills(self.thread.clone());
            self.history.shared.sightings.neighbours.start();
        }
        if before != retention {
            self.thread.unpark();
        }
    }

    pub fn problems_and_bytes(&self) -> (Vec<String>, u64) {
        self.state.report.lock().clone()
    }

    /// Writes all that is in memory, but does not wait for a disk that hangs.
    pub async fn close(&mut self) {
        self.state.is_closing.store(true, Relaxed);
        self.thread.unpark();
        if let Some(ended) = self.ended.take()
            && tokio::time::timeout(CLOSE_TIMEOUT, ended).await.is_err()
        {
            warn!("the disk is slow, so the last minutes of history may be lost");
        }
    }
}

/// Decides whether the clock can be trusted to say what has expired.
pub(super) struct ClockCheck {
    /// When it was last trusted, and what it read then, in seconds since 1970.
    pub trusted: (Time, u64),
    pub jumped: Option<Time>,
}

impl ClockCheck {
    pub fn trusts(&mut self, now: Time, unix_seconds: u64) -> bool {
        let expected = self.trusted.1.saturating_add((now - self.trusted.0).as_secs());
        if unix_seconds > expected.saturating_add(DAY)
            && now - *self.jumped.get_or_insert(now) < DISTRUST_FOR
        {
            return false;
        }
        (self.trusted, self.jumped) = ((now, unix_seconds), None);
        true
    }
}

/// The file of counts has the time at which the clock was last trusted, to the hour. Its own age would not do, since
/// a write under a wrong clock renews that.
fn trusted_time(counts: &Connection) -> rusqlite::Result<Option<u64>> {
    let select = "SELECT max(trusted) FROM clock";
    Ok(counts.query_row(select, [], |row| row.get::<_, Option<i64>>(0))?.map(i64::unsigned_abs))
}

fn note_trusted_time(counts: &Connection, now: u64) -> rusqlite::Result<()> {
    if trusted_time(counts)?.is_none_or(|stored| stored.abs_diff(now) > DISTRUST_FOR.as_secs()) {
        counts.execute(
            "INSERT OR REPLACE INTO clock (rowid, trusted) VALUES (1, ?)",
            [signed(now)],
        )?;
    }
    Ok(())
}

pub(super) struct Writer<'a> {
    history: &'a History,
    started: Time,
    /// The setting at the last pass.
    retention: Option<Retention>,
    pub clock: ClockCheck,
    /// Why the last write of the queries failed, and that of the counts.
    faults: [Option<String>; 2],
    last_loss: Option<Time>,
    is_short_of_space: bool,
}

impl<'a> Writer<'a> {
    pub fn new(history: &'a History) -> Self {
        let (started, now) = (clock::now(), history.clock().unix_seconds());
        let stored = history.counts.lock().if_present(|it| trusted_time(it)).ok().flatten();
        Self {
            history,
            started,
            retention: history.retention(),
            clock: ClockCheck { trusted: (started, stored.unwrap_or(now)), jumped: None },
            faults: Default::default(),
            last_loss: None,
            is_short_of_space: false,
        }
    }

    fn run(&mut self, state: &State) {
        let (mut queries_due, mut counts_due) = (self.started, self.started + COUNTS_EVERY);
        loop {
            let (is_closing, now) = (state.is_closing.load(Relaxed), clock::now());
            let is_due =
                is_closing || now >= queries_due || self.retention != self.history.retention();
            let are_counts_due = is_closing || now >= counts_due;
            let before = self.faults.clone();
            // A disk that has failed is tried again only when a write is due.
            if is_due || self.faults[0].is_none() {
                self.faults[0] = self.save_queries(is_due).err();
            } else {
                drop(self.history.caught_up());
            }
            if are_counts_due || (is_due && self.faults[1].is_some()) {
                self.faults[1] = self.save_counts().err();
                counts_due = now + COUNTS_EVERY;
            }
            let new = self.faults.iter().zip(before).filter(|(_, before)| before.is_none());
            new.flat_map(|(fault, _)| fault)
                .for_each(|fault| warn!("history is not saved: {fault}"));
            queries_due = if is_due { now + QUERIES_EVERY } else { queries_due };
            *state.report.lock() = self.report();
            if is_closing {
                return;
            }
            thread::park_timeout(queries_due - clock::now());
        }
    }

    /// The time in seconds since 1970, and the same if it can be trusted to say what has expired.
    fn time(&mut self) -> (u64, Option<u64>) {
        let unix_seconds = self.history.clock().unix_micros_now() / 1_000_000;
        (unix_seconds, self.clock.trusts(clock::now(), unix_seconds).then_some(unix_seconds))
    }

    /// Writes the full blocks. If a write `is_due`, it writes the open one too, and deletes what has to go.
    pub fn save_queries(&mut self, is_due: bool) -> Result<(), String> {
        let history = self.history;
        let Some(retention) = history.retention() else {
            history.unsaved.lock().forget_clients();
            let was_on = self.retention.take().is_some();
            return if was_on || clock::now() - self.started >= GRACE {
                self.delete_clients()
            } else {
                Ok(())
            };
        };
        self.retention = Some(retention);
        if is_due {
            history.caught_up().close_block();
            let oldest = self
                .time()
                .1
                .map_or(0, |now| (now * 1_000_000).saturating_sub(micros(retention.age)));
            while history.queries.lock().trim(oldest, retention)? {
                drop(history.caught_up());
            }
            self.expire_damaged_files(retention.age);
        }
        loop {
            let mut queries = history.queries.lock();
            let Some((block, count)) = history.caught_up().blocks.pop_front() else {
                return Ok(());
            };
            let free =
                queries.file.path().parent().and_then(|dir| nix::sys::statvfs::statvfs(dir).ok());
            let free = free.map_or(u64::MAX, |it| {
                (it.blocks_available() as u128 * it.fragment_size() as u128) as u64
            });
            let size = queries.file.size().max(4 * retention.block_bytes());
            self.is_short_of_space = free < SPARE_BYTES && size < retention.file_bytes();
            let limit = if self.is_short_of_space { size } else { retention.file_bytes() };
            queries.append(&block, limit).inspect_err(|_| {
                history.unsaved.lock().blocks.push_front((block.clone(), count))
            })?;
        }
    }

    fn delete_clients(&mut self) -> Result<(), String> {
        let had_queries = self.history.queries.lock().file.delete()?;
        if self.history.clients.lock().delete()? || had_queries {
            info!(
                "keep-history is off, so the kept queries and the counts by client and name have been deleted"
            );
        }
        Ok(())
    }

    fn expire_damaged_files(&self, age: Duration) {
        let paths = [
            self.history.queries.lock().file.damaged_path(),
            self.history.clients.lock().damaged_path(),
        ];
        let is_old = |path: &&std::path::PathBuf| {
            path.metadata()
                .and_then(|it| it.modified())
                .is_ok_and(|it| it.elapsed().is_ok_and(|it| it > age))
        };
        paths.iter().filter(is_old).for_each(|path| _ = std::fs::remove_file(path));
    }

    pub fn save_counts(&mut self) -> Result<(), String> {
        let totals =
            self.save_series::<Totals>(&self.history.counts, |it| &mut it.totals, u64::MAX, 1_000);
        let Some(retention) = self.history.retention() else { return totals };
        let names_for = retention.age.as_secs().min(NAMES_FOR);
        let clients =
            self.save_series::<Clients>(&self.history.clients, |it| &mut it.clients, u64::MAX, 160);
        let names =
            self.save_series::<Names>(&self.history.clients, |it| &mut it.names, names_for, 160);
        totals.and(clients).and(names)
    }

    /// If the disk fails, the latest `max_unsaved` periods stay in memory.
    fn save_series<T: Tally>(
        &mut self,
        file: &Mutex<super::DatabaseFile>,
        part: fn(&mut Unsaved) -> &mut Series<T>,
        max_age: u64,
        max_unsaved: usize,
    ) -> Result<(), String> {
        let (now, trusted) = self.time();
        let (tables, limit) = match T::TABLE {
            Totals::TABLE => (&[Totals::TABLE][..], COUNTS_BYTES),
            _ => (&[Clients::TABLE, Names::TABLE][..], CLIENTS_BYTES),
        };
        let mut file = file.lock();
        let mut new = std::mem::take(part(&mut self.history.caught_up()));
        if new.is_empty() && !file.exists() {
            return Ok(());
        }
        let saved = file.with(|connection| {
            let transaction = connection.transaction()?;
            new.save(&transaction)?;
            trusted
                .into_iter()
                .try_for_each(|now| series::expire::<T>(&transaction, now, max_age))?;
            trusted
                .filter(|_| T::TABLE == Totals::TABLE)
                .map(|now| note_trusted_time(&transaction, now))
                .transpose()?;
            series::fit(&transaction, tables, limit)?;
            transaction.commit()
        });
        if saved.is_err() {
            new.coarsen(now, max_unsaved);
            part(&mut self.history.unsaved.lock()).absorb(new);
        }
        saved
    }

    fn report(&mut self) -> (Vec<String>, u64) {
        let (history, name) = (self.history, &self.history.shared.name);
        let lost = std::mem::take(&mut history.unsaved.lock().lost);
        history.shared.count_dropped(Dropped::History, lost);
        self.last_loss = self
            .last_loss
            .filter(|at| clock::now() - *at < LOSS_SHOWN_FOR)
            .max((lost > 0).then(clock::now));
        let personal = history.queries.lock().file.size() + history.clients.lock().size();
        let fault = self.faults.iter().flatten().next();
        let has_damage =
            history.queries.lock().last_damage.is_some_and(|at| clock::now() - at < LOSS_SHOWN_FOR);
        let problems = [
            has_damage.then(|| format!("a search has found some of the kept queries of {name} damaged; check its disk")),
            fault.map(|fault| format!("{name} cannot save its history: {fault}")),
            self.last_loss.map(|_| format!("{name} has lately left queries out of its history, since they came faster than it could write them")),
            (self.is_short_of_space && self.retention.is_some()).then(|| format!("the disk of {name} is nearly full, so it keeps fewer queries than history-size allows")),
            (self.retention.is_none() && personal > 0).then(|| format!(
                "{name} runs without keep-history, so a day after its start it deletes the queries that it has kept; set it again, or delete queries.* and clients.* in its data directory now"
            )),
        ];
        (problems.into_iter().flatten().collect(), personal + history.counts.lock().size())
    }
}
