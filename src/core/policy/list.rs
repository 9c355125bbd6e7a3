//! The content of one list, and the document that holds it.
//!
//! The document's sections are its head, its patterns, a *base* table of names, and any *layers*. A
//! layer is a table of the names that one update changed. An update adds a layer and leaves the
//! other tables as they are, so only the difference travels and is written to disk. Once much has
//! changed, an update starts again with a new base.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::filter::{Filter, HashedName};
use super::list_text::write_rules;
use super::patterns::Pattern;
use super::qualifier::Qualifier;
use super::rule::{Priority, RuleSet};
use super::table::{Table, to_wire};
use super::{Parsed, Report};
use crate::core::config::{Head, ListText, Location, document_for, read_section, write_section};
use crate::core::ring::Id;
use crate::core::zones::{Document, split};

/// A new base is written once the list differs from the old one in one name in this many.
const REBASE_AT_ONE_IN: usize = 8;
/// The layers are merged into one once there are this many, or they reach twice that size.
const MAX_LAYERS: usize = 64;
/// It rises whenever a release comes to read some list's text differently.
const READER: u32 = 1;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ListHead {
    pub name: String,
    pub location: Location,
    /// The node that read it, and when, in seconds since 1970.
    pub read_by: Id,
    pub read_at: u64,
    pub freshness: Freshness,
    pub report: Report,
}

/// What shows whether the list has changed, without reading it.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Freshness {
    pub etag: Option<String>,
    pub last_modified: Option<String>,
    /// For a file in a node's settings: when it was modified, in nanoseconds since 1970, and its size.
    pub file: Option<(u64, u64)>,
}

/// It is tagged, and follows the patterns in their section, where the release before does not look.
#[derive(Default, Serialize, Deserialize)]
struct Supplement {
    /// The [`READER`] that read the list's text.
    reader: u32,
    is_allowlist: bool,
    qualified: Vec<(Pattern, Box<Qualifier>)>,
}

pub struct ListContent {
    pub head: ListHead,
    pub is_allowlist: bool,
    /// An earlier release read it, so the same text may give other rules now.
    pub is_outdated: bool,
    pub document: Document,
    /// Those with a qualifier come last.
    pub(super) patterns: Vec<Arc<Pattern>>,
    base: Table,
    layers: Vec<Table>,
    /// All layers merged. A name that has been removed has no rules here.
    changes: Table,
    filter: Filter,
    /// Each kind of rule that some name has.
    kinds: RuleSet,
    /// The highest priority among them.
    pub(super) highest: Option<Priority>,
}

/// Returns each kind of rule that some name has.
fn add_names(tables: [&Table; 2], filter: &mut Filter) -> RuleSet {
    let (mut kinds, mut wire) = (RuleSet::default(), Vec::new());
    for table in tables {
        table.for_each(|key, rules| {
            to_wire(key, &mut wire);
            filter.insert(HashedName::new(&wire));
            kinds = kinds | rules;
        });
    }
    kinds
}

impl ListContent {
    pub(super) fn read(document: &Document) -> Option<Self> {
        let mut sections = document.sections().into_iter();
        let (Head::List(head), _) = read_section::<_, ()>(&sections.next()?)? else { return None };
        let (plain, supplement): (Vec<Pattern>, Option<Supplement>) =
            sections.next().and_then(|section| read_section(&section)).unwrap_or_default();
        let Supplement { reader, is_allowlist, qualified } = supplement.unwrap_or_default();
        let qualified =
            qualified.into_iter().map(|(it, with)| Pattern { qualifier: Some(with), ..it });
        let is_outdated = reader < READER;
        let patterns =
            plain.into_iter().filter(|it| !(is_outdated && it.was_misread())).chain(qualified);
        let patterns = patterns.map(Arc::new).collect();
        let base = Table::new(sections.next().unwrap_or_default());
        let layers: Vec<_> = sections.take(MAX_LAYERS).map(Table::new).collect();
        let merge = |older: Table, newer| older.join(newer, |_, older, newer| newer.or(older));
        let changes = layers.iter().fold(Table::default(), merge);

        let mut filter = Filter::new(base.capacity() + changes.capacity());
        let kinds = add_names([&base, &changes], &mut filter);
        let highest = kinds.iter().next_back().map(|(priority, _)| priority);
        Some(Self {
            head,
            is_allowlist,
            is_outdated,
            document: document.clone(),
            patterns,
            base,
            layers,
            changes,
            filter,
            kinds,
            highest,
        })
    }

    /// Whether reading the list again has brought nothing new.
    pub fn is_same(&self, head: &ListHead, parsed: &Parsed) -> bool {
        let ours = &self.head;
        (&ours.location, &ours.freshness, &ours.report)
            == (&head.location, &head.freshness, &head.report)
            && !self.is_outdated
            && self.is_allowlist == parsed.is_allowlist
            && self.patterns == parsed.patterns
            && self.update(&parsed.names).is_some_and(|(_, layer)| layer.is_empty())
    }

    /// Its rules, as a list that is read back as the same.
    pub fn to_text(&self) -> String {
        let names = self.base.join(&self.changes, |_, base, changed| changed.or(base));
        write_rules(&names, &self.patterns, self.is_allowlist)
    }

    pub fn has_qualifiers(&self) -> bool {
        self.patterns.last().is_some_and(|it| it.qualifier.is_some())
    }

    /// About the number of its names.
    pub(super) fn capacity(&self) -> usize {
        self.base.capacity() + self.changes.capacity()
    }

    pub(super) fn add_names_to(&self, filter: &mut Filter) {
        add_names([&self.base, &self.changes], filter);
    }

    pub(super) fn may_have(&self, hashed: HashedName) -> bool {
        self.filter.may_have(hashed)
    }

    pub(super) fn get(&self, key: &[u8]) -> RuleSet {
        self.changes.get(key).or_else(|| self.base.get(key)).unwrap_or_default()
    }

    pub(super) fn cancels_any(&self) -> bool {
        self.kinds.cancels_any()
    }

    /// The layers to keep and the layer to add so that this list has `names`, or `None` if it should
    /// get a new base.
    fn update(&self, names: &Table) -> Option<(&[Table], Table)> {
        let differs = |_: &[u8], old, new: Option<_>| (old != new).then(|| new.unwrap_or_default());
        let changes = self.base.join(names, differs);
        let limit = self.base.capacity() / REBASE_AT_ONE_IN;
        if changes.capacity() > limit {
            return None;
        }
        let layer = self.changes.join(&changes, |key, old, new| {
            let new = new.or_else(|| self.base.get(key)).unwrap_or_default();
            (old != Some(new)).then_some(new)
        });
        let size: usize = self.layers.iter().chain([&layer]).map(Table::capacity).sum();
        let has_room = self.layers.len() < MAX_LAYERS && size <= 2 * limit;
        Some(if has_room || layer.is_empty() { (&self.layers, layer) } else { (&[], changes) })
    }
}

impl Parsed {
    /// Builds the document for this list, sharing what it can with the `previous` one.
    pub fn document(&self, head: ListHead, previous: Option<&ListContent>) -> Document {
        let plain = Vec::from_iter(self.patterns.iter().filter(|it| it.qualifier.is_none()));
        let apart = |it: &Arc<Pattern>| it.qualifier.clone().map(|with| (Pattern::clone(it), with));
        let qualified = self.patterns.iter().filter_map(apart).collect();
        let supplement = Supplement { reader: READER, is_allowlist: self.is_allowlist, qualified };
        let patterns = write_section(&plain, Some(&supplement));
        let mut sections = vec![split(&patterns)];
        let update = previous.and_then(|previous| previous.update(&self.names));
        match previous.zip(update.as_ref()) {
            Some((previous, (kept, layer))) => {
                sections.push(previous.base.parts());
                sections.extend(kept.iter().chain([layer]).map(Table::parts));
            }
            None => sections.push(self.names.parts()),
        }
        document_for(&ListText::key_for(&head.name), &Head::List(head), sections)
    }
}
