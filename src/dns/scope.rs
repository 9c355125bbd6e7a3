//! Suffixes whose names are not resolved in the usual way.

use siphasher::sip::SipHasher13;

use super::{Name, NameMap, Type, suffixes};

/// Which rules a name falls under. It is part of an answer's key, so a node never serves, nor
/// fetches, what a node with other rules would get from other servers or accept on other terms.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Scope {
    /// A hash of the suffix by which it is forwarded and of how it is validated; zero for neither.
    pub rules: u16,
    /// It never leaves the node that resolved it.
    pub unshared: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Scopes {
    suffixes: NameMap<Scope>,
    /// Zero on a node that does not validate.
    trust: u16,
    /// One of the upstreams for all names has a private address, and so may know `home.arpa`.
    pub has_private_upstream: bool,
}

/// The name whose servers have the records of this name and type. A DS record is the parent's.
pub fn holder(wire: &[u8], rtype: Type) -> &[u8] {
    if rtype == Type::DS { suffixes(wire).nth(1).unwrap_or(wire) } else { wire }
}

/// Never zero.
fn hash(bytes: &[u8]) -> u16 {
    (SipHasher13::new().hash(bytes) as u16).max(1)
}

impl Scopes {
    /// `trust` stands for the terms on which answers are validated.
    pub fn new<'a>(
        forwarded: impl IntoIterator<Item = &'a Name>,
        unshared: &[Name],
        trust: Option<&[u8]>,
    ) -> Self {
        let mut suffixes = NameMap::<Scope>::default();
        for suffix in forwarded {
            suffixes.insert(suffix.clone(), Scope { rules: hash(suffix.wire()), unshared: false });
        }
        for suffix in unshared {
            let scope = suffixes.get(suffix.wire()).copied().unwrap_or_default();
            suffixes.insert(suffix.clone(), Scope { unshared: true, ..scope });
        }
        Self { suffixes, trust: trust.map_or(0, hash), has_private_upstream: false }
    }

    pub fn of(&self, wire: &[u8], rtype: Type) -> Scope {
        let scope = self.by_suffix(holder(wire, rtype));
        Scope { rules: scope.rules ^ self.trust, ..scope }
    }

    /// The suffix of the `--forward` rule that a name falls under.
    pub fn forwarded_by<'a>(&self, wire: &'a [u8]) -> Option<&'a [u8]> {
        if self.suffixes.is_empty() {
            return None;
        }
        suffixes(wire).find(|suffix| self.suffixes.get(suffix).is_some_and(|rule| rule.rules != 0))
    }

    pub fn forwarded(&self) -> impl Iterator<Item = &Name> {
        self.suffixes.iter().filter(|(_, rule)| rule.rules != 0).map(|(suffix, _)| suffix)
    }

    /// The longest suffix that is forwarded decides where to, and any that is unshared makes it so.
    fn by_suffix(&self, wire: &[u8]) -> Scope {
        if self.suffixes.is_empty() {
            return Scope::default();
        }
        let rules = suffixes(wire).filter_map(|suffix| self.suffixes.get(suffix));
        rules.fold(Scope::default(), |longer, rule| Scope {
            rules: if longer.rules == 0 { rule.rules } else { longer.rules },
            unshared: longer.unshared || rule.unshared,
        })
    }
}
