//! Storing changes within bounds, and reading them back.
//!
//! A change takes the place of the earliest in a fixed number of slots. That leaves no marker of a deletion, so
//! a flood of updates cannot make the ring forget other deletions. Nodes that write at the same time may choose
//! the same slot, which then has both values.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::time::Duration;

use super::effects::Lines;
use super::record::Stored;
use super::{Change, ChangeId, Effects, Kept, Signature};
use crate::core::config::documents::name_for;
use crate::core::config::kind::View;
use crate::core::config::{ConfigError, Kind};
use crate::core::replication::Version;
use crate::core::zones::{
    Document, Entry, EntryKey, Item, Label, OwnRecords, Value, WriteId, Writer, joined, split,
};
use crate::dns::Name;
use crate::util::tagged;
use crate::util::time::{Time, micros};

const PEOPLES_SLOTS: Range<u16> = 0..2_000;
pub(super) const UPDATE_SLOTS: Range<u16> = 2_000..4_000;
const LIFETIME: Duration = Duration::from_secs(180 * 86_400);
const DAY: Duration = Duration::from_secs(86_400);
/// Larger effects go in a document. Those of an update are dropped, so that it cannot displace what is kept.
const MAX_INLINE: usize = 6 << 10;
/// What is kept for earlier changes. That of the latest is kept whatever its size.
const MAX_KEPT_BYTES: usize = 32 << 20;
const MAX_KEPT: usize = 1_000;
/// A node logs the changes that reach it within this time.
const NEWS_FOR: Duration = Duration::from_secs(3_600);

/// The stored changes at one moment, for another thread to read.
pub struct ChangeLog(Vec<Value>);

fn slots(own: &OwnRecords) -> impl Iterator<Item = &Entry> {
    View::of(own.entries()).entries(Change::NAME)
}

fn is_expired(value: &Value, unix_micros: u64) -> bool {
    unix_micros.saturating_sub(value.time.unix_micros()) > micros(LIFETIME)
}

fn holding<K: Kind>(own: &OwnRecords, value: &K, label: Label) -> Entry {
    let mut entry = own.entry(&value.key());
    entry.retain(|_| false);
    entry.add(Value::new(label, &tagged::encode(value)));
    entry
}

/// The entries that keep these documents, and those that have to make room for them.
fn keep(own: &OwnRecords, documents: &[Document], writer: Writer) -> Vec<Entry> {
    let mut entries = BTreeMap::new();
    for Document { root, chunks } in documents {
        let kept = Kept { root: *root, bytes: chunks.iter().map(|it| it.bytes().len()).sum() };
        let label = Label { content: Some(*root), ..Label::derived(writer.id, writer.time) };
        entries.insert(kept.key(), holding(own, &kept, label));
    }
    let earlier = View::of(own.entries()).entries(Kept::NAME);
    let mut earlier = Vec::from_iter(earlier.filter(|it| !entries.contains_key(&it.key)));
    earlier.sort_by_key(|it| std::cmp::Reverse(it.time()));
    let (mut total, mut entries) = (0, Vec::from_iter(entries.into_values()));
    for (count, entry) in earlier.into_iter().enumerate() {
        total += entry.in_force().and_then(Kept::read).map_or(0, |it| it.bytes);
        if total > MAX_KEPT_BYTES || count >= MAX_KEPT {
            let mut entry = entry.clone();
            entry.retain(|_| false);
            entries.push(entry);
        }
    }
    entries
}

impl ChangeLog {
    pub fn of(own: &OwnRecords) -> Self {
        Self(slots(own).flat_map(Entry::values).cloned().collect())
    }

    /// The earliest comes first.
    pub fn read(mut self, unix_micros: u64) -> Vec<Change> {
        self.0.sort_by_key(|value| (value.time, value.id));
        self.0.iter().filter(|it| !is_expired(it, unix_micros)).filter_map(Change::read).collect()
    }

    pub fn effects(
        own: &OwnRecords,
        id: ChangeId,
        unix_micros: u64,
    ) -> Result<Effects, ConfigError> {
        let value = slots(own).flat_map(Entry::values).find(|value| ChangeId::of(value.id) == id);
        let change = value.filter(|it| !is_expired(it, unix_micros)).and_then(Change::read);
        let missing =
            format!("there is no change {id}; `beehive changes` shows those that are kept");
        let change = change.ok_or_else(|| ConfigError::not_found(missing).of_field("id"))?;
        let read = |root| tagged::decode(&joined(own.document(root)?.sections().first()?));
        let (effects, cause) = match change.effects {
            Some(Stored::Here(effects)) => return Ok(effects),
            Some(Stored::Apart(root)) => (read(root), "what it replaced is no longer kept"),
            None if change.is_by_update() => (None, "it is too large"),
            None => (None, "a credential is never restored; make a new one"),
        };
        effects.ok_or_else(|| ConfigError::conflict(format!("{id} cannot be taken back: {cause}")))
    }

    /// Records a write that has just been merged, unless it has changed nothing. Returns the items for its peers.
    pub(in crate::core::config) fn write(
        own: &mut OwnRecords,
        (effects, lines): (Effects, Lines),
        by: Signature,
        undoes: Option<ChangeId>,
        writer: Writer,
    ) -> Vec<Item> {
        if lines.first.is_empty() {
            return Vec::new();
        }
        let is_update = writer.id.is_update();
        let mut documents =
            Vec::from_iter(effects.lost_roots().filter_map(|root| own.document(root)));
        let encoded = tagged::encode(&effects);
        let effects = if encoded.len() <= MAX_INLINE {
            (!effects.is_empty()).then_some(Stored::Here(effects))
        } else if is_update {
            None
        } else {
            let origin = name_for(&EntryKey::new(Kept::NAME, &[])).unwrap_or_else(Name::root);
            let document = Document::new(origin, &[split(&encoded)]);
            own.stage_all(&document.chunks);
            let root = document.root;
            documents.push(document);
            Some(Stored::Apart(root))
        };
        let mut entries = if is_update { Vec::new() } else { keep(own, &documents, writer) };

        let now = writer.time.unix_micros();
        let times = BTreeMap::from_iter(
            slots(own).map(|it| (it.key.hash, it.in_force().map(|it| it.time))),
        );
        let pool = if is_update { UPDATE_SLOTS } else { PEOPLES_SLOTS };
        let slot = pool.min_by_key(|slot| times.get(&u64::from(*slot))).unwrap_or_default();

        // The label's time orders the changes, whatever the nodes' clocks say.
        let latest = times.into_values().flatten().max().unwrap_or_default();
        let label = Label::derived(writer.id, writer.time.max(latest.after(0)));
        let Lines { first: lines, more } = lines;
        let id = ChangeId::of(writer.id);
        entries.push(holding(
            own,
            &Change { id, slot, time: now, by, lines, more, undoes, effects },
            label,
        ));
        entries.iter().for_each(|entry| _ = own.store_entry(entry.clone()));
        entries.into_iter().map(Item::Entry).collect()
    }
}

/// Notices the changes that are new to this node, for its log.
#[derive(Default)]
pub struct Follower {
    /// By slot.
    known: BTreeMap<u64, BTreeSet<WriteId>>,
    news: Vec<String>,
}

fn ids(entry: &Entry) -> BTreeSet<WriteId> {
    entry.values().iter().map(|value| value.id).collect()
}

impl Follower {
    /// The run that has stored these changes has logged them.
    pub fn restored(own: &OwnRecords) -> Self {
        Self { known: slots(own).map(|it| (it.key.hash, ids(it))).collect(), news: Vec::new() }
    }

    pub fn follow(&mut self, own: &OwnRecords, key: &EntryKey, now: Version) {
        let known = self.known.remove(&key.hash).unwrap_or_default();
        let Some(entry) = own.entries().get(key) else { return };
        let new =
            entry.values().iter().filter(|it| !known.contains(&it.id)).filter_map(Change::read);
        let recent = new.filter(|it| it.time.abs_diff(now.unix_micros()) < micros(NEWS_FOR));
        self.news.extend(recent.map(|it| it.describe()));
        self.known.insert(key.hash, ids(entry));
    }

    pub fn take_news(&mut self) -> Vec<String> {
        std::mem::take(&mut self.news)
    }
}

/// Erases the changes that are too old, once a day. They must have been so the day before too, so that a clock which
/// is wrong for a while erases nothing.
#[derive(Default)]
pub struct Expiry {
    /// When it last looked, and the ring's time then.
    last: Option<(Time, u64)>,
}

impl Expiry {
    pub fn tend(&mut self, own: &mut OwnRecords, now: Time, unix_micros: u64) {
        let (at, earlier) = *self.last.get_or_insert((now, unix_micros));
        if now < at + DAY {
            return;
        }
        self.last = Some((now, unix_micros));
        let all = slots(own).chain(View::of(own.entries()).entries(Kept::NAME));
        for mut entry in Vec::from_iter(all.cloned()) {
            entry.retain(|value| !is_expired(value, earlier.min(unix_micros)));
            own.store_entry(entry);
        }
    }
}
