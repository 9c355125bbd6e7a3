//! The envelope of a row. It has checksums of its own and starts with a mark, so that intact rows can be
//! found in a file that the database can no longer read.
//!
//! After the mark come the kind, the item's id, the number of the save, the body's length, the body's
//! checksum, and a checksum of all those. Formats 1 and 2 have only the body.

use crate::core::zones::{ItemId, fingerprint};

/// No bare body starts with this byte.
pub const MARK: [u8; 4] = [0xbe, 0xe4, 0x1d, 0x03];
pub const HEAD_BYTES: usize = 37;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Item,
    /// The item has been removed. Without this, an earlier row of it could be salvaged from a free page.
    Removal,
    Chunk,
}

#[derive(Clone, Copy, Debug)]
pub struct Head {
    pub kind: Kind,
    /// Zero for a chunk, whose id follows from its body.
    pub id: ItemId,
    pub save: u64,
    pub len: u32,
    sum: u64,
}

pub fn wrap(kind: Kind, id: ItemId, save: u64, body: &[u8]) -> Vec<u8> {
    let mut row = Vec::with_capacity(HEAD_BYTES + body.len());
    row.extend(MARK.into_iter().chain([kind as u8]));
    row.extend([id, save].map(u64::to_le_bytes).as_flattened());
    row.extend((body.len() as u32).to_le_bytes());
    row.extend(fingerprint(body).to_le_bytes());
    row.extend((fingerprint(&row) as u32).to_le_bytes());
    row.extend_from_slice(body);
    row
}

pub fn is_bare(row: &[u8]) -> bool {
    !row.starts_with(&MARK)
}

/// The body of a row that the database has verified, or `None` for a removal.
pub fn body(row: &[u8]) -> Option<&[u8]> {
    row.get(if is_bare(row) { 0 } else { HEAD_BYTES }..).filter(|body| !body.is_empty())
}

impl Head {
    /// Fails unless `bytes` start with a head that is intact.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let (fields, check) = bytes.get(..HEAD_BYTES)?.split_last_chunk()?;
        let (kind, rest) = fields.strip_prefix(&MARK)?.split_first()?;
        let (id, rest) = rest.split_first_chunk()?;
        let (save, rest) = rest.split_first_chunk()?;
        let (len, sum) = rest.split_first_chunk()?;
        let head = Self {
            kind: *[Kind::Item, Kind::Removal, Kind::Chunk].get(usize::from(*kind))?,
            id: u64::from_le_bytes(*id),
            save: u64::from_le_bytes(*save),
            len: u32::from_le_bytes(*len),
            sum: u64::from_le_bytes(*sum.first_chunk()?),
        };
        (fingerprint(fields) as u32 == u32::from_le_bytes(*check)).then_some(head)
    }

    pub fn matches(&self, body: &[u8]) -> bool {
        fingerprint(body) == self.sum
    }
}
