//! The simulated servers that are members of pools. Each stands beside one host, and shares its delays
//! and its side of any partition.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};

use super::host::Event;
use super::world::World;
use crate::core::config::Batch;
use crate::core::node::{ClientId, MemberProbe, Probed};
use crate::core::pools::{Check, PoolDefinition};
use crate::core::wire::Ticket;

#[derive(Default)]
pub struct Server {
    pub beside: usize,
    pub is_up: bool,
    /// What it reports to an HTTP check.
    pub load: Option<f64>,
    /// The hosts that have checked it.
    pub checked_by: BTreeSet<usize>,
    /// The hosts that cannot make a check of it, and those whose checks it does not answer.
    pub unable: BTreeSet<usize>,
    pub ignored: BTreeSet<usize>,
}

impl World {
    pub fn add_server(&mut self, beside: usize) -> IpAddr {
        self.servers.push(Server { beside, is_up: true, ..Server::default() });
        Ipv4Addr::new(192, 0, 2, self.servers.len() as u8 - 1).into()
    }

    pub fn set_pool(&mut self, host: usize, pool: PoolDefinition) {
        let batch = Batch::by("sim").put(&pool).expect("the pool is valid");
        self.apply(host, ClientId(0), batch);
    }

    /// The servers in one answer of that host for the pool.
    pub fn ask_pool(&self, host: usize, pool: &PoolDefinition) -> Vec<usize> {
        let served = self.hosts[host].node().and_then(|it| it.policy().pools.get(pool.name.wire()));
        let records = served.map(|served| served.answer(crate::dns::Type::A)).unwrap_or_default();
        records.iter().filter_map(|record| record.data.last()).map(|it| usize::from(*it)).collect()
    }

    /// A server that is down stays silent, which takes a checker longest to notice.
    pub(super) fn start_probe(&mut self, host: usize, ticket: Ticket, probe: &MemberProbe) {
        let IpAddr::V4(ip) = probe.to.ip() else { return };
        let Some(server) = self.servers.get_mut(usize::from(ip.octets()[3])) else { return };
        if server.unable.contains(&host) {
            return self.schedule(self.now, host, Event::Probed(ticket, Probed::NotMade));
        }
        server.checked_by.insert(host);
        let answers = server.is_up && !server.ignored.contains(&host);
        let round_trip = 2 * self.network.delay(host, server.beside);
        let (took, result) = if answers && !self.network.is_cut(host, server.beside) {
            let load = server.load.filter(|_| matches!(probe.check, Check::Http { .. }));
            (round_trip, Probed::Up { round_trip, load })
        } else {
            (probe.timeout, Probed::Down("no answer".into()))
        };
        self.schedule(self.now + took, host, Event::Probed(ticket, result));
    }
}
