//! Collects UDP replies to misses, so that they are sent in batches.

use std::ops::Range;
use std::sync::Arc;

use super::{Path, Socket};

/// The outbox is flushed as soon as it holds this many replies.
const CAPACITY: usize = 64;

#[derive(Default)]
pub struct Outbox {
    bytes: Vec<u8>,
    replies: Vec<(Arc<Socket>, Path, Range<usize>)>,
}

impl Outbox {
    pub(in crate::net::server) fn push(&mut self, socket: Arc<Socket>, path: Path, reply: &[u8]) {
        let start = self.bytes.len();
        self.bytes.extend_from_slice(reply);
        self.replies.push((socket, path, start..self.bytes.len()));
        if self.replies.len() == CAPACITY {
            self.flush();
        }
    }

    pub fn flush(&mut self) {
        for run in self.replies.chunk_by(|a, b| Arc::ptr_eq(&a.0, &b.0)) {
            run[0].0.send(run.iter().map(|(_, path, bytes)| (&self.bytes[bytes.clone()], *path)));
        }
        self.bytes.clear();
        self.replies.clear();
    }
}
