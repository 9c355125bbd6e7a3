//! Which clients have asked lately, so that a new access list can be checked against them. It holds no names.

use std::hash::BuildHasher;
use std::net::IpAddr;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use foldhash::fast::RandomState;
use parking_lot::Mutex;

use crate::util::time::Time;

/// Of the clients that hash to one cell, the first in each period is noted. With more clients than cells,
/// that gives a sample.
const CELLS: usize = 4_096;
/// A period is 2 to this power microseconds, which is about a minute.
const PERIOD_BITS: u32 = 26;
/// About an hour.
const RECENT_PERIODS: u32 = 54;

pub struct RecentClients {
    /// For each cell, the last period in which it had a query. Most queries only read this.
    periods: Box<[AtomicU32; CELLS]>,
    clients: Mutex<HashMap<usize, IpAddr>>,
    hasher: RandomState,
    first_period: u32,
}

/// It starts high enough for zero to be long ago.
fn period(now: Time) -> u32 {
    ((now.micros() >> PERIOD_BITS) as u32).wrapping_add(RECENT_PERIODS)
}

impl RecentClients {
    pub(super) fn new() -> Self {
        let clients = HashMap::with_capacity_and_hasher(CELLS, RandomState::default());
        Self {
            periods: Box::new([const { AtomicU32::new(0) }; CELLS]),
            clients: Mutex::new(clients),
            hasher: RandomState::default(),
            first_period: period(crate::net::clock::now()),
        }
    }

    /// Whether the node has run for as long as a client counts as recent.
    pub fn is_complete(&self, now: Time) -> bool {
        period(now) >= self.first_period.saturating_add(RECENT_PERIODS)
    }

    #[inline]
    pub(super) fn note(&self, now: Time, client: IpAddr) {
        let cell = self.hasher.hash_one(client) as usize % CELLS;
        if self.periods[cell].load(Relaxed) < period(now)
            && let Some(mut clients) = self.clients.try_lock()
        {
            clients.insert(cell, client.to_canonical());
            self.periods[cell].store(period(now), Relaxed);
        }
    }

    pub fn list(&self, now: Time) -> Vec<IpAddr> {
        let is_recent = |cell: usize| {
            period(now).saturating_sub(self.periods[cell].load(Relaxed)) < RECENT_PERIODS
        };
        self.clients
            .lock()
            .iter()
            .filter(|(cell, _)| is_recent(**cell))
            .map(|(_, it)| *it)
            .collect()
    }
}

#[test]
fn a_client_is_known_for_an_hour_after_its_last_query_and_a_crowd_is_sampled() {
    let (clients, client) = (RecentClients::new(), IpAddr::from([192, 0, 2, 1]));
    let at = |minutes: u64| Time::from_micros(minutes * 60_000_000);
    clients.note(at(0), "::ffff:192.0.2.1".parse().unwrap());
    assert_eq!(clients.list(at(55)), [client]);
    assert!(clients.list(at(65)).is_empty());

    (0..100_000u32).for_each(|number| clients.note(at(70), number.to_be_bytes().into()));
    assert!((CELLS / 2..=CELLS).contains(&clients.list(at(70)).len()));
}
