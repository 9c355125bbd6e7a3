//! A view of a database's file that keeps all writes in memory. redb writes even to open a file, and a
//! start must neither wait for a disk that hangs, nor fail on one that is read-only, nor change a file
//! that is damaged.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use parking_lot::Mutex;
use redb::{BackendError, StorageBackend};

const PAGE: u64 = 4_096;

#[derive(Debug)]
pub struct Overlay {
    file: File,
    state: Mutex<State>,
}

#[derive(Debug)]
struct State {
    len: u64,
    /// How much of the file shows through. Anything beyond is zero.
    shown: u64,
    written: BTreeMap<u64, Vec<u8>>,
}

impl Overlay {
    pub fn new(file: File) -> io::Result<Self> {
        let len = file.metadata()?.len();
        Ok(Self { file, state: Mutex::new(State { len, shown: len, written: BTreeMap::new() }) })
    }

    /// Calls `visit` with each page that the range touches, its offset in that page, and its part of
    /// the range.
    fn for_pages(
        offset: u64,
        len: usize,
        mut visit: impl FnMut(u64, usize, std::ops::Range<usize>) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut done = 0;
        while done < len {
            let at = offset + done as u64;
            let end = len.min(done + (PAGE - at % PAGE) as usize);
            visit(at / PAGE, (at % PAGE) as usize, done..end)?;
            done = end;
        }
        Ok(())
    }

    fn read_file(&self, shown: u64, offset: u64, out: &mut [u8]) -> io::Result<()> {
        let (filed, beyond) =
            out.split_at_mut(shown.saturating_sub(offset).min(out.len() as u64) as usize);
        beyond.fill(0);
        self.file.read_exact_at(filed, offset)
    }
}

impl StorageBackend for Overlay {
    fn len(&self) -> Result<u64, BackendError> {
        Ok(self.state.lock().len)
    }

    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        let state = self.state.lock();
        if offset.saturating_add(out.len() as u64) > state.len {
            return Err(io::Error::from(io::ErrorKind::UnexpectedEof).into());
        }
        self.read_file(state.shown, offset, out)?;
        Ok(Self::for_pages(offset, out.len(), |page, start, part| {
            if let Some(bytes) = state.written.get(&page) {
                out[part.clone()].copy_from_slice(&bytes[start..][..part.len()]);
            }
            Ok(())
        })?)
    }

    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        let mut state = self.state.lock();
        (state.len, state.shown) = (len, state.shown.min(len));
        state.written.retain(|page, _| page * PAGE < len);
        Ok(())
    }

    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }

    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        let State { shown, written, .. } = &mut *self.state.lock();
        Ok(Self::for_pages(offset, data.len(), |page, start, part| {
            let bytes = written.entry(page).or_default();
            if bytes.is_empty() {
                bytes.resize(PAGE as usize, 0);
                self.read_file(*shown, page * PAGE, bytes)?;
            }
            bytes[start..][..part.len()].copy_from_slice(&data[part]);
            Ok(())
        })?)
    }
}
