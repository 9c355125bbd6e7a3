//! The unit in which the configuration is replicated. `config` gives entries their types.
//!
//! An entry has the values of all the writes to one key that no later write has seen. That is one
//! value, unless writes were concurrent, and none once it is deleted.

use std::fmt;
use std::ops::Deref;
use std::sync::Arc;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

use super::set::fingerprint;
use super::{ChunkId, ItemId, WriteId};
use crate::core::replication::Version;
use crate::util::tagged;

/// The kind of entry that records a change. Nothing depends on such an entry, so it is no part of a batch.
pub const CHANGE_KIND: &str = "change";
/// Beyond this, the earliest writers are forgotten, and their time stands in for them.
const MAX_WRITERS: usize = 256;
/// Beyond either of these, the values that have lost are dropped, so that an entry fits in a message.
const MAX_VALUES: usize = 16;
const MAX_BYTES: usize = 512 << 10;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct EntryKey {
    pub kind: Box<str>,
    /// A hash of what sets the entry apart from others of its kind.
    pub hash: u64,
}

/// A release may add fields to a [`Value`], but not here, where an older one would drop them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entry {
    pub key: EntryKey,
    /// For each writer, its latest write that the entry has seen, and the time of that.
    seen: Vec<(WriteId, Version)>,
    /// Just after the time of the latest writer that has been dropped from `seen`.
    forgotten: Version,
    /// From the earliest to the latest, which is the one in force.
    values: Vec<Value>,
}

/// What is known of a value whatever its kind.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Label {
    pub id: WriteId,
    /// Who wrote it, at which node, and when by the ring's time.
    pub who: String,
    pub node: String,
    pub time: Version,
    /// The root of a tree of chunks. Every node that has the value has those too.
    pub content: Option<ChunkId>,
    pub is_secret: bool,
    /// It has a copy in the form that the release before reads.
    #[serde(default)]
    pub is_mirrored: bool,
    /// Nodes have worked it out from other data, such as that form, so nobody is known to have written it.
    #[serde(default)]
    pub is_derived: bool,
}

/// A label and then a body, both tagged. It is stored and passed on as the bytes that its writer made,
/// so it keeps the fields that this release does not know.
#[derive(Clone)]
pub struct Value(Arc<Inner>);

struct Inner {
    label: Label,
    bytes: Box<[u8]>,
    body_at: usize,
}

impl EntryKey {
    pub fn new(kind: &str, identity: &[u8]) -> Self {
        Self { kind: kind.into(), hash: fingerprint(identity) }
    }

    pub fn id(&self) -> ItemId {
        fingerprint(&[&[4], self.kind.as_bytes(), &self.hash.to_be_bytes()].concat())
    }
}

impl Label {
    pub fn new(id: WriteId, who: &str, node: &str, time: Version) -> Self {
        let (who, node) = (who.into(), node.into());
        let [is_secret, is_mirrored, is_derived] = [false; 3];
        Self { id, who, node, time, content: None, is_secret, is_mirrored, is_derived }
    }

    pub fn derived(id: WriteId, time: Version) -> Self {
        Self { is_derived: true, ..Self::new(id, "", "", time) }
    }
}

impl Value {
    pub fn new(label: Label, body: &[u8]) -> Self {
        let head = tagged::encode(&label);
        Self(Arc::new(Inner { label, body_at: head.len(), bytes: [&head, body].concat().into() }))
    }

    pub fn body(&self) -> &[u8] {
        &self.0.bytes[self.0.body_at..]
    }
}

impl Deref for Value {
    type Target = Label;

    fn deref(&self) -> &Label {
        &self.0.label
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        self.0.bytes == other.0.bytes
    }
}

impl Eq for Value {}

/// The body is left out, since it may be secret.
impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.label.fmt(f)
    }
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(&self.0.bytes)
    }
}

impl<'de> Deserialize<'de> for Value {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = <&[u8]>::deserialize(deserializer)?;
        let (label, body) =
            tagged::take(bytes).ok_or_else(|| de::Error::custom("malformed label"))?;
        Ok(Self(Arc::new(Inner { label, body_at: bytes.len() - body.len(), bytes: bytes.into() })))
    }
}

impl Entry {
    /// An entry that has never been written.
    pub fn new(key: EntryKey) -> Self {
        Self { key, seen: Vec::new(), forgotten: Version::default(), values: Vec::new() }
    }

    pub fn is_new(&self) -> bool {
        self.seen.is_empty()
    }

    pub fn values(&self) -> &[Value] {
        &self.values
    }

    pub fn in_force(&self) -> Option<&Value> {
        self.values.last()
    }

    pub fn has(&self, id: WriteId) -> bool {
        self.values.iter().any(|value| value.id == id)
    }

    pub fn has_seen(&self, id: WriteId) -> bool {
        self.seen.iter().any(|(seen, _)| seen.writer == id.writer && seen.sequence >= id.sequence)
    }

    /// Whether each has seen a write that the other has not, and both have seen some other.
    pub fn has_parted_from(&self, other: &Self) -> bool {
        let has_news = |a: &Self, b: &Self| a.seen.iter().any(|(id, _)| !b.has_seen(*id));
        let is_shared =
            |(id, _): &(WriteId, _)| other.seen.iter().any(|it| it.0.writer == id.writer);
        has_news(self, other) && has_news(other, self) && self.seen.iter().any(is_shared)
    }

    /// The time of the latest write that it has seen.
    pub fn time(&self) -> Version {
        self.seen.iter().map(|(_, time)| *time).max().unwrap_or_default()
    }

    pub fn roots(&self) -> impl Iterator<Item = ChunkId> {
        self.values.iter().filter_map(|value| value.content)
    }

    /// An upper bound on its size on the wire, in bytes.
    pub fn size(&self) -> usize {
        let values: usize = self.values.iter().map(|value| 8 + value.0.bytes.len()).sum();
        self.key.kind.len() + 48 * self.seen.len() + values
    }

    /// Counts a write as seen, so that its value is not taken from any peer.
    pub fn note(&mut self, id: WriteId, time: Version) {
        self.seen.push((id, time));
        self.normalise();
    }

    /// Adds a value beside the others, except that it replaces an earlier one by its writer.
    pub fn add(&mut self, value: Value) {
        self.values.retain(|held| held.id.writer != value.id.writer);
        self.seen.push((value.id, value.time));
        self.values.push(value);
        self.normalise();
    }

    pub fn retain(&mut self, keeps: impl FnMut(&Value) -> bool) {
        self.values.retain(keeps);
    }

    /// A value that only one side has is kept, unless the other side has seen it and so removed it.
    pub fn merged(&self, other: &Self) -> Self {
        let forgotten = self.forgotten.max(other.forgotten);
        let mut merged = Self { forgotten, ..Self::new(self.key.clone()) };
        for (holder, against) in [(self, other), (other, self)] {
            let is_ancient = |value: &Value| holder.forgotten.max(value.time) < forgotten;
            let stays = |value: &&Value| {
                against.has(value.id) || !(against.has_seen(value.id) || is_ancient(value))
            };
            merged.values.extend(holder.values.iter().filter(stays).cloned());
            merged.seen.extend(&holder.seen);
            merged.seen.extend(holder.values.iter().map(|value| (value.id, value.time)));
        }
        merged.normalise();
        merged
    }

    /// Gives equal states equal bytes, and keeps them within the limits.
    fn normalise(&mut self) {
        // Of two forms of one write, the fuller one stays.
        self.values.sort_by(|a, b| {
            (a.id, a.is_derived, &a.0.bytes).cmp(&(b.id, b.is_derived, &b.0.bytes))
        });
        self.values.dedup_by_key(|value| value.id);
        self.values.sort_by_key(|value| (value.time, value.id));
        self.values.drain(..self.values.len().saturating_sub(MAX_VALUES));

        self.seen.sort_by(|a, b| b.cmp(a));
        self.seen.dedup_by_key(|(id, _)| id.writer);
        let has_value = |writer| self.values.iter().any(|value| value.id.writer == writer);
        self.seen.sort_by_key(|(id, time)| (has_value(id.writer), *time, *id));
        let dropped = self.seen.drain(..self.seen.len().saturating_sub(MAX_WRITERS));
        self.forgotten = dropped.map(|(_, time)| time.after(0)).fold(self.forgotten, Version::max);
        self.seen.sort();
        while self.values.len() > 1 && self.size() > MAX_BYTES {
            self.values.remove(0);
        }
    }
}
