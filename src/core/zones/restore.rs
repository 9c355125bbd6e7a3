//! Working out the steps that make the own records match those of a backup.
//!
//! A few differences in a zone become edits on top of its file, as if an operator had made them. The file
//! stays, so a node whose `--zone` names it has nothing to object to. Otherwise the zone is loaded anew.

use std::collections::BTreeMap;

use super::content::Builder;
use super::inventory::{Author, Served, SetKey};
use super::set::{self, Set, with_serial};
use super::{Content, Edit, Inventory, LooseRecords, path, text};
use crate::dns::{Name, Type, holder};
use crate::util::values::{format_count, format_some};

/// With more differences than this, a zone is loaded anew.
const MAX_EDITS: usize = 1_000;

type Wanted = BTreeMap<SetKey, Box<[u8]>>;

pub enum Restore {
    /// With `true`, it takes back the changes that hide any of its sets.
    Load(Content, bool),
    /// Loads an earlier file again. The changes to sets that it has in common with the current one stay.
    Reload(Content),
    DeleteZone(Name),
    /// With the zone that it is for, since that may have a child zone with the same name in it.
    Edit(Option<Name>, Edit),
}

/// A zone or a record set, as it is and as it will be. `None` stands for its absence.
pub struct RecordDifference {
    pub is_zone: bool,
    pub subject: String,
    pub before: Option<String>,
    pub after: Option<String>,
}

#[derive(Default)]
pub struct Restoration {
    pub steps: Vec<Restore>,
    pub differences: Vec<RecordDifference>,
}

/// The sets to delete, and those to write.
struct Delta<'a> {
    gone: Vec<&'a SetKey>,
    new: Vec<(&'a SetKey, &'a [u8])>,
}

impl<'a> Delta<'a> {
    fn between(served: &'a Served, wanted: &'a Wanted, prunes: bool) -> Self {
        let clashes = |(path, rtype): &SetKey| {
            let here = wanted.range((path.clone(), Type(0))..=(path.clone(), Type(u16::MAX)));
            here.into_iter().any(|((_, other), _)| set::clash(*rtype, *other))
        };
        let is_needed = |(path, rtype): &SetKey| {
            *rtype == Type::NS && served.contains_key(&(path.clone(), Type::SOA))
        };
        let goes = |(key, (_, author)): &(&SetKey, &(_, Author))| {
            !wanted.contains_key(*key)
                && !is_needed(key)
                && ((prunes && matches!(author, Author::File | Author::Command)) || clashes(key))
        };
        let differs = |(key, data): &(&SetKey, &[u8])| {
            served.get(*key).is_none_or(|(held, _)| **held != **data)
        };
        Self {
            gone: served.iter().filter(goes).map(|(key, _)| key).collect(),
            new: wanted.iter().map(|(key, data)| (key, &**data)).filter(differs).collect(),
        }
    }
}

fn describe_set(rtype: Type, data: &[u8]) -> String {
    let set = Set { path: &[], rtype, data };
    let records = format_some(set.items().map(|(_, data)| text::format_data(rtype, data)))
        .unwrap_or_default();
    format!("{records} (TTL {})", set.items().next().map_or(0, |(ttl, _)| ttl))
}

pub(super) fn describe_zone(records: usize, serial: u32) -> String {
    format!("{}, serial {serial}", format_count(records, "record"))
}

fn count_records<'a>(sets: impl Iterator<Item = &'a [u8]>) -> usize {
    sets.map(|data| Set { path: &[], rtype: Type::ANY, data }.items().count()).sum()
}

fn sets_of(content: &Content) -> Wanted {
    content.sets().map(|set| ((set.path.into(), set.rtype), set.data.into())).collect()
}

fn build(origin: &Name, sets: &Wanted) -> Option<Content> {
    let mut builder = Builder::new();
    sets.iter().for_each(|((path, rtype), data)| builder.push(Set { path, rtype: *rtype, data }));
    let mut content = builder.finish(origin.clone())?;
    content.records = count_records(sets.values().map(|data| &**data));
    Some(content)
}

/// The closest of `origins` that holds this set. As in the catalog, a DS belongs to the parent if there is one.
fn holder_among<'a>(
    origins: &BTreeMap<&'a [u8], &'a Name>,
    (path, rtype): &SetKey,
) -> Option<&'a Name> {
    let name = path::name(path).filter(|_| !origins.is_empty())?;
    let closest = |wire| crate::dns::suffixes(wire).find_map(|suffix| origins.get(suffix).copied());
    closest(holder(name.wire(), *rtype)).or_else(|| closest(name.wire()))
}

impl Restoration {
    fn note(&mut self, served: &Served, delta: &Delta) {
        let gone = delta.gone.iter().map(|key| (*key, None));
        for (key @ (path, rtype), data) in
            gone.chain(delta.new.iter().map(|(key, data)| (*key, Some(*data))))
        {
            self.differences.push(RecordDifference {
                is_zone: false,
                subject: format!("{} {rtype}", path::name(path).unwrap_or_else(Name::root)),
                before: served.get(key).map(|(data, _)| describe_set(*rtype, data)),
                after: data.map(|data| describe_set(*rtype, data)),
            });
        }
    }

    fn note_zone(&mut self, origin: &Name, before: Option<String>, after: Option<String>) {
        self.differences.push(RecordDifference {
            is_zone: true,
            subject: origin.to_string(),
            before,
            after,
        });
    }

    fn edit(&mut self, zone: Option<&Name>, Delta { gone, new }: Delta) {
        let delete = |(path, rtype): &SetKey| {
            Some(Edit::Delete { name: path::name(path)?, rtype: Some(*rtype) })
        };
        let write = |((path, rtype), data): (&SetKey, &[u8])| {
            let set = Set { path, rtype: *rtype, data };
            let (ttl, data) =
                (set.items().next()?.0, set.items().map(|(_, it)| it.into()).collect());
            Some(Edit::Set { name: path::name(path)?, rtype: *rtype, ttl, data })
        };
        let edits = gone.into_iter().filter_map(delete).chain(new.into_iter().filter_map(write));
        self.steps.extend(edits.map(|edit| Restore::Edit(zone.cloned(), edit)));
    }

    fn match_sets(&mut self, zone: Option<&Name>, served: &Served, wanted: &Wanted, prunes: bool) {
        let delta = Delta::between(served, wanted, prunes);
        self.note(served, &delta);
        self.edit(zone, delta);
    }

    /// `inherited` are the overrides that the new zone takes in.
    fn add_zone(&mut self, content: Content, inherited: &Served, prunes: bool) {
        let wanted = sets_of(&content);
        let mut delta = Delta::between(inherited, &wanted, prunes);
        delta.new.retain(|(key, _)| inherited.contains_key(*key));
        self.note_zone(&content.origin, None, Some(describe_zone(content.records, content.serial)));
        self.note(inherited, &delta);
        self.edit(Some(&content.origin), Delta { new: Vec::new(), ..delta });
        self.steps.push(Restore::Load(content, true));
    }

    /// A serial never goes back, so the backup's counts only if it is later than that of the `file`.
    fn match_zone(&mut self, file: &Content, served: &Served, content: &Content, prunes: bool) {
        let (origin, soa) = (&file.origin, (file.apex.clone(), Type::SOA));
        let serial =
            if set::is_later(content.serial, file.serial) { content.serial } else { file.serial };
        let mut wanted = sets_of(content);
        wanted.entry(soa.clone()).and_modify(|data| *data = with_serial(data, serial));
        let mut delta = Delta::between(served, &wanted, prunes);
        self.note(served, &delta);
        // An edit gives all the records of a set one TTL, and signatures have several.
        let has_signatures = delta.new.iter().any(|((_, rtype), _)| *rtype == Type::RRSIG);
        let are_few = delta.gone.len() + delta.new.len() <= MAX_EDITS && !has_signatures;
        let mixed = served
            .iter()
            .filter(|(key, it)| it.1 == Author::Both && wanted.get(key) == Some(&it.0));
        let mixed = Vec::from_iter(mixed.map(|(key, _)| key));
        if are_few && serial == file.serial {
            return self.edit(Some(origin), delta);
        } else if are_few && !mixed.is_empty() {
            // A file that differs only in its SOA leaves every other change in force.
            let mut sets = sets_of(file);
            sets.extend(wanted.get(&soa).map(|data| (soa.clone(), data.clone())));
            self.steps.extend(build(origin, &sets).map(|it| Restore::Load(it, false)));
            delta.new.retain(|(key, _)| **key != soa);
            return self.edit(Some(origin), delta);
        }
        for (path, rtype) in mixed {
            let subject = format!("{} {rtype}", path::name(path).unwrap_or_else(Name::root));
            let [before, after] = ["as dynamic updates have changed it", "as the folder has it"]
                .map(|it| Some(it.into()));
            self.differences.push(RecordDifference { is_zone: false, subject, before, after });
        }

        // A set that stays must remain in the file, or the new file would take it away.
        let stays = |key: &SetKey| {
            file.get(&key.0, key.1).is_some() && delta.gone.binary_search(&key).is_err()
        };
        let kept = served.iter().filter(|(key, _)| stays(key));
        let sets = Wanted::from_iter(
            kept.map(|(key, it)| (key.clone(), it.0.clone())).chain(wanted.clone()),
        );
        self.steps.extend(build(origin, &sets).map(|it| Restore::Load(it, true)));
        let is_changed =
            |key: &SetKey| served.get(key).is_some_and(|(_, author)| *author != Author::File);
        delta.gone.retain(|key| is_changed(key));
        delta.new.retain(|(key, _)| **key == soa && is_changed(key));
        self.edit(Some(origin), delta);
    }
}

impl Inventory {
    /// None of the `loose` records may lie in one of the `zones`. Fails with the origin of a zone that is to
    /// stay, if one of them is an alias there.
    pub fn restore(
        &self,
        zones: Vec<Content>,
        loose: &LooseRecords,
        prunes: bool,
    ) -> Result<Restoration, Name> {
        let mut restoration = Restoration::default();
        let given = Vec::from_iter(zones.iter().map(|zone| zone.origin.clone()));
        let mut after = BTreeMap::from_iter(given.iter().map(|origin| (origin.wire(), origin)));
        let (held, mut spared) = (self.origins(), Vec::new());
        for origin in held.iter().filter(|origin| !after.contains_key(origin.wire())) {
            let (Some(served), Some(view)) =
                (self.in_zone(origin), self.catalog.zone(origin.wire()))
            else {
                continue;
            };
            if !prunes {
                spared.push(origin);
                continue;
            }
            let records = count_records(served.values().map(|(data, _)| &**data));
            restoration.note_zone(origin, Some(describe_zone(records, view.content.serial)), None);
            restoration.steps.push(Restore::DeleteZone(origin.clone()));
        }
        after.extend(spared.iter().map(|origin| (origin.wire(), *origin)));

        let mut overrides = BTreeMap::<Option<&Name>, Served>::new();
        for (key, set) in self.overrides() {
            overrides.entry(holder_among(&after, &key)).or_default().insert(key, set);
        }
        let mut wanted = BTreeMap::<Option<&Name>, Wanted>::from([(None, Wanted::new())]);
        for (key, data) in loose.packed() {
            wanted.entry(holder_among(&after, &key)).or_default().insert(key, data);
        }
        for (zone, wanted) in wanted {
            let is_alias = |it: &&Name| wanted.contains_key(&(path::of(it.wire()), Type::CNAME));
            if let Some(origin) = zone.filter(is_alias) {
                return Err(origin.clone());
            }
            let served =
                zone.and_then(|origin| self.in_zone(origin)).or_else(|| overrides.remove(&zone));
            restoration.match_sets(zone, &served.unwrap_or_default(), &wanted, prunes);
        }
        for (content, origin) in zones.into_iter().zip(&given) {
            match self.catalog.zone(origin.wire()).zip(self.in_zone(origin)) {
                Some((view, served)) => {
                    restoration.match_zone(view.content, &served, &content, prunes)
                }
                None => restoration.add_zone(
                    content,
                    &overrides.remove(&Some(origin)).unwrap_or_default(),
                    prunes,
                ),
            }
        }
        Ok(restoration)
    }
}
