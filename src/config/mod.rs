//! Settings. Each is declared once, as a flag, and is thereby also a `BEEHIVE_*` variable and a
//! key of the TOML file. Flags win over the environment, and the environment over the file.

mod descriptors;
mod file;
mod keys;
mod options;
mod text;
mod values;
mod zone_files;

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

pub use self::file::apply_file;
#[cfg(any(test, fuzzing))]
pub use self::keys::parse as parse_keys;
pub use self::options::{DEFAULT_ADMIN, LogFormat, Options};
pub use self::text::{read_text, read_unicode};
pub use self::values::{
    Endpoint, format_list, format_size, parse_addr, parse_amount, parse_bound, parse_socket,
    parse_within,
};
pub use self::zone_files::{ZoneFile, read_zone, read_zones};
use crate::dns::{Cookies, Transport, TsigKey};
use crate::dnssec::Anchors;
use crate::error::{Error, Result};
use crate::legacy::{Rules, UpstreamAddr, system_upstreams};
use crate::node::{Profile, Settings};
use crate::replication::watermarks::Watermarks;
use crate::ring::Id;
use crate::server::{AccessList, ConnectionLimits, Policy, QueryLog, RateLimit};
use crate::tls::{Authorities, Identity};
use crate::transport::Secret;

const RESOLV_CONF: &str = "/etc/resolv.conf";
const MAX_UPSTREAMS: usize = 16;
const MAX_PROFILE_VALUE: usize = 200;

/// What `serve` runs with: the options, checked against each other, and the files that they name.
#[derive(Debug)]
pub struct Config {
    pub listen: Vec<SocketAddr>,
    pub tls_listen: Vec<SocketAddr>,
    pub https_listen: Vec<SocketAddr>,
    pub identity: Option<Identity>,
    pub client_rate: u32,
    pub connections: ConnectionLimits,
    /// What is allowed, and probably not meant.
    pub warnings: Vec<String>,
    pub name: Option<String>,
    pub rules: Rules,
    pub access: AccessList,
    pub keys: Vec<TsigKey>,
    pub query_log: Option<PathBuf>,
    /// Not yet read, since a bad one need not stop everything.
    pub zones: Vec<PathBuf>,
    pub cluster: Option<Cluster>,
    pub node: Settings,
    pub workers: usize,
    pub data_dir: PathBuf,
    pub admin: SocketAddr,
}

#[derive(Debug)]
pub struct Cluster {
    pub listen: SocketAddr,
    pub advertise: Option<SocketAddr>,
    pub seeds: Vec<Endpoint>,
    pub secrets: Vec<Secret>,
}

impl Config {
    pub fn load(options: &Options) -> Result<Self> {
        let (rules, mut warnings) = (rules(options)?, Vec::new());
        if !options.dnssec && options.trust_anchor.len() + options.dnssec_exempt.len() > 0 {
            warnings.push("--trust-anchor and --dnssec-exempt do nothing without --dnssec".into());
        }
        if rules.pools().any(|pool| {
            pool.iter().any(|upstream| upstream.is_encrypted() != pool[0].is_encrypted())
        }) {
            warnings.push(
                "clear upstreams stand beside encrypted ones, so queries may leave in the clear"
                    .into(),
            );
        }
        let descriptors = descriptors::available();
        let total = (options.max_connections as usize).min(descriptors / 3).max(2);
        let sockets = |pool: &Vec<_>| {
            pool.iter().filter(|upstream| matches!(upstream, UpstreamAddr::Udp(_))).count()
        };
        let fetches =
            descriptors.saturating_sub(total) / rules.pools().map(sockets).fold(1, usize::max);
        let max_fetches = fetches.clamp(1, Settings::default().max_fetches);
        if total < options.max_connections as usize {
            warnings.push(format!("the limit on open files leaves room for only {total} connections and {max_fetches} fetches"));
        }
        let cpus = || std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let workers = options.workers.map_or_else(cpus, usize::from);
        Ok(Self {
            listen: distinct(&options.listen),
            tls_listen: distinct(&options.tls_listen),
            https_listen: distinct(&options.https_listen),
            identity: identity(options)?,
            client_rate: options.client_rate,
            connections: ConnectionLimits {
                total,
                per_client: options.max_client_connections as usize,
            },
            warnings,
            name: options.name.clone(),
            rules,
            access: AccessList::new(&options.allow),
            keys: keys::read_keys(&distinct(&options.tsig_key_file))?,
            query_log: options.query_log.clone(),
            zones: options.zone.clone(),
            cluster: Cluster::load(options)?,
            node: Settings {
                target_hops: options.target_hops,
                hot_rate: options.hot_rate,
                cache_size: options.cache_size,
                max_fetches,
                latency_bound: options.latency_bound,
                capacity: options.capacity.into(),
                watermarks: watermarks(options)?,
                readers: workers + 1,
                ..Settings::default()
            },
            workers,
            data_dir: data_dir(options.data_dir.as_deref())?,
            admin: options.admin,
        })
    }

    /// Opens the query log, so a reload starts a new file once the old one has been moved away.
    pub fn policy(&self) -> Result<Policy> {
        let query_log = self.query_log.as_deref().map(QueryLog::open).transpose()?;
        Ok(Policy {
            access: self.access.clone(),
            keys: self.keys.clone(),
            scopes: self.rules.scopes(),
            query_log,
            cookies: Cookies::new(&self.keys_for("cookie")),
            rate: RateLimit::new(self.client_rate),
            connections: self.connections,
            identity: self.identity.clone(),
        })
    }

    /// The same on every node of a ring. A lone node has one of its own for as long as it runs.
    pub fn keys_for(&self, purpose: &str) -> Vec<[u8; 32]> {
        static OWN: LazyLock<[Secret; 1]> = LazyLock::new(|| [Secret::generate()]);
        let secrets = self.cluster.as_ref().map_or(&OWN[..], |cluster| &cluster.secrets);
        secrets.iter().map(|secret| secret.derive(purpose)).collect()
    }

    /// Each kind of listener with its addresses. Plain DNS comes last.
    pub fn listeners(&self) -> [(Transport, &[SocketAddr]); 3] {
        [
            (Transport::Tls, &self.tls_listen),
            (Transport::Https, &self.https_listen),
            (Transport::Stream, &self.listen),
        ]
    }

    /// The settings in which the nodes of a ring should agree.
    pub fn profile(&self) -> Profile {
        fn list(items: &[impl ToString]) -> String {
            match format_list(items) {
                text if text.is_empty() => "none".into(),
                text if text.len() > MAX_PROFILE_VALUE => {
                    format!("{} names, digest {:.8}", items.len(), Id::of_name(text.as_bytes()))
                }
                text => text,
            }
        }
        let mut keys: Vec<_> = self.keys.iter().map(|key| &key.name).collect();
        keys.sort();
        let settings = [
            ("target-hops", self.node.target_hops.to_string()),
            ("hot-rate", self.node.hot_rate.to_string()),
            ("forward", list(&Vec::from_iter(self.rules.forwards.keys()))),
            ("unshared", list(&self.rules.unshared)),
            ("tsig-key-file", list(&keys)),
            (
                "dnssec",
                self.rules
                    .anchors
                    .as_ref()
                    .map_or("off".into(), |anchors| list(&anchors.describe())),
            ),
        ];
        settings.into_iter().map(|(setting, value)| (setting.into(), value)).collect()
    }

    /// The settings that only a restart applies, each with its value.
    pub fn fixed(&self) -> Vec<(&'static str, String)> {
        let cluster = self
            .cluster
            .as_ref()
            .map(|cluster| (cluster.listen, cluster.advertise, &cluster.seeds));
        vec![
            ("listen", format!("{:?}", self.listen)),
            ("tls-listen", format!("{:?}", self.tls_listen)),
            ("https-listen", format!("{:?}", self.https_listen)),
            ("admin", self.admin.to_string()),
            ("name", format!("{:?}", self.name)),
            ("workers", self.workers.to_string()),
            ("data-dir", format!("{:?}", self.data_dir)),
            ("cache-size", self.node.cache_size.to_string()),
            ("target-hops", self.node.target_hops.to_string()),
            ("hot-rate", self.node.hot_rate.to_string()),
            ("latency-bound", format!("{:?}", self.node.latency_bound)),
            ("capacity", self.node.capacity.to_string()),
            ("a watermark", format!("{:?}", self.node.watermarks)),
            ("cluster-listen, advertise or join", format!("{cluster:?}")),
        ]
    }
}

impl Cluster {
    fn load(options: &Options) -> Result<Option<Self>> {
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

fn rules(options: &Options) -> Result<Rules> {
    let upstreams = match &options.upstream[..] {
        [] => system_upstreams(Path::new(RESOLV_CONF))?,
        named => distinct(named),
    };
    let mut rules = Rules { upstreams, unshared: distinct(&options.unshared), ..Rules::default() };
    rules.unshared.sort();
    for forward in distinct(&options.forward) {
        rules.forwards.entry(forward.suffix).or_default().push(forward.upstream);
    }
    if rules.pools().any(|pool| pool.len() > MAX_UPSTREAMS) {
        return Err(Error::Usage(format!(
            "at most {MAX_UPSTREAMS} upstreams can be named for the same names"
        )));
    }
    if rules.pools().flatten().any(UpstreamAddr::is_encrypted) || !options.upstream_ca.is_empty() {
        rules.authorities = Authorities::load(&options.upstream_ca)?;
    }
    let anchors = Anchors::load(&options.trust_anchor, &options.dnssec_exempt)?;
    rules.anchors = options.dnssec.then_some(anchors);
    Ok(rules)
}

fn watermarks(options: &Options) -> Result<Option<Watermarks>> {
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

fn identity(options: &Options) -> Result<Option<Identity>> {
    match (&options.tls_cert, &options.tls_key) {
        (Some(chain), Some(key)) => Identity::load(chain, key).map(Some),
        (None, None) if options.tls_listen.is_empty() && options.https_listen.is_empty() => {
            Ok(None)
        }
        _ => Err(Error::Usage(
            "--tls-listen and --https-listen need both --tls-cert and --tls-key".into(),
        )),
    }
}

/// The named directory, or else the user's state folder.
pub fn data_dir(named: Option<&Path>) -> Result<PathBuf> {
    let state =
        std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let default = || {
        Some(state.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("beehive"))
    };
    (named.map(PathBuf::from).or_else(default))
        .ok_or_else(|| Error::Usage("this user has no home folder; name a --data-dir".into()))
}

fn distinct<T: Clone + PartialEq>(items: &[T]) -> Vec<T> {
    let firsts = items.iter().enumerate().filter(|(index, item)| !items[..*index].contains(item));
    firsts.map(|(_, item)| item.clone()).collect()
}
