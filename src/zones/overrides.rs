//! What single records outside any zone mean for the names that they are written for.

use super::answer::{choose, of_type};
use super::catalog::Catalog;
use super::set::Set;
use super::view::Layered;
use crate::dns::{Scopes, Type};

/// The types whose records from an upstream would lead a client past an own address.
const LEAD_TO_A_HOST: [Type; 5] = [Type::A, Type::AAAA, Type::CNAME, Type::HTTPS, Type::SVCB];

pub(super) enum Override<'a> {
    Set(Set<'a>),
    /// The name has an own address, and so no data of this type.
    NoData,
}

fn has_address(sets: &[Layered]) -> bool {
    sets.iter().any(|(set, _)| matches!(set.rtype, Type::A | Type::AAAA))
}

impl Catalog {
    /// The name's own set, or else that of the closest wildcard above it which has the type or an
    /// alias. An address hides the aliases of wildcards further up.
    pub(super) fn overriding(
        &self,
        wire: &[u8],
        rtype: Type,
        scopes: &Scopes,
    ) -> Option<Override<'_>> {
        let mut addressed = false;
        for sets in self.overrides_for(wire, scopes) {
            let found = match (addressed, rtype) {
                (true, Type::CNAME) => None,
                (true, _) => of_type(&sets, rtype),
                (false, _) => choose(&sets, rtype),
            };
            if let Some((set, _)) = found {
                return Some(Override::Set(set));
            }
            addressed |= has_address(&sets);
        }
        (addressed && LEAD_TO_A_HOST.contains(&rtype)).then_some(Override::NoData)
    }

    pub fn overrides_address(&self, wire: &[u8], scopes: &Scopes) -> bool {
        self.has_overrides_for(wire)
            && self.overrides_for(wire, scopes).any(|sets| has_address(&sets))
    }
}
