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
//! | `records.tally` | What that database should hold |
//! | `reserve` | Space for a save that frees more, on a full disk |
//! | `*.damaged-*` | Files that were found damaged, and have been set aside |
//! | `zone-files` | One path a line: the zone files that have ever loaded |
//! | `caught-up` | Nothing, once the node has caught up with its ring; or `behind`, if it has lost own records since |
//! | `cache` | Cached answers and their popularity |
//! | `*.sqlite` | Counts and kept queries, which `history` owns |
//! | `clock` | What the clock read and its correction, in microseconds, while it differs from the ring's |
//! | `kept-settings.json` | The ring's settings as this node applies them, while it cannot use some |
//! | `root-keys.json` | The root's keys that a node which recurses has learnt, or seen revoked |

pub mod cache_file;
mod files;
mod records;

use std::collections::BTreeSet;
use std::fs::{DirBuilder, File, TryLockError};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use tracing::error;

use self::files::{aside_path, is_disk_fault, read_optional, replace};
pub use self::files::{create_private, damaged_files};
pub use self::records::{Loaded, Records};
use crate::core::config::RingSettings;
use crate::core::ring::{Id, KnownPeer};
use crate::net::dnssec::Rollover;
use crate::net::text_file::read_text;
use crate::util::error::{Error, Result};

/// The version of the directory's layout. Raise it only together with a migration from every
/// earlier version.
const FORMAT: u32 = 3;
pub const TOKEN_FILE: &str = "admin.token";
const RECORDS_FILE: &str = "records.redb";
const PEERS_FILE: &str = "peers";
const CAUGHT_UP_FILE: &str = "caught-up";
/// That file has this word from when own records were lost until the node has caught up again.
const BEHIND: &str = "behind";
const KEPT_SETTINGS_FILE: &str = "kept-settings.json";
const ROOT_KEYS_FILE: &str = "root-keys.json";
const MAX_ZONE_FILES: u64 = 64 << 20;
const MIN_TOKEN: usize = 16;

pub struct DataDir {
    path: PathBuf,
    /// `None` if the disk is read-only, and has no such file.
    _lock: Option<File>,
    /// The files that the disk has refused at the start, each with its text.
    unsaved: Mutex<Vec<(PathBuf, String)>>,
}

impl DataDir {
    /// Creates the directory if need be, and locks it for as long as the value lives. A disk that takes no
    /// writes is no error here: the node starts, and reports that it cannot save.
    pub fn open(path: &Path) -> Result<Self> {
        let created = DirBuilder::new().recursive(true).mode(0o700).create(path);
        created.map_err(Error::file("create the data directory", path))?;
        let lock_path = path.join("lock");
        let lock = match File::create(&lock_path).map_err(Error::file("write", &lock_path)) {
            Err(error) if is_disk_fault(&error) => File::open(&lock_path).ok(),
            lock => Some(lock?),
        };
        lock.iter().try_for_each(File::try_lock).map_err(|error| match error {
            TryLockError::WouldBlock => {
                Error::content(path, "another node is using it; give each node its own --data-dir")
            }
            TryLockError::Error(source) => Error::file("lock", &lock_path)(source),
        })?;
        let format = match read_format(path)? {
            // Only the other files can show that this is a node's directory at all.
            Some(Format::Unknown(error)) if !Self::holds_node(path) => return Err(error),
            Some(Format::Unknown(error)) => Self::get_over_damage(Err(error))?,
            format => format,
        };
        let dir = Self { path: path.into(), _lock: lock, unsaved: Mutex::default() };
        if format.is_none() {
            dir.write_now_or_later("format", format!("{FORMAT}\n"))?;
        }
        Ok(dir)
    }

    /// A fault of the disk leaves the file to [`Self::save_unsaved`]. Other errors remain errors.
    fn write_now_or_later(&self, name: &str, text: String) -> Result<()> {
        let path = self.path.join(name);
        match replace(&path, &text) {
            Err(error) if is_disk_fault(&error) => {
                error!("{error}; the node goes on, and writes that file once it can");
                self.unsaved.lock().push((path, text));
                Ok(())
            }
            written => written,
        }
    }

    pub fn save_unsaved(&self) {
        self.unsaved.lock().retain(|(path, text)| replace(path, text).is_err());
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Sets aside a small file that the disk cannot read, or whose content makes no sense, as after a power
    /// cut. It then returns `None`.
    fn get_over_damage<T>(read: Result<T>) -> Result<Option<T>> {
        let (path, cause) = match &read {
            Err(Error::Content { path, cause }) => {
                (path, cause.split(';').next().unwrap_or_default())
            }
            Err(error @ Error::File { path, .. }) if is_disk_fault(error) => {
                (path, "the disk cannot read it")
            }
            _ => return read.map(Some),
        };
        error!(
            "{} is damaged ({cause}), so the node sets it aside and goes on without it",
            path.display()
        );
        _ = std::fs::rename(path, aside_path(path));
        Ok(None)
    }

    /// Checks the directory's format, node id, root keys and admin token as start-up would, without changing
    /// anything.
    pub fn check(path: &Path) -> Result<()> {
        if path.exists() && !path.is_dir() {
            return Err(Error::content(path, "the data directory is a file"));
        }
        if let Some(Format::Unknown(error)) = read_format(path)? {
            return Err(error);
        }
        read_id(path)?;
        read_root_keys(path)?;
        read_token(&path.join(TOKEN_FILE)).map(drop)
    }

    pub fn holds_node(path: &Path) -> bool {
        ["node-id", RECORDS_FILE].iter().any(|file| path.join(file).exists())
    }

    pub fn node_id(&self) -> Result<Id> {
        if let Some(id) = Self::get_over_damage(read_id(&self.path))?.flatten() {
            return Ok(id);
        }
        let id = Id(rand::random());
        self.write_now_or_later("node-id", format!("{id}\n")).map(|()| id)
    }

    pub fn new_node_id(&self) -> Result<Id> {
        let id = Id(rand::random());
        replace(&self.path.join("node-id"), &format!("{id}\n")).map(|()| id)
    }

    pub fn admin_token(&self) -> Result<String> {
        let path = self.path.join(TOKEN_FILE);
        // A token that is merely too short is the operator's own, and is not replaced.
        let is_garbage =
            |text: String| text.trim().is_empty() || !text.is_ascii() || text.contains('\0');
        let token = match read_optional(&path).map_or(true, |text| text.is_some_and(is_garbage)) {
            true => Self::get_over_damage(read_token(&path))?.flatten(),
            false => read_token(&path)?,
        };
        if let Some(token) = token {
            return Ok(token);
        }
        let token = hex::encode(rand::random::<[u8; 32]>());
        self.write_now_or_later(TOKEN_FILE, format!("{token}\n")).map(|()| token)
    }

    pub fn records(&self) -> Result<Loaded> {
        Records::load(&self.path)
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
        Ok(Self::get_over_damage(read_root_keys(&self.path))?.unwrap_or_default())
    }

    pub fn save_root_keys(&self, rollover: &Rollover) -> Result<()> {
        replace(&self.path.join(ROOT_KEYS_FILE), &rollover.to_text())
    }

    /// An unreadable file is ignored, which leaves the node with the ring's current settings.
    pub fn kept_settings(&self) -> Option<RingSettings> {
        serde_json::from_str(&read_optional(&self.path.join(KEPT_SETTINGS_FILE)).ok()??).ok()
    }

    pub fn save_kept_settings(&self, settings: Option<&RingSettings>) -> Result<()> {
        let path = self.path.join(KEPT_SETTINGS_FILE);
        match settings {
            Some(settings) => replace(&path, &serde_json::to_string(settings).unwrap_or_default()),
            None if path.exists() => {
                std::fs::remove_file(&path).map_err(Error::file("remove", &path))
            }
            None => Ok(()),
        }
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

    /// `None` if the node has never had to, or has yet to do so for the first time.
    pub fn has_caught_up(&self) -> Option<bool> {
        Some(read_optional(&self.path.join(CAUGHT_UP_FILE)).ok()??.trim() != BEHIND)
    }

    pub fn note_caught_up(&self) -> Result<()> {
        replace(&self.path.join(CAUGHT_UP_FILE), "")
    }

    /// The saved peer addresses. They are only hints, so an unreadable file or line is ignored.
    pub fn peers(&self) -> Vec<KnownPeer> {
        let text = read_optional(&self.path.join(PEERS_FILE)).ok().flatten().unwrap_or_default();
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
        replace(&self.path.join(PEERS_FILE), &peers.iter().map(line).collect::<String>())
    }
}

enum Format {
    Known(u32),
    Unknown(Error),
}

fn mark_format(dir: &Path) -> Result<()> {
    if matches!(read_format(dir)?, Some(Format::Known(FORMAT))) {
        return Ok(());
    }
    replace(&dir.join("format"), &format!("{FORMAT}\n"))
}

/// Fails for the format of a later release.
fn read_format(dir: &Path) -> Result<Option<Format>> {
    let path = dir.join("format");
    let text = match read_optional(&path) {
        Err(error) if is_disk_fault(&error) => return Ok(Some(Format::Unknown(error))),
        text => text?,
    };
    let Some(text) = text else { return Ok(None) };
    match text.trim().parse() {
        Ok(format @ 1..=FORMAT) => Ok(Some(Format::Known(format))),
        Ok(format @ 1..) => Err(Error::content(
            &path,
            format!(
                "format {format} is from a later release, and this one reads up to {FORMAT}; upgrade beehive"
            ),
        )),
        _ => Ok(Some(Format::Unknown(Error::content(
            &path,
            "expected a version number; is this a beehive data directory?",
        )))),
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
