//! Reads and atomically writes small files that only their owner may access.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::net::clock;
use crate::net::text_file::read_text;
use crate::util::error::{Error, Result};

const MAX_FILE: u64 = 1 << 20;
const SYNC_TIMEOUT: Duration = Duration::from_secs(2);
/// It stands in the name of each damaged file that has been set aside.
const DAMAGED: &str = ".damaged-";

pub(super) fn read_optional(path: &Path) -> Result<Option<String>> {
    match read_text(path, MAX_FILE) {
        Err(Error::File { source, .. }) if source.kind() == io::ErrorKind::NotFound => Ok(None),
        read => read.map(Some),
    }
}

/// Syncs `file`, but does not wait for a disk that hangs. A node gets over the loss of any small file,
/// and must start and reload on such a disk too.
pub(super) fn sync_briefly(file: File) -> io::Result<()> {
    static OVERDUE: Mutex<Option<mpsc::Receiver<io::Result<()>>>> = Mutex::new(None);
    let mut overdue = OVERDUE.lock();
    if overdue.as_ref().is_some_and(|it| matches!(it.try_recv(), Err(mpsc::TryRecvError::Empty))) {
        return Ok(());
    }
    let (done, result) = mpsc::sync_channel(1);
    std::thread::Builder::new().name("sync".into()).spawn(move || done.send(file.sync_all()))?;
    let synced = result.recv_timeout(SYNC_TIMEOUT);
    *overdue = synced.is_err().then_some(result);
    synced.unwrap_or(Ok(()))
}

/// Whether the disk is at fault, and not the settings or the permissions.
pub(super) fn is_disk_fault(error: &Error) -> bool {
    let codes = [libc::EROFS, libc::ENOSPC, libc::EDQUOT, libc::EIO].map(Some);
    matches!(error, Error::File { source, .. } if codes.contains(&source.raw_os_error()))
}

/// A free name under which to keep the damaged file at `path`.
pub(super) fn aside_path(path: &Path) -> PathBuf {
    let name = |number| PathBuf::from(format!("{}{DAMAGED}{number}", path.display()));
    let mut names = (clock::unix_micros() / 1_000_000..).map(name);
    names.find(|name| !name.exists()).unwrap_or_default()
}

/// The files in `dir` that have been set aside.
pub fn damaged_files(dir: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    let damaged = entries.filter(|entry| entry.file_name().to_string_lossy().contains(DAMAGED));
    let mut paths = Vec::from_iter(damaged.map(|entry| entry.path()));
    paths.sort();
    paths
}

/// Writes a new file, and fails if there is one already.
pub fn create_private(path: &Path, text: &str) -> io::Result<()> {
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    file.write_all(text.as_bytes())
        .and_then(|()| sync_briefly(file))
        .inspect_err(|_| _ = fs::remove_file(path))
}

/// After a crash, `path` has either its old content or `text`.
pub(super) fn replace(path: &Path, text: &str) -> Result<()> {
    let draft = path.with_extension("new");
    _ = fs::remove_file(&draft);
    create_private(&draft, text)
        .and_then(|()| fs::rename(&draft, path))
        .and_then(|()| path.parent().map_or(Ok(()), |dir| sync_briefly(File::open(dir)?)))
        .map_err(Error::file("write", path))
}
