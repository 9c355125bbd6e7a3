//! The messages that maintain the ring's membership.

use serde::{Deserialize, Serialize};

use super::Peer;
use crate::util::time::Time;

/// Encoded by position: a later release may only add variants at the end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum RingMessage {
    /// A request to join, routed toward the joiner's id. `joiner` is `None` if it is the sender.
    /// The last node replies with its leaves. If `rows` is set, every node on the route also sends
    /// rows of its routing table.
    Join {
        joiner: Option<Peer>,
        rows: bool,
        hops: u8,
    },
    /// Nodes that the receiver may want as contacts. It admits one only after that node has
    /// answered its ping.
    Peers(Vec<Peer>),
    /// If `leaves_version` is set, the ping also asks for the receiver's leaves if they have
    /// changed since that version.
    Ping {
        sent: Time,
        leaves_version: Option<u32>,
    },
    Pong {
        sent: Time,
        leaves: Option<(u32, Vec<Peer>)>,
    },
    /// Asks for a row of the receiver's table, to fill and improve the same row of ours.
    RowRequest {
        row: u8,
    },
    Leave,
}

impl RingMessage {
    /// For a pong, the time at which the ping was sent.
    pub fn pinged_at(&self) -> Option<Time> {
        if let Self::Pong { sent, .. } = self { Some(*sent) } else { None }
    }
}
