//! Turning an operator's command into the items that carry it out.

use serde::{Deserialize, Serialize};

use super::draft::Draft;
use super::item::Purge;
use super::{Item, OwnRecords, Seen, SetEffect, Update, WriteId, merge, set};
use crate::core::replication::Version;
use crate::dns::{Name, Rcode, Type};

/// The limit on changed record sets, zones and recent purges. Markers do not count.
const MAX_ITEMS: usize = 2_000_000;
/// Markers pile up to this only while they cannot be collected.
const MAX_MARKERS: usize = 4_000_000;
const MAX_PURGES: usize = 100_000;
/// Limits the size of one command's items, because they are sent in a single message.
pub const MAX_EDIT_BYTES: usize = 896 << 10;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Edit {
    Set {
        name: Name,
        rtype: Type,
        ttl: u32,
        data: Vec<Box<[u8]>>,
    },
    /// Deletes one set, or every set at the name if no type is given.
    Delete {
        name: Name,
        rtype: Option<Type>,
    },
    Update(Update),
    DeleteZone(Name),
    Purge {
        name: Name,
        subtree: bool,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rejection {
    pub rcode: Rcode,
    pub cause: String,
}

impl Rejection {
    pub fn new(rcode: Rcode, cause: impl Into<String>) -> Self {
        Self { rcode, cause: cause.into() }
    }
}

pub(super) fn refused<T>(cause: String) -> Result<T, Rejection> {
    Err(Rejection::new(Rcode::REFUSED, cause))
}

/// The id of an edit, and the ring's time when it is made.
#[derive(Clone, Copy)]
pub struct Writer {
    pub id: WriteId,
    pub time: Version,
    /// Some nodes are out of reach, and may be taking writes of their own.
    pub is_apart: bool,
}

/// What an edit has done.
#[derive(Debug, Default)]
pub struct Written {
    /// What the other nodes need.
    pub items: Vec<Item>,
    /// The number of sets, zones or purge markers that were written.
    pub changed: u32,
    /// The sets that are now served otherwise.
    pub effects: Vec<SetEffect>,
}

impl Edit {
    pub fn has_prerequisites(&self) -> bool {
        matches!(self, Self::Update(update) if update.has_prerequisites())
    }

    /// The name or zone that the edit applies to.
    pub fn name(&self) -> &Name {
        match self {
            Self::Set { name, .. }
            | Self::Delete { name, .. }
            | Self::DeleteZone(name)
            | Self::Purge { name, .. } => name,
            Self::Update(update) => &update.zone,
        }
    }

    /// The type that it sets or deletes.
    pub fn rtype(&self) -> Type {
        match self {
            Self::Set { rtype, .. } | Self::Delete { rtype: Some(rtype), .. } => *rtype,
            _ => Type::ANY,
        }
    }

    pub(super) fn add_to(&self, draft: &mut Draft) -> Result<(), Rejection> {
        let (name, rtype) = (self.name(), self.rtype());
        match self {
            Self::Set { ttl, data, .. } => set_records(draft, name, rtype, *ttl, data),
            Self::Delete { .. } if draft.is_apex(name) && matches!(rtype, Type::SOA | Type::NS) => {
                refused(format!(
                    "the zone {name} needs its SOA and NS; replace them, or delete the zone"
                ))
            }
            Self::Delete { .. } => {
                draft.delete_set(name, rtype);
                Ok(())
            }
            _ => refused("a batch can only set and delete records".into()),
        }
    }
}

impl OwnRecords {
    /// Carries out `edit` on this node. The writer's ids must rise from one edit to the next.
    pub fn write(&mut self, edit: &Edit, writer: Writer) -> Result<Written, Rejection> {
        let written = self.prepare(edit, writer)?;
        let items = &written.items;
        if items.iter().map(Item::size).sum::<usize>() > MAX_EDIT_BYTES {
            return refused("too much for one change; split it".into());
        }
        self.check_room(items)?;
        self.merge(items, Seen::NOTHING, 0);
        self.note_own_write(items, writer.id);
        Ok(written)
    }

    /// What `edit` would do if it were carried out on this node now.
    pub fn effects_of(&self, edit: &Edit, time: Version) -> Vec<SetEffect> {
        let writer = Writer { id: WriteId::of_subject(&[], 1), time, is_apart: false };
        self.prepare(edit, writer).map(|written| written.effects).unwrap_or_default()
    }

    pub(super) fn check_room(&self, items: &[Item]) -> Result<(), Rejection> {
        let adds_a_set = |item: &Item| {
            matches!(item, Item::Change(change) if !change.data.is_empty())
                && self.item(item.id()).is_none()
        };
        if self.item_count() - self.markers() >= MAX_ITEMS && items.iter().any(adds_a_set) {
            return refused(format!(
                "the ring holds {MAX_ITEMS} changed record sets, which is the limit; use zone files"
            ));
        }
        if self.markers() >= MAX_MARKERS && items.iter().any(adds_a_set) {
            return refused(format!(
                "{MAX_MARKERS} deleted record sets cannot be forgotten yet; try again later"
            ));
        }
        Ok(())
    }

    fn prepare(&self, edit: &Edit, writer: Writer) -> Result<Written, Rejection> {
        let catalog = self.catalog().read();
        match edit {
            Edit::Set { name, .. } | Edit::Delete { name, .. } => {
                let zone = catalog.zone_holding(name.wire(), edit.rtype());
                let mut draft = Draft::new(&catalog, zone);
                edit.add_to(&mut draft)?;
                draft.finish(self, writer)
            }
            Edit::Update(update) => update.draft(&catalog)?.finish(self, writer),
            Edit::DeleteZone(origin) => {
                let changed = catalog.zone(origin.wire()).is_some().into();
                drop(catalog);
                let missing =
                    || Rejection::new(Rcode::NOTAUTH, format!("there is no zone {origin}"));
                let item = self.delete_zone(origin, writer.time).ok_or_else(missing)?;
                Ok(Written { items: vec![Item::ZoneVersion(item)], changed, effects: Vec::new() })
            }
            Edit::Purge { .. } if self.purges().read().len() >= MAX_PURGES => refused(format!(
                "{MAX_PURGES} names have been purged in the last three days, which is the limit"
            )),
            Edit::Purge { name, subtree } => {
                // It must exceed the mark of every cached answer, whatever clock that came from.
                let highest = self.purges().read().highest_version();
                let version = merge::version_after(highest, writer.time, writer.id);
                let purge = Purge { name: name.clone(), subtree: *subtree, version };
                Ok(Written { items: vec![Item::Purge(purge)], changed: 1, effects: Vec::new() })
            }
        }
    }
}

fn set_records(
    draft: &mut Draft,
    name: &Name,
    rtype: Type,
    ttl: u32,
    data: &[Box<[u8]>],
) -> Result<(), Rejection> {
    if let Some(other) = draft.clash(name, rtype) {
        return refused(format!(
            "{name} has {other} records, and a CNAME cannot stand beside other data; delete them first"
        ));
    }
    match (rtype, data) {
        (_, []) => return refused("no data was given".into()),
        (Type::SOA, _) if !draft.is_apex(name) => {
            return refused(format!("{name} is not a zone's origin; import a zone instead"));
        }
        (Type::DNAME, _) if draft.zone.is_none() => {
            return refused(format!("{name} is in no own zone, and a DNAME needs one"));
        }
        (Type::SOA, [soa]) => draft.set_soa(name, ttl, soa.clone()),
        (_, [_, _, ..]) if set::is_singleton(rtype) => {
            return refused(format!("a name can have only one {rtype}"));
        }
        _ => draft.replace(name, rtype, data.iter().map(|data| (ttl, data.clone())).collect()),
    }
    Ok(())
}
