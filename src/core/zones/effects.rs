//! What a write has done to record sets and zones, for the record of changes. `undo` takes that back.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::restore::describe_zone;
use super::set::{Set, with_serial};
use super::text::format_data;
use super::view::settle_alias;
use super::{ChunkId, Content, OwnRecords, path};
use crate::dns::{Name, Type};
use crate::util::tagged;

/// Its data is that of a [`Set`](super::set::Set), and is empty where there are no records.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SetEffect {
    pub(super) zone: Option<Name>,
    pub(super) name: Name,
    pub(super) rtype: Type,
    #[serde(with = "tagged::bytes")]
    pub(super) before: Box<[u8]>,
    #[serde(with = "tagged::bytes")]
    pub(super) after: Box<[u8]>,
}

/// A zone has been loaded or deleted.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ZoneEffect {
    pub(super) origin: Name,
    pub(super) before: Option<File>,
    pub(super) after: Option<File>,
    /// The sets that have fared otherwise than the two files say, and those that lie outside the zone when it is absent.
    pub(super) sets: Vec<SetEffect>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct File {
    pub root: ChunkId,
    /// See [`Content::print_without_serial`].
    pub print: u64,
    pub records: usize,
    serial: u32,
}

/// What is served at and below an origin, whether or not it has a zone.
pub struct ZoneState {
    origin: Name,
    pub(super) file: Option<(Arc<Content>, File)>,
    /// The sets that have been written or deleted on top of that. One that a conflict with an alias hides is empty.
    pub(super) changed: BTreeMap<(Name, Type), Box<[u8]>>,
}

/// An SOA's serial does not count, since it rises with every change to its zone.
pub(super) fn is_same(rtype: Type, one: &[u8], other: &[u8]) -> bool {
    one == other || (rtype == Type::SOA && with_serial(one, 0) == with_serial(other, 0))
}

/// The data of a set in a zone's file.
pub(super) fn filed<'a>(file: Option<&'a Content>, (name, rtype): &(Name, Type)) -> &'a [u8] {
    file.and_then(|it| it.get(&path::of(name.wire()), *rtype)).map_or(&[], |set| set.data)
}

impl SetEffect {
    pub fn key(&self) -> (&Name, Type) {
        (&self.name, self.rtype)
    }

    pub(super) fn subject(&self) -> String {
        format!("{} {}", self.name.bare(), self.rtype)
    }

    /// The set before and after, in words.
    pub fn describe(&self) -> [Option<String>; 2] {
        let show = |data| {
            let set = Set { path: &[], rtype: self.rtype, data };
            let records = Vec::from_iter(set.items().map(|(_, it)| format_data(self.rtype, it)));
            let ttl = set.items().next().map_or(0, |(ttl, _)| ttl);
            format!("{} {} (TTL {ttl})", self.subject(), records.join(", "))
        };
        [&*self.before, &*self.after].map(|data| (!data.is_empty()).then(|| show(data)))
    }
}

impl ZoneEffect {
    fn changed_sets(&self) -> impl Iterator<Item = &SetEffect> {
        self.sets.iter().filter(|it| !is_same(it.rtype, &it.before, &it.after))
    }

    /// The number of things that [`Self::describe`] gives.
    pub fn count(&self) -> usize {
        1 + self.changed_sets().count()
    }

    /// Its origin, if the zone has come or gone, or has another file apart from the serial.
    pub fn reloaded(&self) -> Option<&Name> {
        (self.before.map(|it| it.print) != self.after.map(|it| it.print)).then_some(&self.origin)
    }

    /// The zone before and after, and then each set that the files do not account for.
    pub fn describe(&self) -> impl Iterator<Item = [Option<String>; 2]> {
        let show = |it: File| {
            format!("the zone {} with {}", self.origin.bare(), describe_zone(it.records, it.serial))
        };
        [[self.before.map(show), self.after.map(show)]]
            .into_iter()
            .chain(self.changed_sets().map(SetEffect::describe))
    }

    /// The file that an undo needs, and that the zone no longer has.
    pub fn lost_root(&self) -> Option<ChunkId> {
        self.before.map(|it| it.root).filter(|root| Some(*root) != self.after.map(|it| it.root))
    }

    /// Whether this has the effect on that set in it.
    pub fn covers(&self, set: &SetEffect) -> bool {
        match &set.zone {
            Some(zone) => *zone == self.origin,
            None => self.after.is_none() && set.name.is_within(&self.origin),
        }
    }
}

impl ZoneState {
    pub fn of(own: &OwnRecords, origin: &Name) -> Self {
        let catalog = own.catalog().read();
        let view = catalog.zone(origin.wire());
        let written = catalog.changes_below(&path::of(origin.wire())).filter(|(set, change)| {
            view.map_or(change.basis.is_none(), |view| view.applies(*set, change))
        });
        let deleted = own.file_deletions.get(origin).into_iter().flatten();
        let deleted = deleted.filter_map(|id| own.change(&catalog, *id)).filter(|change| {
            let sets = view.map(|view| view.unsettled(&path::of(change.name.wire())));
            sets.is_some_and(|sets| sets.iter().all(|(set, _)| set.rtype != change.rtype))
        });
        let served = |set: Set| {
            let mut here = view
                .map_or_else(|| catalog.overrides_at(set.path), |view| view.unsettled(set.path));
            settle_alias(&mut here);
            if here.iter().any(|(it, _)| it.rtype == set.rtype) {
                set.data.into()
            } else {
                Box::default()
            }
        };
        let changed = written
            .map(|(set, change)| ((change.name.clone(), set.rtype), served(set)))
            .chain(deleted.map(|change| ((change.name, change.rtype), Box::default())))
            .collect();
        let file = catalog.zones.get(origin.wire()).and_then(|zone| {
            let content = zone.content.clone()?;
            let (root, print, serial) =
                (content.root(), content.print_without_serial(), content.serial);
            Some((
                content,
                File { root, print, records: zone.zone_version.records as usize, serial },
            ))
        });
        Self { origin: origin.clone(), file, changed }
    }

    pub(super) fn content(&self) -> Option<&Content> {
        self.file.as_ref().map(|(content, _)| &**content)
    }

    pub(super) fn served(&self, key: &(Name, Type)) -> &[u8] {
        self.changed.get(key).map_or_else(|| filed(self.content(), key), Box::as_ref)
    }

    /// What has happened since this was taken, if anything.
    pub fn effect(&self, own: &OwnRecords) -> Option<ZoneEffect> {
        let now = Self::of(own, &self.origin);
        let keys = BTreeSet::from_iter(self.changed.keys().chain(now.changed.keys()));
        let differs = |key: &&(Name, Type)| {
            self.file.is_none() != now.file.is_none()
                || !is_same(key.1, self.served(key), now.served(key))
                || !is_same(key.1, filed(self.content(), key), filed(now.content(), key))
        };
        let sets = Vec::from_iter(keys.into_iter().filter(differs).map(|key| SetEffect {
            zone: None,
            name: key.0.clone(),
            rtype: key.1,
            before: self.served(key).into(),
            after: now.served(key).into(),
        }));
        let [before, after] = [self, &now].map(|it| it.file.as_ref().map(|(_, file)| *file));
        let effect = ZoneEffect { origin: self.origin.clone(), before, after, sets };
        (before.map(|it| it.root) != after.map(|it| it.root) || !effect.sets.is_empty())
            .then_some(effect)
    }
}
