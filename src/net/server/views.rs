//! The stages that give some groups a view of their own: hidden names, a group's records, and safe search.

use super::{Stage, Stages};
use crate::core::policy::{
    Audience, GroupAnswer, SAFE_SEARCH_TTL, Subject, Verdict, is_safe_name, safe_name,
};
use crate::core::zones::Lookup;
use crate::dns::{MAX_NAME, Name, Rcode, Record, Sections, Type, special_zone};

fn answer(answers: Vec<Record>, rtype: Type) -> Lookup {
    let is_alias =
        |it: &&Record| it.rtype == Type::CNAME && !matches!(rtype, Type::CNAME | Type::ANY);
    let rest = answers.first().filter(is_alias).and_then(Record::target);
    Lookup { sections: Sections { authoritative: true, answers, ..Sections::default() }, rest }
}

impl<'a> Stages<'a> {
    /// The rule that hides the name. The target of an alias is left to the usual rules, unless it is an own name.
    #[inline]
    pub(super) fn hider(&self, wire: &[u8], rtype: Type) -> Option<Verdict<'a>> {
        let view = self.view.filter(|it| it.hides_any())?;
        let find = |wire| view.hider(Subject::asked(wire, rtype));
        let by_full_name = || find(self.policy.hosts.full_name(wire)?.wire());
        find(wire).or_else(by_full_name).filter(|_| {
            special_zone(wire) != Some(b"\x09localhost\0")
                && (wire.eq_ignore_ascii_case(self.asked) || self.is_local(wire, rtype))
        })
    }

    #[inline]
    pub(super) fn group_records(&self, wire: &[u8], rtype: Type) -> Option<Stage<'a>> {
        let (set, records) = match self.view?.records(wire, rtype)? {
            GroupAnswer::Set(set) => (set, set.records_for(&Name::from_wire(wire)?)),
            GroupAnswer::NoData(set) => (set, Vec::new()),
        };
        Some(Stage::Group(&set.group, answer(records, rtype)))
    }

    /// Applies the view to an answer from the records that all clients share. Those know nothing of it, and may
    /// have followed aliases, or added addresses, to names that the client must see otherwise.
    #[inline]
    pub(super) fn in_view(&self, wire: &[u8], rtype: Type, mut stage: Stage<'a>) -> Stage<'a> {
        let Some(view) = self.view else { return stage };
        let (Stage::Own(Lookup { sections, .. }) | Stage::Local(sections)) = &mut stage else {
            return stage;
        };
        let pointers = sections.answers.iter().filter(|it| it.rtype == Type::PTR);
        let alias =
            sections.answers.first().filter(|it| it.rtype == Type::CNAME).and_then(Record::target);
        let alias = alias.filter(|target| self.is_local(target.wire(), rtype));
        let mut named = pointers.filter_map(|it| Name::from_wire(&it.data)).chain(alias);
        if let Some(verdict) =
            named.find_map(|name| view.hider(Subject::asked(name.wire(), Type::A)))
        {
            return Stage::Blocked(verdict);
        }
        sections.additionals.retain(|it| !self.is_seen_otherwise(view, it.name.wire(), Type::A));
        let is_denied = sections.rcode == Rcode::NXDOMAIN && sections.answers.is_empty();
        let is_alias = sections
            .answers
            .first()
            .is_some_and(|it| matches!(it.rtype, Type::CNAME | Type::DNAME));
        if (is_denied && view.has_records_within(wire))
            || (is_alias && view.address(wire).is_some())
        {
            return Stage::Own(answer(Vec::new(), rtype));
        }
        match stage {
            Stage::Own(own) => {
                Stage::Own(own.cut_at(rtype, |target| self.is_seen_otherwise(view, target, rtype)))
            }
            other => other,
        }
    }

    /// Whether the view may change the answer for a name that an alias leads to.
    pub(super) fn is_seen_otherwise(&self, view: &Audience, wire: &[u8], rtype: Type) -> bool {
        view.records(wire, rtype).is_some()
            || view.address(wire).is_some()
            || (view.hider(Subject::asked(wire, rtype)).is_some() && self.is_local(wire, rtype))
            || self.safe_name(wire, rtype).is_some()
    }

    /// The aliases of a search engine's own names are followed as they are, since they could lead in a circle.
    fn safe_name(&self, wire: &[u8], rtype: Type) -> Option<&'static [u8]> {
        let safe =
            self.view.filter(|view| view.has_safe_search).and_then(|_| safe_name(wire, rtype))?;
        let mut buffer = [0; MAX_NAME];
        let asked = self.asked_in_lower_case(&mut buffer);
        (asked == wire || !(is_safe_name(asked) || safe_name(asked, rtype).is_some()))
            .then_some(safe)
    }

    #[inline]
    pub(super) fn safe_search(&self, wire: &[u8], rtype: Type) -> Option<Stage<'a>> {
        self.view?;
        let safe = self.safe_name(wire, rtype)?;
        let alias = Record::new(Name::from_wire(wire)?, Type::CNAME, SAFE_SEARCH_TTL, safe);
        Some(Stage::SafeSearch(answer(vec![alias], rtype)))
    }
}
