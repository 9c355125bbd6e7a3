//! What operators and clients are told about the recursion: counts, the state of the root, and the
//! latest trouble of each question.

use std::time::Duration;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::Fault;
use crate::dns::{Key, Name};
use crate::util::recent::Recent;
use crate::util::time::Time;

const MAX_TROUBLES: usize = 8_192;
/// This is longer than the node caches a failure.
const TROUBLE_LASTS: Duration = Duration::from_secs(12);
/// When this many zones in a row are silent, it is this node's network that has failed.
const OUTAGE_ZONES: usize = 4;
/// After priming has failed, the hints are used as they are for this long.
const PRIMING_PAUSE: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "lowercase")]
pub enum RootState {
    #[default]
    Unknown,
    Reachable,
    Unreachable,
    /// A resolver answers in place of the root servers.
    Intercepted,
}

impl RootState {
    pub const ALL: [Self; 4] =
        [Self::Unknown, Self::Reachable, Self::Unreachable, Self::Intercepted];

    pub fn label(self) -> &'static str {
        ["unknown", "reachable", "unreachable", "intercepted"][self as usize]
    }

    fn warning(self) -> Option<&'static str> {
        match self {
            Self::Unknown | Self::Reachable => None,
            Self::Unreachable => Some(
                "the root servers cannot be reached; allow outbound UDP and TCP to port 53, check \
                 any --root-hints, or use --upstream in place of --recurse",
            ),
            Self::Intercepted => Some(
                "port 53 seems to be intercepted, since a resolver answers in place of the root \
                 servers; exempt this machine from the router's or provider's DNS redirection, or \
                 use a tls:// --upstream in place of --recurse",
            ),
        }
    }
}

// Programs rely on this JSON, so fields may be added but not changed.
/// The state of the root, and counts since the node started.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct RecursionStatus {
    pub root: RootState,
    /// Whether the servers of several zones have been silent, and none has responded but the root's,
    /// which may be on the LAN.
    pub is_isolated: bool,
    /// Whether a server has been silent, and none has responded since.
    #[serde(skip)]
    pub is_in_doubt: bool,
    /// Queries to name servers.
    pub queries: u64,
    /// Those of them that went over TCP.
    pub tcp_queries: u64,
    pub timeouts: u64,
    pub unreachable: u64,
    /// Responses that were errors, lame or malformed.
    pub unusable: u64,
    /// Delegations, addresses, keys and alias targets that were taken from a peer.
    pub found_in_ring: u64,
    /// Questions that were stopped by their budget.
    pub over_budget: u64,
    /// Questions that were stopped by the limit for one zone.
    pub over_zone_limit: u64,
}

impl RecursionStatus {
    /// What is wrong, and what to do about it.
    pub fn warning(&self) -> Option<&'static str> {
        self.root.warning().or(self.is_isolated.then_some(
            "no name server but the root's can be reached; allow outbound UDP and TCP to port 53",
        ))
    }
}

pub(super) struct Health {
    pub counts: RecursionStatus,
    troubles: Recent<Key, (Time, Fault)>,
    /// The zones that have been silent since any server last responded.
    silent_zones: Vec<Name>,
    /// The same, apart from the root and its responses.
    silent_below_root: Vec<Name>,
    prime_after: Time,
}

impl Default for Health {
    fn default() -> Self {
        Self {
            counts: RecursionStatus::default(),
            troubles: Recent::new(MAX_TROUBLES),
            silent_zones: Vec::new(),
            silent_below_root: Vec::new(),
            prime_after: Time::ZERO,
        }
    }
}

impl Health {
    pub fn status(&self) -> RecursionStatus {
        RecursionStatus {
            is_isolated: self.silent_below_root.len() >= OUTAGE_ZONES,
            is_in_doubt: !self.silent_zones.is_empty(),
            ..self.counts
        }
    }

    pub fn trouble(&self, now: Time, key: &Key) -> Option<Fault> {
        let (_, fault) = self.troubles.get(key).filter(|(at, _)| now - *at < TROUBLE_LASTS)?;
        Some(fault.clone())
    }

    pub fn note_trouble(&mut self, now: Time, key: &Key, fault: Fault) {
        self.troubles.insert(key.compact(), (now, fault));
    }

    pub fn note_response(&mut self, zone: &Name) {
        self.silent_zones.clear();
        if !zone.is_root() {
            self.silent_below_root.clear();
        }
    }

    pub fn note_silence(&mut self, zone: &Name) {
        let below_root = (!zone.is_root()).then_some(&mut self.silent_below_root);
        for zones in below_root.into_iter().chain([&mut self.silent_zones]) {
            if zones.len() < OUTAGE_ZONES && !zones.contains(zone) {
                zones.push(zone.clone());
            }
        }
    }

    pub fn is_cut_off(&self) -> bool {
        self.silent_zones.len() >= OUTAGE_ZONES
    }

    pub fn may_prime(&self, now: Time) -> bool {
        now >= self.prime_after
    }

    pub fn note_failed_priming(&mut self, now: Time) {
        self.prime_after = now + PRIMING_PAUSE;
    }
}
