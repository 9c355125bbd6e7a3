//! An edit in progress, and turning it into the new states of the sets that it touches.

use std::collections::BTreeMap;

use super::catalog::Catalog;
use super::edit::{Rejection, Writer, Written, refused};
use super::history::{self, Entry, Source};
use super::item::{Basis, Change, Steps};
use super::view::{Layered, View, settle_alias};
use super::{Item, OwnRecords, Seen, SetEffect, WriteId, merge, path, set};
use crate::core::replication::Version;
use crate::dns::{Name, Type};

/// The types in ordinary use end here.
const LAST_USUAL_TYPE: u16 = 257;

pub(super) type Records = Vec<(u32, Box<[u8]>)>;
pub(super) type Sets = BTreeMap<Type, Records>;

/// A name that the edit has accessed.
#[derive(Default)]
struct Touched {
    old: Sets,
    new: Sets,
    /// Those of the old sets that a conflict with an alias was hiding.
    hidden: Vec<Type>,
    /// The canonical data of the records that the edit has added, even if they were there already.
    added: Vec<(Type, Vec<u8>)>,
    /// The sets that it has deleted as a whole. Records added to one afterwards replace the set.
    cleared: Vec<Type>,
    /// The sets that it has deleted from in any way. `ANY` stands for all.
    deleted_from: Vec<Type>,
}

pub(super) struct Draft<'a> {
    catalog: &'a Catalog,
    pub zone: Option<View<'a>>,
    names: BTreeMap<Name, Touched>,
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

    /// Returns the sets at `name`, as the edit has left them so far.
    ///
    /// Sets that are hidden by a conflict between a CNAME and other data are left out of the new
    /// state. The edit therefore deletes them, and cannot make them visible by accident.
    pub fn sets(&mut self, name: &Name) -> &Sets {
        &self.touch(name).new
    }

    fn touch(&mut self, name: &Name) -> &mut Touched {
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
            let new = by_type(&sets);
            let hidden = all.keys().copied().filter(|rtype| !new.contains_key(rtype)).collect();
            Touched { old: all, new, hidden, ..Touched::default() }
        };
        self.names.entry(name.clone()).or_insert_with(load)
    }

    /// Adds a record, and gives the whole set its TTL.
    pub fn add(&mut self, name: &Name, rtype: Type, ttl: u32, data: &[u8]) {
        let touched = self.touch(name);
        let records = touched.new.entry(rtype).or_default();
        let added = rtype.canonical(data);
        records.retain(|(_, held)| !set::is_singleton(rtype) && rtype.canonical(held) != added);
        if rtype != Type::RRSIG {
            records.iter_mut().for_each(|(held, _)| *held = ttl);
        }
        records.push((ttl, data.into()));
        touched.added.push((rtype, added));
    }

    pub fn replace(&mut self, name: &Name, rtype: Type, records: Records) {
        let touched = self.touch(name);
        touched.added.extend(records.iter().map(|(_, data)| (rtype, rtype.canonical(data))));
        touched.new.insert(rtype, records);
        touched.cleared.push(rtype);
    }

    /// Deletes one set, or with `ANY` every set. The SOA and NS of the zone's origin stay.
    pub fn delete_set(&mut self, name: &Name, rtype: Type) {
        let is_apex = self.is_apex(name);
        let touched = self.touch(name);
        let stays = |held: &Type| is_apex && matches!(*held, Type::SOA | Type::NS);
        touched.new.retain(|held, _| stays(held) || (rtype != Type::ANY && *held != rtype));
        touched.cleared.extend([rtype].iter().filter(|rtype| !stays(rtype)));
        touched.deleted_from.push(rtype);
    }

    /// The last SOA or NS record of the zone's origin stays.
    pub fn delete_record(&mut self, name: &Name, rtype: Type, data: &[u8]) {
        let is_essential = self.is_apex(name) && matches!(rtype, Type::SOA | Type::NS);
        let touched = self.touch(name);
        let unwanted = rtype.canonical(data);
        if let Some(records) = touched.new.get_mut(&rtype)
            && (!is_essential || records.len() > 1)
        {
            records.retain(|(_, held)| rtype.canonical(held) != unwanted);
        }
        touched.new.retain(|_, records| !records.is_empty());
        touched.deleted_from.push(rtype);
    }

    /// Returns an existing type at `name` that the CNAME rules forbid alongside `rtype`, if any.
    pub fn clash(&mut self, name: &Name, rtype: Type) -> Option<Type> {
        self.sets(name).keys().copied().find(|other| set::clash(rtype, *other))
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
        self.replace(name, Type::SOA, vec![(ttl, data)]);
    }

    /// A set that the edit has added to is written even if its records are the same as before.
    /// They then survive a concurrent delete. That changes the answers of the node that made the
    /// delete, so the serial rises too if there can be such a node.
    pub fn finish(self, own_records: &OwnRecords, writer: Writer) -> Result<Written, Rejection> {
        let mut written = Written::default();
        let mut differs = false;
        for (name, touched) in &self.names {
            let Touched { old, new, added, .. } = touched;
            for &rtype in old.keys().chain(new.keys().filter(|rtype| !old.contains_key(rtype))) {
                let [(before, _), (after, fits)] = [old, new].map(|sets| {
                    let records = sets.get(&rtype).into_iter().flatten();
                    let mut records = records.map(|(ttl, data)| (*ttl, &data[..])).collect();
                    let packed = set::pack(rtype, &mut records);
                    let fit = set::count_that_fit(records.iter().map(|(_, data)| *data));
                    (packed, fit == records.len())
                });
                // Concurrent adds may have made a set too large, and it must be possible to shrink it.
                if !fits && after.len() > before.len() {
                    return refused(format!("{name} {rtype} would not fit a DNS message"));
                }
                if before != after || added.iter().any(|(to, _)| *to == rtype) {
                    written.items.extend(self.void_override(own_records, name, rtype));
                    let change = self.write_set(own_records, writer, name, rtype, touched);
                    written.items.push(Item::Change(change));
                    written.changed += 1;
                }
                differs |= before != after;
                let before = if touched.hidden.contains(&rtype) { Vec::new() } else { before };
                written.effects.extend((before != after).then(|| SetEffect {
                    zone: self.origin().cloned(),
                    name: name.clone(),
                    rtype,
                    before: before.into(),
                    after: after.into(),
                }));
            }
        }
        if (differs || (writer.is_apart && written.changed > 0))
            && let Some(view) = self.zone
        {
            let mut steps = Steps {
                origin: view.content.origin.clone(),
                writer: writer.id.writer,
                count: self.steps.max(1).into(),
            };
            if let Some(Item::Steps(before)) = own_records.item(Item::Steps(steps.clone()).id()) {
                steps.count = steps.count.saturating_add(before.count);
            }
            written.items.push(Item::Steps(steps));
        }
        if written.items.is_empty() {
            written.items = self.earlier_deletes(own_records);
        }
        Ok(written)
    }

    fn origin(&self) -> Option<&'a Name> {
        self.zone.map(|view| &view.content.origin)
    }

    /// The override of a set that was written before its zone was there.
    fn earlier_override(
        &self,
        own_records: &OwnRecords,
        name: &Name,
        rtype: Type,
    ) -> Option<Change> {
        self.zone?;
        let earlier = own_records.change(self.catalog, Change::id_for(name, rtype, None))?;
        (!earlier.is_marker()).then_some(earlier)
    }

    /// Such an override must not reappear when the zone is deleted.
    fn void_override(&self, own_records: &OwnRecords, name: &Name, rtype: Type) -> Option<Item> {
        let earlier = self.earlier_override(own_records, name, rtype)?;
        let seen = earlier.seen().clone();
        Some(Item::Change(earlier.voided(seen)))
    }

    fn write_set(
        &self,
        own_records: &OwnRecords,
        writer: Writer,
        name: &Name,
        rtype: Type,
        touched: &Touched,
    ) -> Change {
        let path = path::of(name.wire());
        let held = own_records.change(self.catalog, Change::id_for(name, rtype, self.origin()));
        let held_entries = held.as_ref().map(Change::entries).unwrap_or_default();
        let is_from_file = held.as_ref().is_none_or(|held| held.void)
            && self.zone.is_some_and(|view| view.content.get(&path, rtype).is_some());
        let (served, _) = history::split_hidden(rtype, held_entries.clone());

        // Every node gives an override's records the same source, so that concurrent deletes of them
        // all take effect.
        let inherited = self.earlier_override(own_records, name, rtype);
        let inherited = inherited.map(|earlier| Source::of_version(earlier.version));

        let is_kept_ns = self.is_apex(name) && rtype == Type::NS;
        let clears = |cleared: &Type| *cleared == rtype || (*cleared == Type::ANY && !is_kept_ns);
        let source = Source {
            time: writer.time,
            id: writer.id,
            replaces: touched.cleared.iter().any(clears),
        };
        let added = touched.added.iter().filter(|(to, _)| *to == rtype);
        let added: foldhash::HashSet<_> = added.map(|(_, canonical)| canonical).collect();
        let mut entries = Vec::new();
        for (ttl, data) in touched.new.get(&rtype).into_iter().flatten() {
            let entry = Entry::new(rtype, source, *ttl, data);
            match history::for_record(&served, &entry.canonical) {
                kept if added.contains(&entry.canonical) => {
                    // A replacement competes with concurrent ones for as long as it has a record.
                    let stays = |it: &&Entry| {
                        it.source.replaces && !source.replaces && !set::is_singleton(rtype)
                    };
                    entries.extend(kept.iter().filter(stays).cloned());
                    entries.push(entry);
                }
                [] if is_from_file => entries.push(Entry { source: Source::FILE, ..entry }),
                [] => entries.push(Entry { source: inherited.unwrap_or(source), ..entry }),
                kept => entries.extend(kept.iter().map(|it| Entry { ttl: *ttl, ..it.clone() })),
            }
        }
        let seen = own_records.seen_by_write(held.as_ref(), &held_entries, inherited, writer.id);

        let before = held.map_or(Version::default(), |held| held.version);
        let mut change = Change {
            name: name.clone(),
            rtype,
            version: merge::version_after(before, writer.time, writer.id),
            void: false,
            data: [].into(),
            basis: self.zone.map(|view| Basis {
                origin: view.content.origin.clone(),
                rank: view.rank,
                replaces: view.content.fingerprint(&path, rtype),
            }),
            history: None,
        };
        change.set_entries(entries, seen);
        change
    }

    /// An edit that changes nothing may be a retry of a delete that was never confirmed. This
    /// returns the states of the sets that it deletes from, to be sent out again.
    fn earlier_deletes(&self, own_records: &OwnRecords) -> Vec<Item> {
        let mut items = Vec::new();
        for (name, touched) in &self.names {
            let mut types = touched.deleted_from.clone();
            if types.contains(&Type::ANY) {
                types.extend((1..=LAST_USUAL_TYPE).map(Type));
            }
            types.sort_unstable();
            types.dedup();
            let ids = types.into_iter().map(|rtype| Change::id_for(name, rtype, self.origin()));
            items.extend(ids.filter_map(|id| own_records.item(id)));
        }
        items
    }
}

impl OwnRecords {
    /// The writes that a set has seen once the write `id` has changed it. It was `held` with these
    /// `entries`, and has taken over the records of `inherited`.
    pub(super) fn seen_by_write(
        &self,
        held: Option<&Change>,
        entries: &[Entry],
        inherited: Option<Source>,
        id: WriteId,
    ) -> Seen {
        let mut seen = held.map(|held| held.seen().clone()).unwrap_or_default();
        let in_format_1 = held.filter(|held| self.may_be_in_format_1(held));
        let unnamed = in_format_1.map(|held| Source::of_version(held.version));
        inherited.iter().chain(&unnamed).for_each(|source| seen.add(source.id));
        // A peer may have seen less than this node, so the history names every write that had a
        // record until now.
        let had_records = |writer| entries.iter().any(|it| it.source.id.writer == writer);
        seen.shorten_history(1, |id| self.seen().covers(id) && !had_records(id.writer));
        seen.add(id);
        seen
    }
}
