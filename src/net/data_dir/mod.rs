//! The data directory: what a node keeps across restarts.
//!
//! | File | Holds |
//! |---|---|
//! | `format` | The version of this layout |
//! | `lock` | Nothing; locked while a node runs |
//! | `node-id` | 32 hex digits |
//! | `admin.token` | The admin API's bearer token |
//! | `peers` | One address a line, to find the ring again. A lost peer has its hours of absence after it |
//! | `records.redb` | Own records, zones, purge markers and the configuration |
//! | `zone-files` | One path a line: the zone files that have ever loaded |
//! | `caught-up` | Nothing; there once the node has caught up with its ring |
//! | `cache` | Cached answers and their popularity |
//! | `clock` | What the clock read and its correction, in microseconds, while it differs from the ring's |
//! | `root-keys.json` | The root's keys that a node which recurses has learnt, or seen revoked |

pub mod cache_file;
mod files;
mod records;

use std::collections::BTreeSet;
use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

pub use self::files::create_private;
use self::files::{read_optional, replace};
pub use self::records::Records;
use crate::core::ring::{Id, KnownPeer};
use crate::core::zones::OwnRecords;
use crate::net::dnssec::Rollover;
use crate::net::text_file::read_text;
use crate::util::error::{Error, Result};

/// The version of the directory's layout. Raise it only together with a migration from every
/// earlier version.
const FORMAT: u32 = 3;
pub const TOKEN_FILE: &str = "admin.token";
const RECORDS_FILE: &str = "records.redb";
const ROOT_KEYS_FILE: &str = "root-keys.json";
const MAX_ZONE_FILES: u64 = 64 << 20;
const MIN_TOKEN: usize = 16;

pub struct DataDir {
    path: PathBuf,
    _lock: File,
}

impl DataDir {
    /// Creates the directory if need be, and locks it for as long as the value lives.
    pub fn open(path: &Path) -> Result<Self> {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(path)
            .map_err(Error::file("create the data directory", path))?;
        let lock_path = path.join("lock");
        let lock = File::create(&lock_path).map_err(Error::file("write", &lock_path))?;
        lock.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => {
                Error::content(path, "another node is using it; give each node its own --data-dir")
            }
            TryLockError::Error(source) => Error::file("lock", &lock_path)(source),
        })?;
        if read_format(path)?.is_none() {
            mark_format(path)?;
        }
        Ok(Self { path: path.into(), _lock: lock })
    }

    /// Checks the directory's format, node id, root keys and admin token as start-up would, without changing
    /// anything.
    pub fn check(path: &Path) -> Result<()> {
        if path.exists() && !path.is_dir() {
            return Err(Error::content(path, "the data directory is a file"));
        }
        read_format(path)?;
        read_id(path)?;
        read_root_keys(path)?;
        read_token(&path.join(TOKEN_FILE)).map(drop)
    }

    pub fn node_id(&self) -> Result<Id> {
        if let Some(id) = read_id(&self.path)? {
            return Ok(id);
        }
        self.new_node_id()
    }

    pub fn new_node_id(&self) -> Result<Id> {
        let id = Id(rand::random());
        replace(&self.path.join("node-id"), &format!("{id}\n")).map(|()| id)
    }

    pub fn admin_token(&self) -> Result<String> {
        let path = self.path.join(TOKEN_FILE);
        if let Some(token) = read_token(&path)? {
            return Ok(token);
        }
        let token = hex::encode(rand::random::<[u8; 32]>());
        replace(&path, &format!("{token}\n")).map(|()| token)
    }

    pub fn records(&self) -> Result<(Records, OwnRecords)> {
        Records::load(&self.path.join(RECORDS_FILE))
    }

    /// The zone files that have loaded before. Empty if the records database is missing, since that
    /// is where their last good versions are kept.
    pub fn zone_files(&self) -> BTreeSet<PathBuf> {
        if !self.path.join(RECORDS_FILE).exists() {
            return BTreeSet::new();
        }
        let text = read_text(&self.path.join("zone-files"), MAX_ZONE_FILES);
        text.unwrap_or_default().lines().map(PathBuf::from).collect()
    }

    pub fn save_zone_files(&self, paths: &BTreeSet<PathBuf>) -> Result<()> {
        replace(
            &self.path.join("zone-files"),
            &paths.iter().map(|path| format!("{}\n", path.display())).collect::<String>(),
        )
    }

    pub fn cache_path(&self) -> PathBuf {
        self.path.join("cache")
    }

    pub fn root_keys(&self) -> Result<Rollover> {
        read_root_keys(&self.path)
    }

    pub fn save_root_keys(&self, rollover: &Rollover) -> Result<()> {
        replace(&self.path.join(ROOT_KEYS_FILE), &rollover.to_text())
    }

    /// What the clock read, and its correction. It is only a hint, so an unreadable file is ignored.
    pub fn clock_error(&self) -> Option<(u64, i64)> {
        let text = read_optional(&self.path.join("clock")).ok()??;
        let (own_time, correction) = text.trim().split_once(' ')?;
        own_time.parse().ok().zip(correction.parse().ok())
    }

    pub fn save_clock_error(&self, error: Option<(u64, i64)>) -> Result<()> {
        let text = error.map(|(own_time, correction)| format!("{own_time} {correction}\n"));
        replace(&self.path.join("clock"), &text.unwrap_or_default())
    }

    pub fn has_caught_up(&self) -> bool {
        self.path.join("caught-up").exists()
    }

    pub fn note_caught_up(&self) -> Result<()> {
        replace(&self.path.join("caught-up"), "")
    }

    /// The saved peer addresses. They are only hints, so an unreadable file or line is ignored.
    pub fn peers(&self) -> Vec<KnownPeer> {
        let text = read_optional(&self.path.join("peers")).ok().flatten().unwrap_or_default();
        let peer = |line: &str| {
            let mut words = line.split_whitespace();
            let addr = words.next()?.parse().ok()?;
            let hours_absent = words.next().and_then(|hours| hours.parse().ok()).unwrap_or(0);
            Some(KnownPeer { addr, hours_absent })
        };
        text.lines().filter_map(peer).collect()
    }

    pub fn save_peers(&self, peers: &[KnownPeer]) -> Result<()> {
        let line = |KnownPeer { addr, hours_absent }: &KnownPeer| match hours_absent {
            0 => format!("{addr}\n"),
            hours => format!("{addr} {hours}\n"),
        };
        replace(&self.path.join("peers"), &peers.iter().map(line).collect::<String>())
    }
}

fn mark_format(dir: &Path) -> Result<()> {
    if read_format(dir)? == Some(FORMAT) {
        return Ok(());
    }
    replace(&dir.join("format"), &format!("{FORMAT}\n"))
}

fn read_format(dir: &Path) -> Result<Option<u32>> {
    let path = dir.join("format");
    let Some(text) = read_optional(&path)? else { return Ok(None) };
    match text.trim().parse() {
        Ok(format @ 1..=FORMAT) => Ok(Some(format)),
        Ok(format @ 1..) => Err(Error::content(
            &path,
            format!(
                "format {format} is from a later release, and this one reads up to {FORMAT}; upgrade beehive"
            ),
        )),
        _ => Err(Error::content(
            &path,
            "expected a version number; is this a beehive data directory?",
        )),
    }
}

fn read_id(dir: &Path) -> Result<Option<Id>> {
    let path = dir.join("node-id");
    let damaged =
        |_| Error::content(&path, "expected 32 hex digits; delete the file to get a new id");
    read_optional(&path)?.map(|text| text.trim().parse().map_err(damaged)).transpose()
}

fn read_root_keys(dir: &Path) -> Result<Rollover> {
    let path = dir.join(ROOT_KEYS_FILE);
    let Some(text) = read_optional(&path)? else { return Ok(Rollover::default()) };
    Rollover::parse(&text).map_err(|cause| {
        Error::content(&path, format!("{cause}; delete the file to start from the trust anchors"))
    })
}

/// The admin token in `path`, if that file exists.
pub fn read_token(path: &Path) -> Result<Option<String>> {
    let token = read_optional(path)?.map(|text| text.trim().to_owned());
    if token.as_ref().is_some_and(|token| {
        token.len() < MIN_TOKEN || !token.bytes().all(|byte| byte.is_ascii_graphic())
    }) {
        let cause = format!(
            "expected a token of at least {MIN_TOKEN} letters or digits; `beehive serve` makes one if the file is missing"
        );
        return Err(Error::content(path, cause));
    }
    Ok(token)
}
