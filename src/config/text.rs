//! The one place that reads a text file, however an editor or a shell has saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::format_size;
use crate::error::{Error, Result};

const NOT_UNICODE: &str = "this is neither UTF-8 nor UTF-16; save the file as UTF-8";

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and turns all line ends into `\n`.
pub fn read_text(path: &Path, max_bytes: u64) -> Result<String> {
    checked(read_unicode(path, max_bytes)?).map_err(|line| Error::line(path, line, NOT_UNICODE))
}

/// The same, but leaves bytes that are not UTF-8 as they are: they may be in a mere comment.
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
    decode(bytes).map_err(|line| Error::line(path, line, NOT_UNICODE))
}

/// An error, here and below, is the number of the first line that cannot be decoded.
fn checked(bytes: Vec<u8>) -> Result<String, usize> {
    String::from_utf8(bytes).map_err(|error| {
        1 + error.as_bytes()[..error.utf8_error().valid_up_to()]
            .split(|byte| *byte == b'\n')
            .skip(1)
            .count()
    })
}

fn decode(bytes: Vec<u8>) -> Result<Vec<u8>, usize> {
    let mut text = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => {
            decode_utf16(&bytes, u16::from_le_bytes)?.into_bytes()
        }
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => {
            decode_utf16(&bytes, u16::from_be_bytes)?.into_bytes()
        }
        _ => bytes,
    };
    if text.starts_with("\u{feff}".as_bytes()) {
        text.drain(..3);
    }
    if text.contains(&b'\r') {
        let mut before = 0;
        text.retain_mut(|byte| {
            let second_half = std::mem::replace(&mut before, *byte) == b'\r' && *byte == b'\n';
            *byte = if *byte == b'\r' { b'\n' } else { *byte };
            !second_half
        });
    }
    Ok(text)
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, usize> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    let line = |text: &str| 1 + text.matches('\n').count();
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(decoded.map_err(|_| line(&text))?);
    }
    if odd.is_empty() { Ok(text) } else { Err(line(&text)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_common_way_of_saving_gives_the_same_text() {
        let windows = "\u{feff}a = \"é\"\r\nb\r\n";
        let utf16 =
            |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        for bytes in [
            windows.as_bytes().to_vec(),
            utf16(windows, u16::to_le_bytes),
            utf16(windows, u16::to_be_bytes),
            utf16(&windows[3..], u16::to_le_bytes),
            "a = \"é\"\rb\r".as_bytes().to_vec(),
        ] {
            assert_eq!(decode(bytes).and_then(checked).unwrap(), "a = \"é\"\nb\n");
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        assert_eq!(checked(b"one\ntwo\ncaf\xe9\n".to_vec()), Err(3));
    }
}
