//! The state of one iteration, and where each kind of iteration starts.

use std::sync::Arc;

use rand::SeedableRng;
use rand::rngs::StdRng;

use super::iteration::Port;
use super::{Fault, Job, Purpose, Recursor, Request, Step};
use crate::dns::{Fetched, Key, Name, Type};
use crate::util::time::Time;

/// Why an answer is needed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Need {
    Question,
    AliasTarget,
    Proof,
    ServerAddress,
}

pub(super) struct Walk {
    pub recursor: Arc<Recursor>,
    pub job: Job,
    pub port: Port,
    /// Query ids come from it, so it must be unpredictable.
    pub rng: StdRng,
    /// The zones that wait for the address of one of their servers, outermost first.
    pub waiting_zones: Vec<Name>,
    /// The addresses that are being looked up for those zones.
    pub lookups: Vec<Key>,
    /// What it has claimed to find out, and so must not wait for in a nested step.
    pub claimed: Vec<Key>,
    pub purpose: Purpose,
    /// If set, the lookup of an address is put off after this many more timeouts.
    pub timeouts_left: Option<u8>,
    /// Whether it is only looking for a way around servers that have failed, which is no progress.
    pub is_groping: bool,
}

impl Walk {
    pub fn new(recursor: Arc<Recursor>, job: Job, port: Port, seed: [u8; 32]) -> Self {
        Self {
            recursor,
            job,
            port,
            rng: StdRng::from_seed(seed),
            waiting_zones: Vec::new(),
            lookups: Vec::new(),
            claimed: Vec::new(),
            purpose: Purpose::Question,
            timeouts_left: None,
            is_groping: false,
        }
    }

    pub async fn run(&mut self, key: &Key, purpose: Purpose) -> Result<Fetched, Fault> {
        self.purpose = purpose;
        let result = match purpose {
            Purpose::Priming => Box::pin(self.prime_and_share()).await,
            _ if key.rtype() == Type::DELEGATION => Box::pin(self.renew_delegation(key)).await,
            Purpose::Question => self.follow_aliases(key, Need::Question).await,
            Purpose::Proof => Box::pin(self.proof(key)).await,
        };
        result.inspect_err(|fault| self.note_trouble(fault.clone()))
    }

    pub fn now(&self) -> Time {
        self.port.now()
    }

    /// A client may be given up on before the iteration ends, so it is told the trouble so far.
    pub fn note_trouble(&self, fault: Fault) {
        self.recursor.note_trouble(self.now(), self.job.key(), fault);
    }

    pub fn note_progress(&self) {
        if !self.is_groping && self.job.note_progress(self.now()) {
            self.port.request(Request::Progress);
        }
    }

    /// Adds a step to the job's trace, if it has one.
    pub fn trace(&self, step: impl FnOnce() -> Step) {
        self.job.trace(|| Step { depth: self.lookups.len(), ..step() });
    }
}
