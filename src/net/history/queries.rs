//! The file of kept queries: adding blocks, keeping it within its bounds, and searching it.
//!
//! A query's *place* has its block's id in the high bits and its number within the block in the low bits. Places rise
//! in the order of the replies whatever the clock does, so a search can be taken up at one.

use std::cell::Cell;
use std::ops::ControlFlow;
use std::path::PathBuf;
use std::time::Duration;

use parking_lot::MutexGuard;
use rusqlite::{Connection, OptionalExtension};

use super::block::{self, Block, MAX_ROWS};
use super::database::{DatabaseFile, shrink, signed, used};
use super::{Filter, Retention, Row};
use crate::net::clock;
use crate::util::time::Time;

const SCHEMA: &str =
    "CREATE TABLE blocks (id INTEGER PRIMARY KEY, first INTEGER NOT NULL, last INTEGER NOT NULL,
    body BLOB NOT NULL); CREATE INDEX times ON blocks (last, first);";
/// A search reports how far it has got after this long, so that a slow disk does not make the node seem silent.
const SEARCH_FOR: Duration = Duration::from_millis(850);

pub struct QueryFile {
    pub file: DatabaseFile,
    /// The id of the last block that has been written since the start, even if it has gone since.
    last_id: u64,
    /// When a search last came upon a damaged block.
    pub last_damage: Option<Time>,
}

/// Where a search has stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Resume {
    /// It goes on with the queries before this place.
    pub before: u64,
    /// It has looked back as far as this time, in microseconds since 1970.
    pub reached: u64,
}

impl Retention {
    /// The file's own limit. The rest is for the journal, which holds the pages that a transaction deletes.
    pub(super) fn file_bytes(self) -> u64 {
        self.bytes - self.bytes.min(3 * self.block_bytes() + (24 << 10))
    }
}

fn number(connection: &Connection, select: &str) -> rusqlite::Result<u64> {
    connection
        .query_row(select, [], |row| row.get::<_, Option<i64>>(0))
        .map(|it| it.unwrap_or(0).unsigned_abs())
}

fn delete_earliest(connection: &Connection) -> rusqlite::Result<bool> {
    Ok(connection.execute("DELETE FROM blocks WHERE id = (SELECT min(id) FROM blocks)", [])? > 0)
}

impl QueryFile {
    pub fn new(path: PathBuf) -> Self {
        Self { file: DatabaseFile::new(path, SCHEMA), last_id: 0, last_damage: None }
    }

    fn next_id(&mut self) -> Result<u64, String> {
        let stored = self.file.if_present(|it| number(it, "SELECT max(id) FROM blocks"))?;
        Ok(stored.max(self.last_id) + 1)
    }

    /// The earliest blocks make room for it, so that the file stays within `limit`.
    pub fn append(&mut self, block: &Block, limit: u64) -> Result<(), String> {
        let id = self.next_id()?;
        self.file.with(|connection| {
            let transaction = connection.transaction()?;
            // The table, its index and the map of pages may each need a new page too.
            let needed = block.body.len() as u64 * 257 / 256 + (16 << 10);
            while used(&transaction)? + needed > limit && delete_earliest(&transaction)? {}
            let [id, first, last] = [id, *block.times.start(), *block.times.end()].map(signed);
            transaction.execute(
                "INSERT INTO blocks VALUES (?, ?, ?, ?)",
                (id, first, last, &block.body),
            )?;
            transaction.commit()
        })?;
        self.last_id = id;
        Ok(())
    }

    /// Deletes about one block's worth of what is older than `oldest` or over the limit. Returns whether there may be more.
    pub fn trim(&mut self, oldest: u64, retention: Retention) -> Result<bool, String> {
        self.last_id = self.next_id()? - 1;
        self.file.if_present(|connection| {
            let (limit, step) = (retention.file_bytes(), retention.block_bytes());
            let transaction = connection.transaction()?;
            let before = used(&transaction)?;
            let expired = "DELETE FROM blocks WHERE id = (SELECT id FROM blocks WHERE last < ? ORDER BY last LIMIT 1)";
            let mut has_more = true;
            while has_more && used(&transaction)? + step > before {
                has_more = transaction.execute(expired, [signed(oldest)])? > 0
                    || (used(&transaction)? > limit && delete_earliest(&transaction)?);
            }
            transaction.commit()?;
            Ok(has_more || shrink(connection, limit, step)?)
        })
    }
}

/// `unsaved` has the blocks that will be written next, in order.
pub fn search(
    mut queries: MutexGuard<QueryFile>,
    unsaved: &[Block],
    filter: &Filter,
    before: Option<u64>,
    mut visit: impl FnMut(u64, Row) -> ControlFlow<()>,
) -> Result<Option<Resume>, String> {
    let (deadline, names) = (clock::now() + SEARCH_FOR, filter.names());
    let before = before.unwrap_or(u64::MAX);
    let start_of = |id: u64| id.saturating_mul(MAX_ROWS as u64);
    let has_damage = Cell::new(false);
    let mut search_block = |id: u64, body: &[u8]| {
        let rows = before.saturating_sub(start_of(id)).min(MAX_ROWS as u64) as usize;
        let mut visit = |number: usize, row| visit(start_of(id).saturating_add(number as u64), row);
        let searched = block::search(body, (filter, &names), rows, &mut visit);
        has_damage.set(has_damage.get() || searched.is_none());
        searched.is_some_and(|it| it.is_break())
    };
    let next_id = queries.next_id();
    for (place, block) in unsaved.iter().enumerate().rev() {
        if search_block(next_id.clone().unwrap_or(queries.last_id + 1) + place as u64, &block.body)
        {
            return Ok(None);
        }
    }
    next_id?;

    let bounds =
        [filter.since.unwrap_or(0), filter.until.unwrap_or(u64::MAX), before / MAX_ROWS as u64];
    let mut blocks = queries.file.if_present(|connection| {
        let select = "SELECT id, first FROM blocks INDEXED BY times WHERE last >= ? AND first <= ? AND id <= ?";
        let row = |row: &rusqlite::Row| Ok((row.get::<_, i64>(0)?, row.get::<_, i64>(1)?));
        connection.prepare(select)?.query_map(bounds.map(signed), row)?.collect::<rusqlite::Result<Vec<_>>>()
    })?;
    blocks.sort_unstable();
    // The lock is let go between parts, so that the recorder need not wait for the whole search.
    for part in blocks.rchunks(256) {
        let end = queries.file.if_present(|connection| {
            let transaction = connection.transaction()?;
            let mut select = transaction.prepare("SELECT body FROM blocks WHERE id = ?")?;
            for (id, first) in part.iter().rev() {
                let search = |row: &rusqlite::Row| {
                    Ok(search_block(
                        id.unsigned_abs(),
                        row.get_ref(0)?.as_blob().unwrap_or_default(),
                    ))
                };
                let resume =
                    Resume { before: start_of(id.unsigned_abs()), reached: first.unsigned_abs() };
                if select.query_row([id], search).optional()? == Some(true) {
                    return Ok(Some(None));
                } else if clock::now() >= deadline && resume.before < before {
                    return Ok(Some(Some(resume)));
                }
            }
            Ok(None)
        })?;
        queries.last_damage = queries.last_damage.max(has_damage.get().then(clock::now));
        match end {
            Some(None) => break,
            Some(resume) => return Ok(resume),
            None => MutexGuard::bump(&mut queries),
        }
    }
    if has_damage.get() {
        Err("some of its kept queries are damaged, and are left out".into())
    } else {
        Ok(None)
    }
}
