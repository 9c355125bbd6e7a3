//! Finds names that both an own zone and a `--forward` rule claim, so that one has no effect.

use super::catalog::Catalog;
use super::view::View;
use super::{Content, Snapshot, path};
use crate::dns::{Name, Scopes, Type};

impl Catalog {
    /// Returns a warning for each rule that conflicts with a zone, sorted by the rule's suffix.
    pub fn conflicts(&self, scopes: &Scopes) -> Vec<String> {
        let mut suffixes: Vec<_> = scopes.forwarded().collect();
        suffixes.sort();
        let conflict = |suffix: &Name| conflict(self.zone_for(suffix.wire())?, suffix);
        suffixes.into_iter().filter_map(conflict).collect()
    }

    /// Returns a warning if this name and type belong to an own zone, but a `--forward` rule stops
    /// the zone from serving them.
    pub fn hidden_by_rule(&self, name: &Name, rtype: Type, scopes: &Scopes) -> Option<String> {
        let view = self.zone_holding(name.wire(), rtype)?;
        let suffix = Name::from_wire(scopes.forwarded_by(name.wire())?)?;
        let served = self.zone_serving(name.wire(), rtype, scopes).is_some();
        (!served).then(|| hidden(&suffix, &view.content.origin, name))
    }
}

impl Content {
    /// Returns the conflicts between the rules and this zone file alone, without any changes.
    pub fn conflicts(self, scopes: &Scopes) -> Vec<String> {
        let file = Snapshot::of_file(self);
        let view = file.view();
        let within = scopes.forwarded().filter(|suffix| suffix.is_within(&view.content.origin));
        within.filter_map(|suffix| conflict(view, suffix)).collect()
    }
}

fn conflict(zone: View, suffix: &Name) -> Option<String> {
    let origin = &zone.content.origin;
    if origin == suffix {
        return Some(format!(
            "the own zone {origin} answers for the names that --forward {suffix} would send away; \
             delete the zone or the rule"
        ));
    }
    let top = path::of(suffix.wire());
    // A delegation also sends these names elsewhere, so it does not conflict with the rule. Any
    // records below it are only glue.
    let mut cuts = path::descent(&zone.content.apex, &top);
    if cuts.any(|cut| zone.at(cut).iter().any(|(set, _)| set.rtype == Type::NS)) {
        return None;
    }
    let (first, _) = zone.below(&top).next()?;
    Some(hidden(suffix, origin, &path::name(first.path)?))
}

fn hidden(suffix: &Name, origin: &Name, example: &Name) -> String {
    format!(
        "--forward {suffix} outranks the own zone {origin}, so its records for {example} are not served"
    )
}
