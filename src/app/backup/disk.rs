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
/// The mark and the path lie within this many bytes, even in UTF-16.
const HEAD: usize = 400;

/// The paths of the files that belong to the folder at `root`, below its part `within`.
fn paths(root: &Path, within: &str) -> Result<Vec<String>> {
    let (dir, mut found) = (root.join(within), Vec::new());
    for entry in fs::read_dir(&dir).map_err(Error::file("read", &dir))? {
        let entry = entry.map_err(Error::file("read", &dir))?;
        let name = entry.file_name().to_string_lossy().into_owned();
        let path = format!("{within}{name}");
        let is_ours = if within.is_empty() {
            SUBFOLDERS.contains(&&*name.to_lowercase())
        } else {
            !name.starts_with('.')
        };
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

/// The command that has written this text and the path that it gave it, by its first line.
fn writer_of(start: &[u8]) -> Option<(String, String)> {
    let text = String::from_utf8_lossy(&decode(start[..start.len().min(HEAD)].into())).into_owned();
    let (command, rest) = text.get(2..)?.strip_prefix(MARK)?.split_once('`')?;
    let path = rest.strip_prefix(" as ").and_then(|it| it.split_once(". "));
    Some((command.into(), path.unwrap_or_default().0.into()))
}

fn writer_of_file(path: &Path) -> Option<(String, String)> {
    let mut start = Vec::new();
    path.is_file().then(|| File::open(path)?.take(HEAD as u64).read_to_end(&mut start))?.ok()?;
    writer_of(&start)
}

fn write_draft(path: &Path, bytes: &[u8], mode: u32) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    _ = fs::remove_file(path);
    let mut file = File::options().write(true).create_new(true).mode(mode).open(path)?;
    file.write_all(bytes).and_then(|()| file.sync_all())
}

/// Writes `folder` at `root`. An export takes the place of what beehive has written there before, and any other file
/// stays as it is. Returns notes on those that were removed, and on those that `apply` will read too.
pub fn save(folder: &Folder, root: &Path) -> Result<Vec<String>> {
    // An import replaces nothing, since its folder is meant to be edited.
    let is_export =
        folder.0.get(RING_FILE).and_then(|text| writer_of(text)).is_some_and(|it| it.0 == "export");
    let written_as =
        |name: &str| writer_of_file(&root.join(name)).filter(|_| is_export).map(|it| it.1);
    let is_in_the_way = |(name, bytes): &(&String, &Vec<u8>)| {
        let path = root.join(name);
        path.symlink_metadata().is_ok()
            && written_as(name).is_none()
            && !read_file(&path, bytes.len()).is_ok_and(|held| held == **bytes)
    };
    if let Some((name, _)) = folder.0.iter().find(is_in_the_way) {
        let cause = "it was not written by this command as it is now, and would be overwritten; move it away, or name another folder";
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
        // A copy that someone has made of such a file has the mark too, but with another path.
        if written_as(name).as_ref() == Some(name) && name != SECRETS_FILE {
            fs::remove_file(&path).map_err(Error::file("remove", &path))?;
            notes.push(format!(
                "removed {}, which is no longer part of the configuration",
                path.display()
            ));
        } else if name == SECRETS_FILE {
            notes.push(format!(
                "{} is from an earlier export, and may be out of date",
                path.display()
            ));
        } else if name.starts_with("zones/") {
            notes.push(format!("{} stays as it was, and `apply` will read it too", path.display()));
        }
    }
    notes.sort();
    Ok(notes)
}
