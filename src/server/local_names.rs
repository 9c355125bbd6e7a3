//! The stage of names from hosts and lease files, and how they give way to own records.

use super::Stages;
use crate::dns::{Record, Sections, Type};
use crate::zones::Lookup;

fn is_address(rtype: Type) -> bool {
    matches!(rtype, Type::A | Type::AAAA)
}

impl Stages<'_> {
    /// Whether own records or local names affect the answer for this name and type.
    pub(super) fn is_local(&self, wire: &[u8], rtype: Type) -> bool {
        self.catalog.covers(wire, rtype, self.scopes) || self.policy.hosts.get(wire).is_some()
    }

    /// The answer for a local name. Records that are written at the name itself come first, but a
    /// wildcard does not, and nor does a zone that lacks the name. `is_own` says whether own records
    /// have an answer.
    #[inline]
    pub(super) fn local_name(&self, wire: &[u8], rtype: Type, is_own: bool) -> Option<Sections> {
        let host = self.policy.hosts.get(wire)?;
        let replaces = |written: Type| {
            written == rtype
                || written == Type::CNAME
                || (is_address(written) && (is_address(rtype) || rtype == Type::ANY))
        };
        if is_own && self.catalog.types_at(wire, self.scopes).into_iter().any(replaces) {
            return None;
        }
        let answers = host.of_type(rtype).or_else(|| is_own.then(Vec::new))?;
        Some(Sections { authoritative: true, answers, ..Sections::default() })
    }

    /// Ends an own chain of aliases at the first target that is a local name, which its zone would
    /// otherwise deny.
    pub(super) fn cut_at_local_name(&self, mut own: Lookup, rtype: Type) -> Lookup {
        if self.policy.hosts.is_empty() || matches!(rtype, Type::CNAME | Type::ANY) {
            return own;
        }
        let answers = &mut own.sections.answers;
        let local_target = |(place, record): (usize, &Record)| {
            let target = if record.rtype == Type::CNAME { record.target()? } else { return None };
            self.local_name(target.wire(), rtype, true).map(|_| (place, target))
        };
        let Some((place, target)) = answers.iter().enumerate().find_map(local_target) else {
            return own;
        };
        let signatures = answers[place + 1..].iter().take_while(|it| it.rtype == Type::RRSIG);
        answers.truncate(place + 1 + signatures.count());
        let answers = std::mem::take(answers);
        let sections = Sections { authoritative: true, answers, ..Sections::default() };
        Lookup { sections, rest: Some(target) }
    }
}
