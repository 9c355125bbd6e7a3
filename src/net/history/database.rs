//! One SQLite file: opening it, keeping it small, and getting over damage.

use std::fs::{self, File};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use flate2::Compression;
use flate2::read::DeflateDecoder;
use flate2::write::DeflateEncoder;
use rusqlite::{Connection, ErrorCode};
use tracing::error;

pub const BUSY: &str = "its disk is slow, and is still writing";
/// The version of the tables and of what is in them. Raise it only together with a migration.
const VERSION: u32 = 1;
const PAGE: u64 = 4_096;
const MAX_INFLATED: u64 = 16 << 20;

/// Deleted queries are overwritten, and free pages can be given back. A rollback journal is used because a
/// write-ahead log maps a file into memory, which kills the process on some faults of the disk.
const PRAGMAS: &str =
    "PRAGMA page_size = 4096; PRAGMA journal_mode = TRUNCATE; PRAGMA secure_delete = ON;
    PRAGMA cache_size = -256; PRAGMA temp_store = MEMORY; PRAGMA busy_timeout = 500;";

pub struct DatabaseFile {
    path: PathBuf,
    schema: &'static str,
    connection: Option<Connection>,
}

impl DatabaseFile {
    pub fn new(path: PathBuf, schema: &'static str) -> Self {
        Self { path, schema, connection: None }
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn exists(&self) -> bool {
        self.path.exists()
    }

    pub fn size(&self) -> u64 {
        self.path.metadata().map_or(0, |it| it.len())
    }

    /// Where the file goes if it is damaged. Only the last such file is kept.
    pub fn damaged_path(&self) -> PathBuf {
        self.path.with_extension("damaged")
    }

    fn journal_path(&self) -> PathBuf {
        self.path.with_extension("sqlite-journal")
    }

    /// Gives `None` for a file of a later release.
    fn open(&self) -> rusqlite::Result<Option<Connection>> {
        // SQLite would let everyone read a file that it makes.
        _ = File::options().write(true).create_new(true).mode(0o600).open(&self.path);
        let connection = Connection::open(&self.path)?;
        connection.execute_batch(PRAGMAS)?;
        match connection.pragma_query_value(None, "user_version", |row| row.get(0))? {
            0 => connection.execute_batch(&format!(
                "PRAGMA auto_vacuum = INCREMENTAL; BEGIN; {} PRAGMA user_version = {VERSION}; COMMIT;",
                self.schema
            ))?,
            VERSION => {}
            _ => return Ok(None),
        }
        Ok(Some(connection))
    }

    /// Runs `work` on the file, which is made if need be. After an error, the next use opens it afresh.
    pub fn with<T>(
        &mut self,
        work: impl FnOnce(&mut Connection) -> rusqlite::Result<T>,
    ) -> Result<T, String> {
        // Whoever deletes the file wants it gone, so nothing more is written to what is left of it.
        let held = self.connection.take().filter(|_| self.exists());
        let result = held.map_or_else(|| self.open(), |it| Ok(Some(it))).and_then(|connection| {
            let Some(mut connection) = connection else { return Ok(None) };
            let result = work(&mut connection)?;
            self.connection = Some(connection);
            Ok(Some(result))
        });
        let path = self.path.display();
        match result {
            Ok(result) => result.ok_or_else(|| {
                format!("{path} is from a later release; upgrade beehive, or delete it")
            }),
            Err(cause) => {
                if matches!(
                    cause.sqlite_error_code(),
                    Some(ErrorCode::DatabaseCorrupt | ErrorCode::NotADatabase)
                ) {
                    let aside = self.damaged_path();
                    error!(
                        "{path} is damaged, so the node moves it to {} and starts a new one",
                        aside.display()
                    );
                    _ = fs::rename(&self.path, aside);
                    _ = fs::remove_file(self.journal_path());
                }
                Err(format!("{path}: {cause}"))
            }
        }
    }

    /// The same, but a file that does not exist is not made, and gives the default.
    pub fn if_present<T: Default>(
        &mut self,
        work: impl FnOnce(&mut Connection) -> rusqlite::Result<T>,
    ) -> Result<T, String> {
        if self.exists() { self.with(work) } else { Ok(T::default()) }
    }

    /// Returns whether there was such a file.
    pub fn delete(&mut self) -> Result<bool, String> {
        self.connection = None;
        let mut was_there = false;
        for path in [self.path.clone(), self.journal_path(), self.damaged_path()] {
            match fs::remove_file(&path) {
                Ok(()) => was_there = true,
                Err(cause) if cause.kind() == ErrorKind::NotFound || !path.exists() => {}
                Err(cause) => return Err(format!("cannot delete {}: {cause}", path.display())),
            }
        }
        Ok(was_there)
    }
}

fn pages(connection: &Connection, pragma: &str) -> rusqlite::Result<u64> {
    connection.pragma_query_value(None, pragma, |row| row.get::<_, u32>(0)).map(u64::from)
}

/// The bytes in the pages that are not free.
pub fn used(connection: &Connection) -> rusqlite::Result<u64> {
    Ok(pages(connection, "page_count")?.saturating_sub(pages(connection, "freelist_count")?) * PAGE)
}

/// Gives up to `step` bytes of free pages back to the file system, if the file is over `limit` or half empty. Otherwise
/// they are left for the next writes. Returns whether it has given any back.
pub fn shrink(connection: &Connection, limit: u64, step: u64) -> rusqlite::Result<bool> {
    let (size, used) = (pages(connection, "page_count")? * PAGE, used(connection)?);
    if size == used || size <= limit.min(2 * used) {
        return Ok(false);
    }
    // The statement frees one page for each row that is read from it.
    let mut vacuum =
        connection.prepare(&format!("PRAGMA incremental_vacuum({})", step.div_ceil(PAGE)))?;
    vacuum.query_map([], |_| Ok(()))?.collect::<rusqlite::Result<()>>()?;
    Ok(pages(connection, "page_count")? * PAGE < size)
}

/// SQLite's integers have a sign.
pub fn signed(number: u64) -> i64 {
    number.try_into().unwrap_or(i64::MAX)
}

pub fn deflate(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = DeflateEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).and_then(|()| encoder.finish()).unwrap_or_default()
}

pub fn inflate(bytes: &[u8]) -> Option<Vec<u8>> {
    let mut out = Vec::new();
    DeflateDecoder::new(bytes).take(MAX_INFLATED).read_to_end(&mut out).ok().map(|_| out)
}
