//! Counts over time: in memory by the minute, and on disk at each resolution.
//!
//! A row's id has the resolution in its high bits, and the period's number since 1970 in its low bits. Its body is
//! the compressed tally.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use rusqlite::{Connection, OptionalExtension};

use super::PATIENCE;
use super::database::{BUSY, DatabaseFile, deflate, inflate, shrink, signed, used};
use super::span::{DAY, Periods, RESOLUTIONS};
use super::tally::Tally;
use crate::util::tagged;

pub const COUNTS_SCHEMA: &str = "CREATE TABLE totals (id INTEGER PRIMARY KEY, body BLOB NOT NULL);
    CREATE TABLE clock (trusted INTEGER NOT NULL);";
pub const CLIENTS_SCHEMA: &str =
    "CREATE TABLE clients (id INTEGER PRIMARY KEY, body BLOB NOT NULL);
    CREATE TABLE names (id INTEGER PRIMARY KEY, body BLOB NOT NULL);";
/// The most periods in memory. With the merging in [`Series::coarsen`], that is a month of a disk that fails.
const MAX_UNSAVED: usize = 1_000;

/// Tallies that have not been saved, by the start of their minute in seconds since 1970.
#[derive(Clone, Default)]
pub struct Series<T>(BTreeMap<u64, T>);

fn id(resolution: usize, unix_seconds: u64) -> i64 {
    (resolution as i64) << 56 | signed(unix_seconds / RESOLUTIONS[resolution].0) & ((1 << 56) - 1)
}

fn decode<T: Tally>(body: &[u8]) -> T {
    inflate(body).and_then(|bytes| tagged::decode(&bytes)).unwrap_or_default()
}

impl<T: Tally> Series<T> {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn at(&mut self, unix_seconds: u64) -> &mut T {
        let minute = unix_seconds - unix_seconds % 60;
        if !self.0.contains_key(&minute) {
            // A query may be noted some seconds after its time, so the latest minute is still open.
            self.0.values_mut().rev().skip(1).take(1).for_each(T::shorten);
            if self.0.len() >= MAX_UNSAVED {
                self.0.pop_first();
            }
        }
        self.0.entry(minute).or_default()
    }

    pub fn absorb(&mut self, other: Self) {
        other.0.into_iter().for_each(|(time, tally)| self.at(time).add(tally));
    }

    /// Merges the minutes that are too old for any span to tell apart, and keeps the latest `limit` of what is left.
    pub fn coarsen(&mut self, now: u64, limit: usize) {
        for (time, tally) in std::mem::take(&mut self.0) {
            let period = RESOLUTIONS
                .iter()
                .find(|(_, kept)| time.saturating_add(*kept) >= now)
                .map_or(DAY, |it| it.0);
            let sum = self.0.entry(time - time % period).or_default();
            sum.add(tally);
            sum.shorten();
        }
        while self.0.len() > limit {
            self.0.pop_first();
        }
    }

    pub fn visit(self, periods: &Periods, mut visit: impl FnMut(u64, T)) {
        self.0
            .into_iter()
            .filter(|(time, _)| periods.times.contains(time))
            .for_each(|(time, it)| visit(time, it));
    }

    /// Adds the tallies to the stored ones.
    pub fn save(&self, connection: &Connection) -> rusqlite::Result<()> {
        let mut sums = BTreeMap::<i64, T>::new();
        for (time, tally) in &self.0 {
            (0..RESOLUTIONS.len())
                .for_each(|it| sums.entry(id(it, *time)).or_default().add(tally.clone()));
        }
        let select = format!("SELECT body FROM {} WHERE id = ?", T::TABLE);
        for (id, mut sum) in sums {
            let stored =
                connection.query_row(&select, [id], |row| row.get::<_, Vec<u8>>(0)).optional()?;
            stored.iter().for_each(|body| sum.add(decode(body)));
            sum.shorten();
            let body = deflate(&tagged::encode(&sum));
            connection.execute(&format!("REPLACE INTO {} VALUES (?, ?)", T::TABLE), (id, body))?;
        }
        Ok(())
    }
}

/// Deletes the periods that ended more than `max_age` seconds ago, or that no span needs any more.
pub fn expire<T: Tally>(connection: &Connection, now: u64, max_age: u64) -> rusqlite::Result<()> {
    let delete = format!("DELETE FROM {} WHERE id >= ? AND id < ?", T::TABLE);
    for (resolution, (_, kept)) in RESOLUTIONS.into_iter().enumerate() {
        connection.execute(
            &delete,
            [id(resolution, 0), id(resolution, now.saturating_sub(kept.min(max_age)))],
        )?;
    }
    Ok(())
}

/// Deletes the earliest hours of the `tables` until the file is within `limit`.
pub fn fit(connection: &Connection, tables: &[&str], limit: u64) -> rusqlite::Result<()> {
    let hours = id(RESOLUTIONS.len() - 1, 0);
    while used(connection)? > limit {
        let mut earliest = None;
        for table in tables {
            let select = format!("SELECT min(id) FROM {table} WHERE id >= {hours}");
            let first = connection.query_row(&select, [], |row| row.get::<_, Option<i64>>(0))?;
            earliest = earliest.into_iter().chain(first.map(|id| (id, table))).min();
        }
        let Some((id, table)) = earliest else { break };
        connection.execute(&format!("DELETE FROM {table} WHERE id = ?"), [id])?;
    }
    shrink(connection, limit, limit).map(drop)
}

/// Visits each stored and each `unsaved` tally within `periods`, with its time. Returns why the stored ones cannot be read.
pub fn read<T: Tally>(
    file: &Mutex<DatabaseFile>,
    periods: &Periods,
    unsaved: impl FnOnce() -> Series<T>,
    mut visit: impl FnMut(u64, T),
) -> Option<String> {
    // While this lock is held, nothing moves from memory to the disk.
    let file = file.try_lock_for(PATIENCE);
    unsaved().visit(periods, &mut visit);
    let Some(mut file) = file else { return Some(BUSY.into()) };
    let Periods { resolution, ref times } = *periods;
    let read = file.if_present(|connection| {
        let mut select = connection
            .prepare(&format!("SELECT id, body FROM {} WHERE id >= ? AND id < ?", T::TABLE))?;
        let mut rows = select.query([id(resolution, times.start), id(resolution, times.end)])?;
        while let Some(row) = rows.next()? {
            let number = row.get::<_, i64>(0)? - id(resolution, 0);
            visit(
                number.unsigned_abs() * RESOLUTIONS[resolution].0,
                decode(&row.get::<_, Vec<u8>>(1)?),
            );
        }
        Ok(())
    });
    read.err()
}
