//! What narrows a list's rule to some of the queries for the names that it matches.

use serde::{Deserialize, Serialize};

use crate::dns::{Name, Type, suffixes};
use crate::util::values::format_list;

/// A spelt rule names this many of its exceptions.
const SHOWN: usize = 3;

/// A name on which a verdict is wanted.
#[derive(Clone, Copy)]
pub struct Subject<'a> {
    /// In lower case.
    pub wire: &'a [u8],
    /// The type that the client asked for.
    pub rtype: Type,
    /// It is the target of an alias, and not the name that the client asked for.
    pub is_alias: bool,
}

impl<'a> Subject<'a> {
    pub fn asked(wire: &'a [u8], rtype: Type) -> Self {
        Self { wire, rtype, is_alias: false }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Qualifier {
    /// If there are any, the rule applies to these types alone.
    pub types: Vec<Type>,
    pub except_types: Vec<Type>,
    /// AdGuard judges an alias's target as a query for CNAME, and Pi-hole as one for the asked type.
    pub aliases_keep_type: bool,
    /// The rule leaves out these names and all below them. They are sorted by their wire form.
    pub except_names: Vec<Name>,
    /// The rule applies to the names that its expression does not match.
    pub is_inverted: bool,
}

impl Qualifier {
    fn admits_type(&self, rtype: Type) -> bool {
        (self.types.is_empty() || self.types.contains(&rtype))
            && !self.except_types.contains(&rtype)
    }

    pub(super) fn admits(&self, subject: Subject) -> bool {
        let is_as_alias = subject.is_alias && !self.aliases_keep_type;
        let is_excepted =
            |suffix| self.except_names.binary_search_by(|it| it.wire().cmp(suffix)).is_ok();
        self.admits_type(if is_as_alias { Type::CNAME } else { subject.rtype })
            && !suffixes(subject.wire).any(is_excepted)
    }

    /// Whether a rule for every name would still leave clients some addresses.
    pub(super) fn spares_addresses(&self) -> bool {
        !self.except_names.is_empty() || !self.admits_type(Type::A) || !self.admits_type(Type::AAAA)
    }

    /// For a person to read, in AdGuard's syntax. That has no word for `invert`, and so borrows Pi-hole's.
    pub(super) fn modifiers(&self) -> Vec<String> {
        let mut modifiers = self.in_adguard_syntax(true, SHOWN);
        modifiers.extend(self.is_inverted.then(|| "invert".into()));
        modifiers
    }

    /// Together with [`Self::options`], these are read back as this qualifier.
    pub(super) fn all_modifiers(&self) -> Vec<String> {
        self.in_adguard_syntax(!self.aliases_keep_type, usize::MAX)
    }

    /// What only Pi-hole's options can say, as it follows an expression.
    pub(super) fn options(&self) -> String {
        let types = [("", &self.types), ("!", &self.except_types)].into_iter();
        let types = types.filter(|(_, types)| self.aliases_keep_type && !types.is_empty());
        let types = types.map(|(not, types)| format!(";querytype={not}{}", format_list(types)));
        types.chain(self.is_inverted.then(|| ";invert".into())).collect()
    }

    fn in_adguard_syntax(&self, has_types: bool, max_names: usize) -> Vec<String> {
        let types = self.types.iter().map(Type::to_string);
        let types =
            types.chain(self.except_types.iter().map(|it| format!("~{it}"))).filter(|_| has_types);
        let names = self.except_names.iter().take(max_names).map(Name::to_string);
        let more = (self.except_names.len() > max_names).then(|| "…".to_owned());
        let names = names.map(|name| name.trim_end_matches('.').to_owned()).chain(more);
        let lists = [("dnstype", Vec::from_iter(types)), ("denyallow", Vec::from_iter(names))];
        let given = lists.into_iter().filter(|(_, values)| !values.is_empty());
        given.map(|(modifier, values)| format!("{modifier}={}", values.join("|"))).collect()
    }
}
