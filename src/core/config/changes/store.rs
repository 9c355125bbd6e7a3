//! Storing changes within bounds.
//!
//! A change takes the place of an earlier one in a fixed number of slots. That leaves no marker of a deletion, so
//! a flood of updates cannot make the ring forget other deletions. Nodes that write at the same time may choose
//! the same slot, which then has both values.

use std::collections::BTreeMap;
use std::ops::Range;

use super::lines::Lines;
use super::log::slots;
use super::record::Stored;
use super::{Change, ChangeId, Effects, Kept, Signature};
use crate::core::config::Kind;
use crate::core::config::documents::name_for;
use crate::core::config::kind::View;
use crate::core::zones::{
    Document, Entry, EntryKey, Item, Label, OwnRecords, Value, Writer, split,
};
use crate::dns::Name;
use crate::util::tagged;

const PEOPLES_SLOTS: Range<u16> = 0..2_000;
pub(super) const UPDATE_SLOTS: Range<u16> = 2_000..4_000;
/// Larger effects go in a document. Those of an update are dropped, so that it cannot displace what is kept.
const MAX_INLINE: usize = 6 << 10;
/// What is kept for earlier changes. That of the latest is kept whatever its size.
const MAX_KEPT_BYTES: usize = 32 << 20;
const MAX_KEPT: usize = 1_000;

fn holding<K: Kind>(own: &OwnRecords, value: &K, label: Label) -> Entry {
    let mut entry = own.entry(&value.key());
    entry.retain(|_| false);
    entry.add(Value::new(label, &tagged::encode(value)));
    entry
}

/// The entries that keep these documents, each with whether it has a change's effects,
/// and those that have to make room for them.
fn keep(own: &OwnRecords, documents: &[(Document, bool)], writer: Writer) -> Vec<Entry> {
    let mut entries = BTreeMap::new();
    for (Document { root, chunks }, has_effects) in documents {
        let kept = Kept {
            root: *root,
            has_effects: *has_effects,
            bytes: chunks.iter().map(|it| it.bytes().len()).sum(),
        };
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

/// A free one, or else that of the earliest change by whoever has the most. So a script that runs wild displaces its own.
fn choose_slot(own: &OwnRecords, pool: Range<u16>) -> u16 {
    let is_in_pool = |slot: &u16| pool.contains(slot);
    let held = slots(own)
        .filter_map(|it| Some((it.key.hash.try_into().ok().filter(is_in_pool)?, it.in_force()?)));
    let (mut by_author, mut free) = (BTreeMap::new(), pool.start);
    for (slot, value) in held {
        free += u16::from(slot == free);
        let (count, earliest) = by_author.entry(&value.who).or_insert((0, (value.time, slot)));
        (*count, *earliest) = (*count + 1, (value.time, slot).min(*earliest));
    }
    let busiest = by_author
        .into_values()
        .max_by_key(|(count, earliest)| (*count, std::cmp::Reverse(*earliest)));
    busiest.filter(|_| free == pool.end).map_or(free, |(_, (_, slot))| slot)
}

/// Records a write that has just been merged, unless it has changed nothing. Returns the items for its peers.
pub fn record(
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
        Vec::from_iter(effects.lost_roots().filter_map(|root| Some((own.document(root)?, false))));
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
        documents.push((document, true));
        Some(Stored::Apart(root))
    };
    let mut entries = if is_update { Vec::new() } else { keep(own, &documents, writer) };

    let slot = choose_slot(own, if is_update { UPDATE_SLOTS } else { PEOPLES_SLOTS });
    // The label's time orders the changes, whatever the nodes' clocks say.
    let latest = slots(own).filter_map(Entry::in_force).map(|it| it.time).max().unwrap_or_default();
    let label = Label::new(writer.id, &by.who, "", writer.time.max(latest.after(0)));
    let now = writer.time.unix_micros();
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
