//! The listeners at each floating address, as far as the node's own do not cover it.
//!
//! A candidate opens them before it holds the address, so that it answers from the first moment.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use tokio::runtime::Handle;
use tokio::task::AbortHandle;

use crate::app::admin::AdminServer;
use crate::dns::Transport;
use crate::net::server::{Listener, Served, Server, covers, listen_ahead};
use crate::util::error::Error;

const DNS_PORT: u16 = 53;
/// Every address has threads of its own, and a ring may have many addresses.
const MAX_WORKERS: usize = 4;

enum Open {
    Dns(Served),
    Admin(AbortHandle),
}

/// One port that is to be open at each address.
struct Service {
    port: u16,
    /// `None` for the admin port.
    transport: Option<Transport>,
    /// The node's own listeners of this kind.
    own: Vec<SocketAddr>,
}

pub(in crate::app::daemon) struct FloatingListeners {
    server: Server,
    admin: AdminServer,
    runtime: Handle,
    workers: usize,
    /// Plain DNS comes first.
    services: Vec<Service>,
    /// `None` where one of the node's own listeners does the job.
    open: BTreeMap<SocketAddr, Option<Open>>,
}

fn explain(error: Error) -> String {
    match error {
        Error::Listen { addr, source, .. } => {
            format!("it cannot listen on {addr}: {source}{}", Error::listen_advice(&source))
        }
        other => other.to_string(),
    }
}

impl FloatingListeners {
    /// `listen` has the node's own addresses for plain DNS, TLS and HTTPS.
    pub fn new(
        server: Server,
        [plain, tls, https]: &[Vec<SocketAddr>; 3],
        (admin, admin_addr): (AdminServer, SocketAddr),
        workers: usize,
        runtime: &Handle,
    ) -> Self {
        let mut services = vec![Service {
            port: DNS_PORT,
            transport: Some(Transport::Stream),
            own: plain.clone(),
        }];
        let page = Vec::from_iter((!admin_addr.ip().is_loopback()).then_some(admin_addr));
        for (transport, own) in
            [(Some(Transport::Tls), tls), (Some(Transport::Https), https), (None, &page)]
        {
            services.extend(own.iter().map(|addr| Service {
                port: addr.port(),
                transport,
                own: own.clone(),
            }));
        }
        let (runtime, workers) = (runtime.clone(), workers.min(MAX_WORKERS));
        Self { server, admin, runtime, workers, services, open: BTreeMap::new() }
    }

    fn open(&self, service: &Service, addr: SocketAddr) -> Result<Option<Open>, Error> {
        Ok(match service.transport {
            _ if covers(&service.own, addr) => None,
            Some(transport) => Some(Open::Dns(self.server.serve(Listener::bind(
                addr,
                transport,
                &[],
                self.workers,
            )?)?)),
            None => {
                let _context = self.runtime.enter();
                let listener = listen_ahead(addr).and_then(tokio::net::TcpListener::from_std);
                let serve =
                    self.admin.clone().serve(listener.map_err(Error::listen("admin", addr))?);
                Some(Open::Admin(self.runtime.spawn(serve).abort_handle()))
            }
        })
    }

    /// Opens what is missing at `addrs`, and closes all others. Returns a sentence for each failure.
    pub fn serve_at(&mut self, addrs: &[IpAddr]) -> Vec<String> {
        for (_, open) in self.open.extract_if(.., |addr, _| !addrs.contains(&addr.ip())) {
            match open {
                Some(Open::Dns(served)) => served.stop(),
                Some(Open::Admin(task)) => task.abort(),
                None => {}
            }
        }
        let mut faults = Vec::new();
        for (ip, service) in
            addrs.iter().flat_map(|ip| self.services.iter().map(move |it| (ip, it)))
        {
            let addr = SocketAddr::new(*ip, service.port);
            if !self.open.contains_key(&addr) {
                let lacks =
                    if service.port == DNS_PORT { "cannot hold" } else { "lacks a port at" };
                match self.open(service, addr) {
                    Ok(open) => _ = self.open.insert(addr, open),
                    Err(error) => {
                        faults.push(format!("this node {lacks} {ip}: {}", explain(error)))
                    }
                }
            }
        }
        faults.dedup();
        faults
    }

    pub fn serves_dns(&self, addr: IpAddr) -> bool {
        self.open.contains_key(&SocketAddr::new(addr, DNS_PORT))
    }

    /// Checks that DNS could be served at `ip`.
    pub fn try_dns(&self, ip: IpAddr) -> Result<(), String> {
        let addr = SocketAddr::new(ip, DNS_PORT);
        if self.serves_dns(ip) || covers(&self.services[0].own, addr) {
            return Ok(());
        }
        Listener::bind(addr, Transport::Stream, &[], 1).map(drop).map_err(explain)
    }
}
