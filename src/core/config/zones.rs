//! Which file is served for a zone, given the files that have been loaded and deleted.
//!
//! A zone's version says what is served, and the higher of two wins. That alone would let a deletion at
//! a high serial win over a file that it had never seen. So each file is also a value in the zone's
//! entry, where a deletion or a later file removes only the values that it has seen. The best value
//! that is left is served, under a version that outranks the current one if need be.
//!
//! Every version has an id that follows from its content. An entry that has not seen the id of the
//! current version knows that the release before has made it, and then ranks and times must decide.

use super::conflicts::Conflicts;
use super::documents::by_position;
use super::{ConfigError, ConfigStore, Kind, ZoneFile};
use crate::core::replication::Version;
use crate::core::zones::{
    ChunkId, Content, Entry, Imported, Item, Label, LoadedBy, OwnRecords, Rank, Seen, Value,
    WriteId, ZoneVersion, is_reserved,
};
use crate::dns::Name;
use crate::util::tagged;

pub fn check_unreserved(name: &Name) -> Result<(), ConfigError> {
    if is_reserved(name.wire()) {
        return Err(ConfigError::conflict(format!("{name} is reserved for the ring's policy")));
    }
    Ok(())
}

/// Nodes that load the same file give it the same id.
pub(super) fn id_of(version: &ZoneVersion) -> WriteId {
    id_from(version.root, version.rank, version.root.is_none().then_some(version.loaded))
}

/// The id that a node gives to this file if it starts afresh with it in its `--zone`. An entry that has
/// seen this id keeps such a leftover from coming back.
fn first_id(root: Option<ChunkId>, serial: u32) -> WriteId {
    id_from(root, Rank { serial, ..Rank::default() }, None)
}

fn id_from(root: Option<ChunkId>, rank: Rank, deleted: Option<Version>) -> WriteId {
    WriteId::of_subject(&by_position(&(root, rank, deleted)), 1)
}

/// The release before does not say which files it had seen. A later file is taken to have seen all
/// earlier ones. A deletion is taken to have seen only the file whose serial it has, since losing a
/// zone is worse than having to delete it again.
fn seems_to_replace(version: &ZoneVersion, file: &ZoneVersion, value: &Value) -> bool {
    let is_earlier = file.loaded < version.loaded;
    file.rank <= version.rank
        && match version.root {
            Some(_) => is_earlier && file.root != version.root,
            None => {
                file.rank.serial == version.rank.serial && (is_earlier || value.id.is_inferred())
            }
        }
}

fn value_of(version: &ZoneVersion, label: Label) -> Value {
    let body = tagged::encode(&ZoneFile { version: version.clone() });
    Value::new(Label { content: version.root, ..label }, &body)
}

fn files(entry: &Entry) -> impl Iterator<Item = (ZoneVersion, &Value)> {
    entry.values().iter().filter_map(|value| Some((ZoneFile::read(value)?.version, value)))
}

pub(super) fn best_file(entry: &Entry) -> Option<(ZoneVersion, &Value)> {
    files(entry).max_by_key(|(file, _)| file.order())
}

/// The zone that `incoming` is about, if it is a zone's entry and either side has a file for it.
pub(super) fn origin_of(own: &OwnRecords, incoming: &Entry) -> Option<Name> {
    let held = own.entries().get(&incoming.key).map(|held| &**held);
    let entries = held.into_iter().chain([incoming]).filter(|it| *it.key.kind == *ZoneFile::NAME);
    entries.flat_map(files).next().map(|(file, _)| file.origin)
}

/// Replaces all the files in `entry` by that of `version`, or by none if that is a deletion.
pub(super) fn write(entry: &mut Entry, version: &ZoneVersion, label: Label) {
    let as_first = |(file, _): (ZoneVersion, _)| first_id(file.root, file.rank.serial);
    for id in Vec::from_iter(files(entry).map(as_first).chain([id_of(version)])) {
        entry.note(id, label.time);
    }
    entry.retain(|_| false);
    if version.root.is_some() {
        entry.add(value_of(version, label));
    }
}

impl ConfigStore {
    /// Loads a file that `--zone` names.
    pub fn load_zone(
        &mut self,
        own: &mut OwnRecords,
        content: &Content,
        node: &str,
        time: Version,
    ) -> Imported {
        let mut entry = own.entry(&ZoneFile::key_for(&content.origin));
        let version = match own.import(content, LoadedBy::ZoneFlag, time) {
            Ok(version) => version,
            Err(verdict) => {
                let id = first_id(Some(content.root()), content.serial);
                if matches!(verdict, Imported::Older(_)) && !entry.has_seen(id) {
                    entry.note(id, time);
                    own.store_entry(entry);
                }
                return verdict;
            }
        };
        write(&mut entry, &version, Label::new(id_of(&version), "--zone", node, time));
        own.stage_all(content.chunks());
        self.merge(own, &[Item::Entry(entry), Item::ZoneVersion(version)], Seen::NOTHING, 0);
        Imported::Replaced
    }
}

/// Brings a zone's entry in step with `version`, which is current or about to be. Returns the version
/// that must be served instead, if there is one.
pub(super) fn reconcile(
    own: &mut OwnRecords,
    version: &ZoneVersion,
    conflicts: &mut Conflicts,
) -> Option<ZoneVersion> {
    let mut entry = own.entry(&ZoneFile::key_for(&version.origin));
    let is_foreign = !entry.has_seen(id_of(version));
    if is_foreign {
        let replaced = files(&entry).filter(|(file, value)| seems_to_replace(version, file, value));
        let replaced = Vec::from_iter(replaced.map(|(_, value)| value.id));
        entry.retain(|value| !replaced.contains(&value.id));
    }
    if is_foreign && version.root.is_some() {
        entry.add(value_of(version, Label::derived(id_of(version), version.loaded)));
    }

    let instead = match best_file(&entry) {
        Some((best, _)) if best.root == version.root => None,
        Some((best, value)) => {
            if version.root.is_none() {
                conflicts.report_kept_zone(version, &best, value.id);
            }
            let rank = Rank { era: version.rank.era.saturating_add(1), ..best.rank };
            Some(ZoneVersion { rank, ..best })
        }
        None if entry.values().is_empty() => version.root.map(|_| version.deleted(version.loaded)),
        None => None,
    };
    instead.iter().for_each(|instead| entry.note(id_of(instead), entry.time()));
    if entry.roots().all(|root| own.has_tree(root)) {
        own.store_entry(entry);
    }
    instead
}
