//! The kinds of field that record data is made of, from text to wire form and back.

use std::fmt::Write;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use data_encoding::{BASE32HEX_NOPAD, BASE64, Encoding, HEXUPPER_PERMISSIVE};

use super::lexer::Word;
use super::{loc, svcb};
use crate::dns::{self, Name, Type};

/// RFC 2181 §8.
pub const MAX_TTL: u32 = i32::MAX as u32;

const ALGORITHMS: &[(&str, u16)] = &[
    ("RSAMD5", 1),
    ("DH", 2),
    ("DSA", 3),
    ("RSASHA1", 5),
    ("NSEC3DSA", 6),
    ("NSEC3RSASHA1", 7),
    ("RSASHA256", 8),
    ("RSASHA512", 10),
    ("ECCGOST", 12),
    ("ECDSAP256SHA256", 13),
    ("ECDSAP384SHA384", 14),
    ("ED25519", 15),
    ("ED448", 16),
];
const CERTIFICATES: &[(&str, u16)] = &[
    ("PKIX", 1),
    ("SPKI", 2),
    ("PGP", 3),
    ("IPKIX", 4),
    ("ISPKI", 5),
    ("IPGP", 6),
    ("ACPKIX", 7),
    ("IACPKIX", 8),
    ("URI", 253),
    ("OID", 254),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Field {
    Name,
    U8,
    U16,
    U32,
    /// Seconds, which may be written with units.
    Period,
    Ipv4,
    Ipv6,
    Algorithm,
    CertificateType,
    Type,
    Timestamp,
    /// A character string, with its length before it.
    String,
    /// A character string that is printed without quotes.
    Tag,
    /// Hex with a length before it, or `-`.
    Salt,
    Base32,
    /// This many bytes of hex, with hyphens between.
    Eui(usize),
    /// IPSECKEY's gateway, whose form depends on the second byte of the record.
    Gateway,
    // This field and all those below extend to the end of the record.
    Strings,
    /// One string of any length.
    Text,
    Hex,
    Base64,
    Types,
    Prefixes,
    Location,
    Parameters,
}

/// The remaining words of one record's data, and the origin that completes relative names.
pub(super) struct Words<'a> {
    pub rest: &'a [Word<'a>],
    pub origin: Option<&'a Name>,
}

impl<'a> Words<'a> {
    pub fn next(&mut self, wanted: &str) -> Result<Word<'a>, String> {
        self.rest.split_off_first().copied().ok_or_else(|| format!("{wanted} is missing"))
    }

    pub fn parse<T: FromStr>(&mut self, wanted: &str) -> Result<T, String> {
        self.convert(wanted, |text| text.parse().ok())
    }

    pub fn convert<T>(
        &mut self,
        wanted: &str,
        convert: impl FnOnce(&str) -> Option<T>,
    ) -> Result<T, String> {
        let word = self.next(wanted)?;
        convert(&word.as_str()).ok_or_else(|| format!("{} is not {wanted}", word.shown()))
    }

    /// Joins all remaining words and decodes them with `encoding`.
    pub fn decode(&mut self, wanted: &str, encoding: &Encoding) -> Result<Vec<u8>, String> {
        let text: Vec<u8> =
            std::mem::take(&mut self.rest).iter().flat_map(|word| word.text).copied().collect();
        encoding.decode(&text).map_err(|_| format!("{} is not {wanted}", Word::bare(&text).shown()))
    }

    fn named(&mut self, wanted: &str, names: &[(&str, u16)]) -> Result<u16, String> {
        let lookup = |text: &str| {
            names.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)).map(|(_, code)| *code)
        };
        self.convert(wanted, |text| text.parse().ok().or_else(|| lookup(text)))
    }
}

/// Seconds, as a number or with units: `1h30m`.
pub fn parse_ttl(text: &str) -> Option<u32> {
    let unit = |part: &str| {
        let number = part.trim_end_matches(|c: char| c.is_ascii_alphabetic());
        let scale = match &part.as_bytes()[number.len()..] {
            b"" | b"s" | b"S" => 1,
            b"m" | b"M" => 60,
            b"h" | b"H" => 3_600,
            b"d" | b"D" => 86_400,
            b"w" | b"W" => 604_800,
            _ => return None,
        };
        if number.starts_with('+') {
            return None;
        }
        number.parse::<u32>().ok()?.checked_mul(scale)
    };
    let mut parts = text.split_inclusive(|c: char| c.is_ascii_alphabetic()).map(unit).peekable();
    parts.peek()?;
    parts.try_fold(0u32, |sum, part| sum.checked_add(part?))
}

/// A name in wire form, in the letter case in which it was written.
pub(super) fn name(word: Word, origin: Option<&Name>) -> Result<Vec<u8>, String> {
    let unknown = || {
        format!(
            "{} is a relative name, and the zone's origin is not known; add an $ORIGIN line",
            word.shown()
        )
    };
    if word.text == b"@" {
        return origin.map(|origin| origin.wire().into()).ok_or_else(unknown);
    }
    let bad = |cause| format!("{} is not a name: {cause}", word.shown());
    let (mut wire, absolute) = dns::parse_labels(word.text).map_err(bad)?;
    wire.extend_from_slice(if absolute { &[0] } else { origin.ok_or_else(unknown)?.wire() });
    dns::plain_len(&wire).map(|_| wire).ok_or_else(|| bad(dns::BadName::TooLong))
}

pub(super) fn string(word: Word) -> Result<Vec<u8>, String> {
    let mut rest = word.text;
    let mut bytes = Vec::with_capacity(word.text.len());
    while let Some(&byte) = rest.split_off_first() {
        let byte = if byte == b'\\' { dns::unescape(&mut rest) } else { Some(byte) };
        bytes.push(byte.ok_or_else(|| format!("in {}, {}", word.shown(), dns::BadName::Escape))?);
    }
    Ok(bytes)
}

pub(super) fn counted(bytes: &[u8], out: &mut Vec<u8>) -> Result<(), String> {
    out.push(bytes.len().try_into().map_err(|_| "a string is longer than 255 bytes")?);
    out.extend_from_slice(bytes);
    Ok(())
}

/// Splits text longer than 255 bytes into several strings, so that a long DKIM key can be pasted
/// whole.
pub(super) fn long_string(bytes: &[u8], out: &mut Vec<u8>) -> Result<(), String> {
    if bytes.is_empty() {
        counted(bytes, out)
    } else {
        bytes.chunks(255).try_for_each(|part| counted(part, out))
    }
}

fn timestamp(text: &str) -> Option<u32> {
    if text.len() != 14 {
        return text.parse().ok();
    }
    let [year, month, day, hour, minute, second] =
        [0..4, 4..6, 6..8, 8..10, 10..12, 12..14].map(|part| text.get(part));
    let time = humantime::parse_rfc3339(&format!(
        "{}-{}-{}T{}:{}:{}Z",
        year?, month?, day?, hour?, minute?, second?
    ))
    .ok()?;
    Some(time.duration_since(SystemTime::UNIX_EPOCH).ok()?.as_secs() as u32)
}

/// The bitmap of RFC 4034 §4.1.2.
fn write_types(words: &mut Words, out: &mut Vec<u8>) -> Result<(), String> {
    let mut windows = std::collections::BTreeMap::<u8, Vec<u8>>::new();
    while !words.rest.is_empty() {
        let [window, bit] = words.parse::<Type>("a record type")?.0.to_be_bytes();
        let bits = windows.entry(window).or_default();
        let byte = usize::from(bit / 8);
        bits.resize(bits.len().max(byte + 1), 0);
        bits[byte] |= 0x80 >> (bit % 8);
    }
    windows.into_iter().try_for_each(|(window, bits)| {
        out.push(window);
        counted(&bits, out)
    })
}

/// One item of an APL (RFC 3123), such as `!1:192.0.2.0/24`.
fn prefix(text: &str) -> Option<Vec<u8>> {
    let (family, net) = text.trim_start_matches('!').split_once(':')?;
    let (family, len, mut address) = match (family, net.parse().ok()?) {
        ("1", ipnet::IpNet::V4(net)) => (1, net.prefix_len(), net.addr().octets().to_vec()),
        ("2", ipnet::IpNet::V6(net)) => (2, net.prefix_len(), net.addr().octets().to_vec()),
        _ => return None,
    };
    while address.pop_if(|byte| *byte == 0).is_some() {}
    Some(
        [
            &[0, family, len, u8::from(text.starts_with('!')) << 7 | address.len() as u8],
            &address[..],
        ]
        .concat(),
    )
}

impl Field {
    /// Appends the field to `out`, which holds the record's data so far.
    pub fn parse(self, words: &mut Words, out: &mut Vec<u8>) -> Result<(), String> {
        match self {
            Self::Name => out.extend(name(words.next("a name")?, words.origin)?),
            Self::U8 => out.push(words.parse("a number up to 255")?),
            Self::U16 => out.extend(words.parse::<u16>("a number up to 65535")?.to_be_bytes()),
            Self::U32 => out.extend(words.parse::<u32>("a number up to 4294967295")?.to_be_bytes()),
            Self::Period => {
                out.extend(words.convert("a time such as 3600 or 1h", parse_ttl)?.to_be_bytes())
            }
            Self::Ipv4 => out.extend(words.parse::<Ipv4Addr>("an IPv4 address")?.octets()),
            Self::Ipv6 => out.extend(words.parse::<Ipv6Addr>("an IPv6 address")?.octets()),
            Self::Algorithm => out.push(
                words
                    .named("an algorithm", ALGORITHMS)?
                    .try_into()
                    .map_err(|_| "an algorithm is at most 255")?,
            ),
            Self::CertificateType => {
                out.extend(words.named("a certificate type", CERTIFICATES)?.to_be_bytes())
            }
            Self::Type => out.extend(words.parse::<Type>("a record type")?.0.to_be_bytes()),
            Self::Timestamp => {
                out.extend(words.convert("a time as YYYYMMDDHHmmSS", timestamp)?.to_be_bytes())
            }
            Self::String | Self::Tag => counted(&string(words.next("a string")?)?, out)?,
            Self::Salt => counted(
                &words.convert("hex or `-`", |text| {
                    hex::decode(if text == "-" { "" } else { text }).ok()
                })?,
                out,
            )?,
            Self::Base32 => counted(
                &words.convert("base32hex", |text| {
                    BASE32HEX_NOPAD.decode(text.to_uppercase().as_bytes()).ok()
                })?,
                out,
            )?,
            Self::Eui(len) => {
                let octets = |text: &str| {
                    hex::decode(text.replace('-', "")).ok().filter(|bytes| bytes.len() == len)
                };
                out.extend(words.convert("an address such as 00-00-5e-00-53-2a", octets)?);
            }
            Self::Gateway => match Self::gateway(out).ok_or("the gateway's type must be 0 to 3")? {
                Some(field) => field.parse(words, out)?,
                None => words.convert("`.`", |text| (text == ".").then_some(()))?,
            },
            Self::Strings => loop {
                let word = words.next("a string")?;
                // In `key="a b"`, the quote starts a second string.
                let open = word.text.windows(2).position(|pair| pair == b"=\"");
                match open.map(|at| word.text.split_at(at + 1)) {
                    Some((key, [_, value @ .., _])) if !word.quoted => [key, value]
                        .into_iter()
                        .try_for_each(|part| long_string(&string(Word::bare(part))?, out))?,
                    _ => long_string(&string(word)?, out)?,
                }
                if words.rest.is_empty() {
                    break;
                }
            },
            Self::Text => out.extend(string(words.next("a string")?)?),
            Self::Hex if words.rest.is_empty() => return Err("hex data is missing".into()),
            Self::Hex => out.extend(words.decode("hex", &HEXUPPER_PERMISSIVE)?),
            Self::Base64 => out.extend(words.decode("base64", &BASE64)?),
            Self::Types => write_types(words, out)?,
            Self::Prefixes => {
                while !words.rest.is_empty() {
                    out.extend(words.convert("a prefix such as 1:192.0.2.0/24", prefix)?);
                }
            }
            Self::Location => loc::parse(words, out)?,
            Self::Parameters => svcb::parse(words, out)?,
        }
        Ok(())
    }

    fn gateway(record: &[u8]) -> Option<Option<Self>> {
        [None, Some(Self::Ipv4), Some(Self::Ipv6), Some(Self::Name)]
            .get(usize::from(*record.get(1)?))
            .copied()
    }

    /// Removes the field from the front of `rest`, a suffix of `record`, and returns it as text.
    pub fn format(self, record: &[u8], rest: &mut &[u8]) -> Option<String> {
        let mut text = String::new();
        Some(match self {
            Self::Name => dns::format_labels(rest.split_off(..dns::plain_len(rest)?)?),
            Self::U8 | Self::Algorithm => rest.split_off_first()?.to_string(),
            Self::U16 | Self::CertificateType => u16::from_be_bytes(take(rest)?).to_string(),
            Self::U32 | Self::Period => u32::from_be_bytes(take(rest)?).to_string(),
            Self::Ipv4 => Ipv4Addr::from(take::<4>(rest)?).to_string(),
            Self::Ipv6 => Ipv6Addr::from(take::<16>(rest)?).to_string(),
            Self::Type => Type(u16::from_be_bytes(take(rest)?)).to_string(),
            Self::Timestamp => {
                let time = SystemTime::UNIX_EPOCH
                    + Duration::from_secs(u32::from_be_bytes(take(rest)?).into());
                humantime::format_rfc3339_seconds(time)
                    .to_string()
                    .replace(|c: char| !c.is_ascii_digit(), "")
            }
            Self::String => quote(take_counted(rest)?),
            Self::Tag => String::from_utf8_lossy(take_counted(rest)?).into(),
            Self::Salt => Some(hex::encode_upper(take_counted(rest)?))
                .filter(|salt| !salt.is_empty())
                .unwrap_or("-".into()),
            Self::Base32 => BASE32HEX_NOPAD.encode(take_counted(rest)?),
            Self::Eui(len) => rest
                .split_off(..len)?
                .iter()
                .map(|byte| format!("{byte:02x}"))
                .collect::<Vec<_>>()
                .join("-"),
            Self::Gateway => Self::gateway(record)?
                .map_or(Some(".".into()), |field| field.format(record, rest))?,
            Self::Text => quote(std::mem::take(rest)),
            Self::Hex => hex::encode_upper(std::mem::take(rest)),
            Self::Base64 => BASE64.encode(std::mem::take(rest)),
            Self::Location => loc::format(take(rest)?)?,
            Self::Strings if rest.is_empty() => return None,
            Self::Strings | Self::Types | Self::Prefixes | Self::Parameters => {
                while !rest.is_empty() {
                    _ = write!(text, "{} ", self.format_item(rest)?);
                }
                text.trim_end().into()
            }
        })
    }

    fn format_item(self, rest: &mut &[u8]) -> Option<String> {
        match self {
            Self::Types => {
                let window = *rest.split_off_first()?;
                let bits = take_counted(rest)?;
                let set = (0..=255u8).filter(|bit| {
                    bits.get(usize::from(bit / 8)).is_some_and(|byte| byte & 0x80 >> (bit % 8) != 0)
                });
                Some(
                    set.map(|bit| Type(u16::from_be_bytes([window, bit])).to_string())
                        .collect::<Vec<_>>()
                        .join(" "),
                )
            }
            Self::Prefixes => {
                let [_, family, len, size] = take(rest)?;
                let mut address = [0; 16];
                let given = rest.split_off(..usize::from(size & 0x7f))?;
                address.get_mut(..given.len())?.copy_from_slice(given);
                let address = if family == 1 { Self::Ipv4 } else { Self::Ipv6 }
                    .format(&[], &mut &address[..])?;
                Some(format!("{}{family}:{address}/{len}", if size > 0x7f { "!" } else { "" }))
            }
            Self::Parameters => svcb::format(rest),
            _ => take_counted(rest).map(quote),
        }
    }
}

pub(super) fn take<const N: usize>(rest: &mut &[u8]) -> Option<[u8; N]> {
    rest.split_off(..N)?.try_into().ok()
}

pub(super) fn take_counted<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = *rest.split_off_first()?;
    rest.split_off(..usize::from(len))
}

pub(super) fn quote(bytes: &[u8]) -> String {
    let mut text = String::from('"');
    for &byte in bytes {
        match byte {
            b'"' | b'\\' => text.extend(['\\', byte.into()]),
            b' '..=b'~' => text.push(byte.into()),
            _ => _ = write!(text, "\\{byte:03}"),
        }
    }
    text + "\""
}
