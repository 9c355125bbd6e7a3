//! Gives the ring what this node reads from outside: the lists that it downloads or is sent, and its
//! own list, hosts and lease files.
//!
//! These tasks read the policy that the listeners share, and reach the node only through its
//! [`NodeHandle`]. Parsing runs on background threads.

mod contribution;
mod list_files;
mod lists;

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::Semaphore;

pub(super) use self::contribution::Contribution;
use crate::app::admin::NodeHandle;
use crate::core::config::NodeName;
use crate::net::server::Shared;

const MAX_DOWNLOADS: usize = 3;

pub(super) struct Feeds {
    me: NodeName,
    shared: Arc<Shared>,
    node: NodeHandle,
    downloads: Semaphore,
    /// Held from parsing a list until it is published. That bounds memory, and lets each version
    /// build on the one before.
    publishing: tokio::sync::Mutex<()>,
    /// What is wrong with this node's own files.
    file_faults: Mutex<Vec<String>>,
}

impl Feeds {
    pub fn new(me: NodeName, shared: Arc<Shared>, node: NodeHandle) -> Arc<Self> {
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
}
