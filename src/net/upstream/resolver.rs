//! Queries one upstream and tracks its health.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::time::timeout;
use tracing::{error, info, warn};

use super::address::UpstreamAddr;
use super::bootstrap::Bootstrap;
use super::connections::Connections;
use super::datagram::Datagrams;
use super::dial::Dialer;
use super::health::{Condition, Health, Rank, UpstreamStatus, Watch};
use super::https::{self, Url};
use super::probe::UpstreamProbes;
use super::session::{Received, Server};
use crate::core::wire::Failure;
use crate::dns::{Fetched, Key, Name, Rcode, Response, Type, Unusable};
use crate::net::clock;
use crate::net::throttle::Throttle;
use crate::net::tls::Authorities;
use crate::util::time::Time;

const PROBE_TIMEOUT: Duration = Duration::from_millis(2_500);
/// An answer this slow triggers a loop probe. If an upstream forwards back into the ring, the
/// ring's fallback answers the query after about this long.
const SUSPICIOUSLY_SLOW: Duration = Duration::from_secs(1);

/// Makes an answer of a response.
pub(super) type Read<'a> = &'a (dyn Fn(&Response) -> Result<Fetched, Unusable> + Sync);

#[derive(Debug, thiserror::Error)]
pub(super) enum Fault {
    #[error("it did not answer in time")]
    Silence,
    #[error("{0}")]
    Network(#[from] io::Error),
    #[error("{0}")]
    Unusable(#[from] Unusable),
}

impl Fault {
    pub fn failure(&self) -> Failure {
        match self {
            Self::Silence => Failure::Silence,
            Self::Network(_) => Failure::Network,
            // Pass on the extended error only for SERVFAIL. With another rcode, such as REFUSED, it
            // concerns this node and not the client.
            Self::Unusable(Unusable::Rcode(Rcode::SERVFAIL, ede)) => Failure::Upstream(*ede),
            Self::Unusable(_) => Failure::Upstream(None),
        }
    }
}

pub(super) struct Upstream {
    addr: UpstreamAddr,
    /// `addr` as text, for the answers that it gives.
    label: Arc<str>,
    /// The suffix of its forward rule, or `None` for a default upstream.
    suffix: Option<Name>,
    /// The UDP transport, which is tried first. `None` if the upstream is configured for TCP, TLS
    /// or HTTPS.
    datagrams: Option<Datagrams>,
    connections: Connections,
    health: Mutex<Health>,
    probes: UpstreamProbes,
    log: Throttle<Condition>,
}

impl Upstream {
    pub fn new(
        addr: UpstreamAddr,
        suffix: Option<Name>,
        probes: UpstreamProbes,
        authorities: &Authorities,
        bootstrap: &Bootstrap,
    ) -> Self {
        let secured = |server, protocols| {
            Dialer::secured(server, authorities.client(protocols), bootstrap.clone())
        };
        let (dialer, url) = match &addr {
            UpstreamAddr::Udp(addr) | UpstreamAddr::Tcp(addr) => (Dialer::plain(*addr), None),
            UpstreamAddr::Tls(server) => (secured(server, &[b"dot"]), None),
            UpstreamAddr::Https(server, path) => {
                (secured(server, &https::PROTOCOLS), Some(Url::new(server, path)))
            }
        };
        let datagrams = match addr {
            UpstreamAddr::Udp(addr) => Some(Datagrams::new(addr)),
            _ => None,
        };
        Self {
            label: addr.to_string().into(),
            addr,
            suffix,
            datagrams,
            connections: Connections::new(Server { dialer, url }),
            health: Mutex::default(),
            probes,
            log: Throttle::new(),
        }
    }

    pub fn is(&self, addr: &UpstreamAddr, suffix: Option<&Name>) -> bool {
        self.addr == *addr && self.suffix.as_ref() == suffix
    }

    /// `None` while it is known to forward queries back into the ring.
    pub fn rank(self: &Arc<Self>) -> Option<Rank> {
        let rank = self.health.lock().rank(clock::now());
        if rank.is_none() {
            self.probe();
        }
        rank
    }

    /// Asks this upstream for `key`. This has no timeout, so the caller must set one.
    pub async fn ask(self: &Arc<Self>, key: &Key, read: Read<'_>) -> Result<Fetched, Fault> {
        let began = clock::now();
        let fetched = self.exchange(key, read).await?;
        let now = clock::now();
        if self.health.lock().answered(now, now - began) {
            self.set_condition(Condition::Well);
        }
        if now - began >= SUSPICIOUSLY_SLOW {
            self.probe();
        }
        Ok(Fetched { upstream: Some(Arc::clone(&self.label)), ..fetched })
    }

    async fn exchange(&self, key: &Key, read: Read<'_>) -> Result<Fetched, Fault> {
        match self.exchange_once(key, true, read).await {
            // Retry without EDNS, for an old server that rejects it (RFC 6891 §7) or is confused by it.
            Err(Fault::Unusable(
                Unusable::Rcode(Rcode::FORMERR | Rcode::NOTIMP, _)
                | Unusable::Misplaced
                | Unusable::Malformed,
            )) => self.exchange_once(key, false, read).await,
            result => result,
        }
    }

    async fn exchange_once(&self, key: &Key, edns: bool, read: Read<'_>) -> Result<Fetched, Fault> {
        let mut was_malformed = false;
        if let Some(datagrams) = &self.datagrams {
            match datagrams.exchange(key, edns, read).await? {
                None => {}
                // Some servers and middleboxes cut a long response off, and do not set TC.
                Some(Err(Unusable::Malformed)) => was_malformed = true,
                Some(result) => return Ok(result?),
            }
        }
        // Boxed, so that this large future does not increase the size of every UDP fetch.
        let Received { message, age } = match Box::pin(self.connections.exchange(key, edns)).await {
            Err(_) if was_malformed => return Err(Unusable::Malformed.into()),
            received => received?,
        };
        let Fetched { answer, ttl, .. } =
            read(&Response::to(key, &message).ok_or(Unusable::Malformed)?)?;
        Ok(Fetched::new(answer, ttl.saturating_sub(age)))
    }

    /// Records a failed question. An unusable response is penalised only if another upstream
    /// `did_better`, since otherwise the name may be at fault.
    pub fn blame(self: &Arc<Self>, fault: &Fault, did_better: bool) {
        let refused = matches!(fault, Fault::Unusable(_));
        let repeated =
            self.health.lock().failed(clock::now(), fault.to_string(), did_better || !refused);
        if repeated || !refused {
            self.probe();
        }
    }

    /// An upstream that stands by gets no questions, so its failure would show only when it is needed.
    /// It is asked for something that it has cached, and only probed if that fails.
    pub fn check_if_idle(self: &Arc<Self>, now: Time, watch: Watch, runtime: &Handle) {
        if !self.health.lock().may_check(now, watch) {
            return;
        }
        let upstream = Arc::clone(self);
        runtime.spawn(async move {
            let key = Key::new(upstream.suffix.as_ref().unwrap_or(&Name::root()), Type::SOA, false);
            let is_well = upstream.is_well();
            let exchange = upstream.exchange(&key, &|response| response.clean());
            if !is_well || !matches!(timeout(PROBE_TIMEOUT, exchange).await, Ok(Ok(_))) {
                upstream.probe();
            }
        });
    }

    fn probe(self: &Arc<Self>) {
        let Some(key) = self
            .health
            .lock()
            .may_probe(clock::now())
            .then(|| self.probes.make(self.suffix.as_ref()))
            .flatten()
        else {
            return;
        };
        let upstream = Arc::clone(self);
        tokio::spawn(async move { upstream.set_condition(upstream.condition(&key).await) });
    }

    pub async fn condition(&self, probe: &Key) -> Condition {
        let exchange = self.exchange(probe, &|response| response.clean());
        match timeout(PROBE_TIMEOUT, exchange).await.unwrap_or(Err(Fault::Silence)) {
            Ok(fetched) if self.probes.mark(probe).as_ref() == Some(&fetched.answer) => {
                Condition::Looping
            }
            Ok(_) => Condition::Well,
            Err(fault) => Condition::Down(fault.to_string()),
        }
    }

    fn set_condition(&self, condition: Condition) {
        let addr = &self.addr;
        let before = std::mem::replace(&mut self.health.lock().condition, condition.clone());
        if std::mem::discriminant(&before) == std::mem::discriminant(&condition)
            || !self.log.allows(condition.clone())
        {
            return;
        }
        match condition {
            Condition::Well => info!("upstream {addr} answers again"),
            Condition::Down(fault) => warn!("upstream {addr} is failing: {fault}"),
            Condition::Looping => error!(
                "forwarding loop: upstream {addr} sends queries back to this node or its ring, and is set aside; \
                 use --upstream to name a resolver that does not forward here"
            ),
        }
    }

    pub fn is_well(&self) -> bool {
        self.health.lock().condition == Condition::Well
    }

    pub fn status(&self) -> UpstreamStatus {
        self.health.lock().status(self.addr.to_string(), self.suffix.as_ref().map(Name::to_string))
    }
}

/// Whether the server at `addr` is this node, or passes its queries on to this node's ring.
pub async fn leads_back(addr: UpstreamAddr, probes: UpstreamProbes) -> bool {
    let Some(probe) = probes.make(None) else { return false };
    let upstream =
        Upstream::new(addr, None, probes, &Authorities::default(), &Bootstrap::default());
    upstream.condition(&probe).await == Condition::Looping
}
