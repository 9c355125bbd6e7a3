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
pub use self::options::{DEFAULT_ADMIN, Options};
pub use self::text::read_text;
pub use self::values::{Seed, format_list, format_size, parse_addr, parse_amount, parse_socket};
pub use self::zone_files::{ZoneFile, read_zone, read_zones};
use crate::error::{Error, Result};
use crate::legacy::{UpstreamAddr, system_upstreams};
use crate::node::Settings;
use crate::server::{AccessList, Policy};
use crate::transport::Secret;

const RESOLV_CONF: &str = "/etc/resolv.conf";
const MAX_UPSTREAMS: usize = 16;

/// What `serve` runs with: the options, checked against each other, and the files that they name.
#[derive(Debug)]
pub struct Config {
    pub listen: Vec<SocketAddr>,
    pub upstreams: Vec<UpstreamAddr>,
    pub policy: Policy,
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
        if upstreams.len() > MAX_UPSTREAMS {
            return Err(Error::Usage(format!("at most {MAX_UPSTREAMS} upstreams can be named")));
        }
        let cpus = || std::thread::available_parallelism().map_or(1, NonZeroUsize::get);
        let workers = options.workers.map_or_else(cpus, usize::from);
        Ok(Self {
            listen: distinct(&options.listen),
            upstreams,
            policy: Policy {
                access: AccessList::new(&options.allow),
                keys: keys::read_keys(&distinct(&options.tsig_key_file))?,
            },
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
