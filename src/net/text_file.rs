//! The one place that reads a text file.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use crate::util::error::{Error, Result};
use crate::util::text::{decode, mark_strays};
use crate::util::values::format_size;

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
