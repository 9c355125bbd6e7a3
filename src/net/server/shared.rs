//! The state shared by all listeners and by the driver that answers their misses.

use std::net::IpAddr;
use std::sync::Arc;

use arc_swap::ArcSwap;
use crossbeam_utils::CachePadded;
use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, TryAcquireError, mpsc};

use super::admission::{self, Admission, Misses};
use super::query_log::Line;
use super::recent_clients::RecentClients;
use super::stats::{Counts, Dropped, Stats};
use super::{
    AccessList, ConnectionLimits, Devices, QueryLog, RateLimit, RecentQueries, SelfCheck,
    Sightings, SignedUpdate, Stages, Stranger, udp,
};
use crate::core::policy::{Policy, RebindingGuard};
use crate::core::zones::SharedCatalog;
use crate::dns::{BlockResponse, Cookies, Query, Scopes, TsigKey};
use crate::net::throttle::Throttle;
use crate::net::tls::Identity;

/// The capacity of the queue that carries updates to the node's thread.
const UPDATE_QUEUE: usize = 256;
/// The memory budget, in bytes, for large replies that are queued on all connections together.
const REPLY_MEMORY: usize = 32 << 20;
const SMALL_REPLY: usize = 1_024;

/// The settings that a reload may replace.
#[derive(Clone)]
pub struct ServerSettings {
    pub access: AccessList,
    pub keys: Vec<TsigKey>,
    pub scopes: Scopes,
    pub query_log: Option<QueryLog>,
    pub recent: Option<Arc<RecentQueries>>,
    pub cookies: Cookies,
    pub rate: Option<RateLimit>,
    pub connections: ConnectionLimits,
    pub identity: Option<Identity>,
    pub block_response: BlockResponse,
    pub rebinding_guard: Option<RebindingGuard>,
    /// Those that may name the client that they ask for.
    pub forwarders: Option<AccessList>,
    /// It comes from the ring, and is kept here so that a batch of queries loads one pointer.
    pub policy: Arc<Policy>,
    /// `None` unless a group of that policy has devices.
    pub devices: Option<Arc<Devices>>,
}

#[cfg(test)]
impl ServerSettings {
    pub fn for_test() -> Self {
        Self {
            access: AccessList::new(&["private".parse().unwrap()]),
            keys: Vec::new(),
            scopes: Scopes::new([], &[], None),
            query_log: None,
            recent: None,
            cookies: Cookies::new(&[[1; 32]]),
            rate: None,
            connections: ConnectionLimits { total: 1, per_client: 1 },
            identity: None,
            block_response: BlockResponse::Null,
            rebinding_guard: None,
            forwarders: None,
            policy: Arc::default(),
            devices: None,
        }
    }
}

pub struct Shared {
    pub settings: ArcSwap<ServerSettings>,
    pub catalog: SharedCatalog,
    /// The node's name, as returned by NSID and `id.server`.
    pub name: Arc<str>,
    pub self_check: SelfCheck,
    pub recent_clients: RecentClients,
    pub sightings: Sightings,
    pub(super) misses: Admission,
    pub(super) updates: mpsc::Sender<SignedUpdate>,
    /// Sets of counters: the first for replies to misses, then one for each UDP worker. Connections
    /// are spread over all of them.
    pub(super) stats: Box<[CachePadded<Stats>]>,
    pub(super) sockets: Mutex<Vec<Arc<udp::Socket>>>,
    reply_memory: Arc<Semaphore>,
    pub log: Throttle<IpAddr>,
}

/// The receiving ends of the queues from the listeners to the node.
pub struct Work {
    pub misses: Misses,
    pub updates: mpsc::Receiver<SignedUpdate>,
}

impl Shared {
    pub fn new(
        settings: ServerSettings,
        catalog: SharedCatalog,
        name: &str,
        workers: usize,
    ) -> (Arc<Self>, Work, mpsc::Receiver<Stranger>) {
        let (misses, missed) = admission::queue();
        let (updates, updated) = mpsc::channel(UPDATE_QUEUE);
        let (sightings, strangers) = Sightings::new();
        let settings = ArcSwap::from_pointee(settings);
        let stats = (0..=workers).map(|_| CachePadded::default()).collect();
        let shared = Self {
            settings,
            catalog,
            name: name.into(),
            self_check: SelfCheck::default(),
            recent_clients: RecentClients::new(),
            sightings,
            misses,
            updates,
            stats,
            sockets: Mutex::default(),
            reply_memory: Arc::new(Semaphore::new(REPLY_MEMORY)),
            log: Throttle::new(),
        };
        (Arc::new(shared), Work { misses: missed, updates: updated }, strangers)
    }

    /// Reserves memory for a reply of this size until its client reads it. A small reply needs no
    /// permit.
    pub(super) fn hold_reply(
        &self,
        bytes: usize,
    ) -> Result<Option<OwnedSemaphorePermit>, TryAcquireError> {
        (bytes > SMALL_REPLY)
            .then(|| Arc::clone(&self.reply_memory).try_acquire_many_owned(bytes as u32))
            .transpose()
    }

    fn with_devices(&self, settings: ServerSettings) -> ServerSettings {
        let (catalog, before) = (self.catalog.read(), self.settings.load());
        let devices = Devices::find(
            &Stages::new(&catalog, &settings),
            &self.sightings,
            before.devices.as_deref(),
        );
        ServerSettings { devices: devices.map(Arc::new), ..settings }
    }

    /// Puts `settings` into force, with the devices that their groups have now.
    pub fn enforce(&self, settings: ServerSettings) {
        if settings.policy.has_devices() {
            self.sightings.neighbours.start();
        }
        self.settings.store(Arc::new(self.with_devices(settings)));
    }

    /// Works out the devices of the settings in force again. Any thread may call it.
    pub fn review_devices(&self) {
        self.settings.rcu(|settings| {
            let new = self.with_devices(ServerSettings::clone(settings));
            if new.devices == settings.devices { Arc::clone(settings) } else { Arc::new(new) }
        });
    }

    pub fn policy(&self) -> Arc<Policy> {
        Arc::clone(&self.settings.load().policy)
    }

    /// The same as in [`Self::counts`], for less work.
    pub fn queries(&self) -> u64 {
        let counters = self.stats.iter().flat_map(|stats| stats.replies.as_flattened());
        counters.map(|count| count.load(std::sync::atomic::Ordering::Relaxed)).sum()
    }

    pub fn counts(&self) -> Counts<u64> {
        let mut total = Counts::default();
        self.stats.iter().for_each(|stats| stats.add_to(&mut total));
        total.dropped[Dropped::Socket as usize] +=
            self.sockets.lock().iter().map(|socket| socket.dropped()).sum::<u64>();
        total
    }

    pub fn count_dropped(&self, why: Dropped, count: u64) {
        self.stats[0].dropped[why as usize].fetch_add(count, std::sync::atomic::Ordering::Relaxed);
    }

    /// Counts and logs a reply.
    #[inline]
    pub(super) fn note(
        &self,
        settings: &ServerSettings,
        stats: &Stats,
        (query, reply): (&Query, &[u8]),
        line: Line,
    ) {
        stats.replied(line.origin, line.rcode);
        if settings.query_log.as_ref().is_some_and(|log| !log.push(query, line.clone())) {
            stats.dropped(Dropped::QueryLog);
        }
        if let Some(recent) = &settings.recent {
            recent.push(reply, line);
        }
    }
}
