//! The items in which the release before keeps its policy: record sets and zones under a reserved name.
//!
//! They are merged and saved like any others, but never reach the catalog, so no query, listing or
//! transfer can find them. `config/release_2` keeps them in step with the entries, and says how long
//! this file is needed.

use super::document::OPAQUE;
use super::history::{self, Source};
use super::item::{Change, Rank, ZoneVersion};
use super::merge::{self, Side};
use super::{ChunkId, Item, OwnRecords, WriteId, Writer};
use crate::core::replication::Version;
use crate::dns::{Name, suffixes};

pub const RESERVED: &[u8] = b"\x06policy\x07beehive\x07invalid\0";

pub fn is_reserved(wire: &[u8]) -> bool {
    wire.ends_with(RESERVED) && suffixes(wire).any(|suffix| suffix == RESERVED)
}

impl Change {
    pub(super) fn is_mirror(&self) -> bool {
        self.rtype == OPAQUE && self.basis.is_none() && is_reserved(self.name.wire())
    }
}

impl Item {
    pub fn is_mirror(&self) -> bool {
        match self {
            Self::ZoneVersion(zone_version) => is_reserved(zone_version.origin.wire()),
            Self::Change(change) => change.is_mirror(),
            _ => false,
        }
    }
}

impl OwnRecords {
    fn mirror_set(&self, name: &Name) -> Option<Change> {
        match self.item(Change::id_for(name, OPAQUE, None))? {
            Item::Change(change) => Some(change),
            _ => None,
        }
    }

    /// Each record at `name` with the id and the time of its write, those that have lost included.
    pub fn mirror_records(&self, name: &Name) -> Vec<(WriteId, Version, Box<[u8]>)> {
        let records = self.mirror_set(name).map(|set| set.entries()).unwrap_or_default();
        records.into_iter().map(|it| (it.source.id, it.source.time, it.data)).collect()
    }

    pub fn mirror_has_seen(&self, name: &Name, id: WriteId) -> bool {
        Side { change: self.mirror_set(name).as_ref(), node: &self.seen }.has_seen(id)
    }

    /// The set at `name` with the records of the writes that `keeps` accepts, and with `added`.
    pub fn write_mirror_set(
        &self,
        name: Name,
        keeps: impl Fn(WriteId) -> bool,
        added: Option<&[u8]>,
        writer: Writer,
    ) -> Option<Item> {
        let held = self.mirror_set(&name);
        let before = held.as_ref().map(Change::entries).unwrap_or_default();
        let source = Source { time: writer.time, id: writer.id, replaces: true };
        let mut records = Vec::from_iter(before.iter().filter(|it| keeps(it.source.id)).cloned());
        if added.is_none() && records.len() == before.len() {
            return held.map(Item::Change);
        }
        records.extend(added.map(|data| history::Entry::new(OPAQUE, source, 0, data)));
        let seen = self.seen_by_write(held.as_ref(), &before, None, writer.id);
        let version = held.map_or(Version::default(), |held| held.version);
        let mut change = Change {
            name,
            rtype: OPAQUE,
            version: merge::version_after(version, writer.time, writer.id),
            void: false,
            data: [].into(),
            basis: None,
            history: None,
        };
        change.set_entries(records, seen);
        Some(Item::Change(change))
    }

    /// The next version of the zone at `origin`. It keeps the serial, which the release before raises
    /// with each write. So a write by that release always wins here, and is never lost unread.
    pub fn write_mirror_zone(
        &self,
        origin: Name,
        root: Option<ChunkId>,
        time: Version,
    ) -> Option<ZoneVersion> {
        let rank = Rank::default();
        Some(match self.zone_version(&origin) {
            None => ZoneVersion {
                origin,
                rank,
                loaded: time,
                root: Some(root?),
                records: 0,
                serial_base: 0,
            },
            Some(held) if held.root.or(root).is_none() => held,
            // That release would add an item to correct a served serial that had not risen.
            Some(held) => ZoneVersion {
                root,
                serial_base: held.serial_base.wrapping_add(1),
                ..held.deleted(time)
            },
        })
    }
}
