//! Suffixes whose names are not resolved in the usual way.

use siphasher::sip::SipHasher13;

use super::{Key, Name, NameMap, Type, is_home_arpa, suffixes};

/// The forwarding and validation rules that apply to a name. The scope is part of an answer's key,
/// so a node never serves or fetches an answer for a node that would use other upstreams or other
/// validation settings.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Scope {
    /// A hash of the name's forward rule suffix, of the settings for validation and TTLs, and of any servers
    /// that are set for the whole ring. It is zero if none of those applies.
    pub rules: u16,
    /// Whether the answer stays on the node that resolved it and is never sent to peers.
    pub unshared: bool,
}

#[derive(Clone, Debug, Default)]
pub struct Scopes {
    suffixes: NameMap<Scope>,
    /// A hash of the settings for validation and TTLs, or zero if they are the defaults.
    trust: u16,
    /// A hash of the servers for the names under no forward rule, or zero unless those are set for the whole ring.
    default_servers: u16,
    /// Whether a default upstream has a private address, and so may be able to resolve `home.arpa`.
    pub has_private_upstream: bool,
    /// The private domains of the LAN's names.
    pub home_domains: Vec<Name>,
    /// Whether a name of one label is denied, and not sent upstream.
    pub denies_dotless: bool,
}

/// Returns the name that decides which servers hold these records: the parent for a DS record, and
/// otherwise the name itself.
pub fn holder(wire: &[u8], rtype: Type) -> &[u8] {
    if rtype == Type::DS { suffixes(wire).nth(1).unwrap_or(wire) } else { wire }
}

/// Never returns zero, which is reserved to mean that no rule applies.
fn hash(bytes: &[u8]) -> u16 {
    (SipHasher13::new().hash(bytes) as u16).max(1)
}

impl Scopes {
    /// `trust` is a fingerprint of the settings for validation and TTLs, or `None` if they are the defaults.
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
        Self { suffixes, trust: trust.map_or(0, hash), ..Self::default() }
    }

    /// Keeps the answers under a forwarded `suffix` apart from those that other `servers` have given.
    pub fn tie_to_servers(&mut self, suffix: &Name, servers: &[u8]) {
        let scope = self.suffixes.get(suffix.wire()).copied().unwrap_or_default();
        let rules = hash(&[suffix.wire(), servers].concat());
        self.suffixes.insert(suffix.clone(), Scope { rules, ..scope });
    }

    /// The same for the names under no forward rule.
    pub fn tie_to_default_servers(&mut self, servers: &[u8]) {
        self.default_servers = hash(servers);
    }

    pub fn of(&self, wire: &[u8], rtype: Type) -> Scope {
        let wire = holder(wire, rtype);
        let scope = self.by_suffix(wire);
        // A peer that does not know the domain yet, or is of the release before, would ask in public.
        let unshared = scope.unshared || self.home_domain(wire).is_some();
        let servers = if scope.rules == 0 { self.default_servers } else { scope.rules };
        Scope { rules: servers ^ self.trust, unshared }
    }

    /// The home domain that has the name, unless a `--forward` rule covers the name.
    #[inline]
    pub fn home_domain<'a>(&self, wire: &'a [u8]) -> Option<&'a [u8]> {
        let is_within = |domain: &Name| {
            let domain = Some(domain.wire()).filter(|domain| wire.ends_with(domain))?;
            suffixes(wire).find(|suffix| *suffix == domain)
        };
        self.home_domains.iter().find_map(is_within).filter(|_| self.forwarded_by(wire).is_none())
    }

    /// Whether only upstreams with a private address may be asked, where no `--forward` rule applies.
    pub fn stays_at_home(&self, wire: &[u8]) -> bool {
        is_home_arpa(wire) || self.home_domain(wire).is_some()
    }

    /// Whether the question is about a host without a domain. A top-level domain has one label too, and
    /// validation and recursion need its own types.
    #[inline]
    pub fn is_denied_as_dotless(&self, wire: &[u8], rtype: Type) -> bool {
        self.denies_dotless
            && suffixes(wire).count() == 2
            && ![Type::NS, Type::SOA, Type::DS, Type::DNSKEY].contains(&rtype)
    }

    /// The key under which the servers of the zone `name` are cached. Its scope is one that no node
    /// gives to a question, so a home that does not recurse never asks its upstream for it.
    pub fn delegation_key(&self, name: &Name) -> Key {
        let scope = self.of(name.wire(), Type::DELEGATION);
        Key::scoped(name, Type::DELEGATION, false, Scope { rules: !scope.rules, ..scope })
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

    /// The longest forwarded suffix selects the forward rule. The name is unshared if any of its
    /// suffixes is.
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

#[test]
fn other_default_servers_change_the_scope_of_no_forwarded_name() {
    let [forwarded, public] = ["nas.corp", "www.example"].map(|it| it.parse::<Name>().unwrap());
    let scopes = [b"one", b"two"].map(|servers| {
        let mut scopes = Scopes::new([&"corp".parse().unwrap()], &[], None);
        scopes.tie_to_default_servers(servers);
        [&forwarded, &public].map(|name| scopes.of(name.wire(), Type::A))
    });
    assert!(scopes[0][0] == scopes[1][0] && scopes[0][1] != scopes[1][1]);
}
