//! Sending NOTIFY (RFC 1996) for the zones that the node names.

mod send;

use std::collections::BTreeSet;
use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::sync::Arc;

use foldhash::HashMap;
use tokio::task::AbortHandle;

use self::send::Job;
use crate::core::zones::SharedCatalog;
use crate::dns::Name;
use crate::net::endpoint::parse_addr;
use crate::net::upstream::Upstreams;

/// The most zones for which NOTIFY is in progress at once. Other zones wait.
const MAX_JOBS: usize = 16;

/// One value of `--notify`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    /// The servers in the zone's NS records, except the primary that its SOA names.
    NameServers,
    Addr(SocketAddr),
    Nobody,
}

impl FromStr for Target {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim().to_ascii_lowercase().as_str() {
            "name-servers" => Ok(Self::NameServers),
            "none" => Ok(Self::Nobody),
            _ => parse_addr(text, Some(send::DNS_PORT))
                .map(Self::Addr)
                .map_err(|cause| format!("{cause}; or `name-servers`, or `none`")),
        }
    }
}

impl fmt::Display for Target {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NameServers => f.write_str("name-servers"),
            Self::Addr(addr) => addr.fmt(f),
            Self::Nobody => f.write_str("none"),
        }
    }
}

pub struct Notifier {
    /// Empty if nothing is to be sent.
    pub targets: Vec<Target>,
    /// The addresses on which DNS is served, since secondaries accept NOTIFY only from those.
    pub sources: Vec<IpAddr>,
    catalog: SharedCatalog,
    /// The zones that wait for their turn.
    due: BTreeSet<Name>,
    jobs: HashMap<Name, AbortHandle>,
}

impl Notifier {
    pub fn new(catalog: SharedCatalog, targets: Vec<Target>, sources: Vec<IpAddr>) -> Self {
        Self { targets, sources, catalog, due: BTreeSet::new(), jobs: HashMap::default() }
    }

    pub fn notify(&mut self, origin: Name, upstreams: &Arc<Upstreams>) {
        if !self.targets.is_empty() {
            self.due.insert(origin);
            self.tend(upstreams);
        }
    }

    /// Starts to send for as many zones as there is room for. Call it at least once a second, within
    /// a tokio runtime.
    pub fn tend(&mut self, upstreams: &Arc<Upstreams>) {
        let catalog = self.catalog.read();
        self.jobs.retain(|_, job| !job.is_finished());
        while self.jobs.len() < MAX_JOBS
            && let Some(origin) = self.due.pop_first()
        {
            let Some(zone) = catalog.secondaries(&origin) else { continue };
            let job = Job {
                zone,
                targets: self.targets.clone(),
                sources: self.sources.clone(),
                upstreams: Arc::clone(upstreams),
            };
            if let Some(outdated) = self.jobs.insert(origin, tokio::spawn(job.run()).abort_handle())
            {
                outdated.abort();
            }
        }
    }
}
