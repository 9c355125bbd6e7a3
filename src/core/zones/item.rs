//! The units in which own data is replicated and stored.
//!
//! They are encoded by position, on disk and between peers, so nothing here can change without a
//! migration. Anything new is a kind of [`Entry`], which is tagged. A change's history follows the
//! item's own bytes, since format 1 has none.

use std::cmp::Reverse;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::history::{History, Write};
use super::set::fingerprint;
use super::{ChunkId, Entry};
use crate::core::replication::Version;
use crate::dns::{Name, Type};
use crate::util::tagged;

/// A hash of an item's key.
pub type ItemId = u64;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Item {
    ZoneVersion(ZoneVersion),
    Change(Change),
    Steps(Steps),
    Purge(Purge),
    Entry(#[serde(with = "tagged::nested")] Entry),
}

/// Orders the versions of a zone without a clock.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Rank {
    /// Rises when the serial wraps, or starts lower after the zone was deleted.
    pub era: u32,
    pub serial: u32,
    /// Rises with each forced import or deletion under the same serial.
    pub retake: u32,
}

/// Identifies the file that is loaded for a zone, or records that the zone is deleted.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ZoneVersion {
    pub origin: Name,
    pub rank: Rank,
    /// When the file was loaded. Between two versions of equal rank, the earlier one wins.
    pub loaded: Version,
    /// The root of the file's tree of chunks, or `None` once the zone is deleted.
    pub root: Option<ChunkId>,
    /// The records in the file. A deletion has one more than the sum of the [`Steps`] that it had
    /// seen, or else 0.
    pub records: u64,
    /// The served serial is this plus the zone's [`Steps`].
    pub serial_base: u32,
}

/// A record set that was written or deleted on top of a file, or outside any zone.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Change {
    pub name: Name,
    pub rtype: Type,
    /// Rises with every new state of the set.
    pub version: Version,
    /// Set once a later file has changed the same set. A void change has no effect.
    pub void: bool,
    /// As in a [`Set`](super::set::Set); empty for a deletion.
    pub data: Arc<[u8]>,
    pub basis: Option<Basis>,
    /// `None` if it was stored in format 1. The catalog's copies have none either.
    #[serde(skip)]
    pub history: Option<Arc<History>>,
}

/// The file on top of which a change was made.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Basis {
    pub origin: Name,
    pub rank: Rank,
    /// The fingerprint of the set that the change replaces in that file.
    pub replaces: u64,
}

/// The amount that one writer has added to a zone's serial. The served serial includes
/// the sum over all writers, so it rises on both sides when a partition heals.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Steps {
    pub origin: Name,
    pub writer: u64,
    pub count: u64,
}

/// A purge marker. A cached answer for `name` is valid only if this marker was already known when
/// the answer was fetched.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Purge {
    pub name: Name,
    pub subtree: bool,
    pub version: Version,
}

impl ZoneVersion {
    pub(super) fn id_for(origin: &Name) -> ItemId {
        id_of(0, origin, 0, None)
    }

    /// The version that deletes this one at the time `now`.
    pub fn deleted(&self, now: Version) -> Self {
        let rank = Rank { retake: self.rank.retake.saturating_add(1), ..self.rank };
        Self { rank, loaded: now.max(self.loaded.after(0)), root: None, records: 0, ..self.clone() }
    }

    /// Of two versions of a zone, the higher in this order wins.
    pub fn order(&self) -> impl Ord + use<> {
        (self.rank, Reverse(self.loaded), self.root, self.serial_base)
    }
}

fn id_of(kind: u8, name: &Name, detail: u64, zone: Option<&Name>) -> ItemId {
    let zone = zone.map_or(&[][..], Name::wire);
    fingerprint(&[&[kind], name.wire(), &detail.to_be_bytes(), zone].concat())
}

impl Change {
    /// The id includes the zone, because at a delegation the parent and the child each have a set
    /// with the same name and type.
    pub(super) fn id_for(name: &Name, rtype: Type, zone: Option<&Name>) -> ItemId {
        id_of(1, name, rtype.0.into(), zone)
    }

    pub(super) fn id(&self) -> ItemId {
        Self::id_for(&self.name, self.rtype, self.origin())
    }

    /// The origin of the zone that the change was made in, or `None` for an override (a change made
    /// outside any zone).
    pub(super) fn origin(&self) -> Option<&Name> {
        self.basis.as_ref().map(|basis| &basis.origin)
    }

    /// Orders states by version. The other fields break a tie, so that all nodes agree.
    pub(super) fn order(&self) -> (Version, bool, &[u8], &Option<Basis>, &[Write]) {
        (self.version, self.void, &self.data, &self.basis, self.writes())
    }

    /// Whether it deletes a set that the zone's file has.
    pub(super) fn deletes_from_file(&self) -> bool {
        let filed = self.basis.as_ref().is_some_and(|basis| basis.replaces != fingerprint(&[]));
        !self.void && self.data.is_empty() && filed
    }

    /// Whether it has no effect on answers, and only records that something was deleted.
    pub(super) fn is_marker(&self) -> bool {
        self.void || (self.data.is_empty() && !self.deletes_from_file())
    }
}

impl Item {
    pub fn id(&self) -> ItemId {
        match self {
            Self::ZoneVersion(zone_version) => ZoneVersion::id_for(&zone_version.origin),
            Self::Change(change) => change.id(),
            Self::Steps(steps) => id_of(2, &steps.origin, steps.writer, None),
            Self::Purge(purge) => id_of(3, &purge.name, purge.subtree.into(), None),
            Self::Entry(entry) => entry.key.id(),
        }
    }

    /// The item without any history. Its fingerprint is taken from these bytes.
    pub fn encode(&self) -> Vec<u8> {
        postcard::to_stdvec(self).expect("an item has no part that cannot be encoded")
    }

    /// The item as it is stored: [`Self::encode`], and then the history if there is one.
    pub fn to_row(&self) -> Vec<u8> {
        match self.history() {
            Some(history) => postcard::to_stdvec(&(self, history)).expect("it can be encoded"),
            None => self.encode(),
        }
    }

    pub fn from_row(row: &[u8]) -> postcard::Result<Self> {
        let (mut item, rest) = postcard::take_from_bytes(row)?;
        if let Self::Change(change) = &mut item
            && !rest.is_empty()
        {
            change.history = Some(postcard::from_bytes(rest)?);
        }
        Ok(item)
    }

    pub fn history(&self) -> Option<&Arc<History>> {
        if let Self::Change(change) = self { change.history.as_ref() } else { None }
    }

    /// Whether this item replaces `other`, which has the same id. Changes and entries are merged
    /// instead.
    pub(super) fn outranks(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::ZoneVersion(new), Self::ZoneVersion(old)) => new.order() > old.order(),
            (Self::Steps(new), Self::Steps(old)) => new.count > old.count,
            (Self::Purge(new), Self::Purge(old)) => new.version > old.version,
            _ => false,
        }
    }

    /// The roots of the trees of chunks that come with this item.
    pub fn roots(&self) -> Vec<ChunkId> {
        match self {
            Self::ZoneVersion(zone_version) => Vec::from_iter(zone_version.root),
            Self::Entry(entry) => entry.roots().collect(),
            _ => Vec::new(),
        }
    }

    pub fn is_record_of_change(&self) -> bool {
        matches!(self, Self::Entry(entry) if *entry.key.kind == *super::CHANGE_KIND)
    }

    pub fn may_be_in_batch(&self) -> bool {
        match self {
            Self::Entry(_) => !self.is_record_of_change(),
            Self::ZoneVersion(_) => true,
            Self::Change(change) => {
                change.is_mirror() || change.seen().latest().iter().any(|id| id.is_batch())
            }
            Self::Steps(_) | Self::Purge(_) => false,
        }
    }

    pub fn fingerprint(&self) -> u64 {
        fingerprint(&self.encode())
    }

    /// The zone, and the version of it, on which a change was made.
    pub fn zone(&self) -> Option<(&Name, Rank)> {
        let Self::Change(Change { basis: Some(basis), .. }) = self else { return None };
        Some((&basis.origin, basis.rank))
    }

    /// The approximate size of the item on the wire, in bytes.
    pub fn size(&self) -> usize {
        64 + match self {
            Self::Change(change) => {
                let history = self.history().map_or(0, |history| history.size());
                2 * change.name.wire().len() + change.data.len() + history
            }
            Self::ZoneVersion(ZoneVersion { origin: name, .. })
            | Self::Steps(Steps { origin: name, .. })
            | Self::Purge(Purge { name, .. }) => name.wire().len(),
            Self::Entry(entry) => entry.size(),
        }
    }
}
