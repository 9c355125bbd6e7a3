mod changes;
mod entries;
mod mirrors;
mod zones;

use std::time::Duration;

use super::*;
use crate::core::zones::tests::{next_version, writer};
use crate::core::zones::{Document, Item, Merged, OwnRecords, Seen, Span, Written, is_reserved};
use crate::dns::Name;

/// One node's store, driven as `zone_sync` drives it.
#[derive(Default)]
pub struct Replica {
    number: usize,
    store: ConfigStore,
    pub own: OwnRecords,
    logged: Vec<String>,
}

fn name(text: &str) -> Name {
    text.parse().unwrap()
}

fn batch() -> Batch {
    Batch::by("test")
}

fn rule(text: &str, ruling: Ruling) -> Rule {
    Rule::new(name(text), None, ruling)
}

impl Replica {
    pub fn numbered(number: usize) -> Self {
        Self { number, ..Self::default() }
    }

    fn with(number: usize, own: OwnRecords) -> Self {
        let mut node = Self { number, store: ConfigStore::restored(&own), own, logged: Vec::new() };
        node.settle();
        node
    }

    fn write(&mut self, batch: &Batch) -> Result<Written, ConfigError> {
        let author = Author { writer: writer(self.number), node: &format!("node-{}", self.number) };
        self.store.apply(&mut self.own, batch, author).map(|applied| applied.written)
    }

    fn settle(&mut self) {
        for _ in 0..3 {
            self.logged.extend(self.store.settle(&mut self.own, next_version()));
            self.store.review_records(&self.own);
        }
        if let Some(repair) = self.store.take_repair(&self.own) {
            self.write(&repair).unwrap();
            self.settle();
        }
    }

    pub fn apply(&mut self, batch: Batch) -> Result<Written, ConfigError> {
        self.write(&batch).inspect(|_| self.settle())
    }

    pub fn configuration(&self) -> Configuration {
        self.store.configuration(&self.own)
    }

    fn merge(&mut self, from: &OwnRecords, items: &[Item], theirs: &Seen) -> Merged {
        for root in items.iter().flat_map(Item::roots) {
            self.own.stage_all(from.document(root).iter().flat_map(|tree| &tree.chunks));
        }
        let merged = self.store.merge(&mut self.own, items, theirs, 0);
        self.settle();
        merged
    }

    fn pull(&mut self, from: &OwnRecords) {
        let absent =
            Vec::from_iter(self.own.ids_in(Span::ALL).filter(|id| from.item(*id).is_none()));
        assert_ne!(self.merge(from, &from.all_items(), from.seen()), Merged::Incomplete);
        self.own.adopt_seen(from.seen());
        absent.into_iter().for_each(|id| self.own.merge_absence(id, from.seen()));
        self.settle();
    }

    /// Each pulls from the other at the same time, until they agree.
    pub fn join(&mut self, other: &mut Self) {
        for _ in 0..4 {
            let before = self.own.restarted();
            self.pull(&other.own);
            other.pull(&before);
        }
        assert_eq!(
            self.own.all_items().iter().map(Item::encode).collect::<Vec<_>>(),
            other.own.all_items().iter().map(Item::encode).collect::<Vec<_>>()
        );
    }

    pub fn restarted(&self) -> Self {
        Self::with(self.number, self.own.restarted())
    }

    /// What a node of the release before has after it has pulled from this one.
    fn as_older(&self) -> OwnRecords {
        let mut older = OwnRecords::default();
        older.pull_as_older(&self.own);
        older
    }

    /// Such a node after its upgrade.
    pub fn without_entries(&self) -> Self {
        Self::with(9, self.as_older().restarted())
    }

    /// The records, and the documents with their origins.
    pub fn mirrors(&self) -> (Vec<Vec<u8>>, Vec<(Name, Document)>) {
        let (mut records, mut documents) = (Vec::new(), Vec::new());
        for item in self.own.all_items().into_iter().filter(Item::is_mirror) {
            match item {
                Item::Change(change) => records.extend(
                    self.own.mirror_records(&change.name).into_iter().map(|it| it.2.into()),
                ),
                Item::ZoneVersion(version) if is_reserved(version.origin.wire()) => documents
                    .extend(
                        version.root.map(|root| (version.origin, self.own.document(root).unwrap())),
                    ),
                _ => {}
            }
        }
        (records, documents)
    }

    pub fn notices(&self) -> Vec<String> {
        recent_notices(&self.own, 0)
    }

    fn rules(&self) -> Vec<String> {
        let all = self
            .configuration()
            .all::<Rule>()
            .map(|(it, _)| format!("{} {}", it.ruling, it.name))
            .collect();
        sorted(all)
    }

    fn collect_markers(&mut self) {
        self.own.collect(0, Duration::ZERO);
        self.settle();
    }
}

fn sorted(mut lines: Vec<String>) -> Vec<String> {
    lines.sort();
    lines
}

impl OwnRecords {
    fn pull_as_older(&mut self, from: &Self) {
        let mut items = from.all_items();
        items.retain(|item| !matches!(item, Item::Entry(_)));
        for root in items.iter().flat_map(Item::roots) {
            self.stage_all(&from.document(root).unwrap().chunks);
        }
        let absent = Vec::from_iter(self.ids_in(Span::ALL).filter(|id| from.item(*id).is_none()));
        self.merge(&items, from.seen(), 0);
        self.adopt_seen(from.seen());
        absent.into_iter().for_each(|id| self.merge_absence(id, from.seen()));
    }
}
