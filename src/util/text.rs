//! Decoding text, however an editor or a shell has saved it.

/// The character that [`mark_strays`] substitutes for a byte that is not valid text. Such a byte is
/// harmless in a comment, so each format's parser must reject it elsewhere.
pub const STRAY: char = char::REPLACEMENT_CHARACTER;
pub const NOT_TEXT: &str =
    "there is a byte here that is not text in UTF-8 or UTF-16; save the file as UTF-8";
/// Replaces an invalid UTF-16 code unit. This byte never occurs in valid UTF-8.
const NOT_UTF8: u8 = 0xff;

pub fn mark_strays(bytes: &[u8]) -> String {
    // DOS editors end a file with Ctrl-Z.
    let text = String::from_utf8_lossy(bytes.strip_suffix(b"\x1a").unwrap_or(bytes));
    let is_stray = |c: char| c.is_ascii_control() && !matches!(c, '\n' | '\t');
    if !text.bytes().fold(false, |any, byte| any | is_stray(byte.into())) {
        return text.into_owned();
    }
    text.chars().map(|c| if is_stray(c) { STRAY } else { c }).collect()
}

/// Turns UTF-16 into UTF-8, drops a byte-order mark, and turns all line ends into `\n`.
pub fn decode(bytes: Vec<u8>) -> Vec<u8> {
    // Without a byte-order mark, require two zero bytes to detect UTF-16, since one might be a
    // stray byte.
    let mut text = match bytes[..] {
        [0xff, 0xfe, ..] | [1..=255, 0, _, 0, ..] => decode_utf16(&bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, 0, ..] => decode_utf16(&bytes, u16::from_be_bytes),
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
    text
}

fn decode_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Vec<u8> {
    let (pairs, odd) = bytes.as_chunks();
    let mut text = Vec::with_capacity(pairs.len());
    for decoded in char::decode_utf16(pairs.iter().copied().map(unit)) {
        match decoded {
            Ok(c) => text.extend(c.encode_utf8(&mut [0; 4]).bytes()),
            Err(_) => text.push(NOT_UTF8),
        }
    }
    text.extend(odd.iter().map(|_| NOT_UTF8));
    text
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
            assert_eq!(mark_strays(&decode(bytes)), "a = \"é\"\nb\n");
        }
    }

    #[test]
    fn stray_bytes_are_marked_and_leave_the_rest_as_it_is() {
        assert_eq!(mark_strays(&decode(b"#\0 caf\xe9\nb\x1a".into())), "#\u{fffd} caf\u{fffd}\nb");
        assert_eq!(mark_strays(&decode(b"\xff\xfe#\0\x00\xd8\n\0b\0".into())), "#\u{fffd}\nb");
    }
}
