//! Domain names in wire form, and their spelling as text.

use std::borrow::Borrow;
use std::fmt::{self, Write};
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

pub const MAX_NAME: usize = 255;
const MAX_LABEL: usize = 63;

/// An absolute, lower-cased, uncompressed name.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name(Box<[u8]>);

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadName {
    #[error("a label is empty")]
    EmptyLabel,
    #[error("a label is longer than 63 bytes")]
    LongLabel,
    #[error("the name is longer than 255 bytes")]
    TooLong,
    #[error("a backslash must be followed by one character, or three digits up to 255")]
    Escape,
}

impl Name {
    /// Takes `wire` if it is exactly one uncompressed name.
    pub fn from_wire(wire: &[u8]) -> Option<Self> {
        // Length bytes are at most 63, below every letter, so lower-casing leaves them alone.
        (plain_len(wire)? == wire.len()).then(|| Self(wire.to_ascii_lowercase().into()))
    }

    pub fn root() -> Self {
        Self(Box::new([0]))
    }

    /// Its text without the final dot, unless it is the root.
    pub fn bare(&self) -> String {
        without_dot(&self.to_string()).into()
    }

    pub fn is_root(&self) -> bool {
        self.0.len() == 1
    }

    /// This name, then its parent, and so on up to the root.
    pub fn lineage(&self) -> impl Iterator<Item = Self> {
        suffixes(&self.0).map(|suffix| Self(suffix.into()))
    }

    pub fn wire(&self) -> &[u8] {
        &self.0
    }

    /// Whether this name is `ancestor` or lies below it.
    pub fn is_within(&self, ancestor: &Self) -> bool {
        suffixes(&self.0).any(|suffix| suffix == ancestor.wire())
    }

    /// This name with its suffix `from` replaced by `to`, unless that is too long (RFC 6672).
    pub fn rebased(&self, from: &Self, to: &Self) -> Option<Self> {
        Self::from_wire(&[self.0.strip_suffix(from.wire())?, to.wire()].concat())
    }
}

impl Borrow<[u8]> for Name {
    fn borrow(&self) -> &[u8] {
        &self.0
    }
}

/// The length of the uncompressed name that `bytes` starts with.
pub fn plain_len(bytes: &[u8]) -> Option<usize> {
    let mut at = 0;
    while at < MAX_NAME {
        match usize::from(*bytes.get(at)?) {
            0 => return Some(at + 1),
            len @ 1..=MAX_LABEL => at += len + 1,
            _ => return None,
        }
    }
    None
}

/// An uncompressed name, then each of its ancestors, ending with the root.
pub fn suffixes(wire: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::successors(Some(wire), |name| match *name.first()? {
        0 => None,
        len => name.get(usize::from(len) + 1..),
    })
}

/// Where the possibly compressed name at `at` ends.
pub fn skip(message: &[u8], mut at: usize) -> Option<usize> {
    loop {
        match *message.get(at)? {
            0 => return Some(at + 1),
            len @ 1..=63 => at += usize::from(len) + 1,
            0xc0.. => return Some(at + 2),
            _ => return None,
        }
    }
}

/// Appends the name at `at` to `out` without compression, and returns where it ends.
pub fn expand(message: &[u8], mut at: usize, out: &mut Vec<u8>) -> Option<usize> {
    let end = skip(message, at)?;
    let limit = out.len() + MAX_NAME;
    // Each step adds a label or follows a pointer, so limiting the steps also stops pointer loops.
    for _ in 0..MAX_NAME {
        match *message.get(at)? {
            len @ 0..=63 => {
                let label = message.get(at..=at + usize::from(len))?;
                out.extend_from_slice(label);
                at += label.len();
                if len == 0 || out.len() > limit {
                    return (out.len() <= limit).then_some(end);
                }
            }
            0xc0.. => at = usize::from(super::be16(message, at)? & 0x3fff),
            _ => return None,
        }
    }
    None
}

/// Reads what follows a backslash: `DDD` or one byte (RFC 1035 §5.1).
pub fn unescape(rest: &mut &[u8]) -> Option<u8> {
    let digits = rest.first()?.is_ascii_digit();
    let (escape, after) = rest.split_at_checked(if digits { 3 } else { 1 })?;
    *rest = after;
    if digits { std::str::from_utf8(escape).ok()?.parse().ok() } else { Some(escape[0]) }
}

/// Parses `text` into wire-form labels, keeping their letter case and omitting the root label. Also
/// returns whether `text` ends with a dot.
pub fn parse_labels(text: &[u8]) -> Result<(Vec<u8>, bool), BadName> {
    let mut rest = text;
    let mut wire = Vec::with_capacity(text.len() + 32);
    let mut absolute = text == b".";
    while text != b"." && (!rest.is_empty() || wire.is_empty()) {
        let start = wire.len();
        wire.push(0);
        absolute = false;
        while !absolute && let Some(&byte) = rest.split_off_first() {
            match byte {
                b'.' => absolute = true,
                b'\\' => wire.push(unescape(&mut rest).ok_or(BadName::Escape)?),
                _ => wire.push(byte),
            }
        }
        wire[start] = match wire.len() - start - 1 {
            0 => return Err(BadName::EmptyLabel),
            len @ 1..=MAX_LABEL => len as u8,
            _ => return Err(BadName::LongLabel),
        };
    }
    Ok((wire, absolute))
}

/// The text of a name without its final dot, unless it is the root.
pub fn without_dot(text: &str) -> &str {
    text.strip_suffix('.').filter(|it| !it.is_empty()).unwrap_or(text)
}

/// An uncompressed name as text, with every byte that means something in a zone file escaped.
pub fn format_labels(wire: &[u8]) -> String {
    let mut text = String::with_capacity(wire.len());
    for suffix in suffixes(wire).filter(|suffix| suffix.len() > 1) {
        for &byte in &suffix[1..=usize::from(suffix[0])] {
            match byte {
                b'.' | b'\\' | b'"' | b'(' | b')' | b';' | b'@' | b'$' => {
                    text.extend(['\\', byte.into()])
                }
                b'#' | b'/' if text.is_empty() => _ = write!(text, "\\{byte:03}"),
                b'!'..=b'~' => text.push(byte.into()),
                _ => _ = write!(text, "\\{byte:03}"),
            }
        }
        text.push('.');
    }
    if text.is_empty() { ".".into() } else { text }
}

impl FromStr for Name {
    type Err = BadName;

    /// The last dot is optional.
    fn from_str(text: &str) -> Result<Self, BadName> {
        let (mut wire, _) = parse_labels(text.as_bytes())?;
        wire.push(0);
        Self::from_wire(&wire).ok_or(BadName::TooLong)
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format_labels(&self.0))
    }
}

impl Serialize for Name {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0)
    }
}

impl<'de> Deserialize<'de> for Name {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_wire(<&[u8]>::deserialize(deserializer)?)
            .ok_or_else(|| de::Error::custom("malformed name"))
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}
