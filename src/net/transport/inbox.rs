//! The messages that have arrived from peers, on their way to the node.

use std::io;

use tokio::sync::mpsc;

use crate::core::ring::Peer;
use crate::core::wire::{Envelope, Lane};

/// While a queue is full, links do not read the streams that feed it.
const CAPACITY: usize = 256;

pub type Received = (Peer, Envelope);

pub struct InboxSender {
    liveness: mpsc::Sender<Received>,
    others: mpsc::Sender<Received>,
}

/// Pings and pongs have a queue of their own, and are taken first.
pub struct Inbox {
    liveness: mpsc::Receiver<Received>,
    others: mpsc::Receiver<Received>,
}

pub fn inbox() -> (InboxSender, Inbox) {
    let [(to_liveness, liveness), (to_others, others)] = [CAPACITY; 2].map(mpsc::channel);
    (InboxSender { liveness: to_liveness, others: to_others }, Inbox { liveness, others })
}

impl InboxSender {
    pub(super) async fn deliver(&self, from: Peer, envelope: Envelope) -> io::Result<()> {
        let is_liveness = envelope.message.lane() == Lane::Liveness;
        let queue = if is_liveness { &self.liveness } else { &self.others };
        queue.send((from, envelope)).await.map_err(io::Error::other)
    }
}

impl Inbox {
    /// Waits for messages, and appends up to `limit` of them. Without a sender it waits for ever.
    pub async fn receive(&mut self, messages: &mut Vec<Received>, limit: usize) {
        tokio::select! {
            biased;
            Some(message) = self.liveness.recv() => messages.push(message),
            1.. = self.others.recv_many(messages, limit) => {}
            else => std::future::pending().await,
        }
    }

    pub fn try_receive(&mut self) -> Option<Received> {
        self.liveness.try_recv().or_else(|_| self.others.try_recv()).ok()
    }

    pub fn is_empty(&self) -> bool {
        self.liveness.is_empty() && self.others.is_empty()
    }
}
