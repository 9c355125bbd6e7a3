//! The data of each record type, as a list of fields.

use data_encoding::HEXUPPER_PERMISSIVE;

use super::fields::{self, Field, Words};
use super::lexer::{Lexer, Word};
use super::validity;
use crate::dns::{Name, Type};

/// The fields of a type's data, or `None` if the type has only the generic form of RFC 3597.
fn layout(rtype: Type) -> Option<&'static [Field]> {
    use Field::{Algorithm, Base64, Hex, Name, Period, String, Timestamp, Types, U8, U16, U32};
    Some(match rtype {
        Type::A => &[Field::Ipv4],
        Type::AAAA => &[Field::Ipv6],
        Type::NS | Type::CNAME | Type::PTR | Type::DNAME => &[Name],
        Type::MB | Type::MD | Type::MF | Type::MG | Type::MR => &[Name],
        Type::SOA => &[Name, Name, U32, Period, Period, Period, Period],
        Type::HINFO => &[String, String],
        Type::MINFO | Type::RP => &[Name, Name],
        Type::MX | Type::AFSDB | Type::RT | Type::KX => &[U16, Name],
        Type::TXT | Type::SPF | Type::RESINFO => &[Field::Strings],
        Type::PX => &[U16, Name, Name],
        Type::LOC => &[Field::Location],
        Type::SRV => &[U16, U16, U16, Name],
        Type::NAPTR => &[U16, U16, String, String, String, Name],
        Type::CERT => &[Field::CertificateType, U16, Algorithm, Base64],
        Type::APL => &[Field::Prefixes],
        Type::DS | Type::CDS => &[U16, Algorithm, U8, Hex],
        Type::SSHFP => &[U8, U8, Hex],
        Type::IPSECKEY => &[U8, U8, U8, Field::Gateway, Base64],
        Type::RRSIG | Type::SIG => {
            &[Field::Type, Algorithm, U8, Period, Timestamp, Timestamp, U16, Name, Base64]
        }
        Type::NSEC => &[Name, Types],
        Type::DNSKEY | Type::CDNSKEY | Type::KEY => &[U16, U8, Algorithm, Base64],
        Type::DHCID | Type::OPENPGPKEY => &[Base64],
        Type::NSEC3 => &[U8, U8, U16, Field::Salt, Field::Base32, Types],
        Type::NSEC3PARAM => &[U8, U8, U16, Field::Salt],
        Type::TLSA | Type::SMIMEA => &[U8, U8, U8, Hex],
        Type::CSYNC => &[U32, U16, Types],
        Type::ZONEMD => &[U32, U8, U8, Hex],
        Type::SVCB | Type::HTTPS => &[U16, Name, Field::Parameters],
        Type::EUI48 => &[Field::Eui(6)],
        Type::EUI64 => &[Field::Eui(8)],
        Type::URI => &[U16, U16, Field::Text],
        Type::CAA => &[U8, Field::Tag, Field::Text],
        _ => return None,
    })
}

pub(super) fn parse(rtype: Type, words: &[Word], origin: Option<&Name>) -> Result<Vec<u8>, String> {
    let mut words = Words { rest: words, origin };
    let mut data = Vec::new();
    let mut read = || -> Result<(), String> {
        if !rtype.is_data() {
            return Err("this type is for queries, and has no records".into());
        }
        if words.rest.first().is_some_and(|first| first.text == b"\\#" && !first.quoted) {
            words.rest = &words.rest[1..];
            let len: usize = words.parse("a length")?;
            data = words.decode("hex", &HEXUPPER_PERMISSIVE)?;
            if data.len() != len {
                return Err(format!(
                    "the length is given as {len}, but {} bytes follow",
                    data.len()
                ));
            }
            return check(rtype, &data);
        }
        let layout =
            layout(rtype).ok_or("its data must be written as `\\# LENGTH HEX` (RFC 3597)")?;
        layout.iter().try_for_each(|field| field.parse(&mut words, &mut data))?;
        if let Some(extra) = words.rest.first() {
            return Err(format!("{} is one word too many; comments start with `;`", extra.shown()));
        }
        validity::check(rtype, &data)
    };
    read().map_err(|cause| format!("{rtype} record: {cause}"))?;
    Ok(data)
}

fn parse_line(rtype: Type, line: &str) -> Result<Vec<u8>, String> {
    let mut lexer = Lexer::new(line.as_bytes());
    let mut words = Vec::new();
    lexer.entry(&mut words).map_err(|(_, cause)| cause)?;
    if !matches!(lexer.entry(&mut Vec::new()), Ok(None)) {
        return Err("the data has more than one line".into());
    }
    parse(rtype, &words, Some(&Name::root()))
}

/// Parses record data from command-line arguments, whose quotes the shell has removed. Each
/// argument is one record. If that fails, the arguments are read together as a single record, as in
/// `MX 10 mail.example.com`.
pub fn parse_arguments(rtype: Type, arguments: &[String]) -> Result<Vec<Box<[u8]>>, String> {
    let one = |text: &String| {
        if layout(rtype) != Some(&[Field::Strings])
            || text.starts_with('"')
            || arguments[0].starts_with("\\#")
        {
            return parse_line(rtype, text);
        }
        let mut data = Vec::new();
        fields::long_string(text.as_bytes(), &mut data).map(|()| data)
    };
    let apart: Result<Vec<_>, _> = arguments.iter().map(|text| one(text).map(Box::from)).collect();
    let single_words = arguments.len() > 1
        && layout(rtype).is_none_or(|layout| layout.len() > 1 || layout == [Field::Location]);
    match apart {
        Err(_) if single_words || arguments[0] == "\\#" => {
            let requote = |text: &String| {
                if text.is_empty() || text.contains([' ', ';']) {
                    fields::quote(text.as_bytes())
                } else {
                    text.clone()
                }
            };
            let together =
                parse_line(rtype, &arguments.iter().map(requote).collect::<Vec<_>>().join(" "));
            if arguments[0].contains(' ') { apart } else { together.map(|data| vec![data.into()]) }
        }
        apart => apart,
    }
}

fn format_fields(layout: &[Field], data: &[u8]) -> Option<String> {
    let mut rest = data;
    let fields =
        layout.iter().map(|field| field.format(data, &mut rest)).collect::<Option<Vec<_>>>()?;
    rest.is_empty().then(|| fields.join(" ").trim_end().into())
}

fn check(rtype: Type, data: &[u8]) -> Result<(), String> {
    if layout(rtype).is_some_and(|layout| format_fields(layout, data).is_none()) {
        return Err("the bytes are not well formed for this type".into());
    }
    validity::check(rtype, data)
}

/// Whether clients can read `data`. Any data is valid for an unknown type.
pub fn is_valid(rtype: Type, data: &[u8]) -> bool {
    check(rtype, data).is_ok()
}

/// Formats record data as text. If the type's own syntax cannot represent the data exactly, the
/// generic form of RFC 3597 is used.
pub fn format_data(rtype: Type, data: &[u8]) -> String {
    let exact = |text: &String| {
        matches!(rtype, Type::A | Type::AAAA)
            || parse_line(rtype, text).is_ok_and(|again| again == data)
    };
    let own = layout(rtype).and_then(|layout| format_fields(layout, data)).filter(exact);
    own.unwrap_or_else(|| {
        format!("\\# {} {}", data.len(), hex::encode_upper(data)).trim_end().into()
    })
}
