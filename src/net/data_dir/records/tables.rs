//! The database's tables: one of items and one of chunks, each keyed by id, and two with a single row,
//! for the writes that the node has seen and for the tally.
//!
//! Format 1 lacks the last two, and the histories at the end of changes' rows. Format 2 lacks the tally,
//! entries and the rows' envelopes. All of those may be absent in format 3 as well, so a migration can be
//! interrupted anywhere. The node derives any missing entries at each start (`config/release_2`).

use redb::{
    Database, ReadTransaction, ReadableDatabase, ReadableTable, ReadableTableMetadata,
    TableDefinition, TableError, WriteTransaction,
};
use serde::de::DeserializeOwned;

use super::Fault;
use super::row::{self, Kind};
use super::tally::Tally;
use crate::core::zones::{Chunk, Item, OwnRecords, Seen, Writes};

type Single = TableDefinition<'static, (), &'static [u8]>;

const ITEMS: TableDefinition<u64, &[u8]> = TableDefinition::new("items");
const CHUNKS: TableDefinition<[u8; 16], &[u8]> = TableDefinition::new("chunks");
const SEEN: Single = TableDefinition::new("seen");
const TALLY: Single = TableDefinition::new("tally");

fn read_single<T: DeserializeOwned>(
    from: &ReadTransaction,
    table: Single,
) -> Result<Option<T>, Fault> {
    match from.open_table(table) {
        Err(TableError::TableDoesNotExist(_)) => Ok(None),
        table => Ok(table?.get(())?.map(|row| postcard::from_bytes(row.value())).transpose()?),
    }
}

fn commit(transaction: WriteTransaction, tally: Tally) -> Result<Tally, Fault> {
    transaction.open_table(TALLY)?.insert((), &postcard::to_stdvec(&tally)?[..])?;
    transaction.commit()?;
    Ok(tally)
}

pub fn read_tally(database: &Database) -> Result<Option<Tally>, Fault> {
    read_single(&database.begin_read()?, TALLY)
}

/// The number of items' rows, those for removals included.
pub fn count_rows(database: &Database) -> Result<u64, Fault> {
    Ok(database.begin_read()?.open_table(ITEMS)?.len()?)
}

/// Returns the own records, the tally of what has been read, and whether any row is of an earlier format.
pub fn read_all(database: &Database) -> Result<(OwnRecords, Tally, bool), Fault> {
    let transaction = database.begin_read()?;
    let (mut chunks, mut has_bare_rows) = (Vec::new(), false);
    for entry in transaction.open_table(CHUNKS)?.iter()? {
        let (_, row) = entry?;
        chunks.push(row::body(row.value()).and_then(Chunk::new).ok_or("a chunk is malformed")?);
    }
    let seen = read_single(&transaction, SEEN)?.unwrap_or_default();
    let stored = read_single::<Tally>(&transaction, TALLY)?;
    let mut tally = Tally { save: stored.map_or(0, |it| it.save), ..Tally::default() };

    // Items are taken in one at a time, since all of them decoded would need far more memory.
    let mut fault = None;
    let table = transaction.open_table(ITEMS)?;
    let rows = table.iter()?.map(|entry| {
        let (_, row) = entry?;
        has_bare_rows |= row::is_bare(row.value());
        Ok(row::body(row.value())
            .inspect(|body| tally.add(body))
            .map(Item::from_row)
            .transpose()?)
    });
    let rows = rows.map_while(|item: Result<_, Fault>| item.map_err(|it| fault = Some(it)).ok());
    let (own_records, incomplete) = OwnRecords::restore(&mut rows.flatten(), chunks, seen);
    fault.map_or(Ok(()), Err)?;
    if !incomplete.is_empty() || stored.is_some_and(|stored| stored != tally) {
        return Err("some of its rows are missing".into());
    }
    Ok((own_records, tally, has_bare_rows))
}

/// Applies `writes` to a database that has this `tally`, and returns the new one.
pub fn write(database: &Database, mut tally: Tally, writes: &Writes) -> Result<Tally, Fault> {
    tally.save += 1;
    let transaction = database.begin_write()?;
    let mut items = transaction.open_table(ITEMS)?;
    let mut chunks = transaction.open_table(CHUNKS)?;
    for (id, item) in &writes.items {
        let body = item.as_ref().map(Item::to_row).inspect(|body| tally.add(body));
        if body.is_some() || items.get(id)?.is_some() {
            let kind = if body.is_some() { Kind::Item } else { Kind::Removal };
            let old = items
                .insert(id, &row::wrap(kind, *id, tally.save, &body.unwrap_or_default())[..])?;
            old.iter().filter_map(|old| row::body(old.value())).for_each(|body| tally.remove(body));
        }
    }
    for (id, chunk) in &writes.chunks {
        match chunk {
            Some(chunk) => {
                chunks.insert(id.0, &row::wrap(Kind::Chunk, 0, tally.save, chunk.bytes())[..])?
            }
            None => chunks.remove(id.0)?,
        };
    }
    if let Some(seen) = &writes.seen {
        transaction.open_table(SEEN)?.insert((), &postcard::to_stdvec(seen)?[..])?;
    }
    drop((items, chunks));
    commit(transaction, tally)
}

/// Fills an empty database with what `from` has. Each row gets an envelope, and removals are left out.
pub fn copy(from: &Database, to: &Database, tally: Tally) -> Result<Tally, Fault> {
    let (from, transaction) = (from.begin_read()?, to.begin_write()?);
    let mut items = transaction.open_table(ITEMS)?;
    for entry in from.open_table(ITEMS)?.iter()? {
        let (id, row) = entry?;
        if let Some(body) = row::body(row.value()) {
            items.insert(id.value(), &row::wrap(Kind::Item, id.value(), tally.save, body)[..])?;
        }
    }
    let mut chunks = transaction.open_table(CHUNKS)?;
    for entry in from.open_table(CHUNKS)?.iter()? {
        let (id, row) = entry?;
        let body = row::body(row.value()).unwrap_or_default();
        chunks.insert(id.value(), &row::wrap(Kind::Chunk, 0, tally.save, body)[..])?;
    }
    if let Some(seen) = read_single::<Seen>(&from, SEEN)? {
        transaction.open_table(SEEN)?.insert((), &postcard::to_stdvec(&seen)?[..])?;
    }
    drop((items, chunks));
    commit(transaction, tally)
}
