//! How iterations reach their node, which runs on another thread.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use crate::core::store::Reader;
use crate::core::zones::{SharedCatalog, SharedPurges};
use crate::dns::{Fetched, Key};
use crate::util::time::Time;

const MAX_REQUESTS: usize = 8_192;

/// What an iteration asks of the node.
pub enum RingRequest {
    Find { key: Key, within: Duration, reply: oneshot::Sender<Option<Fetched>> },
    Share { began: Time, fetched: Fetched },
    Progress(Key),
}

/// It lasts as long as the node does.
pub struct NodeAccess {
    pub(super) store: Reader,
    pub(super) catalog: SharedCatalog,
    pub(super) purges: SharedPurges,
    requests: Mutex<Vec<RingRequest>>,
    posted: Notify,
    has_peers: AtomicBool,
}

impl NodeAccess {
    pub fn new(store: Reader, catalog: SharedCatalog, purges: SharedPurges) -> Arc<Self> {
        let (requests, posted, has_peers) = Default::default();
        Arc::new(Self { store, catalog, purges, requests, posted, has_peers })
    }

    /// Without peers, iterations do not ask the node for what its store lacks.
    pub fn set_has_peers(&self, has_peers: bool) {
        self.has_peers.store(has_peers, Relaxed);
    }

    pub(super) fn has_peers(&self) -> bool {
        self.has_peers.load(Relaxed)
    }

    /// Returns false if the queue is full. The caller must be running inside [`Self::posting`].
    pub(super) fn request(&self, request: RingRequest) -> bool {
        let mut requests = self.requests.lock();
        let has_room = requests.len() < MAX_REQUESTS;
        requests.extend(has_room.then_some(request));
        has_room
    }

    /// Runs `work`, and wakes the node for its requests only when it pauses, so that they arrive
    /// together.
    pub async fn posting<T>(self: Arc<Self>, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        poll_fn(|cx| {
            let result = work.as_mut().poll(cx);
            if !self.requests.lock().is_empty() {
                self.posted.notify_one();
            }
            result
        })
        .await
    }

    /// Waits until there may be requests.
    pub async fn posted(&self) {
        self.posted.notified().await;
    }

    pub fn take_requests(&self) -> Vec<RingRequest> {
        std::mem::take(&mut self.requests.lock())
    }
}
