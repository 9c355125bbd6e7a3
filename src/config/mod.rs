//! Settings. Each is declared once, as a flag, and is thereby also a `BEEHIVE_*` variable and a
//! key of the TOML file. Flags win over the environment, and the environment over the file.

mod file;
mod keys;
mod options;
mod text;
mod values;
mod zone_files;

use std::net::SocketAddr;
use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};

pub use self::file::apply_file;
pub use self::options::{DEFAULT_ADMIN, LogFormat, Options};
pub use self::text::read_text;
pub use self::values::{Seed, format_list, format_size, parse_addr, parse_amount, parse_socket};
pub use self::zone_files::{ZoneFile, read_zone, read_zones};
use crate::dns::{Name, TsigKey};
use crate::error::{Error, Result};
use crate::legacy::{Rules, system_upstreams};
use crate::node::{Profile, Settings};
use crate::ring::Id;
use crate::server::{AccessList, Policy, QueryLog};
use crate::transport::Secret;

const RESOLV_CONF: &str = "/etc/resolv.conf";
const MAX_UPSTREAMS: usize = 16;
const MAX_PROFILE_VALUE: usize = 200;

/// What `serve` runs with: the options, checked against each other, and the files that they name.
#[derive(Debug)]
pub struct Config {
    pub listen: Vec<SocketAddr>,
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
    pub seeds: Vec<Seed>,
    pub secret: Secret,
}

impl Config {
    pub fn load(options: &Options) -> Result<Self> {
        let upstreams = match &options.upstream[..] {
            [] => system_upstreams(Path::new(RESOLV_CONF))?,
            named => distinct(named),
        };
        let mut rules =
            Rules { upstreams, unshared: distinct(&options.unshared), ..Rules::default() };
        rules.unshared.sort();
        for forward in distinct(&options.forward) {
            rules.forwards.entry(forward.suffix).or_default().push(forward.upstream);
        }
        if rules
            .forwards
            .values()
            .chain([&rules.upstreams])
            .any(|upstreams| upstreams.len() > MAX_UPSTREAMS)
        {
            return Err(Error::Usage(format!(
                "at most {MAX_UPSTREAMS} upstreams can be named for the same names"
            )));
        }
        let cpus = || std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let workers = options.workers.map_or_else(cpus, usize::from);
        Ok(Self {
            listen: distinct(&options.listen),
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
        })
    }

    /// The settings in which the nodes of a ring should agree.
    pub fn profile(&self) -> Profile {
        let list = |names: Vec<&Name>| match format_list(&names) {
            text if text.is_empty() => "none".into(),
            text if text.len() > MAX_PROFILE_VALUE => {
                format!("{} names, digest {:.8}", names.len(), Id::of_name(text.as_bytes()))
            }
            text => text,
        };
        let mut keys: Vec<_> = self.keys.iter().map(|key| &key.name).collect();
        keys.sort();
        let settings = [
            ("target-hops", self.node.target_hops.to_string()),
            ("hot-rate", self.node.hot_rate.to_string()),
            ("forward", list(self.rules.forwards.keys().collect())),
            ("unshared", list(self.rules.unshared.iter().collect())),
            ("tsig-key-file", list(keys)),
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
            ("admin", self.admin.to_string()),
            ("name", format!("{:?}", self.name)),
            ("workers", self.workers.to_string()),
            ("data-dir", format!("{:?}", self.data_dir)),
            ("cache-size", self.node.cache_size.to_string()),
            ("target-hops", self.node.target_hops.to_string()),
            ("hot-rate", self.node.hot_rate.to_string()),
            ("cluster-listen, advertise or join", format!("{cluster:?}")),
            (
                "secret-file",
                format!(
                    "{:?}",
                    self.cluster.as_ref().map(|cluster| cluster.secret.derive("reload"))
                ),
            ),
        ]
    }
}

impl Cluster {
    fn load(options: &Options) -> Result<Option<Self>> {
        let usage = |text: &str| Err(Error::Usage(text.into()));
        let secret = options.secret_file.as_deref().map(Secret::read).transpose()?;
        match (options.cluster_listen, secret) {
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
            (Some(listen), Some(secret)) => Ok(Some(Self {
                listen,
                advertise: options.advertise,
                seeds: distinct(&options.join),
                secret,
            })),
        }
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
