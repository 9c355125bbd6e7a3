//! Telling a zone's secondaries that its serial has changed (RFC 1996).
//!
//! Every node notices the change, but only one of them sends, so a secondary gets one NOTIFY from
//! the whole ring. `schedule` decides which zones are due and does no I/O; `send` opens sockets.

mod schedule;
mod send;

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;
use std::sync::Arc;

use foldhash::HashMap;
use tokio::task::AbortHandle;

use self::schedule::Schedule;
use self::send::Job;
use crate::core::zones::{OwnRecords, SharedCatalog, Span};
use crate::dns::Name;
use crate::net::endpoint::parse_addr;
use crate::net::upstream::Upstreams;
use crate::util::time::Time;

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
    digest: u64,
    schedule: Schedule,
    jobs: HashMap<Name, AbortHandle>,
}

impl Notifier {
    /// Assumes that the secondaries already know the serials in `own_records`.
    pub fn new(own_records: &OwnRecords, targets: Vec<Target>, sources: Vec<IpAddr>) -> Self {
        Self {
            targets,
            sources,
            catalog: own_records.catalog().clone(),
            digest: own_records.digest(Span::ALL),
            schedule: Schedule::new(own_records.catalog().read().serials()),
            jobs: HashMap::default(),
        }
    }

    /// Starts sending NOTIFY for the zones that are due. Call it at least once a second, within a
    /// tokio runtime.
    pub fn tend(
        &mut self,
        now: Time,
        digest: u64,
        is_sender: impl Fn(&Name) -> bool,
        upstreams: &Arc<Upstreams>,
    ) {
        if self.targets.is_empty() {
            return;
        }
        let catalog = self.catalog.read();
        if std::mem::replace(&mut self.digest, digest) != digest {
            self.schedule.observe(now, catalog.serials());
        }
        self.jobs.retain(|_, job| !job.is_finished());
        for origin in self.schedule.take_due(now, MAX_JOBS - self.jobs.len(), is_sender) {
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
