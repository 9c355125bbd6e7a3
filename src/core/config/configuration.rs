//! All entries at one moment, for another thread to read.

use std::collections::BTreeMap;
use std::sync::Arc;

use super::changes::Kept;
use super::kinds::kind_named;
use super::{Change, ConfigStore, Kind, ZoneFile};
use crate::core::zones::{ChunkId, Document, Entry, OwnRecords, Value};
use crate::util::values::format_count;

/// It shares its bytes with the store.
pub struct Configuration {
    pub revision: u64,
    entries: Vec<Arc<Entry>>,
    documents: BTreeMap<ChunkId, Document>,
}

impl ConfigStore {
    pub fn configuration(&self, own: &OwnRecords) -> Configuration {
        let entries = own.entries().values().filter(|entry| {
            ![ZoneFile::NAME, Change::NAME, Kept::NAME].contains(&&*entry.key.kind)
        });
        let entries = Vec::from_iter(entries.cloned());
        let roots = entries.iter().flat_map(|entry| entry.roots());
        let documents = roots.filter_map(|root| Some((root, own.document(root)?))).collect();
        Configuration { revision: self.revision(), entries, documents }
    }
}

impl Configuration {
    fn of_kind(&self, kind: &str) -> impl Iterator<Item = &Arc<Entry>> {
        self.entries.iter().filter(move |entry| *entry.key.kind == *kind)
    }

    /// The value in force of each entry of this kind.
    pub fn all<K: Kind>(&self) -> impl Iterator<Item = (K, &Value)> {
        let values = self.of_kind(K::NAME).filter_map(|entry| entry.in_force());
        values.filter_map(|value| Some((K::read(value)?, value)))
    }

    /// The same, with the values that concurrent writes have outranked before each.
    pub fn with_outranked<K: Kind>(&self) -> impl Iterator<Item = (K, &Value)> {
        let values = self.of_kind(K::NAME).flat_map(|entry| entry.values());
        values.filter_map(|value| Some((K::read(value)?, value)))
    }

    pub fn document(&self, root: ChunkId) -> Option<&Document> {
        self.documents.get(&root)
    }

    /// A sentence for each kind of which this release cannot read some entries.
    pub fn unreadable(&self) -> Vec<String> {
        let is_readable = |entry: &Entry| {
            let value = kind_named(&entry.key.kind).zip(entry.in_force());
            value.is_some_and(|(kind, value)| (kind.is_readable)(value))
        };
        let describe = |entries: &[Arc<Entry>]| {
            let count = entries.iter().filter(|entry| !is_readable(entry)).count();
            (count > 0).then(|| {
                format!(
                    "this node keeps {} of the kind `{:.64}` from a later release, and cannot apply that",
                    format_count(count, "setting"),
                    entries[0].key.kind.escape_debug().to_string()
                )
            })
        };
        self.entries.chunk_by(|a, b| a.key.kind == b.key.kind).filter_map(describe).collect()
    }
}
