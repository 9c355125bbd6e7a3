//! Finds the records that one group has for a name.

use std::sync::Arc;

use crate::core::config::GroupRecords;
use crate::dns::{Name, NameMap, Type, suffixes};

type Sets = Vec<Arc<GroupRecords>>;

#[derive(Default)]
pub(super) struct RecordIndex {
    names: NameMap<Sets>,
    /// By the name after the `*`.
    wildcards: NameMap<Sets>,
    /// Every name that has one of those below it.
    parents: NameMap<()>,
}

/// What a group's records say to a question.
#[derive(Clone, Copy)]
pub enum GroupAnswer<'a> {
    /// It is of the type that was asked for, or else an alias.
    Set(&'a GroupRecords),
    /// The group has this address for the name, and a record of the asked type from elsewhere would lead past it.
    NoData(&'a GroupRecords),
}

impl RecordIndex {
    /// Writes on two sides of a partition can leave an alias beside other records. Then the alias is served.
    pub fn add(&mut self, set: &Arc<GroupRecords>) {
        let above = set.name.lineage().nth(1).filter(|_| set.name.wire().starts_with(b"\x01*"));
        let (map, name): (_, Name) = match above {
            Some(above) => (&mut self.wildcards, above),
            None => (&mut self.names, set.name.clone()),
        };
        match map.get_mut(name.wire()) {
            Some(sets) => sets.push(Arc::clone(set)),
            None => _ = map.insert(name, vec![Arc::clone(set)]),
        }
        set.name.lineage().skip(1).for_each(|parent| _ = self.parents.insert(parent, ()));
    }

    pub fn is_empty(&self) -> bool {
        self.names.is_empty() && self.wildcards.is_empty()
    }

    /// The sets at the name, and then those of each wildcard above it, the closest first.
    fn layers<'a>(&'a self, wire: &[u8]) -> impl Iterator<Item = &'a Sets> {
        let above = suffixes(wire).skip(1).filter_map(|it| self.wildcards.get(it));
        self.names.get(wire).into_iter().chain(above)
    }

    pub fn address(&self, wire: &[u8]) -> Option<&GroupRecords> {
        self.layers(wire)
            .flatten()
            .find(|it| matches!(it.rtype, Type::A | Type::AAAA))
            .map(|it| &**it)
    }

    /// Whether there are records for the name or below it.
    pub fn has_within(&self, wire: &[u8]) -> bool {
        self.layers(wire).next().is_some() || self.parents.get(wire).is_some()
    }

    /// As with own records outside a zone, an address hides the aliases of wildcards further up.
    pub fn find(&self, wire: &[u8], rtype: Type) -> Option<GroupAnswer<'_>> {
        let mut address = None;
        for sets in self.layers(wire) {
            let of_type = |wanted| {
                sets.iter().find(|it| it.rtype == wanted || wanted == Type::ANY).map(|it| &**it)
            };
            let alias = of_type(Type::CNAME).filter(|_| address.is_none());
            if let Some(set) = alias.or_else(|| of_type(rtype).filter(|it| it.rtype != Type::CNAME))
            {
                return Some(GroupAnswer::Set(set));
            }
            address = address.or(of_type(Type::A)).or(of_type(Type::AAAA));
        }
        address.filter(|_| rtype.leads_to_a_host()).map(GroupAnswer::NoData)
    }
}
