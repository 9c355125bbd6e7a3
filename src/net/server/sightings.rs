//! The hardware address of each client, as far as this node knows it, and the queue of those that it does not.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;
use dashmap::DashMap;
use foldhash::HashMap;
use foldhash::fast::RandomState;
use tokio::sync::mpsc;

use super::Miss;
use crate::net::clock;
use crate::net::neighbours::Neighbours;
use crate::util::mac::Mac;
use crate::util::time::Time;

const QUEUE: usize = 1_024;
const MAX_TOLD: usize = 16_384;
/// The next query from an address has it looked up again after this time, without waiting for that.
const FRESH_FOR: Duration = Duration::from_secs(10);

/// An address whose hardware address is wanted, and the query that waits for it, if any.
pub type Stranger = (IpAddr, Option<Miss>);

pub struct Sightings {
    pub neighbours: Arc<Neighbours>,
    /// What has come of looking for addresses that are not in that table.
    told: DashMap<IpAddr, Told, RandomState>,
    /// The holders of the leases in this node's files, and when each expires.
    leases: ArcSwap<HashMap<IpAddr, (Mac, Option<u64>)>>,
    revision: AtomicU64,
    pub(super) strangers: mpsc::Sender<Stranger>,
}

#[derive(Clone, Copy)]
struct Told {
    hardware: Option<Mac>,
    fresh_until: Time,
    /// After this, a query waits for the address to be looked up again.
    usable_until: Time,
}

impl Sightings {
    pub(super) fn new() -> (Self, mpsc::Receiver<Stranger>) {
        let ((strangers, queue), (neighbours, told, leases, revision)) =
            (mpsc::channel(QUEUE), Default::default());
        (Self { neighbours, told, leases, revision, strangers }, queue)
    }

    /// The hardware address for a query, which may be none. Returns `None` if the query must wait for it. With
    /// `needs_a_search`, that is so even for a neighbour, unless it has been looked for before.
    #[inline]
    pub(super) fn for_query(
        &self,
        addr: IpAddr,
        now: Time,
        needs_a_search: bool,
    ) -> Option<Option<Mac>> {
        if let Some(mac) = self.neighbours.get(addr) {
            return (!needs_a_search || self.told.contains_key(&addr)).then_some(Some(mac));
        }
        let told = self.told.get(&addr).map(|it| *it).filter(|it| now < it.usable_until)?;
        if now >= told.fresh_until {
            self.told.alter(&addr, |_, it| Told { fresh_until: now + FRESH_FOR, ..it });
            self.look_for(addr);
        }
        Some(told.hardware)
    }

    pub fn look_for(&self, addr: IpAddr) {
        _ = self.strangers.try_send((addr, None));
    }

    /// The latest that is known, however old.
    pub fn last_known(&self, addr: IpAddr) -> Option<Mac> {
        let told = || self.told.get(&addr)?.hardware;
        self.neighbours.get(addr).or_else(told).or_else(|| self.lease_holder(addr))
    }

    pub fn note(&self, now: Time, addr: IpAddr, hardware: Option<Mac>, usable_for: Duration) {
        if self.told.len() >= MAX_TOLD {
            // A part goes at random, so that a flood of new addresses costs little for each.
            self.told.retain(|_, it| now < it.usable_until && rand::random_bool(0.75));
        }
        let told = Told { hardware, fresh_until: now + FRESH_FOR, usable_until: now + usable_for };
        let before = self.told.insert(addr, told).and_then(|it| it.hardware);
        self.revision.fetch_add((before != hardware).into(), Relaxed);
    }

    pub fn set_leases(&self, holders: impl Iterator<Item = (IpAddr, Mac, Option<u64>)>) {
        let new = Arc::new(HashMap::from_iter(
            holders.map(|(addr, mac, expires)| (addr, (mac, expires))),
        ));
        let old = self.leases.swap(Arc::clone(&new));
        self.told.retain(|addr, _| old.get(addr).map(|it| it.0) == new.get(addr).map(|it| it.0));
        self.revision.fetch_add(1, Relaxed);
    }

    /// The leases in this node's files that have not expired.
    pub fn leases(&self) -> Vec<(IpAddr, Mac)> {
        self.leases
            .load()
            .keys()
            .filter_map(|addr| Some((*addr, self.lease_holder(*addr)?)))
            .collect()
    }

    pub fn has_leases(&self) -> bool {
        !self.leases.load().is_empty()
    }

    /// One of the addresses that this node knows the device to have.
    pub fn address_of(&self, mac: Mac) -> Option<IpAddr> {
        let leased =
            || self.leases.load().iter().filter(|(_, it)| it.0 == mac).map(|it| *it.0).min();
        let told =
            || self.told.iter().filter(|it| it.hardware == Some(mac)).map(|it| *it.key()).min();
        self.neighbours.address_of(mac).or_else(leased).or_else(told)
    }

    pub fn lease_holder(&self, addr: IpAddr) -> Option<Mac> {
        let (mac, expires) = *self.leases.load().get(&addr)?;
        expires.is_none_or(|at| at > clock::unix_micros() / 1_000_000).then_some(mac)
    }

    /// It rises whenever [`Self::last_known`] has something new.
    pub fn revision(&self) -> u64 {
        self.revision.load(Relaxed) + self.neighbours.revision()
    }
}
