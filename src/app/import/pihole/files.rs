//! Finding Pi-hole's files in an archive or a folder.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek};
use std::path::{Path, PathBuf};

use flate2::read::GzDecoder;

use crate::app::backup::unzip;
use crate::util::error::{Error, Result};
use crate::util::text::{decode, mark_strays};

pub const DATABASE: &str = "gravity.db";
const MAX_BYTES: usize = 512 << 20;
/// An archive may unpack to this much, most of which is passed over.
const MAX_UNPACKED: u64 = 8 << 30;
const NAMES: [&str; 9] = [
    DATABASE,
    "pihole.toml",
    "setupVars.conf",
    "pihole-FTL.conf",
    "custom.list",
    "adlists.list",
    "whitelist.txt",
    "blacklist.txt",
    "regex.list",
];

pub struct Files {
    /// What the user has named.
    pub path: PathBuf,
    /// By the names that [`role`] gives.
    contents: BTreeMap<String, Vec<u8>>,
    /// A database in a folder is read in place, since it has the names of all lists in it.
    pub database: Option<PathBuf>,
}

/// The name under which a file is wanted, wherever it lies. Pi-hole's own backups and the files that it
/// generates are not.
fn role(path: &str) -> Option<String> {
    let mut parts = path.rsplit('/');
    let (name, parent) = (parts.next()?, parts.next().unwrap_or_default());
    let is_copy = ["migration_backup", "_backups", "__MACOSX"].iter().any(|it| path.contains(it));
    match (parent, name) {
        _ if is_copy || name.starts_with('.') => None,
        ("hosts", _) => (name != "custom.list").then(|| format!("hosts/{name}")),
        ("dnsmasq.d", _) => Some(format!("dnsmasq.d/{name}")),
        ("etc", "hosts") => Some(name.into()),
        _ => (NAMES.contains(&name) || name.ends_with(".json")).then(|| name.into()),
    }
}

fn read_tar(archive: impl Read) -> io::Result<BTreeMap<String, Vec<u8>>> {
    let (mut contents, mut left) = (BTreeMap::new(), MAX_BYTES);
    for entry in tar::Archive::new(archive.take(MAX_UNPACKED)).entries()? {
        let entry = entry?;
        let name = role(&String::from_utf8_lossy(&entry.path_bytes()));
        let Some(name) = name.filter(|_| entry.header().entry_type().is_file()) else { continue };
        let mut bytes = Vec::new();
        entry.take(left as u64 + 1).read_to_end(&mut bytes)?;
        left = left.checked_sub(bytes.len()).ok_or(io::ErrorKind::FileTooLarge)?;
        contents.insert(name, bytes);
    }
    Ok(contents)
}

impl Files {
    pub fn read(path: &Path) -> Result<Self> {
        let mut files = Self { path: path.into(), contents: BTreeMap::new(), database: None };
        if path.is_dir() {
            files.read_folder()?;
        } else {
            files.read_archive()?;
        }
        Ok(files)
    }

    fn read_archive(&mut self) -> Result<()> {
        let path = &self.path;
        let mut start = Vec::new();
        let mut file = File::open(path).map(BufReader::new).map_err(Error::file("read", path))?;
        (&mut file)
            .take(262)
            .read_to_end(&mut start)
            .and_then(|_| file.rewind())
            .map_err(Error::file("read", path))?;
        let broken = |cause: io::Error| {
            Error::content(path, format!("it is not a readable tar archive: {cause}"))
        };
        self.contents = match &start[..] {
            [b'P', b'K', ..] => {
                let folder = unzip(file, MAX_BYTES, |it| role(it).is_some())
                    .map_err(|cause| Error::content(path, cause))?;
                folder
                    .0
                    .into_iter()
                    .filter_map(|(name, bytes)| Some((role(&name)?, bytes)))
                    .collect()
            }
            [0x1f, 0x8b, ..] => read_tar(GzDecoder::new(file)).map_err(broken)?,
            // Safari unpacks what it downloads.
            _ if start.ends_with(b"ustar") => read_tar(file).map_err(broken)?,
            _ => {
                return Err(Error::content(
                    path,
                    "expected a Teleporter export (.zip or .tar.gz), or Pi-hole's folder",
                ));
            }
        };
        Ok(())
    }

    /// It may be `/etc/pihole`, the folder above that, or an export that has been unpacked.
    fn read_folder(&mut self) -> Result<()> {
        let root = self.path.canonicalize().map_err(Error::file("read", &self.path))?;
        let beside =
            root.parent().filter(|_| root.ends_with("pihole") || root.ends_with("etc-pihole"));
        let beside =
            beside.into_iter().flat_map(|it| [it.join("dnsmasq.d"), it.join("etc-dnsmasq.d")]);
        let below = [
            "",
            "pihole",
            "etc-pihole",
            "etc/pihole",
            "dnsmasq.d",
            "etc-dnsmasq.d",
            "etc/dnsmasq.d",
            "hosts",
            "pihole/hosts",
            "etc-pihole/hosts",
            "etc/pihole/hosts",
        ]
        .map(|it| root.join(it));
        for dir in beside.chain(below).filter(|dir| dir.is_dir()) {
            let is_named = |parent: &&str| dir.to_string_lossy().ends_with(parent);
            let parent = ["dnsmasq.d", "hosts"].into_iter().find(is_named).unwrap_or_default();
            for entry in fs::read_dir(&dir).map_err(Error::file("read", &dir))? {
                let path = entry.map_err(Error::file("read", &dir))?.path();
                let name =
                    format!("{parent}/{}", path.file_name().unwrap_or_default().to_string_lossy());
                match role(&name).filter(|_| path.is_file()) {
                    Some(name) if name == DATABASE => self.database = Some(path),
                    Some(name) => {
                        _ = self.contents.insert(
                            name,
                            crate::net::text_file::read_unicode(&path, MAX_BYTES as u64)?,
                        )
                    }
                    None => {}
                }
            }
        }
        let hosts = root.with_file_name("hosts");
        if root.ends_with("etc/pihole") && hosts.is_file() {
            let bytes = crate::net::text_file::read_unicode(&hosts, MAX_BYTES as u64)?;
            self.contents.insert("hosts".into(), bytes);
        }
        Ok(())
    }

    pub fn bytes(&self, name: &str) -> Option<&[u8]> {
        self.contents.get(name).map(Vec::as_slice)
    }

    /// An empty file counts as missing.
    pub fn text(&self, name: &str) -> Option<String> {
        Some(mark_strays(&decode(self.bytes(name)?.into()))).filter(|text| !text.trim().is_empty())
    }

    /// `folder` ends in a slash.
    pub fn within(&self, folder: &str) -> impl Iterator<Item = (&str, String)> {
        let names = self.contents.keys().filter(move |name| name.starts_with(folder));
        names.filter_map(|name| Some((name.as_str(), self.text(name)?)))
    }

    /// Line 0 stands for the whole file.
    pub fn fault(&self, name: &str, line: usize, cause: impl ToString) -> Error {
        let path = self.path.join(name);
        if line == 0 { Error::content(&path, cause) } else { Error::line(&path, line, cause) }
    }
}
