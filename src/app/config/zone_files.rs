//! Finding and reading the files that `--zone` names.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use crate::core::zones::text::{self, Parsed};
use crate::dns::Name;
use crate::net::text_file::read_unicode;
use crate::util::error::{Error, Result};

/// Suffixes of the other files that editors, package managers and BIND leave in a zone folder.
const OTHER_SUFFIXES: [&str; 19] = [
    "~",
    "#",
    ".bak",
    ".old",
    ".orig",
    ".rej",
    ".swp",
    ".tmp",
    ".md",
    ".jnl",
    ".jbk",
    ".key",
    ".private",
    ".inc",
    ".dpkg-old",
    ".dpkg-new",
    ".dpkg-dist",
    ".rpmnew",
    ".rpmsave",
];

pub struct ZoneFile {
    pub path: PathBuf,
    pub parsed: Result<Parsed>,
}

pub fn read_zone(path: &Path, origin: Option<Name>) -> Result<Parsed> {
    read_noting_includes(path, origin, &mut BTreeSet::new())
}

fn read_noting_includes(
    path: &Path,
    origin: Option<Name>,
    included: &mut BTreeSet<PathBuf>,
) -> Result<Parsed> {
    let mut include = |path: &Path| {
        // Reading a pipe or a device might never finish.
        if path.exists() && !path.is_file() {
            return Err(format!("{} is not a regular file", path.display()));
        }
        included.extend(path.canonicalize());
        read_unicode(path, text::MAX_BYTES as u64).map_err(|error| error.to_string())
    };
    let text = read_unicode(path, text::MAX_BYTES as u64)?;
    text::parse(&text, path, origin, &mut include)
        .map_err(|problem| Error::line(&problem.file, problem.line, problem.cause))
}

/// Reads the zones at `paths`, each a zone file or a folder of them. A file in a folder is not
/// treated as a zone if another file includes it.
pub fn read_zones(paths: &[PathBuf]) -> Vec<ZoneFile> {
    let mut files = Vec::new();
    let mut included = BTreeSet::new();
    let mut seen = BTreeSet::new();
    for named in paths {
        match if named.is_dir() { list(named) } else { Ok(vec![named.clone()]) } {
            Ok(paths) => {
                for path in paths {
                    let real = path.canonicalize().unwrap_or(path.clone());
                    if seen.insert(real.clone()) {
                        files.push((
                            real,
                            ZoneFile {
                                parsed: read_noting_includes(&path, None, &mut included),
                                path,
                            },
                        ));
                    }
                }
            }
            Err(error) => {
                files.push((named.clone(), ZoneFile { path: named.clone(), parsed: Err(error) }))
            }
        }
    }
    files.retain(|(real, file)| {
        !included.contains(real) || paths.contains(&file.path) || includes_itself(file)
    });

    let mut origins = BTreeMap::new();
    for (_, file) in &mut files {
        let origin = file.parsed.as_ref().ok().map(|parsed| parsed.content.origin.clone());
        if let Some((origin, first)) = origin
            .and_then(|origin| Some((origin.clone(), origins.insert(origin, file.path.clone())?)))
        {
            file.parsed = Err(Error::content(
                &file.path,
                format!("the zone {origin} is also in {}", first.display()),
            ));
        }
    }
    files.into_iter().map(|(_, file)| file).collect()
}

fn includes_itself(file: &ZoneFile) -> bool {
    matches!(&file.parsed, Err(Error::Line { cause, .. }) if cause.starts_with("$INCLUDE goes"))
}

/// Whether a file with this name is among those that tools and people leave in a folder of zones.
pub fn is_no_zone_file(name: &str) -> bool {
    let name = name.to_lowercase();
    [".", "dsset-", "keyset-"].iter().any(|start| name.starts_with(start))
        || matches!(&*name, "readme" | "readme.txt")
        || OTHER_SUFFIXES.iter().any(|end| name.ends_with(end))
}

fn list(folder: &Path) -> Result<Vec<PathBuf>> {
    let entries =
        fs::read_dir(folder).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
    let mut paths: Vec<PathBuf> = entries.map_err(Error::file("read", folder))?;
    paths.retain(|path| {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let other = path.with_added_extension("signed").is_file() || is_no_zone_file(&name);
        // Keep a dangling symlink, so that reading it reports an error.
        !other && (path.is_file() || !path.exists())
    });
    paths.sort();
    Ok(paths)
}
