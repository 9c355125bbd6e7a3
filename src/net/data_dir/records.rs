//! Stores own records in redb, with one table of items and one of chunks, each keyed by id. A third
//! has a single row, with the writes that the node has seen.
//!
//! Format 1 lacks that table, and the histories at the end of changes' rows. Format 2 lacks entries.
//! All of those may be absent in format 3 as well, so the migration only has to replace the `format`
//! file, which is atomic. The node derives any missing entries at each start (`config/release_2`).

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::panic::catch_unwind;
use std::path::{Path, PathBuf};

use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition, TableError};

use crate::core::zones::{Chunk, Item, OwnRecords, Seen, Writes};
use crate::util::error::{Error, Result};

const ITEMS: TableDefinition<u64, &[u8]> = TableDefinition::new("items");
const CHUNKS: TableDefinition<[u8; 16], &[u8]> = TableDefinition::new("chunks");
const SEEN: TableDefinition<(), &[u8]> = TableDefinition::new("seen");
/// Everything is read once and then held by the node, so redb's own cache can be small.
const CACHE_BYTES: usize = 1 << 20;

type Fault = Box<dyn std::error::Error + Send + Sync>;

pub struct Records {
    path: PathBuf,
    /// `None` until there is something to store, and again after an error, when redb requires the
    /// database to be reopened.
    database: Option<Database>,
    /// Whether the directory is marked with the current format, as it must be before any save.
    is_migrated: bool,
}

impl Records {
    pub(super) fn load(path: &Path) -> Result<(Self, OwnRecords)> {
        let read = || -> Result<_, Fault> {
            if !path.try_exists()? {
                return Ok((None, OwnRecords::default()));
            }
            let database = open(path)?;
            let own_records = read_all(&database)?;
            Ok((Some(database), own_records))
        };
        // redb may panic on a damaged file.
        let (database, own_records) = (catch_unwind(read).unwrap_or_else(|_| Err("it is damaged".into()))).map_err(|cause| {
            Error::content(path, format!("cannot read it ({cause}); restore a backup, or move it away to get the records from the ring"))
        })?;
        let mut records = Self { path: path.into(), database, is_migrated: false };
        // A full disk must not stop a start. The first save tries again, and reports the failure.
        _ = records.migrate();
        Ok((records, own_records))
    }

    fn migrate(&mut self) -> Result<()> {
        if !self.is_migrated {
            self.path.parent().map_or(Ok(()), super::mark_format)?;
            self.is_migrated = true;
        }
        Ok(())
    }

    /// Applies `writes` in one transaction. On success they have been synced to disk.
    pub fn save(&mut self, writes: &Writes) -> Result<(), String> {
        self.migrate().map_err(|error| error.to_string())?;
        let mut save = || -> Result<(), Fault> {
            let database = match self.database.take() {
                Some(database) => database,
                None if self.path.try_exists()? => open(&self.path)?,
                None => create(&self.path)?,
            };
            write(&database, writes)?;
            self.database = Some(database);
            Ok(())
        };
        save().map_err(|cause| format!("cannot write {}: {cause}", self.path.display()))
    }
}

fn open(path: &Path) -> Result<Database, Fault> {
    Ok(Database::builder()
        .set_cache_size(CACHE_BYTES)
        .set_check_integrity_on_open(true)
        .open(path)?)
}

/// Creates the database under a temporary name and then renames it, so that a crash or a full disk
/// cannot leave a partial database.
fn create(path: &Path) -> Result<Database, Fault> {
    let draft = path.with_extension("new");
    _ = fs::remove_file(&draft);
    let database = Database::builder().set_cache_size(CACHE_BYTES).create(&draft)?;
    fs::set_permissions(&draft, fs::Permissions::from_mode(0o600))?;
    write(&database, &Writes::default())?;
    fs::rename(&draft, path)?;
    path.parent().map_or(Ok(()), |dir| File::open(dir)?.sync_all())?;
    Ok(database)
}

fn write(database: &Database, writes: &Writes) -> Result<(), Fault> {
    let transaction = database.begin_write()?;
    let mut items = transaction.open_table(ITEMS)?;
    let mut chunks = transaction.open_table(CHUNKS)?;
    for (id, item) in &writes.items {
        match item {
            Some(item) => items.insert(id, &item.to_row()[..])?,
            None => items.remove(id)?,
        };
    }
    for (id, chunk) in &writes.chunks {
        match chunk {
            Some(chunk) => chunks.insert(id.0, chunk.bytes())?,
            None => chunks.remove(id.0)?,
        };
    }
    if let Some(seen) = &writes.seen {
        transaction.open_table(SEEN)?.insert((), &postcard::to_stdvec(seen)?[..])?;
    }
    drop((items, chunks));
    Ok(transaction.commit()?)
}

fn read_all(database: &Database) -> Result<OwnRecords, Fault> {
    let transaction = database.begin_read()?;
    let mut chunks = Vec::new();
    for entry in transaction.open_table(CHUNKS)?.iter()? {
        chunks.push(Chunk::new(entry?.1.value()).ok_or("a chunk is malformed")?);
    }
    let seen = match transaction.open_table(SEEN) {
        Err(TableError::TableDoesNotExist(_)) => None,
        table => {
            table?.get(())?.map(|row| postcard::from_bytes::<Seen>(row.value())).transpose()?
        }
    };
    // Items are taken in one at a time, since all of them decoded would need far more memory.
    let mut fault = None;
    let table = transaction.open_table(ITEMS)?;
    let rows = table.iter()?.map(|entry| Ok(Item::from_row(entry?.1.value())?));
    let mut items =
        rows.map_while(|item: Result<_, Fault>| item.map_err(|it| fault = Some(it)).ok());
    let own_records = OwnRecords::restore(&mut items, chunks, seen.unwrap_or_default());
    drop(items);
    fault.map_or(Ok(()), Err)?;
    Ok(own_records.map_err(|_| "part of a zone or a list is missing")?)
}
