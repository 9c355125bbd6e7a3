//! Reports of how far an edit has propagated through the ring.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::core::ring::{Id, Peer};
use crate::core::zones::Rejection;

const MAX_TROUBLES: usize = 8;

pub type EditResult = Result<EditReport, Rejection>;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct EditReport {
    /// The number of record sets, zones or purge markers written. Zero means that the edit changed
    /// nothing.
    pub changed: u32,
    /// The number of nodes that now serve the change.
    pub nodes: u32,
    /// Whether a majority of the home and its backups have saved the change to disk.
    pub durable: bool,
    /// The problems that nodes had with the change, the worst first.
    pub troubles: Vec<(Trouble, Peer)>,
}

impl EditReport {
    /// Describes each of the `troubles` in one line.
    pub fn notes(&self) -> Vec<String> {
        self.troubles
            .iter()
            .map(|(trouble, peer)| format!("node {:.8} {trouble}", peer.id))
            .collect()
    }

    /// Builds the error message that explains why the change is not confirmed.
    pub fn complaint(&self) -> String {
        let disks = if self.durable {
            ""
        } else {
            ", but is not on the disks of a majority of its home and backups"
        };
        format!(
            "unconfirmed: the change has reached {} of the ring's nodes{disks}; {}",
            self.nodes,
            self.notes().join("; ")
        )
    }

    /// Whether the change is durable, and every reachable node serves it.
    pub fn is_confirmed(&self) -> bool {
        self.durable
            && !self
                .troubles
                .iter()
                .any(|(trouble, _)| matches!(trouble, Trouble::Unconfirmed | Trouble::Outranked))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Trouble {
    Outranked,
    Unconfirmed,
    Disk(String),
    Unreachable,
}

impl fmt::Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Outranked => f.write_str("has a later write or a newer file, which stays"),
            Self::Unconfirmed => f.write_str("did not confirm in time"),
            Self::Disk(cause) => write!(f, "serves it, but has not stored it: {cause}"),
            Self::Unreachable => f.write_str("cannot be reached or is behind, and will catch up"),
        }
    }
}

/// The result of a broadcast in one branch of the ring, as its acknowledgement reports it.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Reach {
    nodes: u32,
    /// The nodes closest to the broadcast's `about` id, and whether each has the items on disk. At
    /// the broadcast's root, these are the home and the backups among the reachable nodes.
    closest: Vec<(Id, bool)>,
    troubles: Vec<(Trouble, Peer)>,
}

impl Reach {
    pub fn served(node: Id, stored: bool) -> Self {
        Self { nodes: 1, closest: vec![(node, stored)], troubles: Vec::new() }
    }

    pub fn note(&mut self, trouble: Trouble, peer: Peer) {
        self.troubles.push((trouble, peer));
        self.troubles.sort();
        self.troubles.dedup();
        self.troubles.truncate(MAX_TROUBLES);
    }

    pub fn add(&mut self, other: Self, about: Id, custodians: usize) {
        self.nodes = self.nodes.saturating_add(other.nodes);
        self.closest.extend(other.closest);
        self.closest.sort_by_key(|(node, _)| about.closeness(*node));
        self.closest.truncate(custodians);
        other
            .troubles
            .into_iter()
            .take(MAX_TROUBLES)
            .for_each(|(trouble, peer)| self.note(trouble, peer));
    }

    /// Starts to count again. A repeated broadcast would not show that a write has lost, so that stays.
    pub fn restart(&mut self) {
        self.troubles.retain(|(trouble, _)| *trouble == Trouble::Outranked);
        (self.nodes, self.closest) = (0, Vec::new());
    }

    /// Builds the final report. When counting the majority, the next closest node replaces a home
    /// or backup that is unreachable. If there is no such node, the unreachable one counts as not
    /// having saved the change until the ring has dropped it.
    pub fn into_report(self, changed: u32, custodians: usize) -> EditReport {
        let absent = self.troubles.iter().filter(|(trouble, _)| *trouble == Trouble::Unreachable);
        let wanted = custodians.min(self.closest.len() + absent.count());
        let durable = 2 * self.closest.iter().filter(|(_, stored)| *stored).count() > wanted;
        EditReport { changed, nodes: self.nodes, durable, troubles: self.troubles }
    }
}
