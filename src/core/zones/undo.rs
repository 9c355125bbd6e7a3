//! The steps that take back what a write has done to record sets and zones.

use std::collections::{BTreeMap, BTreeSet};

use super::draft::Draft;
use super::effects::{SetEffect, ZoneEffect, ZoneState, filed, is_same};
use super::set::{self, Set};
use super::{Content, Edit, OwnRecords, Restore, path};
use crate::dns::{Name, Type};

/// Why something cannot be taken back. Each has its name.
#[derive(Debug)]
pub enum Obstacle {
    ChangedSince(String),
    NoLongerKept(String),
}

fn write(zone: Option<&Name>, (name, rtype): (Name, Type), data: &[u8]) -> Restore {
    let set = Set { path: &[], rtype, data };
    let edit = match set.items().next() {
        Some((ttl, _)) => {
            Edit::Set { name, rtype, ttl, data: set.items().map(|(_, it)| it.into()).collect() }
        }
        None => Edit::Delete { name, rtype: Some(rtype) },
    };
    Restore::Edit(zone.cloned(), edit)
}

/// Deletions come first, since an alias cannot stand beside what they delete.
fn in_order(mut steps: Vec<Restore>) -> Vec<Restore> {
    steps.sort_by_key(|step| matches!(step, Restore::Edit(_, Edit::Set { .. })));
    steps
}

impl OwnRecords {
    /// A set that is as it was before needs no step.
    pub fn undo_sets(&self, effects: &[SetEffect]) -> Result<Vec<Restore>, Obstacle> {
        let (catalog, mut steps) = (self.catalog().read(), Vec::new());
        for effect @ SetEffect { zone, name, rtype, before, after } in effects {
            let changed = || Obstacle::ChangedSince(effect.subject());
            let view = match zone {
                Some(origin) => Some(catalog.zone(origin.wire()).ok_or_else(changed)?),
                None => catalog.zone_holding(name.wire(), *rtype),
            };
            let mut draft = Draft::new(&catalog, view);
            let records = draft.sets(name).get(rtype).into_iter().flatten();
            let now = set::pack(*rtype, &mut records.map(|(ttl, it)| (*ttl, &**it)).collect());
            if is_same(*rtype, &now, before) {
                continue;
            } else if !is_same(*rtype, &now, after) {
                return Err(changed());
            }
            steps.push(write(zone.as_ref(), (name.clone(), *rtype), before));
        }
        Ok(in_order(steps))
    }

    /// Something that the zone above `origin` has been given since this time, and that a zone at `origin` would hide.
    fn written_above(&self, origin: &Name, since: u64) -> Option<String> {
        let (catalog, top) = (self.catalog().read(), path::of(origin.wire()));
        let view = catalog.zone_for(origin.wire())?;
        let is_file_new =
            catalog.zones.get(view.content.origin.wire())?.zone_version.loaded.unix_micros()
                > since;
        let (hidden, _) = view.below(&top).find(|(set, change)| {
            let is_cut = *set.path == *top && matches!(set.rtype, Type::NS | Type::DS);
            !is_cut
                && change.map_or(is_file_new, |it| {
                    it.basis.is_some() && it.version.unix_micros() > since
                })
        })?;
        Some(format!("{} {}", path::name(hidden.path)?.bare(), hidden.rtype))
    }

    /// Later changes to other sets of the zone stay. A zone that has any is not deleted. `since` is the time of the
    /// change, in microseconds since 1970.
    pub fn undo_zone(&self, effect: &ZoneEffect, since: u64) -> Result<Vec<Restore>, Obstacle> {
        let ZoneEffect { origin, before, after, sets } = effect;
        let (now, subject) = (ZoneState::of(self, origin), format!("the zone {}", origin.bare()));
        if now.file.as_ref().map(|(_, file)| file.print) != after.map(|file| file.print) {
            return Err(Obstacle::ChangedSince(subject));
        }
        if let Some(hidden) = after.is_none().then(|| self.written_above(origin, since)).flatten() {
            return Err(Obstacle::ChangedSince(hidden));
        }
        let is_reloaded = effect.reloaded().is_some();
        let load = |file: super::effects::File| {
            let old = Content::assemble(origin.clone(), file.root, |id| self.held_chunk(id))?;
            // A serial never goes back.
            let mut old = match now.content() {
                Some(current) if current.serial != old.serial => old.with_serial(current.serial)?,
                _ => old,
            };
            old.records = file.records;
            Some(old)
        };
        let old = before.filter(|_| is_reloaded).map(load);
        let old = old.map(|it| it.ok_or(Obstacle::NoLongerKept(subject))).transpose()?;
        let old_file = if is_reloaded { old.as_ref() } else { now.content() };

        let listed = BTreeMap::from_iter(sets.iter().map(|it| ((it.name.clone(), it.rtype), it)));
        let is_new = |key: &(Name, Type)| filed(old_file, key) != filed(now.content(), key);
        let comes_back =
            |key: &(Name, Type)| listed.get(key).is_none_or(|it| !it.before.is_empty());
        let (catalog, mut steps) = (self.catalog().read(), Vec::new());
        for key @ (name, rtype) in BTreeSet::from_iter(listed.keys().chain(now.changed.keys())) {
            let (in_old, in_new) = (filed(old_file, key), filed(now.content(), key));
            let (was, became) =
                listed.get(key).map_or((in_old, in_new), |it| (&it.before, &it.after));
            let (served, is_same) = (now.served(key), |a, b| is_same(*rtype, a, b));
            let at_name = path::of(name.wire());
            let overrides = catalog.overrides_at(&at_name);
            // The sets that only the former file has at this name, and that cannot stand beside this one.
            let rivals =
                old_file.into_iter().flat_map(|file| file.sets_at(&at_name)).map(|it| it.rtype);
            let rivals = Vec::from_iter(
                rivals.filter(|it| set::clash(*it, *rtype) && is_new(&(name.clone(), *it))),
            );
            let loose = overrides.iter().find(|(set, _)| set.rtype == *rtype);
            // What will be served once the files have been swapped.
            let then = match old_file {
                None => loose.map_or(&[][..], |(set, _)| set.data),
                Some(_) if !rivals.is_empty() => &[],
                Some(_) if in_old == in_new => served,
                Some(_) => in_old,
            };
            let wanted =
                if !is_same(was, became) && (is_same(served, became) || is_same(served, was)) {
                    was
                } else if is_same(was, became)
                    && (old_file.is_some() || is_same(served, was) || is_same(served, then))
                {
                    served
                } else {
                    return Err(Obstacle::ChangedSince(format!("{} {rtype}", name.bare())));
                };
            if !wanted.is_empty() && rivals.iter().any(|it| comes_back(&(name.clone(), *it))) {
                return Err(Obstacle::ChangedSince(format!("{} {rtype}", name.bare())));
            }
            if !is_same(wanted, then) {
                steps.push(write(old_file.map(|_| origin), key.clone(), wanted));
            }
        }
        steps.extend(is_reloaded.then(|| match old {
            Some(content) => Restore::Reload(content),
            None => Restore::DeleteZone(origin.clone()),
        }));
        Ok(in_order(steps))
    }
}
