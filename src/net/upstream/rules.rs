//! Which upstreams a name goes to.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use foldhash::HashMap;
use tokio::runtime::Handle;
use tracing::warn;

use super::bootstrap::Bootstrap;
use super::fetch::Fetch;
use super::resolver::Upstream;
use super::{NodeAccess, UpstreamAddr, UpstreamProbes, UpstreamStatus, Watch};
use crate::core::recursion::{self, Knowledge, RecursionStatus, Recursor};
use crate::core::wire::Failure;
use crate::dns::{Fetched, Key, Name, Scopes, TtlBounds, Type, holder, suffixes};
use crate::net::dnssec::{Anchors, DnssecValidator, Rollover, Verdicts};
use crate::net::throttle::Throttle;
use crate::net::tls::Authorities;
use crate::util::time::Time;
use crate::util::values::format_list;

/// The most upstreams that can be named for the same names.
pub const MAX_UPSTREAMS: usize = 16;

/// One value of `--forward`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Forward {
    pub suffix: Name,
    pub upstream: UpstreamAddr,
}

/// Parses a suffix, which may be written with a leading `.` or `*.`.
pub fn parse_suffix(text: &str) -> Result<Name, String> {
    let text = text.trim();
    let bare = text
        .strip_prefix("*.")
        .or(text.strip_prefix('.'))
        .filter(|rest| !rest.is_empty())
        .unwrap_or(text);
    bare.parse().map_err(|cause| format!("`{text}` is not a name: {cause}"))
}

impl FromStr for Forward {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (suffix, upstream) = text.split_once('=').ok_or(
            "expected SUFFIX=ADDR, such as corp.internal=192.0.2.53; repeat it for each server",
        )?;
        match parse_suffix(suffix)? {
            root if root.is_root() => Err("the servers for all names go in --upstream".into()),
            suffix => Ok(Self { suffix, upstream: upstream.parse()? }),
        }
    }
}

impl fmt::Display for Forward {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}={}", self.suffix, self.upstream)
    }
}

#[derive(Clone, Debug, Default)]
pub struct Rules {
    pub upstreams: Vec<UpstreamAddr>,
    pub forwards: BTreeMap<Name, Vec<UpstreamAddr>>,
    pub unshared: Vec<Name>,
    /// The servers that look up the upstreams that are given by name.
    pub bootstrap: Vec<UpstreamAddr>,
    pub ttl_bounds: TtlBounds,
    pub denies_dotless: bool,
    /// They come from the ring's policy, and not from this node's settings.
    pub home_domains: Vec<Name>,
    pub authorities: Authorities,
    /// The trust anchors, or `None` if answers are not validated.
    pub anchors: Option<Anchors>,
    /// If this is set, there are no default upstreams.
    pub recursion: Option<recursion::Settings>,
    /// The forwarded suffixes whose servers are those of the ring's settings. The root stands for the default
    /// upstreams or the recursion. Such servers count toward the scope, so that no answer outlasts a change.
    pub ring_wide: Vec<Name>,
}

fn fingerprint(servers: impl Iterator<Item = impl ToString>) -> Vec<u8> {
    let servers = BTreeSet::from_iter(servers.map(|server| server.to_string()));
    format_list(&Vec::from_iter(servers)).into()
}

impl Rules {
    pub fn scopes(&self) -> Scopes {
        let anchors = self.anchors.iter().flat_map(Anchors::fingerprint);
        let trust = Vec::from_iter(anchors.chain(self.ttl_bounds.fingerprint()));
        let trust = (self.anchors.is_some() || !trust.is_empty()).then_some(trust);
        let mut scopes = Scopes::new(self.forwards.keys(), &self.unshared, trust.as_deref());
        if self.ring_wide.contains(&Name::root()) {
            let roots = fingerprint(self.recursion.iter().flat_map(|it| it.hints.addrs()));
            scopes.tie_to_default_servers(&[fingerprint(self.upstreams.iter()), roots].join(&b' '));
        }
        for (suffix, servers) in self.forwards.iter().filter(|it| self.ring_wide.contains(it.0)) {
            scopes.tie_to_servers(suffix, &fingerprint(servers.iter()));
        }
        scopes.has_private_upstream = self.upstreams.iter().any(UpstreamAddr::is_private);
        scopes.denies_dotless = self.denies_dotless;
        scopes.home_domains.clone_from(&self.home_domains);
        scopes
    }

    /// Says where the names go that no forward rule covers.
    pub fn describe_default(&self) -> String {
        match self.recursion {
            Some(_) => "none (recursing from the root)".into(),
            None if self.upstreams.is_empty() => "none yet".into(),
            None => format_list(&self.upstreams),
        }
    }

    /// Each group of interchangeable upstreams: one for each forward rule, and then the default
    /// group.
    pub fn pools(&self) -> impl Iterator<Item = &Vec<UpstreamAddr>> {
        self.forwards.values().chain([&self.upstreams])
    }
}

/// Upstreams that can stand in for each other.
type UpstreamSet = Vec<Arc<Upstream>>;

pub struct Upstreams {
    default: UpstreamSet,
    /// The default upstreams that have a private address.
    private: UpstreamSet,
    forwards: HashMap<Name, UpstreamSet>,
    scopes: Scopes,
    upstreams: Vec<Arc<Upstream>>,
    authorities: Authorities,
    bootstrap: Vec<UpstreamAddr>,
    ttl_bounds: TtlBounds,
    validator: Option<DnssecValidator>,
    recursor: Option<Arc<Recursor>>,
    node: Arc<NodeAccess>,
    log: Throttle<Name>,
}

impl Upstreams {
    /// Any upstream that is also in `before` keeps its health statistics and its connections.
    /// `rollover` applies only to a node that recurses.
    pub fn new(
        rules: &Rules,
        probes: &UpstreamProbes,
        node: &Arc<NodeAccess>,
        rollover: &Rollover,
        before: Option<&Self>,
    ) -> Self {
        let anchors = rules.anchors.as_ref().map(|anchors| match rules.recursion {
            Some(_) => rollover.apply(anchors),
            None => anchors.clone(),
        });
        // The root denies a home domain, so a router's answers for it would all be bogus.
        let scopes = rules.scopes();
        let at_home =
            rules.home_domains.iter().filter(|it| scopes.home_domain(it.wire()).is_some());
        let anchors = anchors.map(|anchors| anchors.apart_from_root(at_home));
        let earlier = before.and_then(|before| before.validator.as_ref());
        let validator = anchors.map(|anchors| DnssecValidator::new(anchors, earlier));
        let recursor = rules.recursion.clone().map(|settings| {
            let knowledge = Knowledge {
                store: node.store.clone(),
                catalog: node.catalog.clone(),
                purges: node.purges.clone(),
                scopes: rules.scopes(),
                validates: validator.is_some(),
            };
            let earlier = before.and_then(|before| before.recursor.as_deref());
            Arc::new(Recursor::new(settings, knowledge, rand::random(), earlier))
        });
        let before = before
            .filter(|it| it.authorities == rules.authorities && it.bootstrap == rules.bootstrap);
        let bootstrap = Bootstrap((!rules.bootstrap.is_empty()).then(|| {
            let (upstreams, authorities) = (rules.bootstrap.clone(), rules.authorities.clone());
            let rules = Rules { upstreams, authorities, ..Rules::default() };
            Arc::new(Self::new(&rules, probes, node, rollover, None))
        }));
        let mut upstreams = Vec::<Arc<Upstream>>::new();
        let mut upstream = |addr: &UpstreamAddr, suffix: Option<&Name>| {
            let same = |known: &&Arc<Upstream>| known.is(addr, suffix);
            let known = before.into_iter().flat_map(|before| &before.upstreams).find(same).cloned();
            let upstream = known.unwrap_or_else(|| {
                Arc::new(Upstream::new(
                    addr.clone(),
                    suffix.cloned(),
                    probes.clone(),
                    &rules.authorities,
                    &bootstrap,
                ))
            });
            upstreams.push(Arc::clone(&upstream));
            upstream
        };
        let mut pool = |addrs: &[UpstreamAddr], suffix| -> UpstreamSet {
            addrs.iter().map(|addr| upstream(addr, suffix)).collect()
        };
        let default = pool(&rules.upstreams, None);
        let private = default.iter().zip(&rules.upstreams).filter(|(_, addr)| addr.is_private());
        let private = private.map(|(upstream, _)| Arc::clone(upstream)).collect();
        let forwards = rules
            .forwards
            .iter()
            .map(|(suffix, addrs)| (suffix.clone(), pool(addrs, Some(suffix))))
            .collect();
        Self {
            default,
            private,
            forwards,
            scopes: rules.scopes(),
            upstreams,
            authorities: rules.authorities.clone(),
            bootstrap: rules.bootstrap.clone(),
            ttl_bounds: rules.ttl_bounds,
            validator,
            recursor,
            node: Arc::clone(node),
            log: Throttle::new(),
        }
    }

    pub fn status(&self) -> Vec<UpstreamStatus> {
        self.upstreams.iter().map(|upstream| upstream.status()).collect()
    }

    /// `watch` is the least for the default upstreams.
    pub fn check_idle(&self, now: Time, watch: Watch, runtime: &Handle) {
        let forwards = self.forwards.values().map(|pool| (pool, Watch::IfFailing));
        for (pool, watch) in forwards.chain([(&self.default, watch)]) {
            let watch = if pool.len() > 1 { watch.max(Watch::Regularly) } else { watch };
            pool.iter().for_each(|upstream| upstream.check_if_idle(now, watch, runtime));
        }
    }

    /// Whether this node can get answers by itself, for names that no forward rule covers.
    pub fn can_resolve(&self) -> bool {
        let recurses = self.recursion().is_some_and(|status| status.warning().is_none());
        recurses || self.default.iter().any(|upstream| upstream.is_well())
    }

    pub fn validation(&self) -> Option<Verdicts> {
        self.validator.as_ref().map(DnssecValidator::verdicts)
    }

    pub fn scopes(&self) -> &Scopes {
        &self.scopes
    }

    pub fn recursion(&self) -> Option<RecursionStatus> {
        self.recursor.as_deref().map(Recursor::status)
    }

    /// Says what has lately gone wrong in recursing for `key`, and where.
    pub fn trouble(&self, now: Time, key: &Key) -> Option<String> {
        Some(self.recursor.as_ref()?.trouble(now, key)?.to_string())
    }

    /// The upstreams of a forward rule, or else the default ones.
    pub(super) fn pool_of(&self, suffix: Option<&Name>) -> &[Arc<Upstream>] {
        suffix.and_then(|suffix| self.forwards.get(suffix)).unwrap_or(&self.default)
    }

    pub(super) fn node(&self) -> &Arc<NodeAccess> {
        &self.node
    }

    pub(super) fn recursor(&self) -> Option<&Arc<Recursor>> {
        self.recursor.as_ref()
    }

    /// Whether this question is resolved from the root, and so has no upstreams.
    pub(super) fn recurses(&self, name: &[u8], rtype: Type) -> bool {
        let name = holder(name, rtype);
        self.recursor.is_some()
            && self.scopes.forwarded_by(name).is_none()
            && !self.scopes.stays_at_home(name)
    }

    pub(super) fn validates(&self) -> bool {
        self.validator.is_some()
    }

    pub(super) fn bound(&self, fetched: Fetched) -> Fetched {
        self.ttl_bounds.apply(fetched)
    }

    pub(super) async fn resolve(&self, fetch: &Fetch, key: &Key) -> Result<Fetched, Failure> {
        let name = key.name_wire();
        let rtype = key.rtype();
        let recurses = self.recurses(name, rtype);
        if rtype == Type::DELEGATION
            && (recurses || (self.recursor.is_some() && self.scopes.forwarded_by(name).is_some()))
            && *key == self.scopes.delegation_key(&key.name())
        {
            return fetch.ask(key).await;
        }
        // The node that asked has different rules for this name, so it must use its own upstreams.
        let has_source = recurses || !self.pool(name, rtype).is_empty();
        if self.scopes.of(name, rtype) != key.scope() || !has_source || rtype == Type::DELEGATION {
            return Err(Failure::OtherRules);
        }
        let Some(validator) = &self.validator else {
            return fetch.ask(key).await;
        };
        let result = Box::pin(validator.resolve(fetch, key)).await;
        if let Err(Failure::Bogus(ede)) = result
            && self.log.allows(key.name())
        {
            let forwarded = self.scopes.forwarded_by(name).is_some();
            let advice = if forwarded { "; a private suffix needs --dnssec-exempt" } else { "" };
            warn!("{key:?} failed DNSSEC validation with extended error {}{advice}", ede.0);
        }
        result
    }

    pub(super) fn pool(&self, name: &[u8], rtype: Type) -> &[Arc<Upstream>] {
        let name = holder(name, rtype);
        match suffixes(name).find_map(|suffix| self.forwards.get(suffix)) {
            Some(pool) => pool,
            None if self.scopes.stays_at_home(name) => &self.private,
            None => &self.default,
        }
    }
}
