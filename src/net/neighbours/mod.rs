//! The hardware addresses of the machines on this machine's own subnets.
//!
//! A thread keeps a copy of the kernel's neighbour table. That table also decides where a reply goes, so even a
//! stale entry names the machine that gets the answer.

#[cfg(target_os = "linux")]
mod netlink;
mod subnets;

use std::io;
use std::net::IpAddr;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use dashmap::DashMap;
use foldhash::fast::RandomState;
use tokio::sync::Notify;
use tokio::time::timeout;

pub use self::subnets::Subnets;
use crate::util::mac::Mac;

/// The kernel's own limit is lower, unless it has been raised.
const MAX_ENTRIES: usize = 65_536;
/// A machine that has just sent a query answers within this time, even over Wi-Fi.
const PATIENCE: Duration = Duration::from_millis(250);

#[derive(Default)]
pub struct Neighbours {
    table: DashMap<IpAddr, Mac, RandomState>,
    /// It rises whenever an address gets another hardware address.
    revision: AtomicU64,
    changed: Notify,
    /// Set once the table is followed, with the reason if it cannot be.
    started: OnceLock<Option<String>>,
}

#[cfg(target_os = "linux")]
use self::netlink::{direct_interface, follow};

#[cfg(not(target_os = "linux"))]
fn direct_interface(_: IpAddr) -> Option<u32> {
    None
}

#[cfg(not(target_os = "linux"))]
fn follow(_: &Arc<Neighbours>) -> io::Result<()> {
    Err(io::Error::other("only Linux's can be read"))
}

impl Neighbours {
    /// Begins to follow the kernel's table, unless that has been done. Returns why it cannot be followed.
    pub fn start(self: &Arc<Self>) -> Option<&str> {
        self.started
            .get_or_init(|| follow(self).err().as_ref().map(io::Error::to_string))
            .as_deref()
    }

    #[inline]
    pub fn get(&self, addr: IpAddr) -> Option<Mac> {
        self.table.get(&addr).map(|it| *it)
    }

    /// One of the addresses at this hardware address, and of IPv4 if it has any.
    pub fn address_of(&self, mac: Mac) -> Option<IpAddr> {
        self.table.iter().filter(|it| *it.value() == mac).map(|it| *it.key()).min()
    }

    pub fn revision(&self) -> u64 {
        self.revision.load(Relaxed)
    }

    #[cfg_attr(not(target_os = "linux"), allow(dead_code))]
    fn set(&self, addr: IpAddr, mac: Option<Mac>) {
        match mac {
            None => _ = self.table.remove(&addr),
            Some(_) if mac == self.get(addr) => {}
            Some(mac) => {
                self.table.remove(&addr);
                if self.table.len() < MAX_ENTRIES {
                    self.table.insert(addr, mac);
                }
                self.revision.fetch_add(1, Relaxed);
                self.changed.notify_waiters();
            }
        }
    }

    /// Linux learns nothing from a datagram that comes in, so an address that it lacks is solicited.
    pub async fn find(self: &Arc<Self>, addr: IpAddr, subnets: &Subnets) -> Option<Mac> {
        if self.start().is_some() {
            return None;
        }
        let wait = async {
            let mut is_solicited = false;
            loop {
                let changed = self.changed.notified();
                if let Some(mac) = self.get(addr) {
                    return mac;
                } else if !std::mem::replace(&mut is_solicited, true) {
                    subnets.solicit(addr);
                }
                changed.await;
            }
        };
        timeout(PATIENCE, wait).await.ok()
    }
}
