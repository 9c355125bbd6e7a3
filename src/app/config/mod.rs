//! Settings, which `options` declares. Flags override the environment, the environment overrides the
//! file, and the file overrides the ring's settings.

mod data_dir;
mod descriptors;
mod file;
mod groups;
mod options;
mod own;
pub mod ring;
mod setting;
mod zone_files;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

pub use self::data_dir::{data_dir, token_file};
pub use self::file::{SETTINGS, apply_file, salvage_file, settings_of};
use self::groups::distinct;
pub use self::options::{DEFAULT_ADMIN, LogFormat, Options};
pub use self::own::{OwnSetting, Source};
pub use self::setting::{may_differ, must_agree};
pub use self::zone_files::{ZoneFile, is_no_zone_file, read_zone, read_zones};
use crate::core::config::{RingSetting, RingSettings};
use crate::core::node::Settings;
use crate::core::policy::RebindingGuard;
use crate::dns::{BlockResponse, Cookies, Name, Transport, TsigKey};
use crate::net::clock;
use crate::net::data_dir::DataDir;
use crate::net::endpoint::Endpoint;
use crate::net::feeds::FeedSettings;
use crate::net::history::{MIN_RECENT, Retention};
use crate::net::key_file::read_keys;
use crate::net::server::{
    AccessList, ConnectionLimits, QueryLog, RateLimit, RecentQueries, ServerSettings,
};
use crate::net::tls::Identity;
use crate::net::transport::Secret;
use crate::net::upstream::{Rules, system_upstreams};
use crate::net::{memory, notify};
use crate::util::error::{Error, Result};

/// The configuration of `serve`: the validated options, and the contents of the files that they
/// name.
#[derive(Debug)]
pub struct Config {
    pub listen: Vec<SocketAddr>,
    pub tls_listen: Vec<SocketAddr>,
    pub https_listen: Vec<SocketAddr>,
    pub identity: Option<Identity>,
    pub client_rate: u32,
    pub connections: ConnectionLimits,
    /// Warnings about settings that are valid but probably unintended.
    pub warnings: Vec<String>,
    pub name: Option<String>,
    pub rules: Rules,
    /// The file that the upstreams are read from, or `None` with `--upstream` or `--recurse`.
    pub resolv_conf: Option<PathBuf>,
    /// Why that file gives none. The ring may yet have some.
    pub resolv_fault: Option<Error>,
    pub notify: Vec<notify::Target>,
    pub access: AccessList,
    pub keys: Vec<TsigKey>,
    pub query_log: Option<PathBuf>,
    pub history: usize,
    /// `None` unless queries are kept on disk.
    pub retention: Option<Retention>,
    /// The paths of the zone files. They are read later, so that one bad file need not stop the
    /// node.
    pub zones: Vec<PathBuf>,
    pub feeds: FeedSettings,
    pub block_response: BlockResponse,
    pub forwarders: Option<AccessList>,
    /// The suffixes that may have private addresses, or `None` if all names may.
    pub private_suffixes: Option<Vec<Name>>,
    pub cluster: Option<Cluster>,
    pub node: Settings,
    pub save_cache: bool,
    pub drain_time: Duration,
    pub workers: usize,
    pub data_dir: PathBuf,
    pub admin: SocketAddr,
    pub admin_tls: bool,
    pub page_url: Option<url::Url>,
    /// Each setting as it was given, so that a reload can tell which have changed.
    given: Vec<String>,
    /// The node's own settings, and the ring's that have been laid under them.
    pub own: Arc<Options>,
    pub ring: RingSettings,
}

/// What comes from the files with the node's secrets. Only a reload reads those again.
struct Credentials {
    identity: Option<Identity>,
    keys: Vec<TsigKey>,
    cluster: Option<Cluster>,
}

#[derive(Clone, Debug)]
pub struct Cluster {
    pub listen: SocketAddr,
    pub advertise: Option<SocketAddr>,
    pub seeds: Vec<Endpoint>,
    pub secrets: Vec<Secret>,
}

impl Cluster {
    /// Whether `--join` names more than this node itself.
    pub fn has_other_seeds(&self) -> bool {
        let own = [Some(self.listen), self.advertise].map(|addr| addr.map(Endpoint::Addr));
        self.seeds.iter().any(|seed| !own.iter().flatten().any(|own| own == seed))
    }
}

impl Config {
    /// The configuration without the ring's settings.
    pub fn load(options: &Options) -> Result<Self> {
        let credentials = Credentials {
            identity: groups::identity(options)?,
            keys: read_keys(&distinct(&options.tsig_key_file))?,
            cluster: Cluster::load(options)?,
        };
        let mut config = Self::build(Arc::new(options.clone()), &RingSettings::new(), credentials)?;
        if !DataDir::holds_node(&config.data_dir) {
            config.require_upstream()?;
        }
        Ok(config)
    }

    /// The same node's configuration if the ring has these settings.
    pub fn with_ring(&self, ring: &RingSettings) -> Result<Self> {
        Self::build(Arc::clone(&self.own), ring, self.credentials())
    }

    /// The same, as if the node had no settings of its own in these `slots`.
    pub fn with_ring_winning(&self, ring: &RingSettings, slots: &[String]) -> Result<Self> {
        let mut own = Options::clone(&self.own);
        own.own.retain(|it| !slots.iter().any(|slot| slot == RingSetting::slot_of(&it.name)));
        Self::build(Arc::new(own), ring, self.credentials())
    }

    fn credentials(&self) -> Credentials {
        Credentials {
            identity: self.identity.clone(),
            keys: self.keys.clone(),
            cluster: self.cluster.clone(),
        }
    }

    /// Fails if the node has no upstream, and no ring that could give it one.
    pub fn require_upstream(&mut self) -> Result<()> {
        self.resolv_fault.take_if(|_| self.cluster.is_none()).map_or(Ok(()), Err)
    }

    fn build(own: Arc<Options>, ring: &RingSettings, credentials: Credentials) -> Result<Self> {
        let Credentials { identity, keys, cluster } = credentials;
        let (options, of_ring) = &ring::overlay(&own, ring)?;
        let mut rules = groups::rules(options)?;
        rules.ring_wide = ring::ring_wide(&rules, of_ring);
        let listed = groups::resolv_conf(options).map(system_upstreams);
        let resolv_fault = listed.and_then(|listed| listed.map(|it| rules.upstreams = it).err());
        let (connections, max_fetches) = descriptors::share(options, &rules);
        if let Some(recursion) = &mut rules.recursion {
            recursion.max_fetches = max_fetches;
        }
        let cpus = || std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let workers = options.workers.map_or_else(cpus, usize::from);
        Ok(Self {
            listen: distinct(&options.listen),
            tls_listen: distinct(&options.tls_listen),
            https_listen: distinct(&options.https_listen),
            identity,
            client_rate: options.client_rate,
            connections,
            warnings: groups::warnings(options, &rules, connections, max_fetches),
            name: options.name.clone(),
            rules,
            resolv_conf: groups::resolv_conf(options).map(Path::to_owned),
            resolv_fault,
            notify: groups::notify(options)?,
            access: AccessList::new(&options.allow),
            keys,
            query_log: options.query_log.clone(),
            history: options.history as usize,
            retention: (!options.keep_history.is_zero()).then_some(Retention {
                age: options.keep_history,
                bytes: options.history_size as u64,
            }),
            zones: options.zone.clone(),
            feeds: FeedSettings {
                blocklists: distinct(&options.blocklist),
                hosts: distinct(&options.hosts),
                hosts_domain: options.hosts_domain.clone().filter(|domain| !domain.is_root()),
            },
            block_response: options.block_response,
            forwarders: Some(&options.trusted_forwarder)
                .filter(|it| !it.is_empty())
                .map(|it| AccessList::new(it)),
            private_suffixes: options.refuse_private_answers.then(|| {
                Vec::from_iter(BTreeSet::from_iter(options.private_suffix.iter().cloned()))
            }),
            cluster,
            node: Settings {
                target_hops: options.target_hops,
                hot_rate: options.hot_rate,
                refresh_budget: options.refresh_budget,
                serve_expired: options.serve_expired,
                fetch_at_home: options.fetch_at_home,
                cache_size: options
                    .cache_size
                    .unwrap_or_else(|| groups::default_cache_size(memory::limit())),
                max_fetches,
                latency_bound: options.latency_bound,
                capacity: options.capacity.into(),
                watermarks: groups::watermarks(options)?,
                readers: workers + 1,
                ..Settings::default()
            },
            save_cache: options.save_cache,
            drain_time: options.drain_time,
            workers,
            data_dir: data_dir(options.data_dir.as_deref())?,
            admin: options.admin,
            admin_tls: options.admin_tls,
            page_url: options.page_url.clone(),
            given: options.values(),
            own,
            ring: ring.clone(),
        })
    }

    /// A reload calls it again, and so starts a new file if the old one has been moved away.
    pub fn open_query_log(&self) -> Result<Option<QueryLog>> {
        self.query_log.as_deref().map(QueryLog::open).transpose()
    }

    /// Without a key that may transfer, no NOTIFY is sent, since no secondary could act on it.
    pub fn notified(&self, has_ring_key: bool) -> &[notify::Target] {
        if has_ring_key || !self.keys.is_empty() { &self.notify } else { &[] }
    }

    pub fn spell_notified(&self, has_ring_key: bool) -> String {
        setting::sorted(self.notified(has_ring_key).iter().map(ToString::to_string))
    }

    pub fn time_zones(&self) -> crate::core::policy::TimeZones {
        let of_machine = jiff::tz::TimeZone::try_system().ok();
        crate::core::policy::TimeZones { own: self.own.time_zone.clone(), of_machine }
    }

    /// The queries in the ring of `recent` ones that is in use are carried over.
    pub fn server_settings(
        &self,
        query_log: Option<QueryLog>,
        recent: Option<Arc<RecentQueries>>,
    ) -> ServerSettings {
        let size = self.history.max(self.retention.map_or(0, |_| MIN_RECENT));
        ServerSettings {
            recent: recent.map_or_else(
                || RecentQueries::new(size, clock::unix_micros()),
                |it| it.resized(size),
            ),
            access: self.access.clone(),
            keys: self.keys.clone(),
            scopes: self.rules.scopes(),
            query_log,
            cookies: Cookies::new(&self.keys_for("cookie")),
            rate: RateLimit::new(self.client_rate),
            connections: self.connections,
            identity: self.identity.clone(),
            block_response: self.block_response,
            rebinding_guard: self.private_suffixes.as_deref().map(RebindingGuard::new),
            forwarders: self.forwarders.clone(),
            policy: Arc::default(),
            devices: None,
        }
    }

    /// Derives keys for `purpose` from the ring's secrets, so every node of a ring gets the same
    /// keys. A node without a ring uses a random secret that lasts until it exits.
    pub fn keys_for(&self, purpose: &str) -> Vec<[u8; 32]> {
        static OWN: LazyLock<[Secret; 1]> = LazyLock::new(|| [Secret::generate()]);
        let secrets = self.cluster.as_ref().map_or(&OWN[..], |cluster| &cluster.secrets);
        secrets.iter().map(|secret| secret.derive(purpose)).collect()
    }

    /// A name that tells this node's ring from others, and nothing about its secret.
    pub fn ring_name(&self) -> Option<String> {
        Some(hex::encode(&self.cluster.as_ref()?.secrets.first()?.derive("ring name")[..4]))
    }

    /// Each kind of listener with its addresses. Plain DNS comes last.
    pub fn listeners(&self) -> [(Transport, &[SocketAddr]); 3] {
        [
            (Transport::Tls, &self.tls_listen),
            (Transport::Https, &self.https_listen),
            (Transport::Stream, &self.listen),
        ]
    }
}
