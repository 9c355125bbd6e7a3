//! Stores own records in redb, with one table of items and one of chunks, each keyed by id.

use std::fs::{self, File};
use std::os::unix::fs::PermissionsExt;
use std::panic::catch_unwind;
use std::path::{Path, PathBuf};

use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

use crate::error::{Error, Result};
use crate::zones::{Chunk, Item, OwnRecords, Writes};

const ITEMS: TableDefinition<u64, &[u8]> = TableDefinition::new("items");
const CHUNKS: TableDefinition<[u8; 16], &[u8]> = TableDefinition::new("chunks");
/// Everything is read once and then held by the node, so redb's own cache can be small.
const CACHE_BYTES: usize = 4 << 20;

type Fault = Box<dyn std::error::Error + Send + Sync>;

pub struct Records {
    path: PathBuf,
    /// `None` until there is something to store, and again after an error, when redb requires the
    /// database to be reopened.
    database: Option<Database>,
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
        Ok((Self { path: path.into(), database }, own_records))
    }

    /// Applies `writes` in one transaction. On success they have been synced to disk.
    pub fn save(&mut self, writes: &Writes) -> Result<(), String> {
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
            Some(item) => items.insert(id, &item.encode()[..])?,
            None => items.remove(id)?,
        };
    }
    for (id, chunk) in &writes.chunks {
        match chunk {
            Some(chunk) => chunks.insert(id.0, chunk.bytes())?,
            None => chunks.remove(id.0)?,
        };
    }
    drop((items, chunks));
    Ok(transaction.commit()?)
}

fn read_all(database: &Database) -> Result<OwnRecords, Fault> {
    let transaction = database.begin_read()?;
    let mut items = Vec::new();
    let mut chunks = Vec::new();
    for entry in transaction.open_table(ITEMS)?.iter()? {
        items.push(postcard::from_bytes::<Item>(entry?.1.value())?);
    }
    for entry in transaction.open_table(CHUNKS)?.iter()? {
        chunks.push(Chunk::new(entry?.1.value()).ok_or("a chunk is malformed")?);
    }
    Ok(OwnRecords::restore(items, chunks).map_err(|_| "part of a zone is missing")?)
}
