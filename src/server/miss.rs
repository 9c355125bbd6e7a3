//! A query that a listener could not answer, and the way back to its client.

use std::sync::Arc;

use tokio::sync::mpsc::OwnedPermit;

use super::udp;
use crate::dns::{Key, Query, Rcode, Reply, SavedQuery, Transport};
use crate::node::Outcome;

pub struct Miss {
    pub key: Key,
    pub client: Client,
}

pub(super) enum Route {
    Datagram(Arc<udp::Socket>, udp::Path),
    /// A place in the queue of the connection's task, reserved so that replying never waits.
    Stream(OwnedPermit<Vec<u8>>),
}

pub struct Client {
    query: SavedQuery,
    route: Route,
}

impl Client {
    pub(super) fn new(query: &Query, route: Route) -> Self {
        Self { query: query.save(), route }
    }

    pub fn answer(self, outcome: &Outcome) {
        let transport = match self.route {
            Route::Datagram(..) => Transport::Datagram,
            Route::Stream(_) => Transport::Stream,
        };
        let (query, mut out) = (self.query.query(), Vec::with_capacity(512));
        let mut reply = Reply::to(&query, transport, &mut out);
        match outcome {
            Outcome::Fresh { answer, ttl, .. } => reply.fresh(answer, *ttl),
            Outcome::Stale(answer) => reply.stale(answer),
            Outcome::Failed(failure) => reply.error(Rcode::SERVFAIL, Some(failure.explain())),
        }
        match self.route {
            Route::Datagram(socket, path) => socket.send(&out, &path),
            Route::Stream(place) => drop(place.send(out)),
        }
    }
}
