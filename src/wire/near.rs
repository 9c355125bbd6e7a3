//! What nodes say about near copies and load.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::dns::Key;
use crate::replication::Stamp;
use crate::replication::watermarks::Load;
use crate::ring::{Id, Peer};
use crate::time::Time;

/// Encoded by position: a later release may only add variants at the end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum NearMessage {
    /// Routed to the first holder. Each receiver adds the sender to `path`, so the seeker is first.
    Seek {
        key: Key,
        path: Vec<Peer>,
    },
    /// From that holder to the seeker.
    Route {
        key: Key,
        path: Vec<Peer>,
    },
    /// Asks for terms, and measures the round trip.
    Probe {
        key: Key,
        sent: Time,
    },
    Terms {
        key: Key,
        sent: Time,
        terms: Box<Terms>,
    },
    /// Asks the receiver to hold a copy, as a child of `parent` or else of the sender.
    Host {
        key: Key,
        parent: Option<Peer>,
    },
    /// Makes or refreshes ties. Without any, it only asks whether the receiver is still there.
    Attach {
        sent: Time,
        ties: Vec<(Key, Role)>,
    },
    /// For each tie, the sender's place in the tree, or `None` if it is refused.
    Attached {
        sent: Time,
        places: Vec<(Key, Option<Place>)>,
    },
    Detach(Key),
    /// From a node above its low watermark. Its `neighbours` hold the backups of its objects.
    Load {
        load: Load,
        neighbours: Vec<Peer>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// It sends its lookups straight here.
    Asker,
    /// It holds a copy, in this state, and is sent each later one.
    Child(Option<Stamp>),
}

/// Where a holder stands in an object's tree.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Place {
    /// From the root down to its parent.
    pub ancestors: Vec<Id>,
    /// What an update takes from the root.
    pub lag: Duration,
    /// It or an ancestor is an orphan.
    pub adrift: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Terms {
    /// `None` unless it holds the object and is told of changes.
    pub place: Option<Place>,
    pub takes_asker: bool,
    pub takes_child: bool,
    /// The share of its capacity that is in use.
    pub load: f32,
    pub parent: Option<Peer>,
    /// Its children and, for a home or a backup, the others of those.
    pub kin: Vec<Peer>,
    /// If it is full, nodes that it serves already, and so could give a copy at no cost.
    pub relays: Vec<Peer>,
}
