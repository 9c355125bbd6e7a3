//! Joins the node's decisions on floating addresses to this machine's interfaces and listeners.

mod listeners;

use std::collections::BTreeMap;
use std::net::IpAddr;

use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tracing::{info, warn};

pub(super) use self::listeners::FloatingListeners;
use super::sources::Sources;
use crate::app::admin::{AddressRow, Concern, Status};
use crate::core::config::FloatingAddress;
use crate::core::node::{AddressAction, Node};
use crate::net::clock;
use crate::net::floating::{Machine, News, Obstacle, Order, Place};
use crate::net::transport::Transport;
use crate::net::upstream::Watch;

const MAX_CHECKS: usize = 16;

pub(super) enum Event {
    Machine(News),
    UpstreamReached,
}

pub(super) struct AddressDriver {
    /// It is started when it is first needed.
    machine: Option<Machine>,
    /// The addresses that the machine has been told of.
    wanted: Vec<FloatingAddress>,
    places: BTreeMap<IpAddr, Place>,
    listeners: FloatingListeners,
    able: Vec<IpAddr>,
    /// What keeps this node from serving as it should at each address.
    faults: Vec<String>,
    upstream_checks: JoinSet<bool>,
}

impl AddressDriver {
    pub fn new(listeners: FloatingListeners) -> Self {
        let (wanted, places, able, faults, upstream_checks) = Default::default();
        Self { machine: None, wanted, places, listeners, able, faults, upstream_checks }
    }

    fn order(&mut self, order: Order) -> bool {
        if self.machine.is_none() {
            self.machine =
                Machine::start().inspect_err(|error| warn!("cannot start a thread: {error}")).ok();
        }
        self.machine.as_ref().is_some_and(|machine| machine.order(order))
    }

    pub fn are_in_use(&self) -> bool {
        !self.wanted.is_empty()
    }

    /// A candidate must know whether it can resolve, and quickly once it misses a peer.
    pub fn upstream_watch(&self, node: &Node) -> Watch {
        match self.able.is_empty() {
            true => Watch::IfFailing,
            false if node.ring().misses_peers() => Watch::Closely,
            false => Watch::Regularly,
        }
    }

    /// Called when the policy has changed, and once a second to try again what has failed.
    pub fn tend(&mut self, node: &mut Node, transport: Option<&Transport>) {
        let wanted = &node.policy().addresses;
        if *wanted != self.wanted && self.order(Order::Want(wanted.clone())) {
            self.wanted.clone_from(wanted);
            transport.inspect(|it| it.set_floating(wanted.iter().map(|it| it.addr).collect()));
        }
        self.review(node);
    }

    fn review(&mut self, node: &mut Node) {
        let placed = self.places.iter().filter(|(_, place)| place.is_ok()).map(|(addr, _)| *addr);
        let mut able = Vec::from_iter(placed);
        let mut faults = self.listeners.serve_at(&able);
        able.retain(|addr| self.listeners.serves_dns(*addr));
        faults.extend(self.places.iter().filter_map(|(addr, place)| match place {
            Err(Obstacle::Fault(cause) | Obstacle::Taken(cause)) => {
                Some(format!("this node cannot hold {addr}: {cause}"))
            }
            _ => None,
        }));
        faults
            .iter()
            .filter(|fault| !self.faults.contains(fault))
            .for_each(|fault| warn!("{fault}"));
        self.faults = faults;
        if able != self.able {
            node.set_addressable(clock::now(), &able);
            self.able = able;
        }
    }

    pub async fn next(&mut self) -> Option<Event> {
        let machine = self.machine.as_mut()?;
        loop {
            tokio::select! {
                news = machine.next() => return news.map(Event::Machine),
                Some(responds) = self.upstream_checks.join_next() => if responds.unwrap_or(false) {
                    return Some(Event::UpstreamReached);
                }
            }
        }
    }

    pub fn handle(&mut self, event: Event, node: &mut Node) {
        match event {
            Event::Machine(News::Places(places)) => {
                self.places = places;
                self.review(node);
            }
            Event::Machine(News::Heard(addr, is_announcement)) => {
                node.address_heard(clock::now(), addr, is_announcement)
            }
            Event::UpstreamReached => node.upstream_reached(clock::now()),
        }
    }

    /// An order that is lost is made up for by the next of its kind.
    pub fn carry_out(&mut self, action: AddressAction, sources: &Sources) {
        self.order(match action {
            AddressAction::Hold(addrs) => Order::Hold(addrs),
            AddressAction::Announce(addr) => Order::Announce(addr),
            AddressAction::Probe(addr) => Order::Probe(addr),
            AddressAction::CheckUpstream => {
                if self.upstream_checks.len() < MAX_CHECKS {
                    self.upstream_checks.spawn(sources.check_upstreams());
                }
                return;
            }
            AddressAction::Moved(text) => return info!("{text}"),
        });
    }

    /// Finds out whether this node could hold an address that is about to be added.
    pub fn vet(&mut self, address: FloatingAddress) -> impl Future<Output = Place> + use<> {
        let (reply, replied) = oneshot::channel();
        let port_fault = self.listeners.try_dns(address.addr).err();
        self.order(Order::Vet(address, reply));
        async move {
            let interface = replied
                .await
                .unwrap_or_else(|_| Err(Obstacle::Fault("it is too busy to tell".into())))?;
            port_fault.map_or(Ok(interface), |cause| Err(Obstacle::Fault(cause)))
        }
    }

    pub fn add_to_status(&self, node: &Node, status: &mut Status) {
        let rows = node.addresses().into_iter().map(|known| {
            let address = node.policy().addresses.iter().find(|it| it.addr == known.addr);
            AddressRow::new(
                &known,
                address.and_then(|it| it.interface.clone()),
                node.ring().me().id,
            )
        });
        let rows = Vec::from_iter(rows);
        status.warn(Concern::Address, self.faults.iter().cloned());
        status.warn(Concern::Unheld, rows.iter().filter_map(AddressRow::vacancy));
        status.warn(Concern::Disputed, rows.iter().filter_map(AddressRow::dispute));
        let is_in_ring = !status.peers.is_empty() || node.ring().misses_peers();
        status.warn(
            Concern::NoStandby,
            rows.iter().filter_map(AddressRow::lone_candidate).filter(|_| is_in_ring),
        );
        status.addresses = rows;
    }

    pub async fn close(self) {
        if let Some(machine) = self.machine {
            machine.close().await;
        }
    }
}
