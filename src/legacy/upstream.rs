//! One upstream: asking it, keeping its record, and noticing when it leads back to this node.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tracing::{error, info, warn};

use super::address::{Protocol, UpstreamAddr};
use super::datagram;
use super::health::{Health, Rank, UpstreamStatus};
use super::stream::Streams;
use crate::clock;
use crate::dns::{Fetched, Key, Rcode, Response, Type, Unusable};
use crate::node::Failure;
use crate::throttle::Throttle;
use crate::time::Time;

const PROBE_EVERY: Duration = Duration::from_secs(10);
const PROBE_TIMEOUT: Duration = Duration::from_secs(2);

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
    /// Whether it would happen whatever the name.
    pub fn is_about_the_upstream(&self) -> bool {
        !matches!(
            self,
            Self::Unusable(
                Unusable::Rcode(Rcode::SERVFAIL, _) | Unusable::AliasLoop | Unusable::Malformed
            )
        )
    }

    pub fn failure(&self) -> Failure {
        match self {
            Self::Silence => Failure::Silence,
            Self::Network(_) => Failure::Network,
            // The reason for another code, such as REFUSED, is about us and not the client.
            Self::Unusable(Unusable::Rcode(Rcode::SERVFAIL, ede)) => Failure::Upstream(*ede),
            Self::Unusable(_) => Failure::Upstream(None),
        }
    }
}

/// A loop looks like silence: the query comes back and waits for itself. So a silent upstream is
/// sent a random name, and if a client then asks for that name, the client is the upstream.
#[derive(Default)]
struct LoopCheck {
    probe: Option<Key>,
    next_probe: Time,
    looping: bool,
}

pub(super) struct Upstream {
    addr: UpstreamAddr,
    streams: Streams,
    health: Mutex<Health>,
    loops: Mutex<LoopCheck>,
    log: Throttle<bool>,
}

impl Upstream {
    pub fn new(addr: UpstreamAddr) -> Self {
        let streams = Streams::new(addr.addr);
        Self {
            addr,
            streams,
            health: Mutex::default(),
            loops: Mutex::default(),
            log: Throttle::new(),
        }
    }

    /// `None` while it is known to forward queries back here.
    pub fn rank(self: &Arc<Self>) -> Option<Rank> {
        if self.loops.lock().looping {
            self.probe_for_loop();
            return None;
        }
        Some(self.health.lock().rank(clock::now()))
    }

    /// Never returns while the upstream is silent: the caller has the deadline.
    pub async fn ask(&self, key: &Key) -> Result<Fetched, Fault> {
        let began = clock::now();
        let result = match self.exchange(key, true).await {
            // An old server that does not know EDNS (RFC 6891 §7).
            Err(Fault::Unusable(Unusable::Rcode(Rcode::FORMERR | Rcode::NOTIMP, _))) => {
                self.exchange(key, false).await
            }
            result => result,
        };
        let now = clock::now();
        if result.is_ok() && self.health.lock().answered(now, now - began) && self.log.allows(true)
        {
            info!("upstream {} answers again", self.addr);
        }
        result
    }

    async fn exchange(&self, key: &Key, edns: bool) -> Result<Fetched, Fault> {
        if self.addr.protocol == Protocol::Udp
            && let Some(result) = datagram::exchange(self.addr.addr, key, edns).await?
        {
            return Ok(result?);
        }
        let message = self.streams.exchange(key, edns).await?;
        Ok(Response::to(key, &message).ok_or(Unusable::Malformed)?.clean()?)
    }

    pub fn blame(self: &Arc<Self>, fault: &Fault) {
        if self.health.lock().failed(clock::now(), fault.to_string()) && self.log.allows(false) {
            warn!("upstream {} is failing: {fault}", self.addr);
        }
        if matches!(fault, Fault::Silence) {
            self.probe_for_loop();
        }
    }

    fn probe_for_loop(self: &Arc<Self>) {
        let (now, mut loops) = (clock::now(), self.loops.lock());
        if now < loops.next_probe {
            return;
        }
        let Ok(name) = format!("{:016x}.beehive-loop-probe", rand::random::<u64>()).parse() else {
            return;
        };
        let key = Key::new(&name, Type::HINFO, false);
        (loops.probe, loops.next_probe) = (Some(key.clone()), now + PROBE_EVERY);
        let upstream = Arc::clone(self);
        tokio::spawn(async move {
            _ = tokio::time::timeout(PROBE_TIMEOUT, upstream.exchange(&key, true)).await;
            let mut loops = upstream.loops.lock();
            if loops.probe.take().is_some() && std::mem::take(&mut loops.looping) {
                info!("upstream {} no longer forwards queries back here", upstream.addr);
            }
        });
    }

    pub fn closes_loop(&self, key: &Key) -> bool {
        let mut loops = self.loops.lock();
        let ours = loops.probe.take_if(|probe| probe.name_wire() == key.name_wire()).is_some();
        if ours && !std::mem::replace(&mut loops.looping, true) {
            error!(
                "forwarding loop: upstream {} sends queries back to this node, and is set aside; \
                 use --upstream to name a resolver that does not forward here",
                self.addr
            );
        }
        ours
    }

    pub fn status(&self) -> UpstreamStatus {
        let (health, looping) = (self.health.lock(), self.loops.lock().looping);
        UpstreamStatus {
            addr: self.addr.to_string(),
            healthy: !looping && !health.is_down(),
            rtt: health.rtt,
            answers: health.answers,
            failures: health.failures,
            last_fault: if looping {
                Some("forwarding loop".into())
            } else {
                health.last_fault.clone()
            },
        }
    }
}
