//! The one place that reads a text file, however an editor or a shell has saved it.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::format_size;
use crate::error::{Error, Result};

/// Reads UTF-8 or UTF-16, with or without a byte-order mark, and turns all line ends into `\n`.
pub fn read_text(path: &Path, max_bytes: u64) -> Result<String> {
    let mut bytes = Vec::new();
    File::open(path)
        .and_then(|file| file.take(max_bytes + 1).read_to_end(&mut bytes))
        .map_err(Error::file("read", path))?;
    if bytes.len() as u64 > max_bytes {
        return Err(Error::content(
            path,
            format!("it is larger than the limit of {}", format_size(max_bytes)),
        ));
    }
    decode(bytes).map_err(|line| {
        Error::line(path, line, "this is neither UTF-8 nor UTF-16; save the file as UTF-8")
    })
}

/// An error is the number of the first line that cannot be decoded.
fn decode(bytes: Vec<u8>) -> Result<String, usize> {
    let mut text = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => decode_utf16(&bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => decode_utf16(&bytes, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes).map_err(|error| {
            let good = &error.as_bytes()[..error.utf8_error().valid_up_to()];
            1 + good.iter().filter(|byte| **byte == b'\n').count()
        })?,
    };
    if text.starts_with('\u{feff}') {
        text.remove(0);
    }
    Ok(if text.contains('\r') { text.replace("\r\n", "\n").replace('\r', "\n") } else { text })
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
            assert_eq!(decode(bytes).unwrap(), "a = \"é\"\nb\n");
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        assert_eq!(decode(b"one\ntwo\ncaf\xe9\n".to_vec()), Err(3));
    }
}
