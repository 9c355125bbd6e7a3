//! Suffixes whose names are not resolved in the usual way.

use foldhash::HashMap;
use siphasher::sip::SipHasher13;

use super::{Name, suffixes};

/// Which rules a name falls under. It is part of an answer's key, so a node never serves, nor
/// fetches, what a node with other rules would get from other servers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Scope {
    /// A hash of the suffix by which it is forwarded; zero for the default upstreams.
    pub forward: u16,
    /// It never leaves the node that resolved it.
    pub unshared: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Scopes(HashMap<Name, Scope>);

impl Scopes {
    pub fn new<'a>(forwarded: impl IntoIterator<Item = &'a Name>, unshared: &[Name]) -> Self {
        let mut scopes = HashMap::<Name, Scope>::default();
        for suffix in forwarded {
            scopes.entry(suffix.clone()).or_default().forward =
                (SipHasher13::new().hash(suffix.wire()) as u16).max(1);
        }
        for suffix in unshared {
            scopes.entry(suffix.clone()).or_default().unshared = true;
        }
        Self(scopes)
    }

    /// The longest suffix that is forwarded decides where to, and any that is unshared makes it so.
    pub fn of(&self, wire: &[u8]) -> Scope {
        if self.0.is_empty() {
            return Scope::default();
        }
        suffixes(wire).filter_map(|suffix| self.0.get(suffix)).fold(
            Scope::default(),
            |longer, rule| Scope {
                forward: if longer.forward == 0 { rule.forward } else { longer.forward },
                unshared: longer.unshared || rule.unshared,
            },
        )
    }
}
