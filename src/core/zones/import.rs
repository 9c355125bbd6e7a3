//! Decides whether a zone file replaces the version of that zone that the ring has.

use std::fmt;

use super::item::{Change, Rank, ZoneVersion};
use super::set::is_later;
use super::{Content, Item, OwnRecords};
use crate::core::replication::Version;
use crate::dns::Name;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Imported {
    Replaced,
    Unchanged,
    /// The file is older than the ring's file, which has this serial.
    Older(u32),
    SameSerial,
    /// The zone was deleted when it had this serial, and the file is no newer.
    Deleted(u32),
}

/// How a zone's file reached this node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LoadedBy {
    /// `--zone` names it. It may be a leftover, so it restores a deleted zone only with a newer
    /// serial.
    ZoneFlag,
    /// An operator ran `zone import`. With `force`, it replaces other content under the same serial.
    Import { force: bool },
}

impl fmt::Display for Imported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Replaced => f.write_str("loaded"),
            Self::Unchanged => f.write_str("unchanged"),
            Self::Older(serial) => write!(f, "the ring has a newer file, with serial {serial}; raise the serial above that"),
            Self::SameSerial => f.write_str(
                "the ring has other content under the same serial; raise the serial, or run `beehive zone import --force`",
            ),
            Self::Deleted(serial) => {
                write!(f, "the zone was deleted at serial {serial}; raise the serial, or run `beehive zone import`")
            }
        }
    }
}

impl OwnRecords {
    /// Returns the zone version that makes `content` current, or the reason to keep the existing
    /// one.
    pub fn import(
        &self,
        content: &Content,
        via: LoadedBy,
        now: Version,
    ) -> Result<ZoneVersion, Imported> {
        let catalog = self.catalog().read();
        let serial = content.serial;
        let mut rank = Rank { serial, ..Rank::default() };
        let mut served = serial;
        let mut loaded = now;
        let force = via == LoadedBy::Import { force: true };
        if let Some(held) = catalog.zones.get(content.origin.wire()).map(|zone| &zone.zone_version)
        {
            let old = held.rank;
            loaded = now.max(held.loaded.after(0));
            let newer = is_later(serial, held.rank.serial);
            match held.root {
                Some(root) if root == content.root() => return Err(Imported::Unchanged),
                Some(_) if serial == old.serial && !force => return Err(Imported::SameSerial),
                Some(_) if serial != old.serial && !newer => {
                    return Err(Imported::Older(old.serial));
                }
                None if !newer && via == LoadedBy::ZoneFlag => {
                    return Err(Imported::Deleted(old.serial));
                }
                _ => {}
            }
            rank.era = old.era.saturating_add((serial < old.serial).into());
            rank.retake = if serial == old.serial { old.retake.saturating_add(1) } else { 0 };
            // Changes may have raised the served serial past the new file's serial.
            let last = catalog.serial(held);
            if (held.root.is_some() || force) && !is_later(serial, last) {
                served = last.wrapping_add(1);
            }
        }
        let serial_base =
            served.wrapping_sub(catalog.steps.get(&content.origin).copied().unwrap_or(0));
        let origin = content.origin.clone();
        let root = Some(content.root());
        let records = content.records as u64;
        Ok(ZoneVersion { origin, rank, loaded, root, records, serial_base })
    }

    /// Returns the version that deletes the zone at `origin`. If the zone is already deleted, the
    /// existing one is returned again, because the first deletion may not have been confirmed.
    pub fn delete_zone(&self, origin: &Name, now: Version) -> Option<ZoneVersion> {
        let held = self.zone_version(origin)?;
        let records = u64::from(self.steps(origin)) + 1;
        Some(if held.root.is_none() { held } else { ZoneVersion { records, ..held.deleted(now) } })
    }

    fn steps(&self, origin: &Name) -> u32 {
        self.catalog().read().steps.get(origin).copied().unwrap_or(0)
    }

    /// The zone's deletion, if the zone has had changes which that had not seen.
    pub fn deletion_with_unseen_changes(&self, origin: &Name) -> Option<ZoneVersion> {
        let deletion = self.zone_version(origin).filter(|it| it.root.is_none())?;
        is_later(self.steps(origin), deletion.records.checked_sub(1)? as u32).then_some(deletion)
    }

    pub fn zone_version(&self, origin: &Name) -> Option<ZoneVersion> {
        match self.item(ZoneVersion::id_for(origin))? {
            Item::ZoneVersion(zone_version) => Some(zone_version),
            _ => None,
        }
    }

    /// The zone in which `name` lies, and the rank of its file.
    pub fn zone_of(&self, name: &Name) -> Option<(Name, Rank)> {
        self.catalog()
            .read()
            .zone_for(name.wire())
            .map(|view| (view.content.origin.clone(), view.rank))
    }

    /// Whether this node has that version of the zone, or a later one.
    pub fn has_zone_version(&self, origin: &Name, rank: Rank) -> bool {
        self.catalog()
            .read()
            .zones
            .get(origin.wire())
            .is_some_and(|zone| zone.zone_version.rank >= rank)
    }

    /// Whether `item` changes a zone that this node knows as deleted. Merging it would void its
    /// records, though its sender may have a file that the deletion has not seen.
    pub fn is_for_deleted_zone(&self, item: &Item) -> bool {
        let origin = match item {
            Item::Change(Change { void: false, basis: Some(basis), .. }) => &basis.origin,
            Item::Steps(steps) => &steps.origin,
            _ => return false,
        };
        self.catalog().read().zones.get(origin.wire()).is_some_and(|zone| zone.content.is_none())
    }
}
