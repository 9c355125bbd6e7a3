//! Which upstreams a name goes to.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use foldhash::HashMap;

use super::upstream::Upstream;
use super::{Pool, Probes, UpstreamAddr, UpstreamStatus};
use crate::dns::{Fetched, Key, Name, Scopes, suffixes};
use crate::node::Failure;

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
            root if root == Name::root() => {
                Err("the servers for all names go in --upstream".into())
            }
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
}

impl Rules {
    pub fn scopes(&self) -> Scopes {
        Scopes::new(self.forwards.keys(), &self.unshared)
    }
}

pub struct Legacy {
    default: Pool,
    forwards: HashMap<Name, Pool>,
    scopes: Scopes,
    upstreams: Vec<Arc<Upstream>>,
}

impl Legacy {
    /// Upstreams that `before` has too keep their record and their connections.
    pub fn new(rules: &Rules, probes: &Probes, before: Option<&Self>) -> Self {
        let mut upstreams = Vec::<Arc<Upstream>>::new();
        let mut upstream = |addr: &UpstreamAddr, suffix: Option<&Name>| {
            let same = |known: &&Arc<Upstream>| known.is(addr, suffix);
            let known = before.into_iter().flat_map(|before| &before.upstreams).find(same).cloned();
            let upstream = known.unwrap_or_else(|| {
                Arc::new(Upstream::new(addr.clone(), suffix.cloned(), probes.clone()))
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
        Self { default, forwards, scopes: rules.scopes(), upstreams }
    }

    pub fn status(&self) -> Vec<UpstreamStatus> {
        self.upstreams.iter().map(|upstream| upstream.status()).collect()
    }

    pub async fn resolve(&self, key: &Key) -> Result<Fetched, Failure> {
        // The asker's rules differ, so it has to ask its own servers.
        if self.scopes.of(key.name_wire()) != key.scope() {
            return Err(Failure::OtherRules);
        }
        let forwarded = (key.scope().forward != 0)
            .then(|| suffixes(key.name_wire()).find_map(|suffix| self.forwards.get(suffix)));
        forwarded.flatten().unwrap_or(&self.default).resolve(key).await
    }
}
