//! Reads and atomically writes small files that only their owner may access.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use crate::net::text_file::read_text;
use crate::util::error::{Error, Result};

const MAX_FILE: u64 = 1 << 20;

pub(super) fn read_optional(path: &Path) -> Result<Option<String>> {
    match read_text(path, MAX_FILE) {
        Err(Error::File { source, .. }) if source.kind() == io::ErrorKind::NotFound => Ok(None),
        read => read.map(Some),
    }
}

/// Writes a new file, and fails if there is one already.
pub fn create_private(path: &Path, text: &str) -> io::Result<()> {
    let mut file = File::options().write(true).create_new(true).mode(0o600).open(path)?;
    file.write_all(text.as_bytes())
        .and_then(|()| file.sync_all())
        .inspect_err(|_| _ = fs::remove_file(path))
}

/// After a crash, `path` has either its old content or `text`.
pub(super) fn replace(path: &Path, text: &str) -> Result<()> {
    let draft = path.with_extension("new");
    _ = fs::remove_file(&draft);
    create_private(&draft, text)
        .and_then(|()| fs::rename(&draft, path))
        .and_then(|()| path.parent().map_or(Ok(()), |dir| File::open(dir)?.sync_all()))
        .map_err(Error::file("write", path))
}
