//! Validates groups of flags that depend on each other.

use std::net::SocketAddr;
use std::path::Path;

use super::{Cluster, Options};
use crate::core::node;
use crate::core::policy::is_private_suffix;
use crate::core::recursion::{self, Hints};
use crate::core::replication::watermarks::Watermarks;
use crate::dns::TtlBounds;
use crate::net::dnssec::Anchors;
use crate::net::memory;
use crate::net::notify::Target;
use crate::net::server::ConnectionLimits;
use crate::net::text_file::TextFile;
use crate::net::tls::{Authorities, Identity};
use crate::net::transport::Secret;
use crate::net::upstream::{MAX_UPSTREAMS, Rules};
use crate::util::error::{Error, Result};
use crate::util::values::format_size;

const RESOLV_CONF: &str = "/etc/resolv.conf";
const MAX_HINTS_FILE: u64 = 16 << 20;
const DEFAULT_CACHE_SIZE: usize = 256 << 20;
/// What a node may need beside its cache, under a flood of queries.
const OTHER_MEMORY: usize = 48 << 20;
const MAX_NOTIFY: usize = 16;

impl Cluster {
    pub(super) fn load(options: &Options) -> Result<Option<Self>> {
        let usage = |text: &str| Err(Error::Usage(text.into()));
        let secrets = options.secret_file.as_deref().map(Secret::read).transpose()?;
        match (options.cluster_listen, secrets) {
            (None, _) if !options.join.is_empty() || options.advertise.is_some() => {
                usage("--join and --advertise need --cluster-listen, the address for peer traffic")
            }
            (None, _) => Ok(None),
            (Some(_), None) => {
                usage("--cluster-listen needs --secret-file; make a secret with `beehive keygen`")
            }
            _ if options
                .advertise
                .is_some_and(|addr| addr.ip().is_unspecified() || addr.port() == 0) =>
            {
                usage("--advertise must be an address and port that peers can dial")
            }
            (Some(listen), Some(secrets)) => Ok(Some(Self {
                listen,
                advertise: options.advertise,
                seeds: distinct(&options.join),
                secrets,
            })),
        }
    }
}

pub(super) fn resolv_conf(options: &Options) -> Option<&Path> {
    let path = options.resolv_conf.as_deref().unwrap_or(Path::new(RESOLV_CONF));
    (options.upstream.is_empty() && !options.recurse).then_some(path)
}

pub(super) fn notify(options: &Options) -> Result<Vec<Target>> {
    match &distinct(&options.notify)[..] {
        [Target::Nobody] => Ok(Vec::new()),
        targets if targets.contains(&Target::Nobody) => {
            Err(Error::Usage("--notify none cannot stand beside other targets".into()))
        }
        targets if targets.len() > MAX_NOTIFY => {
            Err(Error::Usage(format!("--notify takes at most {MAX_NOTIFY} targets")))
        }
        [] => Ok(vec![Target::NameServers]),
        targets => Ok(targets.into()),
    }
}

/// They lack any upstreams from `resolv.conf`.
pub(super) fn rules(options: &Options) -> Result<Rules> {
    if options.recurse && !options.upstream.is_empty() {
        return Err(Error::Usage(
            "--recurse and --upstream exclude each other; use --forward to send some names to a server"
                .into(),
        ));
    }
    let upstreams = distinct(&options.upstream);
    let mut rules = Rules { upstreams, unshared: distinct(&options.unshared), ..Rules::default() };
    rules.unshared.sort();
    (rules.bootstrap, rules.denies_dotless) = (distinct(&options.bootstrap), options.deny_dotless);
    rules.ttl_bounds = ttl_bounds(options)?;
    for forward in distinct(&options.forward) {
        rules.forwards.entry(forward.suffix).or_default().push(forward.upstream);
    }
    if rules.pools().chain([&rules.bootstrap]).any(|pool| pool.len() > MAX_UPSTREAMS) {
        return Err(Error::Usage(format!(
            "at most {MAX_UPSTREAMS} upstreams can be named for the same names"
        )));
    }
    if rules.has_encrypted_server() || !options.upstream_ca.is_empty() {
        rules.authorities = Authorities::load(&options.upstream_ca)?;
    }
    let anchors = Anchors::load(&options.trust_anchor, &options.dnssec_exempt)?;
    rules.anchors = options.dnssec.then_some(anchors);
    let hints = options.root_hints.as_ref().map_or(Ok(Hints::built_in()), read_hints)?;
    rules.recursion = options.recurse.then_some(recursion::Settings {
        hints,
        minimise: options.qname_minimisation,
        allow_loopback: options.allow_loopback_servers,
        port: options.name_server_port,
        max_fetches: node::Settings::default().max_fetches,
    });
    Ok(rules)
}

fn ttl_bounds(options: &Options) -> Result<TtlBounds> {
    let usage = |text: &str| Err(Error::Usage(text.into()));
    match (options.min_ttl, options.max_ttl) {
        (_, 0) => {
            usage("--max-ttl 0 would cache nothing; leave it out for the longest, which is 1d")
        }
        (min, max) if min > max => usage("--min-ttl must not be above --max-ttl"),
        (min, max) => Ok(TtlBounds { min, max }),
    }
}

fn read_hints(file: &TextFile) -> Result<Hints> {
    Hints::parse(file.read(MAX_HINTS_FILE)?)
        .map_err(|(line, cause)| Error::line(&file.path, line, cause))
}

pub(super) fn watermarks(options: &Options) -> Result<Option<Watermarks>> {
    match (
        options.low_watermark.or(options.high_watermark.map(|high| high / 2.0)),
        options.high_watermark,
    ) {
        (None, _) => Ok(None),
        (Some(low), Some(high)) if low < high => Ok(Some(Watermarks { low, high })),
        _ => {
            Err(Error::Usage("--high-watermark must be given, and be above --low-watermark".into()))
        }
    }
}

pub(super) fn identity(options: &Options) -> Result<Option<Identity>> {
    match (&options.tls_cert, &options.tls_key) {
        (Some(chain), Some(key)) => Identity::load(chain, key).map(Some),
        (None, None)
            if options.tls_listen.is_empty()
                && options.https_listen.is_empty()
                && !options.admin_tls =>
        {
            Ok(None)
        }
        _ => Err(Error::Usage(
            "--tls-listen, --https-listen and --admin-tls need both --tls-cert and --tls-key"
                .into(),
        )),
    }
}

/// Three quarters of the memory are left for lists, own records and queries under way.
pub(super) fn default_cache_size(memory: Option<usize>) -> usize {
    memory.map_or(DEFAULT_CACHE_SIZE, |memory| {
        (memory >> 22 << 20).clamp(1 << 20, DEFAULT_CACHE_SIZE)
    })
}

pub(super) fn distinct<T: Clone + PartialEq>(items: &[T]) -> Vec<T> {
    let firsts = items.iter().enumerate().filter(|(index, item)| !items[..*index].contains(item));
    firsts.map(|(_, item)| item.clone()).collect()
}

pub(super) fn warnings(
    options: &Options,
    rules: &Rules,
    connections: ConnectionLimits,
    fetches: usize,
) -> Vec<String> {
    let mut warnings = Vec::new();
    let total = connections.total;
    if !options.dnssec && options.trust_anchor.len() + options.dnssec_exempt.len() > 0 {
        warnings.push("--trust-anchor and --dnssec-exempt do nothing without --dnssec".into());
    }
    // Another root, named by `--trust-anchor`, may well delegate such a suffix.
    let anchors = rules.anchors.as_ref().filter(|_| options.trust_anchor.is_empty());
    for suffix in rules.forwards.keys() {
        if is_private_suffix(suffix) && anchors.is_some_and(|it| it.is_under_root(suffix)) {
            warnings.push(format!(
                "names under {suffix} will fail validation, since the root denies that it exists; \
                 add --dnssec-exempt {suffix}"
            ));
        }
    }
    if rules
        .pools()
        .any(|pool| pool.iter().any(|upstream| upstream.is_encrypted() != pool[0].is_encrypted()))
    {
        warnings.push(
            "clear upstreams stand beside encrypted ones, so queries may leave in the clear".into(),
        );
    }
    if options.resolv_conf.is_some()
        && resolv_conf(options).is_none()
        && options.overrides("upstream")
    {
        let other = if options.recurse { "--recurse" } else { "--upstream" };
        warnings.push(format!("--resolv-conf does nothing beside {other}"));
    }
    if !rules.bootstrap.is_empty() && rules.pools().flatten().all(|it| it.socket_addr().is_some()) {
        warnings.push("--bootstrap does nothing, since no upstream is given by name".into());
    }
    if options.root_hints.is_some() && !options.recurse {
        warnings.push("--root-hints does nothing without --recurse".into());
    }
    for upstream in rules.pools().flatten() {
        if let Some(SocketAddr::V6(addr)) = upstream.socket_addr()
            && addr.ip().is_unicast_link_local()
            && addr.scope_id() == 0
        {
            let ip = addr.ip();
            warnings.push(format!(
                "{upstream} cannot be reached without its interface, as in {ip}%eth0"
            ));
        }
    }
    if let Some((cache, limit)) = options.cache_size.zip(memory::limit())
        && cache.saturating_add(OTHER_MEMORY) > limit
    {
        let [cache, limit] = [cache, limit].map(|size| format_size(size as u64));
        warnings.push(format!(
            "--cache-size is {cache} and the node has {limit} of memory, so it may be killed as the cache fills; \
             lower that setting, or leave it out"
        ));
    }
    if total < options.max_connections as usize {
        warnings.push(format!(
            "the limit on open files leaves room for only {total} connections and {fetches} fetches"
        ));
    }
    warnings
}

#[test]
fn the_default_cache_is_lowered_to_fit_the_memory() {
    let sizes = [None, Some(8 << 10), Some(920), Some(128), Some(2)]
        .map(|limit| default_cache_size(limit.map(|it: usize| it << 20)) >> 20);
    assert_eq!(sizes, [256, 256, 230, 32, 1]);
}
