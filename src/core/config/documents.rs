//! What the documents of lists and local names have in common. `policy` reads and writes the rest.
//!
//! They are encoded by position, because the release before reads them too. Anything new follows
//! the old bytes of a section, in the tagged encoding.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{ListText, Location, NodeName};
use crate::core::zones::{Document, EntryKey, Part, RESERVED, joined, split};
use crate::dns::Name;
use crate::util::tagged;

/// The first section of a document, which says what the others hold.
#[derive(Serialize, Deserialize)]
pub enum Head<List> {
    /// It starts with the list's name and its source.
    List(List),
    Hosts(NodeName, Vec<String>),
    Claims(NodeName, Vec<(String, Location)>),
}

pub(super) fn by_position(value: &impl Serialize) -> Vec<u8> {
    postcard::to_stdvec(value).expect("the configuration has no part that cannot be encoded")
}

/// `None` for a kind whose name is too long for a label.
pub(super) fn name_for(key: &EntryKey) -> Option<Name> {
    let label = format!("{}-{:016x}", key.kind, key.hash);
    Name::from_wire(&[&[u8::try_from(label.len()).ok()?], label.as_bytes(), RESERVED].concat())
}

/// The document for the entry with this key.
pub fn document_for<L: Serialize>(
    key: &EntryKey,
    head: &Head<L>,
    rest: Vec<Vec<&[u8]>>,
) -> Document {
    with_head(key, &by_position(head), rest)
}

fn with_head<'a>(key: &EntryKey, head: &'a [u8], mut sections: Vec<Vec<&'a [u8]>>) -> Document {
    sections.insert(0, split(head));
    Document::new(name_for(key).unwrap_or_else(Name::root), &sections)
}

/// The value in a section, and the tagged one after it if there is one.
pub fn read_section<T: DeserializeOwned, More: DeserializeOwned>(
    section: &[Part],
) -> Option<(T, Option<More>)> {
    let bytes = joined(section);
    let (value, rest) = postcard::take_from_bytes(&bytes).ok()?;
    Some((value, tagged::decode(rest)))
}

pub fn write_section(value: &impl Serialize, more: Option<&impl Serialize>) -> Vec<u8> {
    [by_position(value), more.map(tagged::encode).unwrap_or_default()].concat()
}

/// Of a list's head, it has only the name and the source.
type HeadStart = Head<(String, Location)>;

/// The start of a document's head, and the bytes after that.
pub(super) fn read_head(sections: &[Vec<Part>]) -> Option<(HeadStart, Vec<u8>)> {
    let bytes = joined(sections.first()?);
    postcard::take_from_bytes(&bytes).ok().map(|(head, rest)| (head, rest.to_vec()))
}

/// A list's document with another name in it.
pub(super) fn renamed(document: &Document, name: &str) -> Option<Document> {
    let sections = document.sections();
    let (Head::List((_, source)), rest) = read_head(&sections)? else { return None };
    let head = [by_position(&Head::List((name, source))), rest].concat();
    let others = sections[1..].iter().map(|parts| parts.iter().map(Part::as_ref).collect());
    Some(with_head(&ListText::key_for(name), &head, others.collect()))
}
