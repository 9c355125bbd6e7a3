//! Files that are lists of records rather than zones: trust anchors, root hints, and the records
//! of a backup that lie in no zone.

use super::lexer::{Lexer, Word};
use super::{MAX_TTL, fields, parse_ttl, rdata};
use crate::dns::{Name, Record, Type};

/// Each record with its line number. An error is a line number and a message.
type Listed = Result<Vec<(usize, Record)>, (usize, String)>;

struct Kind {
    is_wanted: fn(Type) -> bool,
    is_ignored: fn(Type) -> bool,
    /// The error for a line that has neither.
    form: &'static str,
}

/// Signatures are ignored, since dig prints them alongside the keys.
pub fn parse_anchors(text: &[u8]) -> Listed {
    let form =
        "expected a DS or DNSKEY record as in a zone file, such as `. IN DS 20326 8 2 E06D…`";
    let is_ignored = |rtype| rtype == Type::RRSIG;
    let is_wanted = |rtype| matches!(rtype, Type::DS | Type::DNSKEY);
    parse(text, 0, &Kind { is_wanted, is_ignored, form })
}

/// Other types are ignored, so a whole root zone will do as hints.
pub fn parse_hints(text: &[u8]) -> Listed {
    let form =
        "expected an NS, A or AAAA record as in a zone file, such as `. NS a.root-servers.net.`";
    let is_wanted = |rtype| matches!(rtype, Type::NS | Type::A | Type::AAAA);
    parse(text, 0, &Kind { is_wanted, is_ignored: |_| true, form })
}

/// A record gets `default_ttl` if neither it nor a `$TTL` line gives one.
pub fn parse_records(text: &[u8], default_ttl: u32) -> Listed {
    let form = "expected a record as in a zone file, such as `nas.lan. 300 A 192.168.1.7`";
    parse(text, default_ttl, &Kind { is_wanted: Type::is_data, is_ignored: |_| false, form })
}

fn read_ttl(word: &Word) -> Option<u32> {
    parse_ttl(&word.as_str()).filter(|ttl| *ttl <= MAX_TTL)
}

fn parse(text: &[u8], mut default_ttl: u32, kind: &Kind) -> Listed {
    let mut lexer = Lexer::new(text);
    let mut words = Vec::new();
    let mut records = Vec::new();
    let mut origin = Name::root();
    let mut owner = None;
    while let Some(entry) = lexer.entry(&mut words)? {
        let at_line = |cause| (entry.line, cause);
        match &words[..] {
            [directive, ttl] if directive.text.eq_ignore_ascii_case(b"$TTL") => {
                default_ttl = read_ttl(ttl)
                    .ok_or_else(|| at_line(format!("{} is not a TTL", ttl.shown())))?;
            }
            [directive, name] if directive.text.eq_ignore_ascii_case(b"$ORIGIN") => {
                origin = read_name(*name, &origin, kind).map_err(at_line)?;
            }
            words => {
                let above = owner.take().filter(|_| entry.indented);
                let (name, record) =
                    read(words, above, (&origin, default_ttl), kind).map_err(at_line)?;
                records.extend(record.map(|record| (entry.line, record)));
                owner = Some(name);
            }
        }
    }
    Ok(records)
}

fn read_name(word: Word, origin: &Name, kind: &Kind) -> Result<Name, String> {
    Ok(Name::from_wire(&fields::name(word, Some(origin))?).ok_or(kind.form)?)
}

/// Parses one entry. Returns its owner, and the record unless it is ignored.
fn read(
    words: &[Word],
    above: Option<Name>,
    (origin, default_ttl): (&Name, u32),
    kind: &Kind,
) -> Result<(Name, Option<Record>), String> {
    let is_filler = |word: &Word| word.text.eq_ignore_ascii_case(b"IN") || read_ttl(word).is_some();
    let type_of = |word: &Word| word.as_str().parse::<Type>().ok();
    let (name, rest) = match (words, above) {
        ([first, ..], Some(name)) if is_filler(first) || type_of(first).is_some() => (name, words),
        ([owner, rest @ ..], _) => (read_name(*owner, origin, kind)?, rest),
        _ => return Err(kind.form.into()),
    };
    let at = rest.iter().position(|word| !is_filler(word)).ok_or(kind.form)?;
    match type_of(&rest[at]) {
        Some(rtype) if (kind.is_wanted)(rtype) => {
            let data = rdata::parse(rtype, &rest[at + 1..], Some(origin))?;
            let ttl = rest[..at].iter().find_map(read_ttl).unwrap_or(default_ttl);
            Ok((name.clone(), Some(Record::new(name, rtype, ttl, data))))
        }
        Some(rtype) if (kind.is_ignored)(rtype) => Ok((name, None)),
        _ => Err(kind.form.into()),
    }
}
