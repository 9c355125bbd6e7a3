//! What nodes say to keep the ring together.

use serde::{Deserialize, Serialize};

use super::Peer;
use crate::time::Time;

/// Encoded by position: a later release may only add variants at the end.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum RingMessage {
    /// Routed toward the joiner's id; `joiner` is left out when it is the sender. The last node
    /// replies with its leaves, and with `rows` every node on the way adds its table.
    Join {
        joiner: Option<Peer>,
        rows: bool,
        hops: u8,
    },
    /// Nodes that the receiver may want to know. It admits none that it has not heard from itself.
    Peers(Vec<Peer>),
    /// With `leaves_version`, also asks for the receiver's leaves if they have changed since then.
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
