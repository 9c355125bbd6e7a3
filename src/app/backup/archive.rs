//! A folder as a zip archive, which is how the admin API gives and takes it.

use std::io::{Cursor, Read, Seek, Write};

use zip::write::SimpleFileOptions;
use zip::{CompressionMethod, ZipArchive, ZipWriter};

use super::{Folder, RING_FILE, SECRETS_FILE, SUBFOLDERS};
use crate::util::values::format_size;

const MAX_FILES: usize = 100_000;

/// Whether `apply` has any use for a file at this path, or must at least say that it has none.
pub(super) fn belongs(path: &str) -> bool {
    let is_plain = path.split('/').all(|part| !part.is_empty() && !part.starts_with('.'));
    is_plain
        && match path.split_once('/') {
            Some((top, _)) => SUBFOLDERS.contains(&&*top.to_lowercase()),
            None => [".toml", ".zone"].iter().any(|kind| path.to_lowercase().contains(kind)),
        }
}

/// The files of an archive that are `wanted`, which may come to `limit` bytes.
pub fn unzip(
    archive: impl Read + Seek,
    limit: usize,
    wanted: impl Fn(&str) -> bool,
) -> Result<Folder, String> {
    let unreadable =
        |cause: &dyn std::fmt::Display| format!("it is not a readable zip archive: {cause}");
    let mut archive = ZipArchive::new(archive).map_err(|cause| unreadable(&cause))?;
    if archive.len() > MAX_FILES {
        return Err(format!("it has more than {MAX_FILES} files"));
    }
    let (mut folder, mut left) = (Folder::default(), limit);
    for index in 0..archive.len() {
        let Some(Ok(name)) = archive.name_for_index(index) else { continue };
        let path = name.replace('\\', "/").trim_start_matches("./").to_owned();
        if path.ends_with('/') || !wanted(&path) {
            continue;
        }
        let mut bytes = Vec::new();
        let file = archive.by_index(index).map_err(|cause| unreadable(&cause))?;
        file.take(left as u64 + 1).read_to_end(&mut bytes).map_err(|cause| unreadable(&cause))?;
        let too_large =
            || format!("its files come to more than the limit of {}", format_size(limit as u64));
        left = left.checked_sub(bytes.len()).ok_or_else(too_large)?;
        folder.0.insert(path, bytes);
    }
    Ok(folder)
}

impl Folder {
    /// The files may lie in a folder of their own, as they do when a person packs an export.
    pub fn from_zip(bytes: &[u8], limit: usize) -> Result<Self, String> {
        let Self(files) = unzip(Cursor::new(bytes), limit, |path| {
            !path.split('/').any(|part| part.starts_with('.'))
        })?;
        let tops = files.keys().filter_map(|path| path.strip_suffix(RING_FILE));
        let top =
            tops.filter(|top| top.is_empty() || top.ends_with('/')).min_by_key(|top| top.len());
        let top = top.unwrap_or_default().to_owned();
        let inside = files
            .into_iter()
            .filter_map(|(path, bytes)| Some((path.strip_prefix(&top)?.to_owned(), bytes)));
        Ok(Self(inside.filter(|(path, _)| belongs(path)).collect()))
    }

    /// Every file gets the same date, so that the same folder gives the same bytes.
    pub fn to_zip(&self) -> std::io::Result<Vec<u8>> {
        let mut archive = ZipWriter::new(Cursor::new(Vec::new()));
        for (path, bytes) in &self.0 {
            let options = SimpleFileOptions::DEFAULT
                .compression_method(CompressionMethod::Deflated)
                .compression_level(Some(1))
                .unix_permissions(mode_of(path));
            archive.start_file(path, options)?;
            archive.write_all(bytes)?;
        }
        Ok(archive.finish()?.into_inner())
    }
}

pub(super) fn mode_of(path: &str) -> u32 {
    if path == SECRETS_FILE { 0o600 } else { 0o644 }
}
