//! Floating addresses on this machine: finding their interfaces, putting them there, and telling the subnet.
//!
//! A thread of its own does this, since the kernel can take long over a change of addresses. It decides
//! nothing: the node says what to hold and when to announce it.

mod cloud;
#[cfg(any(test, target_os = "linux"))]
mod frames;
#[cfg(target_os = "linux")]
mod interfaces;
#[cfg(target_os = "linux")]
mod keeper;
#[cfg(target_os = "linux")]
mod netlink;
#[cfg(not(target_os = "linux"))]
mod unsupported;
#[cfg(target_os = "linux")]
mod wire;

use std::collections::BTreeMap;
use std::io;
use std::net::IpAddr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

pub use self::cloud::cloud;
#[cfg(target_os = "linux")]
use self::keeper::run;
#[cfg(not(target_os = "linux"))]
use self::unsupported::run;
use crate::core::config::FloatingAddress;

const QUEUE: usize = 256;
const CLOSE_TIMEOUT: Duration = Duration::from_secs(1);

/// Why this machine cannot hold an address. It travels between nodes as JSON.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Obstacle {
    /// The machine is on another subnet, which is no fault.
    Elsewhere,
    /// Says what is wrong, and what to do.
    Fault(String),
    /// No node may use the address, for this reason.
    Taken(String),
}

/// The name of the interface for an address.
pub type Place = Result<String, Obstacle>;

pub enum Order {
    /// These are the ring's addresses.
    Want(Vec<FloatingAddress>),
    Hold(Vec<IpAddr>),
    Announce(IpAddr),
    Probe(IpAddr),
    /// Finds the place for an address that may be added, and asks whether any machine has it.
    Vet(FloatingAddress, oneshot::Sender<Place>),
}

pub enum News {
    /// It comes whenever a place has changed.
    Places(BTreeMap<IpAddr, Place>),
    /// Another machine has this address, and whether it has announced that.
    Heard(IpAddr, bool),
}

pub struct Machine {
    orders: mpsc::Sender<Order>,
    news: mpsc::Receiver<News>,
}

impl Machine {
    pub fn start() -> io::Result<Self> {
        let ((orders, ordered), (sender, news)) = (mpsc::channel(QUEUE), mpsc::channel(QUEUE));
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let thread = std::thread::Builder::new().name("addresses".into());
        thread.spawn(move || runtime.block_on(run(ordered, sender)))?;
        Ok(Self { orders, news })
    }

    /// Returns false if the thread is too far behind to take the order.
    pub fn order(&self, order: Order) -> bool {
        self.orders.try_send(order).is_ok()
    }

    pub async fn next(&mut self) -> Option<News> {
        self.news.recv().await
    }

    /// Takes all addresses off their interfaces.
    pub async fn close(self) {
        let Self { orders, mut news } = self;
        drop(orders);
        _ = timeout(CLOSE_TIMEOUT, async { while news.recv().await.is_some() {} }).await;
    }
}
