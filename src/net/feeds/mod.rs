//! Feeds the ring's policy from outside: downloads lists, follows list, hosts and lease files, and
//! publishes what it reads as documents.
//!
//! It reads the policy and the catalog that the listeners share. It reaches the rest of the node only
//! by sending a [`Request`] to the daemon. Parsing runs on background threads.

mod body;
mod commands;
mod contribution;
mod download;
mod hosts;
mod list_files;
mod lists;
mod proxy;
mod public_names;
mod schedule;
mod source;
mod watch;

use std::net::IpAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc, oneshot};
use tokio::time::timeout;

pub use self::commands::{AddedList, NewList, Refreshed};
pub use self::contribution::Contribution;
pub use self::hosts::check_hosts_file;
pub use self::list_files::check_list_file;
pub use self::source::{Source, check_name, parse_url};
use crate::core::policy::NodeName;
use crate::core::ring::Id;
use crate::core::wire::EditResult;
use crate::core::zones::{Content, Edit, Rejection};
use crate::dns::{Name, Rcode, Record, Type};
use crate::net::server::{Shared, Stages};
use crate::net::upstream::Upstreams;

/// Longer than any write can take in the node.
const NODE_TIMEOUT: Duration = Duration::from_secs(150);
const MAX_DOWNLOADS: usize = 3;

/// The settings that say what this node contributes to the policy.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct FeedSettings {
    pub blocklists: Vec<Source>,
    pub hosts: Vec<PathBuf>,
    pub hosts_domain: Option<Name>,
}

pub enum Request {
    Edit(Edit, oneshot::Sender<EditResult>),
    Publish(Content, oneshot::Sender<EditResult>),
    View(oneshot::Sender<View>),
}

/// What the node knows of its ring at one moment.
pub struct View {
    /// The ring's time.
    pub unix_micros: u64,
    /// The policy in force has what the ring had when this node started.
    pub has_caught_up: bool,
    /// No node that was in the ring is known to be away.
    pub is_whole: bool,
    pub contacts: Vec<Id>,
    /// The leaves that are not known to be of an older release.
    pub downloaders: Vec<Id>,
    pub upstreams: Arc<Upstreams>,
}

pub struct Feeds {
    me: NodeName,
    shared: Arc<Shared>,
    node: mpsc::Sender<Request>,
    downloads: Semaphore,
    /// Held from parsing a list until it is published. That bounds memory, and lets each version
    /// build on the one before.
    publishing: tokio::sync::Mutex<()>,
    /// What is wrong with this node's own files.
    file_faults: Mutex<Vec<String>>,
}

fn refused(cause: impl Into<String>) -> Rejection {
    Rejection::new(Rcode::REFUSED, cause)
}

impl View {
    fn seconds(&self) -> u64 {
        self.unix_micros / 1_000_000
    }
}

impl Feeds {
    pub fn new(me: NodeName, shared: Arc<Shared>, node: mpsc::Sender<Request>) -> Arc<Self> {
        Arc::new(Self {
            me,
            shared,
            node,
            downloads: Semaphore::new(MAX_DOWNLOADS),
            publishing: tokio::sync::Mutex::default(),
            file_faults: Mutex::default(),
        })
    }

    pub fn file_faults(&self) -> Vec<String> {
        self.file_faults.lock().clone()
    }

    async fn ask<T>(
        &self,
        request: impl FnOnce(oneshot::Sender<T>) -> Request,
    ) -> Result<T, Rejection> {
        let (reply, replied) = oneshot::channel();
        let exchange = async {
            self.node.send(request(reply)).await.ok()?;
            replied.await.ok()
        };
        let result = timeout(NODE_TIMEOUT, exchange).await.ok().flatten();
        result.ok_or_else(|| Rejection::new(Rcode::SERVFAIL, "the node does not respond"))
    }

    pub async fn view(&self) -> Result<View, Rejection> {
        self.ask(Request::View).await
    }

    async fn edit(&self, edit: Edit) -> EditResult {
        self.ask(|reply| Request::Edit(edit, reply)).await?
    }

    async fn publish(&self, document: Content) -> EditResult {
        self.ask(|reply| Request::Publish(document, reply)).await?
    }

    fn next_serial(&self, document: &Name, unix_micros: u64) -> u32 {
        self.shared.catalog.read().next_serial(document, unix_micros)
    }

    /// Resolves a name as for a client, except that nothing is blocked. So a list can be downloaded
    /// whatever the machine's resolver is, and even if a list has its own host in it.
    async fn addresses(&self, name: &Name, upstreams: &Arc<Upstreams>) -> Vec<IpAddr> {
        let look_up = async |rtype| {
            let mut name = name.clone();
            // An own alias may lead to a local or a public name.
            for _ in 0..2 {
                let settings = self.shared.settings.load();
                match Stages::new(&self.shared.catalog.read(), &settings).own_records(&name, rtype)
                {
                    Some((_, Some(target))) => name = target,
                    Some((records, None)) => return records,
                    None => break,
                }
            }
            upstreams.records(&name, rtype).await
        };
        let (v4, v6) = tokio::join!(look_up(Type::A), look_up(Type::AAAA));
        v4.iter().chain(&v6).filter_map(Record::address).collect()
    }
}
