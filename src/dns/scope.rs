//! Suffixes whose names are not resolved in the usual way.

use foldhash::HashMap;
use siphasher::sip::SipHasher13;

use super::{Name, suffixes};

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
    suffixes: HashMap<Name, Scope>,
    /// Zero on a node that does not validate.
    trust: u16,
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
        let mut suffixes = HashMap::<Name, Scope>::default();
        for suffix in forwarded {
            suffixes.entry(suffix.clone()).or_default().rules = hash(suffix.wire());
        }
        for suffix in unshared {
            suffixes.entry(suffix.clone()).or_default().unshared = true;
        }
        Self { suffixes, trust: trust.map_or(0, hash) }
    }

    pub fn of(&self, wire: &[u8]) -> Scope {
        let scope = self.by_suffix(wire);
        Scope { rules: scope.rules ^ self.trust, ..scope }
    }

    pub fn is_forwarded(&self, wire: &[u8]) -> bool {
        self.by_suffix(wire).rules != 0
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
