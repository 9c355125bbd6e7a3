//! Turning an operator's command into the items that carry it out.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::catalog::Catalog;
use super::item::{Basis, Change, Purge, Steps};
use super::view::{Layered, View, settle_alias};
use super::{Item, OwnRecords, Update, path, set};
use crate::dns::{Name, Rcode, Type};
use crate::replication::Version;

/// The limit on items, which include every record set that was ever written or deleted, the zones,
/// and recent purges.
const MAX_ITEMS: usize = 2_000_000;
const MAX_PURGES: usize = 100_000;
/// Limits the size of one command's items, because they are sent in a single message.
const MAX_EDIT_BYTES: usize = 512 << 10;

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

fn refused<T>(cause: String) -> Result<T, Rejection> {
    Err(Rejection::new(Rcode::REFUSED, cause))
}

/// The identity of the writing node, and the version that it gives to the edit.
#[derive(Clone, Copy)]
pub struct Writer {
    /// Unique to the node, and different after each restart.
    pub id: u64,
    pub version: Version,
}

impl Edit {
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
}

pub(super) type Records = Vec<(u32, Box<[u8]>)>;
pub(super) type Sets = BTreeMap<Type, Records>;

/// An edit in progress. It holds the old and new sets of each name that the edit has accessed.
pub(super) struct Draft<'a> {
    catalog: &'a Catalog,
    pub zone: Option<View<'a>>,
    names: BTreeMap<Name, (Sets, Sets)>,
    /// How much to increase the zone's serial. Zero means the default increase of one.
    pub steps: u32,
}

impl<'a> Draft<'a> {
    pub fn new(catalog: &'a Catalog, zone: Option<View<'a>>) -> Self {
        Self { catalog, zone, names: BTreeMap::new(), steps: 0 }
    }

    pub fn is_apex(&self, name: &Name) -> bool {
        self.zone.is_some_and(|view| view.content.origin == *name)
    }

    /// Returns the new state of the sets at `name`, for the edit to modify.
    ///
    /// Sets that are hidden by a conflict between a CNAME and other data are left out of the new
    /// state. The edit therefore deletes them, and cannot make them visible by accident.
    pub fn sets(&mut self, name: &Name) -> &mut Sets {
        let by_type = |sets: &[Layered]| {
            let mut by_type = Sets::new();
            let records = sets.iter().flat_map(|(set, _)| match self.zone {
                Some(view) => view.records(*set, name),
                None => set.records_for(name),
            });
            for record in records {
                by_type.entry(record.rtype).or_default().push((record.ttl, record.data));
            }
            by_type
        };
        let load = || {
            let path = path::of(name.wire());
            let mut sets = match self.zone {
                Some(view) => view.unsettled(&path),
                None => self.catalog.overrides_at(&path),
            };
            let all = by_type(&sets);
            settle_alias(&mut sets);
            (all, by_type(&sets))
        };
        &mut self.names.entry(name.clone()).or_insert_with(load).1
    }

    /// Returns an existing type at `name` that the CNAME rules forbid alongside `rtype`, if any.
    pub fn clash(&mut self, name: &Name, rtype: Type) -> Option<Type> {
        let clashes = |other: &Type| {
            (rtype == Type::CNAME && !set::goes_with_alias(*other))
                || (*other == Type::CNAME && !set::goes_with_alias(rtype))
        };
        self.sets(name).keys().copied().find(clashes)
    }

    /// Replaces the SOA. The new serial is used only if it is ahead of the one being served.
    pub fn set_soa(&mut self, name: &Name, ttl: u32, data: Box<[u8]>) {
        if let Some((view, serial)) = self
            .zone
            .zip(set::serial(&data))
            .filter(|(view, serial)| set::is_later(*serial, view.serial))
        {
            self.steps = serial.wrapping_sub(view.serial);
        }
        self.sets(name).insert(Type::SOA, vec![(ttl, data)]);
    }

    /// Turns the draft into items. A set of type `restate` is written even if it is unchanged, so
    /// that the write wins over an earlier one that this node has not yet received.
    fn finish(
        self,
        own_records: &OwnRecords,
        writer: Writer,
        restate: Option<Type>,
    ) -> Result<Vec<Item>, Rejection> {
        let mut items = Vec::new();
        let mut differs = false;
        for (name, (old, new)) in &self.names {
            for rtype in
                old.keys().chain(new.keys().filter(|rtype| !old.contains_key(rtype))).copied()
            {
                let packed = |sets: &Sets| {
                    let records = sets.get(&rtype).into_iter().flatten();
                    set::pack(rtype, &mut records.map(|(ttl, data)| (*ttl, &data[..])).collect())
                };
                let Some(data) = packed(new) else {
                    return refused(format!("{name} {rtype} would not fit a DNS message"));
                };
                let changed = packed(old).as_ref() != Some(&data);
                differs |= changed;
                if changed || restate == Some(rtype) {
                    let basis = self.zone.map(|view| Basis {
                        origin: view.content.origin.clone(),
                        rank: view.rank,
                        replaces: view.content.fingerprint(&path::of(name.wire()), rtype),
                    });
                    let name = name.clone();
                    let version = writer.version;
                    // Void any override that predates the zone, so that it does not reappear when
                    // the zone is deleted.
                    let earlier = self.catalog.overrides_at(&path::of(name.wire()));
                    let earlier = earlier.into_iter().filter_map(|(_, change)| change);
                    items.extend(
                        earlier
                            .filter(|change| basis.is_some() && change.rtype == rtype)
                            .map(|change| Item::Change(Change { void: true, ..change.clone() })),
                    );
                    items.push(Item::Change(Change {
                        name,
                        rtype,
                        version,
                        void: false,
                        data: data.into(),
                        basis,
                    }));
                }
            }
        }
        if differs && let Some(view) = self.zone {
            let mut steps = Steps {
                origin: view.content.origin.clone(),
                writer: writer.id,
                count: self.steps.max(1).into(),
            };
            if let Some(Item::Steps(before)) = own_records.item(Item::Steps(steps.clone()).id()) {
                steps.count = steps.count.saturating_add(before.count);
            }
            items.push(Item::Steps(steps));
        }
        if items.is_empty() {
            // Nothing changed, but this may be a retry of an edit that was never confirmed. Send
            // the existing changes for these names again.
            let held = self
                .names
                .keys()
                .filter_map(|name| self.catalog.changes.get(&path::of(name.wire())));
            items.extend(held.flat_map(BTreeMap::values).cloned().map(Item::Change));
        }
        Ok(items)
    }
}

impl OwnRecords {
    /// Returns the items that carry out `edit`, without applying them. New items get the writer's
    /// version.
    pub fn plan(&self, edit: &Edit, writer: Writer) -> Result<Vec<Item>, Rejection> {
        let catalog = self.catalog().read();
        let items = match edit {
            Edit::Set { name, rtype, ttl, data } => {
                let mut draft = Draft::new(&catalog, catalog.zone_holding(name.wire(), *rtype));
                set_records(&mut draft, name, *rtype, *ttl, data)?;
                draft.finish(self, writer, Some(*rtype))?
            }
            Edit::Delete { name, rtype } => {
                let mut draft = Draft::new(
                    &catalog,
                    catalog.zone_holding(name.wire(), rtype.unwrap_or(Type::ANY)),
                );
                let essential =
                    |held: Type| draft.is_apex(name) && matches!(held, Type::SOA | Type::NS);
                if rtype.is_some_and(essential) {
                    return refused(format!(
                        "the zone {name} needs its SOA and NS; replace them, or delete the zone"
                    ));
                }
                let kept = [Type::SOA, Type::NS].map(|held| essential(held).then_some(held));
                draft.sets(name).retain(|held, _| {
                    rtype.is_some_and(|rtype| rtype != *held) || kept.contains(&Some(*held))
                });
                draft.finish(self, writer, None)?
            }
            Edit::Update(update) => update.draft(&catalog)?.finish(self, writer, None)?,
            Edit::DeleteZone(origin) => {
                drop(catalog);
                let missing =
                    || Rejection::new(Rcode::NOTAUTH, format!("there is no zone {origin}"));
                vec![self.delete_zone(origin, writer.version).ok_or_else(missing)?]
            }
            Edit::Purge { .. } if self.purges().read().len() >= MAX_PURGES => {
                return refused(format!(
                    "{MAX_PURGES} names have been purged in the last three days, which is the limit"
                ));
            }
            Edit::Purge { name, subtree } => vec![Item::Purge(Purge {
                name: name.clone(),
                subtree: *subtree,
                version: writer.version,
            })],
        };
        if items.iter().map(Item::size).sum::<usize>() > MAX_EDIT_BYTES {
            return refused("too much for one change; split it".into());
        }
        if self.items.len() >= MAX_ITEMS
            && items
                .iter()
                .any(|item| matches!(item, Item::Change(_)) && self.item(item.id()).is_none())
        {
            return refused(format!(
                "the ring holds {MAX_ITEMS} changed record sets, which is the limit; use zone files"
            ));
        }
        Ok(items)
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
        _ => {
            _ = draft
                .sets(name)
                .insert(rtype, data.iter().map(|data| (ttl, data.clone())).collect())
        }
    }
    Ok(())
}
