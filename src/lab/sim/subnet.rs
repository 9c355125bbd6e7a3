//! One subnet that all hosts share, on which floating addresses are held, announced and asked for.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

use super::checks::Verdict;
use super::host::Event;
use super::world::World;
use crate::core::config::{Batch, Drain, FloatingAddress, Kind, NodeName};
use crate::core::node::{ADDRESS_LIFETIME, AddressAction, ClientId, Node};
use crate::core::ring::SIDE;
use crate::util::time::Time;

pub const ADDRESSES: [IpAddr; 2] =
    [IpAddr::V4(Ipv4Addr::new(192, 0, 2, 53)), IpAddr::V4(Ipv4Addr::new(192, 0, 2, 54))];
const DELAY: Duration = Duration::from_micros(200);
const UPSTREAM_DELAY: Duration = Duration::from_millis(20);
/// The slowest case is a node without upstreams, which waits while a dead holder's machine still answers.
const LONGEST_VACANCY: Duration = ADDRESS_LIFETIME.saturating_add(Duration::from_secs(1));

#[derive(Default)]
pub struct Subnet {
    /// When each host's addresses leave its interface.
    expiries: BTreeMap<(usize, IpAddr), Time>,
    /// The host to which clients send, for each address. They are on the side that is no island.
    pub followed: BTreeMap<IpAddr, usize>,
    /// How often that has changed.
    pub moves: u64,
    /// The hosts that have lost their upstreams, and have yet to notice.
    pub unaware: BTreeSet<usize>,
    /// The hosts that have lost the subnet, and reach their peers over another network.
    pub detached: BTreeSet<usize>,
    /// Since when each run of a host has known of an address that no running node has held.
    unheld_since: BTreeMap<(usize, u32, IpAddr), Time>,
}

impl World {
    pub fn add_addresses(&mut self, host: usize, addrs: &[IpAddr]) {
        let put = |batch: Batch, addr: &IpAddr| {
            batch.put(&FloatingAddress { addr: *addr, interface: None })
        };
        let batch =
            addrs.iter().try_fold(Batch::by("sim"), put).expect("these addresses are valid");
        self.operate(host, |node, now| node.apply(now, None::<ClientId>, batch));
    }

    /// Has the host `by` drain `host`, or resume it.
    pub fn set_drained(&mut self, by: usize, host: usize, is_drained: bool) {
        let drain =
            Drain { node: NodeName { id: self.hosts[host].peer.id, name: host.to_string() } };
        let batch = Batch::by("sim");
        let batch = if is_drained { batch.put(&drain) } else { Ok(batch.delete(drain.key())) };
        self.operate(by, |node, now| {
            node.apply(now, None, batch.expect("a drain is always valid"))
        });
    }

    /// Whether the machine has the address, whatever has become of its node.
    pub fn has_address(&self, host: usize, addr: IpAddr) -> bool {
        self.subnet.expiries.get(&(host, addr)).is_some_and(|expiry| self.now < *expiry)
    }

    /// Whether a query that reaches the host at this address gets an answer.
    pub fn answers_at(&self, host: usize, addr: IpAddr) -> bool {
        let process = self.hosts[host].process.as_ref();
        process.is_some_and(|it| it.backlog.is_none()) && self.has_address(host, addr)
    }

    /// The host that would answer a client's query at this address.
    pub fn server_of(&self, addr: IpAddr) -> Option<usize> {
        let host = *self.subnet.followed.get(&addr)?;
        (self.answers_at(host, addr) && self.is_with_clients(host)).then_some(host)
    }

    fn is_with_clients(&self, host: usize) -> bool {
        !self.network.faults.island.contains(&host) && !self.subnet.detached.contains(&host)
    }

    /// Only a partition parts the subnet. Other faults of links strike the traffic between peers.
    fn neighbours(&self, host: usize) -> Vec<usize> {
        let island = &self.network.faults.island;
        (0..self.hosts.len())
            .filter(|it| *it != host && island.contains(it) == island.contains(&host))
            .filter(|it| [*it, host].iter().all(|it| !self.subnet.detached.contains(it)))
            .collect()
    }

    pub(super) fn act_on_subnet(&mut self, host: usize, action: AddressAction) {
        match action {
            AddressAction::Hold(addrs) => {
                let expiry = self.now + ADDRESS_LIFETIME;
                self.subnet.expiries.retain(|(holder, _), _| *holder != host);
                self.subnet.expiries.extend(addrs.into_iter().map(|addr| ((host, addr), expiry)));
            }
            AddressAction::Announce(addr) => {
                if self.is_with_clients(host) {
                    self.subnet.moves +=
                        u64::from(self.subnet.followed.insert(addr, host) != Some(host));
                }
                for other in self.neighbours(host) {
                    self.schedule(self.now + DELAY, other, Event::Heard(addr, true));
                }
            }
            AddressAction::Probe(addr) => {
                if self.neighbours(host).into_iter().any(|other| self.has_address(other, addr)) {
                    self.schedule(self.now + 2 * DELAY, host, Event::Heard(addr, false));
                }
            }
            AddressAction::CheckUpstream => {
                if self.hosts[host].reaches_upstream && !self.subnet.unaware.contains(&host) {
                    self.schedule(self.now + UPSTREAM_DELAY, host, Event::UpstreamReached);
                }
            }
            AddressAction::Moved(_) => {}
        }
    }

    /// Checks that no node waits long while an address is held nowhere on its side of the subnet.
    pub fn check_addresses_held(&mut self) -> Verdict {
        let before = std::mem::take(&mut self.subnet.unheld_since);
        for host in Vec::from_iter(self.serving()) {
            let Some(node) = self.hosts[host].node() else { continue };
            let mut unheld = Vec::from_iter(node.policy().addresses.iter().map(|it| it.addr));
            unheld.retain(|addr| {
                !self
                    .neighbours(host)
                    .into_iter()
                    .chain([host])
                    .any(|it| self.answers_at(it, *addr))
            });
            for key in unheld
                .into_iter()
                .map(|addr| (host, self.hosts[host].peer.run, addr))
                .collect::<Vec<_>>()
            {
                let since = before.get(&key).copied().unwrap_or(self.now);
                if self.now - since > LONGEST_VACANCY {
                    return Err(format!(
                        "{host} has left {} without a holder since {since:?}",
                        key.2
                    ));
                }
                self.subnet.unheld_since.insert(key, since);
            }
        }
        Ok(())
    }

    /// Checks that each address has one holder, that clients send to it, and that it is not drained in vain.
    pub fn check_addresses_healed(&self) -> Verdict {
        let Some(policy) = self.nodes().next().map(Node::policy) else { return Ok(()) };
        let is_drained = |host: usize| policy.is_drained(self.hosts[host].peer.id);
        for FloatingAddress { addr, .. } in &policy.addresses {
            let claims = |host: &usize| {
                let all = self.hosts[*host].node().into_iter().flat_map(Node::addresses);
                all.filter(|it| it.addr == *addr)
                    .filter_map(|it| it.holder)
                    .any(|it| it.0 == self.hosts[*host].peer.id)
            };
            let (holders, server) =
                (Vec::from_iter(self.serving().filter(claims)), self.server_of(*addr));
            // In a larger ring, two candidates may not know of each other.
            let is_small = self.hosts.len() <= 2 * SIDE;
            if server.is_none() || (is_small && holders != Vec::from_iter(server)) {
                return Err(format!("{holders:?} hold {addr}, and clients reach {server:?}"));
            }
            if is_small && server.is_some_and(is_drained) && !self.serving().all(is_drained) {
                return Err(format!("{server:?} is drained, and still holds {addr}"));
            }
        }
        Ok(())
    }
}
