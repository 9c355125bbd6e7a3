//! Takes back the changes that hide record sets of a zone's file.

use super::set::{self, Set};
use super::update::{Operation, Update};
use super::{Snapshot, path};
use crate::dns::{Name, Type};

/// An update ends once it has this many bytes, so that its items fit in one message.
const UPDATE_BYTES: usize = 128 << 10;
/// What a record takes in an item, beside its name and its data.
const RECORD_BYTES: usize = 128;

impl Snapshot {
    /// The file's record sets that are not served as the file has them. The SOA is left out, since its
    /// serial rises with every change.
    fn hidden(&self) -> impl Iterator<Item = (Name, Set<'_>)> {
        let view = self.view();
        let is_changed = !self.changes.is_empty() || self.deleted.count() > 0;
        let sets = self.content.sets().take_while(move |_| is_changed);
        let is_hidden = move |filed: &Set| {
            let is_same = |served: &Set| served.rtype == filed.rtype && served.data == filed.data;
            filed.rtype != Type::SOA && !view.at(filed.path).iter().any(|(it, _)| is_same(it))
        };
        sets.filter(is_hidden).filter_map(|set| Some((path::name(set.path)?, set)))
    }

    pub fn hidden_sets(&self) -> impl Iterator<Item = (Name, Type)> {
        self.hidden().map(|(name, set)| (name, set.rtype))
    }

    /// The updates after which all of the file is served. Sets that it does not have stay, unless they
    /// cannot stand beside one that it has. `unique` must differ from one call to the next.
    pub fn restoring(&self, unique: u64) -> Vec<Update> {
        let mut updates = Vec::<Update>::new();
        let mut bytes = UPDATE_BYTES;
        for (name, filed) in self.hidden() {
            let served = self.view().at(filed.path);
            let served = served.iter().map(|(set, _)| *set);
            let clashes = |other: &Set| match (filed.rtype, other.rtype) {
                (Type::CNAME, rtype) | (rtype, Type::CNAME) => !set::goes_with_alias(rtype),
                _ => false,
            };
            let in_the_way = served.clone().filter(|it| it.rtype != filed.rtype).filter(clashes);
            let mut operations =
                Vec::from_iter(in_the_way.map(|it| Operation::DeleteSet(it.rtype)));
            // Records are added before the others go, since a zone is never left without NS records.
            let rtype = filed.rtype;
            operations
                .extend(filed.items().map(|(ttl, data)| Operation::Add(rtype, ttl, data.into())));
            let written = served.filter(|it| it.rtype == rtype).flat_map(|it| it.items());
            let is_filed =
                |data| filed.items().any(|(_, it)| rtype.canonical(it) == rtype.canonical(data));
            let extra = written.filter(|(_, data)| !is_filed(data));
            operations.extend(extra.map(|(_, data)| Operation::DeleteRecord(rtype, data.into())));

            if bytes >= UPDATE_BYTES {
                let fingerprint = unique.wrapping_add(updates.len() as u64);
                updates.push(Update::new(self.content.origin.clone(), fingerprint));
                bytes = 0;
            }
            bytes += filed.data.len() + operations.len() * (name.wire().len() + RECORD_BYTES);
            if let Some(update) = updates.last_mut() {
                update.operations.extend(operations.into_iter().map(|it| (name.clone(), it)));
            }
        }
        updates
    }
}
