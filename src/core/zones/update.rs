//! Dynamic updates (RFC 2136): reading one, checking its prerequisites, and applying it.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::catalog::Catalog;
use super::draft::Draft;
use super::edit::Rejection;
use super::{path, set, text};
use crate::dns::{CLASS_ANY, CLASS_IN, CLASS_NONE, Name, Rcode, Record, Type, read_update};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Update {
    pub zone: Name,
    /// A hash of the TSIG signature, used to tell a retransmitted message from a new one.
    pub fingerprint: u64,
    prerequisites: Vec<(Name, Prerequisite)>,
    pub(super) operations: Vec<(Name, Operation)>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Prerequisite {
    /// The name has a set of this type. Type ANY matches any set.
    Exists(Type),
    Absent(Type),
    /// The set must consist of exactly the records in all `Holds` prerequisites for its name and
    /// type.
    Holds(Type, Box<[u8]>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) enum Operation {
    Add(Type, u32, Box<[u8]>),
    /// Deletes the set of this type. Type ANY deletes every set at the name.
    DeleteSet(Type),
    DeleteRecord(Type, Box<[u8]>),
}

impl Operation {
    fn rtype(&self) -> Type {
        let (Self::Add(rtype, ..) | Self::DeleteSet(rtype) | Self::DeleteRecord(rtype, _)) = self;
        *rtype
    }
}

impl Update {
    pub fn read(message: &[u8], mac: &[u8]) -> Result<Self, Rcode> {
        let (zone, prerequisites, operations) = read_update(message)?;
        let prerequisite = |(class, Record { name, rtype, ttl, data }): (u16, Record)| match class {
            CLASS_ANY if ttl == 0 && data.is_empty() => Ok((name, Prerequisite::Exists(rtype))),
            CLASS_NONE if ttl == 0 && data.is_empty() => Ok((name, Prerequisite::Absent(rtype))),
            CLASS_IN if ttl == 0 => Ok((name, Prerequisite::Holds(rtype, data))),
            _ => Err(Rcode::FORMERR),
        };
        let operation = |(class, Record { name, rtype, ttl, data }): (u16, Record)| match class {
            CLASS_IN
                if rtype.is_data()
                    && text::is_valid(rtype, &data)
                    && text::check_owner(&name, rtype).is_ok() =>
            {
                Ok((name, Operation::Add(rtype, ttl.min(text::MAX_TTL), data)))
            }
            CLASS_ANY if ttl == 0 && data.is_empty() && (rtype.is_data() || rtype == Type::ANY) => {
                Ok((name, Operation::DeleteSet(rtype)))
            }
            CLASS_NONE if ttl == 0 && rtype.is_data() => {
                Ok((name, Operation::DeleteRecord(rtype, data)))
            }
            _ => Err(Rcode::FORMERR),
        };
        Ok(Self {
            zone,
            fingerprint: set::fingerprint(mac),
            prerequisites: prerequisites.into_iter().map(prerequisite).collect::<Result<_, _>>()?,
            operations: operations.into_iter().map(operation).collect::<Result<_, _>>()?,
        })
    }

    /// Fails with the first name and type that it would change, and that `allows` does not allow. Deleting a
    /// whole name counts as deleting the sets that it has now, and then deletes no others than
    /// those and the `listed` types.
    pub fn confine(
        &mut self,
        catalog: &Catalog,
        listed: &[Type],
        allows: impl Fn(&Name, Type) -> bool,
    ) -> Result<(), (Name, Type)> {
        let mut confined = Vec::<(Name, Operation)>::new();
        for (name, operation) in std::mem::take(&mut self.operations) {
            let mut operations = vec![operation];
            if let [Operation::DeleteSet(Type::ANY)] = operations[..] {
                let held =
                    catalog.zone(self.zone.wire()).map(|it| it.unsettled(&path::of(name.wire())));
                let held = held.into_iter().flatten().map(|(set, _)| set.rtype);
                let added = confined.iter().filter(|(at, _)| *at == name).map(|(_, it)| it.rtype());
                let stays = |it: &Type| name == self.zone && matches!(*it, Type::SOA | Type::NS);
                // The usual types are among them, in case this node has yet to hear of such a set.
                let usual = [Type::A, Type::AAAA, Type::PTR, Type::DHCID, Type::TXT];
                let usual = usual.iter().chain(listed).copied().filter(|it| allows(&name, *it));
                let types =
                    BTreeSet::from_iter(held.chain(added).chain(usual).filter(|it| !stays(it)));
                if types.is_empty() {
                    return Err((name, Type::ANY));
                }
                operations = types.into_iter().map(Operation::DeleteSet).collect();
            }
            if let Some(refused) = operations.iter().find(|it| !allows(&name, it.rtype())) {
                return Err((name, refused.rtype()));
            }
            confined.extend(operations.into_iter().map(|it| (name.clone(), it)));
        }
        self.operations = confined;
        Ok(())
    }

    pub(super) fn has_prerequisites(&self) -> bool {
        !self.prerequisites.is_empty()
    }

    pub(super) fn draft<'a>(&self, catalog: &'a Catalog) -> Result<Draft<'a>, Rejection> {
        let zone = &self.zone;
        let view = catalog
            .zone(zone.wire())
            .ok_or_else(|| Rejection::new(Rcode::NOTAUTH, format!("there is no zone {zone}")))?;
        let outside = |name: &Name| {
            if name.is_within(zone) {
                Ok(())
            } else {
                Err(Rejection::new(Rcode::NOTZONE, format!("{name} is not in the zone {zone}")))
            }
        };
        self.prerequisites.iter().try_for_each(|(name, _)| outside(name))?;
        let mut draft = Draft::new(catalog, Some(view));
        self.check(&mut draft)?;
        for (name, operation) in &self.operations {
            outside(name)?;
            apply(&mut draft, name, operation);
        }
        Ok(draft)
    }

    /// Checks the prerequisites (RFC 2136 §3.2).
    fn check(&self, draft: &mut Draft) -> Result<(), Rejection> {
        let unmet = |rcode, name: &Name| {
            Err(Rejection::new(rcode, format!("a prerequisite on {name} is not met")))
        };
        let mut expected = BTreeMap::<_, BTreeSet<_>>::new();
        for (name, prerequisite) in &self.prerequisites {
            let sets = draft.sets(name);
            match prerequisite {
                Prerequisite::Exists(Type::ANY) if sets.is_empty() => {
                    return unmet(Rcode::NXDOMAIN, name);
                }
                Prerequisite::Absent(Type::ANY) if !sets.is_empty() => {
                    return unmet(Rcode::YXDOMAIN, name);
                }
                Prerequisite::Exists(rtype) if *rtype != Type::ANY && !sets.contains_key(rtype) => {
                    return unmet(Rcode::NXRRSET, name);
                }
                Prerequisite::Absent(rtype) if sets.contains_key(rtype) => {
                    return unmet(Rcode::YXRRSET, name);
                }
                Prerequisite::Holds(rtype, data) => {
                    _ = expected.entry((name, *rtype)).or_default().insert(rtype.canonical(data))
                }
                _ => {}
            }
        }
        for ((name, rtype), records) in expected {
            let held = draft.sets(name).get(&rtype).into_iter().flatten();
            if held.map(|(_, data)| rtype.canonical(data)).collect::<BTreeSet<_>>() != records {
                return unmet(Rcode::NXRRSET, name);
            }
        }
        Ok(())
    }
}

/// Applies one operation (RFC 2136 §3.4.2). As the RFC prescribes, an operation that would break
/// the zone is silently ignored.
fn apply(draft: &mut Draft, name: &Name, operation: &Operation) {
    match operation {
        Operation::Add(Type::SOA, ttl, data) => {
            let ahead = draft
                .zone
                .zip(set::serial(data))
                .is_some_and(|(view, serial)| set::is_later(serial, view.serial));
            if draft.is_apex(name) && ahead {
                draft.set_soa(name, *ttl, data.clone());
            }
        }
        Operation::Add(rtype, ..) if draft.clash(name, *rtype).is_some() => {}
        Operation::Add(rtype, ttl, data) => draft.add(name, *rtype, *ttl, data),
        Operation::DeleteSet(rtype) => draft.delete_set(name, *rtype),
        Operation::DeleteRecord(rtype, data) => draft.delete_record(name, *rtype, data),
    }
}
