//! Notices when a file has changed, by polling, which works on every kind of mount.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

/// A file that never holds still is read after this many polls.
const MAX_RESTLESS_POLLS: u8 = 8;

/// For each file that exists: its inode, its size, and when it last changed in any way.
type Stamps = Vec<Option<(u64, u64, i64, i64)>>;

pub struct Watch {
    paths: Vec<PathBuf>,
    /// The stamps at the last poll, and when the files were last read.
    seen: Stamps,
    read: Option<Stamps>,
    restless_polls: u8,
}

impl Watch {
    pub fn new(paths: Vec<PathBuf>) -> Self {
        let mut watch = Self { paths, seen: Vec::new(), read: None, restless_polls: 0 };
        watch.seen = watch.stamps();
        watch
    }

    fn stamps(&self) -> Stamps {
        let facts = self.paths.iter().map(|path| path.metadata().ok());
        facts.map(|it| it.map(|it| (it.ino(), it.size(), it.ctime(), it.ctime_nsec()))).collect()
    }

    /// Whether to read the files now. That waits until they have been the same at two polls in a row,
    /// so that one is not caught half written or between an editor's renames.
    pub fn should_read(&mut self) -> bool {
        let stamps = self.stamps();
        let is_still = std::mem::replace(&mut self.seen, stamps) == self.seen;
        if self.read.as_ref() == Some(&self.seen) {
            return false;
        }
        self.restless_polls += 1;
        if !is_still && self.read.is_some() && self.restless_polls < MAX_RESTLESS_POLLS {
            return false;
        }
        self.restless_polls = 0;
        self.read = Some(self.seen.clone());
        true
    }
}
