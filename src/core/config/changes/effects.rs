//! What a write has done, found by comparing what it touches before and after.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::lines::{Line, Lines};
use crate::core::config::batch::Step;
use crate::core::config::documents::by_position;
use crate::core::config::kinds::kind_named;
use crate::core::config::{Batch, Kind};
use crate::core::zones::{
    ChunkId, EntryKey, OwnRecords, SetEffect, Value, ZoneEffect, ZoneState, fingerprint,
};
use crate::util::tagged;

/// All that an undo needs to know, and a full listing.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Effects {
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) entries: Vec<EntryEffect>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) zones: Vec<ZoneEffect>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(super) sets: Vec<SetEffect>,
    /// The entries in words. Zones and sets can describe themselves.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    entry_lines: Vec<Line>,
    /// It has also replaced or deleted a credential. Nothing of that is kept.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub has_ended_credentials: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct EntryEffect {
    pub key: EntryKey,
    pub before: Option<Former>,
    /// See [`print`].
    pub after: Option<u64>,
    /// The entry no longer names the content that it had.
    pub has_lost_content: bool,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Former {
    #[serde(with = "tagged::bytes")]
    pub body: Box<[u8]>,
    pub content: Option<ChunkId>,
}

/// What a batch is about to touch.
pub struct Before {
    entries: Vec<(EntryKey, Option<Value>)>,
    zones: Vec<ZoneState>,
}

/// Equal values have equal prints, whoever has written them.
pub(super) fn print(body: &[u8], content: Option<ChunkId>) -> u64 {
    fingerprint(&by_position(&(body, content)))
}

pub(super) fn in_force<'a>(own: &'a OwnRecords, key: &EntryKey) -> Option<&'a Value> {
    own.entries().get(key)?.in_force()
}

pub(super) fn print_of(value: &Value) -> u64 {
    print(value.body(), value.content)
}

impl Before {
    pub fn of(own: &OwnRecords, batch: &Batch) -> Self {
        let (mut entries, mut zones, mut seen) = (Vec::new(), Vec::new(), BTreeSet::new());
        for step in &batch.steps {
            let key = match step {
                Step::Put(put) => &put.key,
                Step::Delete(key) | Step::Drop(key, _) => key,
                Step::Import { content, .. } => {
                    zones.push(ZoneState::of(own, &content.origin));
                    continue;
                }
                Step::DeleteZone(origin) => {
                    zones.push(ZoneState::of(own, origin));
                    continue;
                }
                Step::Records(..) => continue,
            };
            if seen.insert(key) {
                entries.push((key.clone(), in_force(own, key).cloned()));
            }
        }
        Self { entries, zones }
    }

    /// For a write that touches only record sets.
    pub fn nothing() -> Self {
        Self { entries: Vec::new(), zones: Vec::new() }
    }

    /// Call this once the write has been merged. It has changed these `sets`.
    pub fn compare(self, own: &OwnRecords, mut sets: Vec<SetEffect>) -> (Effects, Lines) {
        let (mut effects, mut incidental) = (Effects::default(), Vec::new());
        for (key, before) in self.entries {
            let (before, after) = (before.as_ref(), in_force(own, &key));
            let Some(kind) = kind_named(&key.kind) else { continue };
            if before.map(print_of) == after.map(print_of) {
                continue;
            }
            let line = Line::new([before, after].map(|value| (kind.describe_fully)(value?)));
            if kind.is_automatic { &mut incidental } else { &mut effects.entry_lines }.push(line);
            if kind.is_secret && before.is_some() {
                effects.has_ended_credentials = true;
                continue;
            }
            let content = |value: Option<&Value>| value?.content;
            effects.entries.push(EntryEffect {
                key,
                before: before.map(|it| Former { body: it.body().into(), content: it.content }),
                after: after.map(print_of),
                has_lost_content: content(before) != content(after),
            });
        }
        effects.zones.extend(self.zones.iter().filter_map(|zone| zone.effect(own)));
        sets.retain(|set| !effects.zones.iter().any(|zone| zone.covers(set)));
        effects.sets = sets;
        if effects.lines().next().is_none() {
            effects.entry_lines = incidental;
        }
        let of_zones = effects.zones.iter().map(ZoneEffect::count).sum::<usize>();
        let lines =
            Lines::new(effects.lines(), effects.entry_lines.len() + of_zones + effects.sets.len());
        if lines.more == 0 {
            effects.entry_lines.clear();
        }
        (effects, lines)
    }
}

impl Effects {
    /// For a change that has more than its first lines.
    pub(super) fn lines(&self) -> impl Iterator<Item = Line> {
        let of_records = self
            .zones
            .iter()
            .flat_map(ZoneEffect::describe)
            .chain(self.sets.iter().map(SetEffect::describe));
        self.entry_lines.iter().cloned().chain(of_records.map(Line::new))
    }

    pub(super) fn is_empty(&self) -> bool {
        self.entries.is_empty() && self.zones.is_empty() && self.sets.is_empty()
    }

    /// The trees of chunks that an undo needs, and that nothing else may hold.
    pub(super) fn lost_roots(&self) -> impl Iterator<Item = ChunkId> {
        let entries = self.entries.iter().filter(|it| it.has_lost_content);
        let of_entries = entries.filter_map(|it| it.before.as_ref()?.content);
        of_entries.chain(self.zones.iter().filter_map(ZoneEffect::lost_root))
    }

    /// The entries of one kind as an undo would leave them, if they were these now.
    pub fn undone<K: Kind>(&self, held: impl Iterator<Item = K>) -> Vec<K> {
        let mut all = BTreeMap::from_iter(held.map(|it| (it.key(), it)));
        for EntryEffect { key, before, .. } in
            self.entries.iter().filter(|it| *it.key.kind == *K::NAME)
        {
            all.remove(key);
            all.extend(
                before.as_ref().and_then(|it| tagged::decode(&it.body)).map(|it| (key.clone(), it)),
            );
        }
        all.into_values().collect()
    }
}
