//! The one place that reads a text file.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use crate::util::error::{Error, Result};
use crate::util::text::{decode, mark_strays};
use crate::util::values::format_size;

/// A file that a setting names. It is read once, so that a change to another setting does not take up an
/// edit that is only half done. The ring's settings bring their text with them.
#[derive(Clone)]
pub struct TextFile {
    pub path: PathBuf,
    text: Arc<OnceLock<Vec<u8>>>,
}

impl TextFile {
    pub fn at(path: PathBuf) -> Self {
        Self { path, text: Arc::default() }
    }

    /// Messages call it `name`.
    pub fn holding(name: &str, text: &str) -> Self {
        Self { path: name.into(), text: Arc::new(decode(text.into()).into()) }
    }

    /// As [`read_unicode`] gives it.
    pub fn read(&self, max_bytes: u64) -> Result<&[u8]> {
        match self.text.get() {
            Some(text) => Ok(text),
            None => read_unicode(&self.path, max_bytes).map(|it| &**self.text.get_or_init(|| it)),
        }
    }
}

impl std::fmt::Debug for TextFile {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.path.fmt(f)
    }
}

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and turns all line ends into `\n`.
pub fn read_text(path: &Path, max_bytes: u64) -> Result<String> {
    read_unicode(path, max_bytes).map(|bytes| mark_strays(&bytes))
}

/// Like [`read_text`], but returns bytes and does not replace invalid ones.
pub fn read_unicode(path: &Path, max_bytes: u64) -> Result<Vec<u8>> {
    let too_large = || {
        Error::content(path, format!("it is larger than the limit of {}", format_size(max_bytes)))
    };
    let file = File::open(path).map_err(Error::file("read", path))?;
    let size = Some(file.metadata().map_or(0, |facts| facts.len()))
        .filter(|size| *size <= max_bytes)
        .ok_or_else(too_large)?;
    let mut bytes = Vec::with_capacity(size as usize);
    if file.take(max_bytes + 1).read_to_end(&mut bytes).map_err(Error::file("read", path))? as u64
        > max_bytes
    {
        return Err(too_large());
    }
    Ok(decode(bytes))
}
