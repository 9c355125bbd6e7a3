//! Answers from overrides, which are record sets written outside any own zone.

use super::answer::{choose, of_type};
use super::catalog::Catalog;
use super::set::Set;
use super::view::Layered;
use crate::dns::{Scopes, Type};

pub(super) enum Override<'a> {
    Set(Set<'a>),
    /// The name's address is overridden, so the answer for this type is NODATA.
    NoData,
}

fn has_address(sets: &[Layered]) -> bool {
    sets.iter().any(|(set, _)| matches!(set.rtype, Type::A | Type::AAAA))
}

impl Catalog {
    /// Finds the override for a name and type. The name's own sets are tried first, then those of
    /// each wildcard above it, closest first, until one has the type or a CNAME. An address
    /// override hides the CNAMEs of wildcards further up.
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
        (addressed && rtype.leads_to_a_host()).then_some(Override::NoData)
    }

    pub fn overrides_address(&self, wire: &[u8], scopes: &Scopes) -> bool {
        self.has_overrides_for(wire)
            && self.overrides_for(wire, scopes).any(|sets| has_address(&sets))
    }
}
