//! Files that are lists of records rather than zones: trust anchors and root hints.

use super::lexer::{Lexer, Word};
use super::{fields, parse_ttl, rdata};
use crate::dns::{Name, Record, Type};

/// Each record with its line number. An error is a line number and a message.
type Listed = Result<Vec<(usize, Record)>, (usize, String)>;

struct Kind {
    wanted: &'static [Type],
    is_ignored: fn(Type) -> bool,
    /// The error for a line that has neither.
    form: &'static str,
}

/// Signatures are ignored, since dig prints them alongside the keys.
pub fn parse_anchors(text: &[u8]) -> Listed {
    let form =
        "expected a DS or DNSKEY record as in a zone file, such as `. IN DS 20326 8 2 E06D…`";
    let is_ignored = |rtype| rtype == Type::RRSIG;
    parse(text, &Kind { wanted: &[Type::DS, Type::DNSKEY], is_ignored, form })
}

/// Other types are ignored, so a whole root zone will do as hints.
pub fn parse_hints(text: &[u8]) -> Listed {
    let form =
        "expected an NS, A or AAAA record as in a zone file, such as `. NS a.root-servers.net.`";
    parse(text, &Kind { wanted: &[Type::NS, Type::A, Type::AAAA], is_ignored: |_| true, form })
}

fn parse(text: &[u8], kind: &Kind) -> Listed {
    let mut lexer = Lexer::new(text);
    let mut words = Vec::new();
    let mut records = Vec::new();
    let mut origin = Name::root();
    let mut owner = None;
    while let Some(entry) = lexer.entry(&mut words)? {
        let at_line = |cause| (entry.line, cause);
        match &words[..] {
            [directive, _] if directive.text.eq_ignore_ascii_case(b"$TTL") => {}
            [directive, name] if directive.text.eq_ignore_ascii_case(b"$ORIGIN") => {
                origin = read_name(*name, &origin, kind).map_err(at_line)?;
            }
            words => {
                let above = owner.take().filter(|_| entry.indented);
                let (name, record) = read(words, above, &origin, kind).map_err(at_line)?;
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
    origin: &Name,
    kind: &Kind,
) -> Result<(Name, Option<Record>), String> {
    let is_filler =
        |word: &Word| word.text.eq_ignore_ascii_case(b"IN") || parse_ttl(&word.as_str()).is_some();
    let type_of = |word: &Word| word.as_str().parse::<Type>().ok();
    let (name, rest) = match (words, above) {
        ([first, ..], Some(name)) if is_filler(first) || type_of(first).is_some() => (name, words),
        ([owner, rest @ ..], _) => (read_name(*owner, origin, kind)?, rest),
        _ => return Err(kind.form.into()),
    };
    let at = rest.iter().position(|word| !is_filler(word)).ok_or(kind.form)?;
    match type_of(&rest[at]) {
        Some(rtype) if kind.wanted.contains(&rtype) => {
            let data = rdata::parse(rtype, &rest[at + 1..], Some(origin))?;
            Ok((name.clone(), Some(Record::new(name, rtype, 0, data))))
        }
        Some(rtype) if (kind.is_ignored)(rtype) => Ok((name, None)),
        _ => Err(kind.form.into()),
    }
}
