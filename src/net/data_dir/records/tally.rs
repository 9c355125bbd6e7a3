//! What the database should hold. The tally is saved in it, and copied to a small file beside it.
//!
//! redb checks its pages, but takes damage to the last transaction for a crash, and goes back to the one
//! before without a word. The copy shows that, and also that the whole database has gone.

use std::fs::{self, File};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::core::zones::fingerprint;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Tally {
    /// The number of the last save.
    pub save: u64,
    pub items: u64,
    /// The XOR of the fingerprints of the items' bodies.
    pub digest: u64,
}

impl Tally {
    pub fn add(&mut self, body: &[u8]) {
        (self.items, self.digest) = (self.items + 1, self.digest ^ fingerprint(body));
    }

    pub fn remove(&mut self, body: &[u8]) {
        (self.items, self.digest) = (self.items.saturating_sub(1), self.digest ^ fingerprint(body));
    }

    pub fn has_same_items(&self, other: &Self) -> bool {
        (self.items, self.digest) == (other.items, other.digest)
    }

    /// Its length never changes, so it can be overwritten on a full disk.
    fn line(&self) -> String {
        let fields = format!("{:016x} {:016x} {:016x}", self.save, self.items, self.digest);
        format!("{fields} {:016x}\n", fingerprint(fields.as_bytes()))
    }

    /// `None` if the copy is missing or damaged.
    pub fn read_copy(path: &Path) -> Option<Self> {
        let mut line = Self::default().line().into_bytes();
        File::open(path).and_then(|file| file.read_exact_at(&mut line, 0)).ok()?;
        let line = String::from_utf8(line).ok()?;
        let mut fields = line.split(' ').map(|field| u64::from_str_radix(field, 16).ok());
        let tally = Self { save: fields.next()??, items: fields.next()??, digest: fields.next()?? };
        (tally.line() == line).then_some(tally)
    }

    /// The copy is not synced, which would double the time of a save. So it may lag, but never leads.
    pub fn write_copy(&self, path: &Path) {
        let file =
            fs::OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(path);
        _ = file.and_then(|file| file.write_all_at(self.line().as_bytes(), 0));
    }
}
