//! Messages about near copies and load. `node::near` defines the terms used here.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::core::replication::Stamp;
use crate::core::replication::watermarks::Load;
use crate::core::ring::{Id, Peer};
use crate::dns::Key;
use crate::util::time::Time;

/// Encoded by position: a later release may only add variants at the end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum NearMessage {
    /// Starts a search, and is routed to the first holder. Each receiver appends the sender to
    /// `path`, so the node that is searching comes first.
    Seek {
        key: Key,
        path: Vec<Peer>,
    },
    /// The first holder's reply to `Seek`, sent directly to the node that is searching.
    Route {
        key: Key,
        path: Vec<Peer>,
    },
    /// Asks for the receiver's [`Terms`], and measures the round trip.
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
    /// Creates or refreshes the sender's ties to the receiver. With no ties, it only checks that
    /// the receiver is alive.
    Attach {
        sent: Time,
        ties: Vec<(Key, Role)>,
    },
    /// The reply to `Attach`. For each tie it gives the sender's place in the tree, or `None` if
    /// the tie is refused.
    Attached {
        sent: Time,
        places: Vec<(Key, Option<Place>)>,
    },
    Detach(Key),
    /// A load report from a node above its low watermark. Its `neighbours` hold the backups of its
    /// objects.
    Load {
        load: Load,
        neighbours: Vec<Peer>,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    /// The dependant holds no copy, and sends its lookups straight to the holder.
    Asker,
    /// The dependant holds a copy with this stamp, or has none yet, and is sent every later update.
    Child(Option<Stamp>),
}

/// A holder's position in an object's tree.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Place {
    /// The holder's ancestors, from the root down to its parent.
    pub ancestors: Vec<Id>,
    /// The time that an update takes to reach the holder from the root.
    pub lag: Duration,
    /// Whether the holder or one of its ancestors has lost its parent.
    pub adrift: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Terms {
    /// The sender's position in the tree, or `None` unless it holds the object and receives its
    /// updates.
    pub place: Option<Place>,
    pub takes_asker: bool,
    pub takes_child: bool,
    /// The larger of the share of the sender's capacity that is in use and the share of lookups
    /// that it diverts.
    pub load: f32,
    pub parent: Option<Peer>,
    /// The sender's children. A home or a backup also lists the object's other home and backup
    /// nodes.
    pub kin: Vec<Peer>,
    /// If the sender cannot take a child, the nodes that it already serves. One of these could hold
    /// a copy without using more of its capacity.
    pub relays: Vec<Peer>,
}
