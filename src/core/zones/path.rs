//! Names as sort keys.

use crate::dns::{Name, suffixes};

/// A name's labels from the root down, each ended by a zero byte. Bytes 0 and 1 within a label are
/// escaped. Paths sort in the canonical order of RFC 4034 §6.1, and a name's path is a prefix of
/// the path of every name below it.
pub type Path = Box<[u8]>;

pub fn of(wire: &[u8]) -> Path {
    let mut starts = [0u8; 128];
    let mut count = 0;
    for (start, suffix) in starts.iter_mut().zip(suffixes(wire).filter(|suffix| suffix.len() > 1)) {
        *start = (wire.len() - suffix.len()) as u8;
        count += 1;
    }
    let mut path = Vec::with_capacity(wire.len() - 1);
    for start in starts[..count].iter().rev().map(|start| usize::from(*start)) {
        let label = &wire[start + 1..][..usize::from(wire[start])];
        if label.iter().all(|byte| *byte >= 2) {
            path.extend_from_slice(label);
        } else {
            for &byte in label {
                if byte < 2 { path.extend([1, byte + 1]) } else { path.push(byte) }
            }
        }
        path.push(0);
    }
    path.into()
}

pub fn name(path: &[u8]) -> Option<Name> {
    let mut wire = Vec::with_capacity(path.len() + 1);
    for label in path.split_inclusive(|byte| *byte == 0).rev() {
        let start = wire.len();
        let mut bytes = label.strip_suffix(&[0])?.iter();
        wire.push(0);
        while let Some(&byte) = bytes.next() {
            wire.push(if byte == 1 { bytes.next()?.checked_sub(1)? } else { byte });
        }
        wire[start] = u8::try_from(wire.len() - start - 1).ok()?;
    }
    wire.push(0);
    Name::from_wire(&wire)
}

/// The paths from just below `ancestor` down to `path` itself.
pub fn descent<'a>(ancestor: &[u8], path: &'a [u8]) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    (ancestor.len()..path.len()).filter(|end| path[*end] == 0).map(|end| &path[..=end])
}
