//! Preparing changes to several record sets and zones as one write, without applying any of them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::catalog::{Catalog, Zone};
use super::changes::void_if_superseded;
use super::deleted::Deleted;
use super::draft::Draft;
use super::item::{Change, ZoneVersion};
use super::{Content, Edit, OwnRecords, Rejection, Writer, Written, path, set};
use crate::dns::{Name, Type, suffixes};

/// The part of a batch that is about records.
#[derive(Default)]
pub struct RecordBatch<'a> {
    /// The zone versions that the batch makes current.
    pub zones: Vec<(ZoneVersion, Option<Arc<Content>>)>,
    /// The files of which every set is to be served again, whatever was written on top of it.
    pub restored: Vec<&'a Content>,
    /// Edits that set or delete records. They come last. Each may name its zone, which is otherwise the
    /// closest one.
    pub edits: Vec<(Option<&'a Name>, &'a Edit)>,
}

impl OwnRecords {
    /// The items that carry out `batch`, apart from its zone versions.
    pub fn prepare_batch(&self, batch: &RecordBatch, writer: Writer) -> Result<Written, Rejection> {
        let catalog = self.catalog().read();
        let restored =
            batch.restored.iter().map(|file| (*file, self.changed_names(&catalog, file)));
        let restored = Vec::from_iter(restored);
        let names = restored.iter().flat_map(|(_, names)| names);
        let names = names.chain(batch.edits.iter().map(|(_, edit)| edit.name())).collect();
        let preview = self.preview(&catalog, &batch.zones, &names);

        let mut drafts = BTreeMap::new();
        for (file, names) in &restored {
            let new = || Draft::new(&preview, preview.zone(file.origin.wire()));
            let draft = drafts.entry(Some(&file.origin)).or_insert_with(new);
            names.iter().for_each(|name| restore(draft, file, name));
        }
        for (origin, edit) in &batch.edits {
            let named = origin.and_then(|origin| preview.zone(origin.wire()));
            let zone = named.or_else(|| preview.zone_holding(edit.name().wire(), edit.rtype()));
            let draft = drafts.entry(zone.map(|view| &view.content.origin));
            edit.add_to(draft.or_insert_with(|| Draft::new(&preview, zone)))?;
        }
        let mut written = Written::default();
        for draft in drafts.into_values() {
            let Written { items, changed, effects } = draft.finish(self, writer)?;
            written.items.extend(items);
            written.changed += changed;
            written.effects.extend(effects);
        }
        self.check_room(&written.items).map(|()| written)
    }

    /// The names that are in `file`, and at which a set has been written or deleted in its zone.
    fn changed_names(&self, catalog: &Catalog, file: &Content) -> BTreeSet<Name> {
        let written = catalog.changes_below(&file.apex).map(|(_, change)| change.name.clone());
        let deleted = self.file_deletions.get(&file.origin).into_iter().flatten();
        let deleted = deleted.filter_map(|id| Some(self.change(catalog, *id)?.name));
        let is_filed = |name: &Name| file.sets_at(&path::of(name.wire())).next().is_some();
        written.chain(deleted).filter(is_filed).collect()
    }

    /// What the catalog will say of `names` once these versions of zones are current.
    fn preview(
        &self,
        catalog: &Catalog,
        zones: &[(ZoneVersion, Option<Arc<Content>>)],
        names: &BTreeSet<&Name>,
    ) -> Catalog {
        let mut preview = Catalog::default();
        let above = names.iter().flat_map(|name| suffixes(name.wire()));
        let held = above.filter_map(|origin| catalog.zones.get(origin));
        let held = held.map(|zone| (zone.zone_version.clone(), zone.content.clone()));
        for (zone_version, content) in held.chain(zones.iter().cloned()) {
            let origin = zone_version.origin.clone();
            preview.steps.extend(catalog.steps.get(&origin).map(|it| (origin.clone(), *it)));
            preview
                .zones
                .insert(origin, Zone { zone_version, content, deleted: Deleted::default() });
        }
        for name in names {
            let path = path::of(name.wire());
            let written = catalog.changes.get(&path).into_iter().flatten().map(Change::id);
            let files =
                suffixes(name.wire()).filter_map(|it| preview.zones.get(it)?.content.as_ref());
            let filed = files.flat_map(|file| {
                file.sets_at(&path).map(|set| Change::id_for(name, set.rtype, Some(&file.origin)))
            });
            for id in Vec::from_iter(written.chain(filed)) {
                if let Some(change) = self.change(catalog, id) {
                    preview.put_change(&void_if_superseded(&preview, change));
                }
            }
        }
        preview
    }
}

/// Writes the sets that `file` has at `name` again, unless they are served as it has them. Other sets
/// stay, unless they cannot stand beside those. The SOA stays too, since its serial must not go back.
fn restore(draft: &mut Draft, file: &Content, name: &Name) {
    for filed in file.sets_at(&path::of(name.wire())).filter(|set| set.rtype != Type::SOA) {
        let rtype = filed.rtype;
        while let Some(other) = draft.clash(name, rtype).filter(|it| *it != Type::SOA) {
            draft.delete_set(name, other);
        }
        let served = draft.sets(name).get(&rtype).into_iter().flatten();
        if set::pack(rtype, &mut served.map(|(ttl, data)| (*ttl, &**data)).collect()) != filed.data
        {
            draft.replace(name, rtype, filed.items().map(|(ttl, it)| (ttl, it.into())).collect());
        }
    }
}
