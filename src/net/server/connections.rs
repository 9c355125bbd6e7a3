//! Tracks the open connections of all listeners, and chooses one to evict when there are too many.
//!
//! A new connection replaces an idle one, so that no client can lock others out by keeping
//! connections open.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::net::clock;
use crate::util::time::Time;

#[derive(Clone, Copy, Debug)]
pub struct ConnectionLimits {
    pub total: usize,
    pub per_client: usize,
}

#[derive(Default)]
pub(super) struct Activity {
    /// When it last had a query, or was opened.
    last: AtomicU64,
    evicted: Notify,
}

impl Activity {
    pub fn touch(&self, now: Time) {
        self.last.store(now.micros(), Relaxed);
    }

    pub fn last(&self) -> Time {
        Time::from_micros(self.last.load(Relaxed))
    }

    pub async fn evicted(&self) {
        self.evicted.notified().await;
    }
}

#[derive(Default)]
struct Table {
    clients: HashMap<IpAddr, Vec<Arc<Activity>>>,
    total: usize,
}

#[derive(Clone, Default)]
pub(super) struct Connections(Arc<Mutex<Table>>);

/// A connection's slot in the table, which is freed when this is dropped.
pub(super) struct Place {
    connections: Connections,
    client: IpAddr,
    pub activity: Arc<Activity>,
}

impl Connections {
    /// Returns a slot for a new connection, and whether another connection was evicted to make
    /// room. A client that is not `allowed` to query never evicts one, and may get `None` instead.
    pub fn admit(
        &self,
        client: IpAddr,
        allowed: bool,
        limits: ConnectionLimits,
    ) -> Option<(Place, bool)> {
        let client = client.to_canonical();
        let mut table = self.0.lock();
        let crowded =
            table.clients.get(&client).is_some_and(|open| open.len() >= limits.per_client);
        if !allowed && (crowded || table.total >= limits.total / 2) {
            return None;
        }
        let quietest = |open: &[Arc<Activity>]| open.iter().min_by_key(|open| open.last()).cloned();
        let victim = if crowded {
            table.clients.get_key_value(&client)
        } else if table.total >= limits.total {
            let quiet_since = |open: &[Arc<Activity>]| {
                std::cmp::Reverse(open.iter().map(|open| open.last()).min())
            };
            table.clients.iter().max_by_key(|(_, open)| (open.len(), quiet_since(open)))
        } else {
            None
        };
        let victim = victim.and_then(|(client, open)| Some((*client, quietest(open)?)));
        if let Some((client, activity)) = &victim {
            table.remove(*client, activity);
            activity.evicted.notify_one();
        }
        let activity = Arc::new(Activity::default());
        activity.touch(clock::now());
        table.clients.entry(client).or_default().push(Arc::clone(&activity));
        table.total += 1;
        Some((Place { connections: self.clone(), client, activity }, victim.is_some()))
    }
}

impl Table {
    fn remove(&mut self, client: IpAddr, activity: &Arc<Activity>) {
        let Some(open) = self.clients.get_mut(&client) else { return };
        self.total -= open.extract_if(.., |open| Arc::ptr_eq(open, activity)).count();
        if open.is_empty() {
            self.clients.remove(&client);
        }
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.connections.0.lock().remove(self.client, &self.activity);
    }
}
