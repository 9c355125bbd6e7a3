//! Suffixes whose names are not resolved in the usual way.

use std::num::NonZeroU16;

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

#[derive(Clone, Copy, Debug, Default)]
struct Rule {
    forward: Option<NonZeroU16>,
    trust: Option<NonZeroU16>,
    unshared: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Scopes {
    suffixes: HashMap<Name, Rule>,
    /// Apart, so that a node whose only rule is the root's anchor looks nothing up.
    root: Rule,
}

fn hash(bytes: &[u8]) -> Option<NonZeroU16> {
    NonZeroU16::new((SipHasher13::new().hash(bytes) as u16).max(1))
}

impl Scopes {
    pub fn new<'a>(forwarded: impl IntoIterator<Item = &'a Name>, unshared: &[Name]) -> Self {
        let mut scopes = Self::default();
        for suffix in forwarded {
            scopes.rule(suffix).forward = hash(suffix.wire());
        }
        for suffix in unshared {
            scopes.rule(suffix).unshared = true;
        }
        scopes
    }

    /// Sets apart the names under `suffix`, which are validated as `terms` spells out.
    pub fn set_trust(&mut self, suffix: &Name, terms: &[u8]) {
        self.rule(suffix).trust = hash(&[b"dnssec", suffix.wire(), terms].concat());
    }

    fn rule(&mut self, suffix: &Name) -> &mut Rule {
        if suffix.is_root() {
            &mut self.root
        } else {
            self.suffixes.entry(suffix.clone()).or_default()
        }
    }

    pub fn of(&self, wire: &[u8]) -> Scope {
        let Rule { forward, trust, unshared } = self.combined(wire);
        let number = |hash: Option<NonZeroU16>| hash.map_or(0, NonZeroU16::get);
        Scope { rules: number(forward) ^ number(trust), unshared }
    }

    pub fn is_forwarded(&self, wire: &[u8]) -> bool {
        self.combined(wire).forward.is_some()
    }

    /// The longest suffix decides where to forward and what to trust. Any makes a name unshared.
    fn combined(&self, wire: &[u8]) -> Rule {
        if self.suffixes.is_empty() {
            return self.root;
        }
        let rules = suffixes(wire).filter_map(|suffix| self.suffixes.get(suffix));
        rules.chain([&self.root]).fold(Rule::default(), |longer, rule| Rule {
            forward: longer.forward.or(rule.forward),
            trust: longer.trust.or(rule.trust),
            unshared: longer.unshared || rule.unshared,
        })
    }
}
