//! Data other than DNS records that every node must hold, stored as own records under a reserved
//! name.
//!
//! An *entry* is one small value, stored as an override. A *document* is a large value in numbered
//! parts, stored as a zone's file, so only the parts that have changed travel. Both are merged,
//! saved and confirmed like any own record, and a node of the first release passes them on without
//! understanding them. They are hidden from queries, transfers and lists.

use std::sync::Arc;

use super::catalog::Catalog;
use super::content::Builder;
use super::set::{self, Set};
use super::{Chunk, Content, Edit, Item, OwnRecords, path};
use crate::dns::{Name, Type, suffixes};

const SUFFIX: &[u8] = b"\x06policy\x07beehive\x07invalid\0";
/// The first type for private use (RFC 6895 §3.1).
const TYPE: Type = Type(65_280);
/// With its name, a part of this size fits in eight pages on disk.
pub const MAX_PART: usize = 32_000;

pub fn is_reserved(wire: &[u8]) -> bool {
    wire.ends_with(SUFFIX) && suffixes(wire).any(|suffix| suffix == SUFFIX)
}

/// The name of the entry or document that `key` identifies among those of its `kind`.
pub fn reserved_name(kind: &str, key: &[u8]) -> Name {
    let label = format!("{kind}-{:016x}", set::fingerprint(key));
    Name::from_wire(&[&[label.len() as u8], label.as_bytes(), SUFFIX].concat())
        .expect("kinds are short words")
}

/// All entries and documents at one moment. It shares their bytes with the catalog.
pub struct Reserved {
    /// Rises with every change on this node.
    pub revision: u64,
    entries: Vec<Arc<[u8]>>,
    pub documents: Vec<Arc<Content>>,
}

impl Reserved {
    pub fn entries(&self) -> impl Iterator<Item = &[u8]> {
        let records = self.entries.iter().map(|data| Set { path: &[], rtype: TYPE, data }.items());
        records.filter_map(Iterator::last).map(|(_, value)| value)
    }
}

/// One part of a document.
#[derive(Clone)]
pub struct Part {
    chunk: Chunk,
    start: usize,
}

impl AsRef<[u8]> for Part {
    fn as_ref(&self) -> &[u8] {
        &self.chunk.bytes()[self.start..]
    }
}

impl Content {
    /// Builds a document from its sections, each of which is a sequence of parts of at most
    /// [`MAX_PART`] bytes.
    pub fn document(origin: Name, serial: u32, sections: &[Vec<&[u8]>]) -> Self {
        let apex = path::of(origin.wire());
        let mut builder = Builder::new();
        let mut add = |path: &[u8], rtype, data: &[u8]| {
            builder.push(Set { path, rtype, data: &set::pack(rtype, &mut vec![(0, data)]) });
            builder.end_leaf();
        };
        add(&apex, Type::SOA, &[&[0; 2][..], &serial.to_be_bytes(), &[0; 16]].concat());
        for (section, parts) in sections.iter().enumerate() {
            for (number, part) in parts.iter().enumerate() {
                let label = format!("{section:04x}{number:04x}\0");
                add(&[&apex, label.as_bytes()].concat(), TYPE, part);
            }
        }
        builder.finish(origin).expect("it has an SOA")
    }

    /// The sections of a document, up to the last one that has a part.
    pub fn sections(&self) -> Vec<Vec<Part>> {
        let read = |chunk: &Chunk| {
            let set = chunk.set(0).filter(|set| set.rtype == TYPE && chunk.len() == 1)?;
            let digits = set.path.get(self.apex.len()..)?.get(..4)?;
            let section = u16::from_str_radix(str::from_utf8(digits).ok()?, 16).ok()?;
            let start = chunk.bytes().len() - set.items().next()?.1.len();
            Some((usize::from(section), Part { chunk: chunk.clone(), start }))
        };
        let mut sections = Vec::<Vec<Part>>::new();
        for (section, part) in self.chunks().filter_map(read) {
            sections.resize_with(sections.len().max(section + 1), Vec::new);
            sections[section].push(part);
        }
        sections
    }
}

impl Edit {
    pub fn put_entry(name: Name, value: Vec<u8>) -> Self {
        Self::Set { name, rtype: TYPE, ttl: 0, data: vec![value.into()] }
    }

    pub fn delete_entry(name: Name) -> Self {
        Self::Delete { name, rtype: Some(TYPE) }
    }
}

impl Item {
    pub fn is_reserved(&self) -> bool {
        match self {
            Self::ZoneVersion(zone_version) => is_reserved(zone_version.origin.wire()),
            Self::Change(change) => is_reserved(change.name.wire()),
            Self::Steps(_) | Self::Purge(_) => false,
        }
    }
}

impl Catalog {
    /// The serial for a new version of a document. It is the time, so that the later of two versions
    /// wins after a partition, unless a wrong clock has made that too low.
    pub fn next_serial(&self, origin: &Name, unix_micros: u64) -> u32 {
        let now = (unix_micros / 1_000_000) as u32;
        match self.zones.get(origin.wire()).map(|zone| zone.zone_version.rank.serial) {
            Some(held) if !set::is_later(now, held) => held.wrapping_add(1),
            _ => now,
        }
    }
}

impl OwnRecords {
    pub fn reserved_revision(&self) -> u64 {
        self.reserved_revision
    }

    pub fn reserved(&self) -> Reserved {
        let catalog = self.catalog().read();
        let changes = catalog.changes_below(&path::of(SUFFIX)).map(|(_, change)| change);
        let entries = changes.filter(|change| change.basis.is_none() && change.rtype == TYPE);
        let zones = catalog.zones.iter().filter(|(origin, _)| is_reserved(origin.wire()));
        let mut documents: Vec<_> = zones.filter_map(|(_, zone)| zone.content.clone()).collect();
        documents.sort_by(|a, b| a.origin.cmp(&b.origin));
        Reserved {
            revision: self.reserved_revision,
            entries: entries.map(|change| Arc::clone(&change.data)).collect(),
            documents,
        }
    }
}
