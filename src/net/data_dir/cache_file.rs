//! The file that keeps the cache across a stop.
//!
//! It has a line of magic and then frames, each of a length, a checksum and a value in postcard's
//! encoding. The first value is a header, and an empty frame ends the file. A reader can therefore
//! use the frames as they come, and those before any damage.
//!
//! The save at a stop is followed by a seal, which the next start removes. So a file that has no seal
//! at a start is older than the end of the last run.

use std::fs::{self, File};
use std::io::{self, BufReader, BufWriter, Read, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use serde::Serialize;
use serde::de::DeserializeOwned;
use siphasher::sip::SipHasher13;

/// The number is the version of everything in the file. A release that changes any of it must still
/// read the earlier versions.
const MAGIC: &[u8] = b"beehive cache 1\n";
const SEAL: [u8; 8] = *b"stopped\n";
const MAX_FRAME: u32 = 160 << 20;

fn checksum(bytes: &[u8]) -> [u8; 8] {
    SipHasher13::new().hash(bytes).to_le_bytes()
}

fn invalid(cause: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, cause)
}

/// Writes a new file, which replaces the old one only once it is complete.
pub struct CacheWriter {
    path: PathBuf,
    draft: PathBuf,
    file: BufWriter<File>,
}

impl CacheWriter {
    pub fn create(path: &Path) -> io::Result<Self> {
        let draft = path.with_extension("new");
        _ = fs::remove_file(&draft);
        let file = File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
        let mut writer = Self { path: path.into(), draft, file: BufWriter::new(file) };
        writer.file.write_all(MAGIC).map(|()| writer)
    }

    pub fn write(&mut self, value: &impl Serialize) -> io::Result<()> {
        self.write_frame(&postcard::to_stdvec(value).map_err(io::Error::other)?)
    }

    fn write_frame(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.file.write_all(&(bytes.len() as u32).to_le_bytes())?;
        self.file.write_all(&checksum(bytes))?;
        self.file.write_all(bytes)
    }

    pub fn finish(mut self, is_final: bool) -> io::Result<()> {
        self.write_frame(&[])?;
        if is_final {
            self.file.write_all(&SEAL)?;
        }
        self.file.flush()?;
        self.file.get_ref().sync_all()?;
        fs::rename(&self.draft, &self.path)
    }
}

impl Drop for CacheWriter {
    /// An unfinished file must not take up the room that own records need.
    fn drop(&mut self) {
        _ = fs::remove_file(&self.draft);
    }
}

pub struct CacheReader {
    file: BufReader<File>,
    frame: Vec<u8>,
}

impl CacheReader {
    pub fn open(path: &Path) -> io::Result<Self> {
        // Opening a pipe would wait for ever.
        if !fs::metadata(path)?.is_file() {
            return Err(invalid("it is not a file"));
        }
        let mut file = BufReader::new(File::open(path)?);
        let mut magic = Vec::new();
        file.by_ref().take(MAGIC.len() as u64).read_to_end(&mut magic)?;
        if magic != MAGIC {
            return Err(invalid("it is not a cache that this release can read"));
        }
        Ok(Self { file, frame: Vec::new() })
    }

    /// `None` at the end of the file.
    pub fn read<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        let (mut length, mut sum) = ([0; 4], [0; 8]);
        let head = self.file.read_exact(&mut length).and_then(|()| self.file.read_exact(&mut sum));
        head.map_err(|_| invalid("it is cut off"))?;
        let length = u32::from_le_bytes(length).min(MAX_FRAME);
        self.frame.clear();
        self.file.by_ref().take(length.into()).read_to_end(&mut self.frame)?;
        if checksum(&self.frame) != sum {
            return Err(invalid("it is damaged"));
        }
        let value = (length > 0).then(|| postcard::from_bytes(&self.frame));
        value.transpose().map_err(|_| invalid("it is damaged"))
    }
}

/// Removes the seal, and returns whether there was one.
pub fn unseal(path: &Path) -> io::Result<bool> {
    let metadata = fs::metadata(path)?;
    let at = metadata.len().checked_sub(SEAL.len() as u64).filter(|_| metadata.is_file());
    let Some(at) = at else { return Ok(false) };
    let file = File::options().read(true).write(true).open(path)?;
    let mut end = [0; SEAL.len()];
    file.read_exact_at(&mut end, at)?;
    if end == SEAL {
        file.set_len(at)?;
        super::files::sync_briefly(file)?;
    }
    Ok(end == SEAL)
}

/// Removes the file, and any unfinished one.
pub fn remove(path: &Path) -> io::Result<()> {
    _ = fs::remove_file(path.with_extension("new"));
    fs::remove_file(path)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read_all(path: &Path) -> (Vec<String>, bool) {
        let Ok(mut reader) = CacheReader::open(path) else { return (Vec::new(), false) };
        let mut values = Vec::new();
        loop {
            match reader.read() {
                Ok(Some(value)) => values.push(value),
                end => return (values, end.is_ok()),
            }
        }
    }

    #[test]
    fn any_damage_is_noticed_and_an_unfinished_save_keeps_the_old_file() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("cache");
        let values = ["one", "two", "three"].map(String::from);
        let mut writer = CacheWriter::create(&path).unwrap();
        values.iter().for_each(|value| writer.write(value).unwrap());
        writer.finish(false).unwrap();
        CacheWriter::create(&path).unwrap().write(&"other").unwrap();
        assert_eq!(read_all(&path), (values.to_vec(), true));
        assert_eq!(fs::read_dir(&dir).unwrap().count(), 1);

        let whole = fs::read(&path).unwrap();
        for place in 0..whole.len() {
            let mut flipped = whole.clone();
            flipped[place] ^= 0x40;
            for bytes in [&flipped[..], &whole[..place]] {
                fs::write(&path, bytes).unwrap();
                let (read, is_whole) = read_all(&path);
                assert!(values.starts_with(&read) && !is_whole, "at {place}");
            }
        }
    }
}
