//! A folder on the disk of the machine where a command runs.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use super::archive::{belongs, mode_of};
use super::write::MARK;
use super::{Folder, RING_FILE, SECRETS_FILE, SUBFOLDERS};
use crate::core::zones::text::MAX_BYTES;
use crate::util::error::{Error, Result};
use crate::util::text::decode;
use crate::util::values::format_size;

/// It also ends a walk through links that lead in a circle.
const MAX_DEPTH: usize = 6;

/// The paths of the files that belong to the folder at `root`, below its part `within`.
fn paths(root: &Path, within: &str) -> Result<Vec<String>> {
    let (dir, mut found) = (root.join(within), Vec::new());
    for entry in fs::read_dir(&dir).map_err(Error::file("read", &dir))? {
        let entry = entry.map_err(Error::file("read", &dir))?;
        let name = entry.file_name().to_string_lossy().into_owned();
        let path = format!("{within}{name}");
        let is_ours =
            if within.is_empty() { SUBFOLDERS.contains(&&*name) } else { !name.starts_with('.') };
        if !entry.path().is_dir() {
            found.extend(belongs(&path).then_some(path));
        } else if is_ours && path.matches('/').count() < MAX_DEPTH {
            found.extend(paths(root, &format!("{path}/"))?);
        }
    }
    Ok(found)
}

fn read_file(path: &Path, limit: usize) -> Result<Vec<u8>> {
    // Reading a pipe or a device might never finish.
    if path.exists() && !path.is_file() {
        return Err(Error::content(path, "it is not a regular file"));
    }
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(limit as u64 + 1).read_to_end(&mut bytes))
        .map_err(Error::file("read", path))?;
    let cause = || {
        format!(
            "with it, the files come to more than the limit of {}",
            format_size(MAX_BYTES as u64)
        )
    };
    if bytes.len() > limit { Err(Error::content(path, cause())) } else { Ok(bytes) }
}

/// Reads a folder, or a zip archive of one.
pub fn load(path: &Path) -> Result<Folder> {
    if path.is_file() {
        let advice =
            |cause| Error::content(path, format!("{cause}; name the folder that has {RING_FILE}"));
        return Folder::from_zip(&read_file(path, MAX_BYTES)?, MAX_BYTES).map_err(advice);
    }
    let (mut folder, mut left) = (Folder::default(), MAX_BYTES);
    for name in paths(path, "")? {
        let bytes = read_file(&path.join(&name), left)?;
        left -= bytes.len();
        folder.0.insert(name, bytes);
    }
    Ok(folder)
}

/// The command that has written this text, by its first line.
fn writer_of(start: &[u8]) -> Option<String> {
    let text = String::from_utf8_lossy(&decode(start[..start.len().min(128)].into())).into_owned();
    Some(text.get(2..)?.strip_prefix(MARK)?.split('`').next()?.into())
}

fn writer_of_file(path: &Path) -> Option<String> {
    let mut start = Vec::new();
    path.is_file().then(|| File::open(path)?.take(128).read_to_end(&mut start))?.ok()?;
    writer_of(&start)
}

fn write_draft(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    _ = fs::remove_file(path);
    let mut file = File::options().write(true).create_new(true).mode(mode).open(path)?;
    file.write_all(bytes).and_then(|()| file.sync_all())
}

/// Writes `folder` at `root`, in place of what the same command has written there before. Any other file stays
/// as it is. Returns notes on those that were removed, and on those that `apply` will read too.
pub fn save(folder: &Folder, root: &Path) -> Result<Vec<String>> {
    let command = folder.0.get(RING_FILE).and_then(|text| writer_of(text));
    // An export may take the place of the import that the ring was made from, but an import never that of a backup.
    let is_ours = |name: &str| {
        writer_of_file(&root.join(name))
            .is_some_and(|it| command.as_ref().is_some_and(|ours| *ours == it || ours == "export"))
    };
    if let Some(name) =
        folder.0.keys().find(|name| root.join(name).symlink_metadata().is_ok() && !is_ours(name))
    {
        let cause = "it was not written by this command, and would be overwritten; move it away, or name another folder";
        return Err(Error::content(&root.join(name), cause));
    }
    // All are written before any is put in place, so that a full disk leaves the last export whole.
    let draft = |name: &str| {
        let path = root.join(name);
        path.with_file_name(format!(
            ".{}.new",
            path.file_name().unwrap_or_default().to_string_lossy()
        ))
    };
    let drafted = folder.0.iter().try_for_each(|(name, bytes)| {
        write_draft(&draft(name), bytes, mode_of(name))
            .map_err(Error::file("write", &root.join(name)))
    });
    drafted.inspect_err(|_| folder.0.keys().for_each(|name| _ = fs::remove_file(draft(name))))?;
    for name in folder.0.keys() {
        fs::rename(draft(name), root.join(name)).map_err(Error::file("write", &root.join(name)))?;
    }
    let mut notes = Vec::new();
    for name in paths(root, "")?.iter().filter(|name| !folder.0.contains_key(*name)) {
        let path = root.join(name);
        if is_ours(name) && name != SECRETS_FILE {
            fs::remove_file(&path).map_err(Error::file("remove", &path))?;
            notes.push(format!(
                "removed {}, which is no longer part of the configuration",
                path.display()
            ));
        } else if name.starts_with("zones/") || name == SECRETS_FILE {
            notes.push(format!("{} stays as it was, and `apply` will read it too", path.display()));
        }
    }
    notes.sort();
    Ok(notes)
}
