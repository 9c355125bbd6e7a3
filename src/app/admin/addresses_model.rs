//! The JSON of floating addresses. Programs rely on it, so fields may be added but not changed.

use std::net::IpAddr;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::core::node::AddressStatus;
use crate::core::ring::Id;
use crate::net::floating::Place;
use crate::util::time::format_time;

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct SetAddress {
    /// An unused IPv4 or IPv6 address in the nodes' subnet. One that is in use, or that no node can hold, gets 409.
    pub address: String,
    /// The interface to use on every node. The default is the one that each has in that subnet.
    pub interface: Option<String>,
}

#[derive(Debug, Serialize, Deserialize, JsonSchema)]
pub struct AddressList {
    pub addresses: Vec<AddressRow>,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct AddressRow {
    pub address: IpAddr,
    pub interface: Option<String>,
    pub holder: Option<HolderRow>,
    /// The names of the nodes that can hold it.
    pub candidates: Vec<String>,
    /// The node that replies holds it.
    pub held_here: bool,
    /// How often the node that replies has taken it since it started.
    pub takeovers: u64,
    /// The node that replies holds it, and a machine that it does not hear from announces it too.
    pub disputed: bool,
    /// Two nodes hold it, on parts of its subnet that do not reach each other.
    pub parted: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize, JsonSchema)]
pub struct HolderRow {
    pub id: String,
    pub name: String,
    pub since: String,
    /// Why it took the address.
    pub reason: String,
}

/// One node's report on an address that is about to be added.
#[derive(Debug, Serialize, Deserialize)]
pub struct Vetted {
    pub name: String,
    pub place: Place,
    pub cloud: Option<String>,
}

impl AddressRow {
    pub fn new(known: &AddressStatus, interface: Option<String>, me: Id) -> Self {
        let holder = known.holder.as_ref().map(|(id, name, claim)| HolderRow {
            id: id.to_string(),
            name: name.to_string(),
            since: format_time(claim.since),
            reason: claim.reason.to_string(),
        });
        Self {
            address: known.addr,
            interface,
            holder,
            candidates: known.candidates.iter().map(ToString::to_string).collect(),
            held_here: known.holder.as_ref().is_some_and(|(id, ..)| *id == me),
            takeovers: known.takeovers,
            disputed: known.is_disputed,
            parted: known.is_parted,
        }
    }

    pub fn vacancy(&self) -> Option<String> {
        self.holder
            .is_none()
            .then(|| format!("no node that this one hears holds the address {}", self.address))
    }

    pub fn dispute(&self) -> Option<String> {
        let address = self.address;
        match (self.parted, self.disputed) {
            (true, _) => Some(format!(
                "two nodes hold the address {address}, since they hear each other but not on its subnet"
            )),
            (_, true) => Some(format!("another machine has the address {address} too")),
            _ => None,
        }
    }

    pub fn lone_candidate(&self) -> Option<String> {
        let [only] = &self.candidates[..] else { return None };
        Some(format!(
            "only {only} can hold the address {}, so nothing stands in for it",
            self.address
        ))
    }
}
