//! Resolving a question from the root, as a state machine without I/O.
//!
//! A driver makes a [`Job`] for each client's question, and an [`Iteration`] for that question and
//! for each record that validating it needs. The iteration says what to send and what to look up in
//! the ring. What it learns on the way is stored and replicated as ordinary objects. What it
//! measures about servers stays in this node's [`Recursor`].
//!
//! To follow a question, read `aliases`, `descent` and `exchange`, in that order. This folder reads
//! the store and own records. It touches no socket or clock, and all randomness comes from a seed.

mod addresses;
mod aliases;
mod candidates;
mod claims;
mod cuts;
mod delegation;
mod descent;
mod exchange;
mod fault;
mod forwarded;
mod health;
mod hints;
mod iteration;
mod job;
mod knowledge;
mod moves;
mod outcomes;
mod plan;
mod priming;
mod query;
mod quota;
mod reading;
mod servers;
mod sharing;
#[cfg(test)]
mod tests;
mod trace;
mod walk;

use std::sync::Arc;

use parking_lot::Mutex;

use self::claims::Claims;
use self::fault::Cause;
pub use self::fault::Fault;
use self::health::Health;
pub use self::health::{RecursionStatus, RootState};
pub use self::hints::Hints;
pub use self::iteration::{Event, Iteration, Purpose, Request};
pub use self::job::{Job, OVERDUE_AFTER, Reuse, TIME_LIMIT};
pub use self::knowledge::Knowledge;
use self::moves::Rechecks;
use self::quota::Quotas;
use self::servers::Servers;
pub use self::trace::Step;
use crate::core::wire::Failure;
use crate::dns::Key;
use crate::util::time::Time;

/// The most sockets that one iteration has open at a time.
pub const MAX_OPEN: usize = 3;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Settings {
    pub hints: Hints,
    /// Whether each server is told no more of a name than it needs (RFC 9156).
    pub minimise: bool,
    /// Whether a name server may have an address on this machine. If so, any zone can make this node
    /// send queries to its own local services.
    pub allow_loopback: bool,
    pub port: u16,
    /// The most fetches that the node runs at once, of which one domain gets only a part.
    pub max_fetches: usize,
}

/// All that the iterations on one node have in common.
pub struct Recursor {
    settings: Settings,
    knowledge: Knowledge,
    memory: Arc<Memory>,
}

/// The state that outlasts a reload.
struct Memory {
    servers: Mutex<Servers>,
    claims: Mutex<Claims>,
    quotas: Mutex<Quotas>,
    rechecks: Mutex<Rechecks>,
    health: Mutex<Health>,
}

impl Recursor {
    /// `secret` keeps this node's cookies from being guessed. What `before` has measured is kept.
    pub fn new(
        settings: Settings,
        knowledge: Knowledge,
        secret: [u8; 16],
        before: Option<&Self>,
    ) -> Self {
        let fresh = || {
            Arc::new(Memory {
                servers: Mutex::new(Servers::new(secret)),
                claims: Mutex::default(),
                quotas: Mutex::default(),
                rechecks: Mutex::default(),
                health: Mutex::default(),
            })
        };
        let memory = before.map_or_else(fresh, |before| Arc::clone(&before.memory));
        Self { settings, knowledge, memory }
    }

    pub fn status(&self) -> RecursionStatus {
        self.memory.health.lock().status()
    }

    /// What has lately gone wrong in resolving `key`, and where.
    pub fn trouble(&self, now: Time, key: &Key) -> Option<Fault> {
        self.memory.health.lock().trouble(now, key)
    }

    /// Records the trouble that resolving `key` has run into.
    pub fn note_trouble(&self, now: Time, key: &Key, fault: Fault) {
        self.memory.health.lock().note_trouble(now, key, fault);
    }

    /// Call this if the NXDOMAIN that `job` has found turns out to be insecure. If its signatures have
    /// spared a server the question without a cookie, this prepares the job to ask it, and returns true.
    pub fn doubts_denial(&self, now: Time, job: &Job) -> bool {
        let deniers = job.doubt_deniers();
        deniers.iter().for_each(|addr| self.memory.servers.lock().withhold_cookies(now, *addr));
        !deniers.is_empty()
    }

    /// The failure to report for a question that is taking too long, from its trouble so far.
    pub fn overdue(&self, now: Time, key: &Key) -> Failure {
        let fault = self.trouble(now, key).unwrap_or_else(|| Fault::new(&key.name(), Cause::Slow));
        self.note_trouble(now, key, fault.clone());
        self.failure(Some(&fault))
    }

    /// The failure to report to the node. It says that nothing answers only if that holds for several
    /// zones, since the node then hurries all its queries.
    pub fn failure(&self, fault: Option<&Fault>) -> Failure {
        if self.memory.health.lock().is_cut_off() {
            return Failure::Silence;
        }
        fault.map_or(Failure::Upstream(None), Fault::failure)
    }
}
