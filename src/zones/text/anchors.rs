//! Trust anchor files: DS and DNSKEY records, written as in a zone file.

use super::lexer::{Lexer, Word};
use super::{fields, parse_ttl, rdata};
use crate::dns::{Name, Record, Type};

const FORM: &str =
    "expected a DS or DNSKEY record as in a zone file, such as `. IN DS 20326 8 2 E06D…`";

/// Returns each record with its line number. An error is a line number and a message.
pub fn parse_anchors(text: &[u8]) -> Result<Vec<(usize, Record)>, (usize, String)> {
    let mut lexer = Lexer::new(text);
    let mut words = Vec::new();
    let mut records = Vec::new();
    while let Some(entry) = lexer.entry(&mut words)? {
        let above = if entry.indented {
            records.last().map(|(_, last): &(_, Record)| &last.name)
        } else {
            None
        };
        let record = read(&words, above).map_err(|cause| (entry.line, cause))?;
        records.extend(record.map(|record| (entry.line, record)));
    }
    Ok(records)
}

/// Parses one entry. Returns `None` for an RRSIG, which dig prints alongside the keys.
fn read(words: &[Word], above: Option<&Name>) -> Result<Option<Record>, String> {
    let is_filler =
        |word: &Word| word.text.eq_ignore_ascii_case(b"IN") || parse_ttl(&word.as_str()).is_some();
    let type_of = |word: &Word| word.as_str().parse::<Type>().ok();
    let (name, rest) = match (words, above) {
        ([first, ..], Some(name)) if is_filler(first) || type_of(first).is_some() => {
            (name.clone(), words)
        }
        ([owner, rest @ ..], _) => {
            let wire = fields::name(*owner, Some(&Name::root()))?;
            (Name::from_wire(&wire).ok_or(FORM)?, rest)
        }
        _ => return Err(FORM.into()),
    };
    let at = rest.iter().position(|word| !is_filler(word)).ok_or(FORM)?;
    match type_of(&rest[at]) {
        Some(Type::RRSIG) => Ok(None),
        Some(rtype @ (Type::DS | Type::DNSKEY)) => {
            Ok(Some(Record::new(name, rtype, 0, rdata::parse(rtype, &rest[at + 1..], None)?)))
        }
        _ => Err(FORM.into()),
    }
}
