//! Which upstreams a name goes to.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use foldhash::HashMap;
use tracing::warn;

use super::upstream::Upstream;
use super::{Pool, Probes, UpstreamAddr, UpstreamStatus};
use crate::dns::{Fetched, Key, Name, Scopes, Type, suffixes};
use crate::dnssec::{Anchors, Source, Validator, Verdicts};
use crate::node::Failure;
use crate::throttle::Throttle;
use crate::tls::Authorities;

/// One value of `--forward`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Forward {
    pub suffix: Name,
    pub upstream: UpstreamAddr,
}

/// As people write one: with or without a dot or `*.` before it.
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
    pub authorities: Authorities,
    /// If answers are validated.
    pub anchors: Option<Anchors>,
}

impl Rules {
    pub fn scopes(&self) -> Scopes {
        let trust = self.anchors.as_ref().map(Anchors::fingerprint);
        Scopes::new(self.forwards.keys(), &self.unshared, trust.as_deref())
    }

    /// The upstreams that stand in for each other, group by group.
    pub fn pools(&self) -> impl Iterator<Item = &Vec<UpstreamAddr>> {
        self.forwards.values().chain([&self.upstreams])
    }
}

pub struct Legacy {
    default: Pool,
    forwards: HashMap<Name, Pool>,
    scopes: Scopes,
    upstreams: Vec<Arc<Upstream>>,
    authorities: Authorities,
    validator: Option<Validator>,
    log: Throttle<Name>,
}

impl Legacy {
    /// Upstreams that `before` has too keep their record and their connections.
    pub fn new(rules: &Rules, probes: &Probes, before: Option<&Self>) -> Self {
        let earlier = before.and_then(|before| before.validator.as_ref());
        let validator = rules.anchors.clone().map(|anchors| Validator::new(anchors, earlier));
        let before = before.filter(|before| before.authorities == rules.authorities);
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
                ))
            });
            upstreams.push(Arc::clone(&upstream));
            upstream
        };
        let mut pool = |addrs: &[UpstreamAddr], suffix| {
            Pool(addrs.iter().map(|addr| upstream(addr, suffix)).collect())
        };
        let default = pool(&rules.upstreams, None);
        let forwards = rules
            .forwards
            .iter()
            .map(|(suffix, addrs)| (suffix.clone(), pool(addrs, Some(suffix))))
            .collect();
        Self {
            default,
            forwards,
            scopes: rules.scopes(),
            upstreams,
            authorities: rules.authorities.clone(),
            validator,
            log: Throttle::new(),
        }
    }

    pub fn status(&self) -> Vec<UpstreamStatus> {
        self.upstreams.iter().map(|upstream| upstream.status()).collect()
    }

    pub fn validation(&self) -> Option<Verdicts> {
        self.validator.as_ref().map(Validator::verdicts)
    }

    pub async fn resolve(&self, key: &Key) -> Result<Fetched, Failure> {
        // The asker's rules differ, so it has to ask its own servers.
        if self.scopes.of(key.name_wire()) != key.scope() {
            return Err(Failure::OtherRules);
        }
        let Some(validator) = &self.validator else {
            return self.pool(key.name_wire()).resolve(key, 0).await;
        };
        let result = Box::pin(validator.resolve(self, key)).await;
        if let Err(Failure::Bogus(ede)) = result
            && self.log.allows(key.name())
        {
            let forwarded = self.scopes.is_forwarded(key.name_wire());
            let advice = if forwarded { "; a private suffix needs --dnssec-exempt" } else { "" };
            warn!("{key:?} failed DNSSEC validation with extended error {}{advice}", ede.0);
        }
        result
    }

    fn pool(&self, name: &[u8]) -> &Pool {
        suffixes(name).find_map(|suffix| self.forwards.get(suffix)).unwrap_or(&self.default)
    }
}

impl Source for Legacy {
    async fn fetch(&self, name: &Name, rtype: Type, turn: usize) -> Result<Fetched, Failure> {
        // A DS record is the parent's, which a forwarded suffix's own servers may not know.
        let zone = suffixes(name.wire()).nth((rtype == Type::DS).into());
        self.pool(zone.unwrap_or_default()).resolve(&Key::new(name, rtype, true), turn).await
    }
}
