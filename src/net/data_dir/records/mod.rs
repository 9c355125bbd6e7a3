//! Keeps own records in a redb database, and gets over its damage or loss.
//!
//! Loading never writes. A file that turns out to be damaged is salvaged, and the first save that succeeds
//! puts a new one in its place and sets it aside. Until then, each start salvages it again.

mod overlay;
mod row;
mod salvage;
mod tables;
mod tally;
#[cfg(test)]
mod tests;

use std::fs::{self, File};
use std::io::{self, Seek};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::time::Duration;

use redb::{Builder, Database};

use self::overlay::Overlay;
use self::tally::Tally;
use super::files::{self, aside_path};
use super::{BEHIND, CAUGHT_UP_FILE, FORMAT, Format, PEERS_FILE, RECORDS_FILE};
use crate::core::node::SaveFault;
use crate::core::zones::{OwnRecords, Writes};
use crate::util::error::{Error, Result};

const TALLY_FILE: &str = "records.tally";
/// A save that frees space needs a little itself. On a full disk, it gets that from this file.
const RESERVE_FILE: &str = "reserve";
const RESERVE_BYTES: usize = 256 << 10;
/// Everything is read once and then held by the node, so redb's own cache can be small.
const CACHE_BYTES: usize = 1 << 20;
/// The database is written afresh once it has more rows for removals than this, and than for items.
const MAX_REMOVALS: u64 = 20_000;
const READ_RETRIES: u32 = 4;
const READ_PAUSE: Duration = Duration::from_millis(500);

type Fault = Box<dyn std::error::Error + Send + Sync>;

pub struct Records {
    dir: PathBuf,
    /// It comes with its file's inode. `None` until the first save, and again after an error, when redb
    /// requires the database to be reopened.
    database: Option<(Database, u64)>,
    tally: Tally,
    is_damaged: bool,
    /// The start has found records to be lost, and the directory does not say so yet.
    has_lost: bool,
    /// The number of rows for removals from which the database is written afresh.
    rewrite_at: u64,
}

pub struct Loaded {
    pub records: Records,
    pub own_records: OwnRecords,
    /// Says what has happened, if the database was damaged or has gone.
    pub loss: Option<String>,
}

/// redb may panic on a damaged file.
fn guarded<T>(work: impl FnOnce() -> Result<T, Fault>) -> Result<T, Fault> {
    catch_unwind(AssertUnwindSafe(work)).unwrap_or_else(|_| Err("its structure is broken".into()))
}

fn builder() -> Builder {
    let mut builder = Database::builder();
    builder.set_cache_size(CACHE_BYTES).set_check_integrity_on_open(true);
    builder
}

/// Reads a database that should have had at least the saves that are `expected`.
fn read(file: &File, expected: Option<Tally>) -> Result<(OwnRecords, Tally, bool), Fault> {
    let overlay = Overlay::new(file.try_clone()?)?;
    let read = guarded(|| tables::read_all(&builder().create_with_backend(overlay)?))?;
    if expected.map_or_else(|| salvage::last_save(file), |it| it.save) > read.1.save {
        return Err("its latest saves are missing or unreadable".into());
    }
    Ok(read)
}

/// Whether the disk fails to read some part of the file. A card that has just been powered may do so briefly.
fn is_unreadable(file: &File) -> bool {
    let mut from_start = file;
    from_start.rewind().and_then(|()| io::copy(&mut from_start, &mut io::sink())).is_err()
}

fn read_patiently(
    file: &File,
    expected: Option<Tally>,
) -> Result<(OwnRecords, Tally, bool), Fault> {
    read(file, expected).or_else(|_| {
        for _ in (0..READ_RETRIES).take_while(|_| is_unreadable(file)) {
            std::thread::sleep(READ_PAUSE);
        }
        read(file, expected)
    })
}

/// Earlier formats had no database until there was something to save.
fn has_had_database(dir: &Path) -> bool {
    let has = |file| dir.join(file).exists();
    let is_current = matches!(super::read_format(dir), Ok(Some(Format::Known(FORMAT))));
    has(TALLY_FILE) || (is_current && (has(CAUGHT_UP_FILE) || has(PEERS_FILE)))
}

impl Records {
    pub(super) fn load(dir: &Path) -> Result<Loaded> {
        let (path, expected) = (dir.join(RECORDS_FILE), Tally::read_copy(&dir.join(TALLY_FILE)));
        let tally = expected.unwrap_or_default();
        let mut records = Self {
            dir: dir.into(),
            database: None,
            tally,
            is_damaged: false,
            has_lost: false,
            rewrite_at: MAX_REMOVALS,
        };
        let file = match File::open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => None,
            file => Some(file.map_err(Error::file("read", &path))?),
        };
        let (mut own_records, loss) = match file
            .as_ref()
            .map(|file| (file, read_patiently(file, expected)))
        {
            Some((_, Ok((mut own_records, tally, has_bare_rows)))) => {
                (records.tally, records.rewrite_at) =
                    (tally, if has_bare_rows { 0 } else { MAX_REMOVALS });
                own_records.want_save();
                return Ok(Loaded { records, own_records, loss: None });
            }
            Some((file, Err(cause))) => {
                let salvaged = salvage::salvage(file, expected);
                (records.is_damaged, records.tally.save) = (true, tally.save.max(salvaged.save));
                let mut loss =
                    format!("{} was damaged ({cause}), and {}", path.display(), salvaged.account);
                if is_unreadable(file) {
                    loss += "; the disk fails to read it, so it may be intact: once the disk works, stop the \
                             node and give the file that was set aside its name back";
                }
                (salvaged.own_records, Some(loss))
            }
            None => {
                let loss = format!("{} has gone, with all that it held", path.display());
                (OwnRecords::default(), has_had_database(dir).then_some(loss))
            }
        };
        own_records.forget_saved();
        records.has_lost = loss.is_some();
        Ok(Loaded { records, own_records, loss })
    }

    /// Applies `writes` in one transaction. On success they have been synced to disk.
    pub fn save(&mut self, writes: &Writes) -> Result<(), SaveFault> {
        let (path, reserve) = (self.dir.join(RECORDS_FILE), self.dir.join(RESERVE_FILE));
        let mut saved = guarded(|| self.write(writes));
        if saved.is_err()
            && writes.chunks.iter().any(|(_, chunk)| chunk.is_none())
            && fs::remove_file(&reserve).is_ok()
        {
            saved = guarded(|| self.write(writes));
        }
        if let Err(cause) = saved {
            let is_lost = self.is_damaged || !path.exists();
            let cause = format!("cannot write {}: {cause}", path.display());
            // By now the system's error is only a part of the database's message.
            let has_error =
                |code| cause.contains(&std::io::Error::from_raw_os_error(code).to_string());
            let lacks_room = has_error(libc::ENOSPC) || has_error(libc::EDQUOT);
            return Err(SaveFault { cause, is_lost, lacks_room });
        }
        self.tally.write_copy(&self.dir.join(TALLY_FILE));
        if !reserve.exists() && fs::write(&reserve, vec![0; RESERVE_BYTES]).is_err() {
            _ = fs::remove_file(&reserve);
        }
        Ok(())
    }

    /// If the file has been deleted while it is open, this writes it again. Returns what happened, if anything.
    pub fn restore_if_gone(&mut self) -> Option<Result<String, String>> {
        let (path, tally) = (self.dir.join(RECORDS_FILE), self.tally);
        let open = self.database.take_if(|_| matches!(path.try_exists(), Ok(false)))?;
        let restored = guarded(|| self.replace(|new| tables::copy(&open.0, new, tally)));
        self.database.get_or_insert(open);
        let gone = format!("{} was deleted while the node ran", path.display());
        Some(match restored {
            Ok(()) => Ok(format!(
                "{gone}, and has been written again; to start afresh, stop the node first"
            )),
            Err(cause) => Err(format!("{gone}, and cannot be written again: {cause}")),
        })
    }

    fn write(&mut self, writes: &Writes) -> Result<(), Fault> {
        super::mark_format(&self.dir)?;
        if writes.is_whole {
            // If the node stops before it has caught up, the next start must know that it has not.
            if self.has_lost {
                files::replace(&self.dir.join(CAUGHT_UP_FILE), BEHIND)?;
                self.has_lost = false;
            }
            let empty = Tally { save: self.tally.save, ..Tally::default() };
            return self.replace(|new| tables::write(new, empty, writes));
        }
        let (database, inode) = self.open()?;
        self.tally = tables::write(&database, self.tally, writes)?;
        let removals = tables::count_rows(&database)?.saturating_sub(self.tally.items);
        if self.rewrite_at == 0 || removals >= self.rewrite_at.max(self.tally.items) {
            let tally = self.tally;
            let is_rewritten = self.replace(|new| tables::copy(&database, new, tally)).is_ok();
            self.rewrite_at = MAX_REMOVALS + if is_rewritten { 0 } else { removals };
        }
        // If a rewrite has put its file in place, the next save finds that by the inode.
        self.database.get_or_insert((database, inode));
        Ok(())
    }

    fn open(&mut self) -> Result<(Database, u64), Fault> {
        let path = self.dir.join(RECORDS_FILE);
        let inode = path.metadata().inspect_err(|_| self.database = None)?.ino();
        if let Some(open) = self.database.take().filter(|(_, theirs)| *theirs == inode) {
            return Ok(open);
        }
        let open = || -> Result<_, Fault> {
            let database = builder().open(&path)?;
            // A save that has failed may have taken effect all the same.
            let tally = tables::read_tally(&database)?.unwrap_or(Tally { save: 0, ..self.tally });
            Ok((database, tally))
        };
        match guarded(open) {
            Ok((database, tally)) if tally == self.tally || tally.save == self.tally.save + 1 => {
                self.tally = tally;
                Ok((database, inode))
            }
            Ok(_) => {
                self.is_damaged = true;
                Err("it does not hold what was saved".into())
            }
            Err(fault) => {
                let is_io = matches!(
                    fault.downcast_ref(),
                    Some(redb::DatabaseError::Storage(redb::StorageError::Io(cause))) if cause.raw_os_error().is_some()
                );
                self.is_damaged |= !is_io;
                Err(fault)
            }
        }
    }

    /// Fills a new database under a temporary name and then renames it, so that a crash or a full disk
    /// cannot leave a partial one.
    fn replace(
        &mut self,
        fill: impl FnOnce(&Database) -> Result<Tally, Fault>,
    ) -> Result<(), Fault> {
        let path = self.dir.join(RECORDS_FILE);
        let draft = path.with_extension("new");
        _ = fs::remove_file(&draft);
        let make = || -> Result<_, Fault> {
            let database = builder().create(&draft)?;
            fs::set_permissions(&draft, fs::Permissions::from_mode(0o600))?;
            let (tally, inode) = (fill(&database)?, draft.metadata()?.ino());
            if self.is_damaged && path.exists() {
                let aside = aside_path(&path);
                fs::hard_link(&path, &aside).or_else(|_| fs::rename(&path, &aside))?;
            }
            fs::rename(&draft, &path)?;
            Ok((database, inode, tally))
        };
        let (database, inode, tally) = make().inspect_err(|_| _ = fs::remove_file(&draft))?;
        (self.database, self.tally, self.is_damaged) = (Some((database, inode)), tally, false);
        Ok(File::open(&self.dir)?.sync_all()?)
    }
}
