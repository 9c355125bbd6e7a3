//! What the candidates for floating addresses tell each other. It is tagged.

use std::net::IpAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::core::ring::Id;

/// How well a node can serve clients. Higher is better, and the gaps are for later releases.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Standing(u8);

impl Standing {
    pub const STOPPING: Self = Self(10);
    /// It may give wrong answers or none, so even a drained node is better.
    pub const UNREADY: Self = Self(20);
    pub const DRAINED: Self = Self(30);
    pub const NO_UPSTREAM: Self = Self(40);
    pub const FIT: Self = Self(50);
}

/// What a holder has found since it last lost touch with a candidate, or took an address.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Evidence {
    /// An upstream has answered promptly.
    pub reached_upstream: bool,
    /// How soon the first client came.
    pub first_query_ms: Option<u64>,
}

/// A candidate's whole state. Each beat replaces the last.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Beat {
    pub name: Arc<str>,
    pub standing: Standing,
    pub evidence: Evidence,
    /// The addresses that it is a candidate for.
    pub able: Vec<IpAddr>,
    pub claims: Vec<AddressClaim>,
}

/// Says that the sender holds an address.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AddressClaim {
    pub addr: IpAddr,
    /// One more than that of any claim that the holder had seen when it took the address.
    pub term: u64,
    /// The ring's time when it did, in seconds since 1970, and why.
    pub since: u64,
    pub reason: Arc<str>,
    /// The nodes that are to take the address next, in the order of their turns.
    pub heirs: Vec<Id>,
    /// This many of the first heirs are asked to take it now.
    pub offered: usize,
    /// The sender hears another holder over the ring, but not on the address's subnet.
    pub is_parted: bool,
}

impl Beat {
    pub fn claim(&self, addr: IpAddr) -> Option<&AddressClaim> {
        self.claims.iter().find(|claim| claim.addr == addr)
    }
}
