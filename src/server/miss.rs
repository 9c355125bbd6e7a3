//! What a listener cannot answer by itself, and the way back to its client.

use std::net::IpAddr;
use std::sync::Arc;

use tokio::sync::OwnedSemaphorePermit;
use tokio::sync::mpsc::OwnedPermit;

use super::handler::Request;
use super::query_log::Line;
use super::{Origin, Outbox, Shared, udp};
use crate::clock;
use crate::dns::{Ede, Extras, Key, Query, Rcode, Reply, SavedQuery, Transport};
use crate::node::{Failure, Outcome, Source};
use crate::time::Time;
use crate::zones::Update;

pub struct Miss {
    pub key: Key,
    pub client: Client,
}

pub struct SignedUpdate {
    pub update: Update,
    /// The same in a retransmission, and in a replay.
    pub mac: Vec<u8>,
    pub client: Client,
}

pub(super) enum Route {
    Datagram(Arc<udp::Socket>, udp::Path),
    /// A place in the queue of the connection's task, reserved so that replying never waits.
    Stream(OwnedPermit<Queued>),
}

/// A reply that waits for its connection, with its share of the memory for large ones.
pub(super) type Queued = (Vec<u8>, Option<OwnedSemaphorePermit>);

pub struct Client {
    query: SavedQuery,
    extras: Extras,
    route: Route,
    addr: IpAddr,
    transport: Transport,
    asked: Time,
    memory: Option<OwnedSemaphorePermit>,
}

impl Client {
    /// Takes over the reply that was begun for `query`.
    pub(super) fn new(request: Request, query: &Query, reply: &mut Reply, route: Route) -> Self {
        Self {
            query: query.save(),
            extras: std::mem::take(&mut reply.extras),
            route,
            addr: request.client,
            transport: request.transport,
            asked: request.now,
            memory: None,
        }
    }

    pub fn answer(mut self, mut outcome: &Outcome, shared: &Shared, outbox: &mut Outbox) {
        if let (Route::Stream(_), Outcome::Fresh { answer, .. } | Outcome::Stale(answer)) =
            (&self.route, outcome)
        {
            match shared.hold_reply(answer.size()) {
                Ok(memory) => self.memory = memory,
                Err(_) => outcome = &Outcome::Failed(Failure::Overload),
            }
        }
        if let Outcome::Fresh { source: Source::Copy { hops: hops @ 1.. }, .. } = outcome {
            shared.stats[0].hopped(*hops);
        }
        self.reply(shared, outbox, Origin::of(outcome), |query, reply| match outcome {
            Outcome::Fresh { answer, ttl, .. } => reply.fresh(answer, *ttl),
            Outcome::Stale(answer) => reply.stale(answer),
            Outcome::Failed(failure) => {
                // The name's zone may have arrived while the query waited.
                let question = query.question().ok().filter(|_| *failure == Failure::Own);
                let own = question.and_then(|asked| {
                    shared.catalog.read().lookup(
                        asked.key.name_wire(),
                        asked.rtype,
                        query.wants_dnssec(),
                    )
                });
                match own.filter(|own| own.rest.is_none()) {
                    Some(own) => reply.records(&own.sections),
                    None => reply.error(Rcode::SERVFAIL, Some(failure.explain())),
                }
            }
        });
    }

    /// The reply to an update.
    pub fn conclude(self, rcode: Rcode, cause: &str, shared: &Shared) {
        let mut outbox = Outbox::default();
        self.reply(shared, &mut outbox, Origin::None, |_, reply| {
            reply.error(rcode, Some((Ede::OTHER, cause)).filter(|_| !cause.is_empty()))
        });
        outbox.flush();
    }

    fn reply(
        self,
        shared: &Shared,
        outbox: &mut Outbox,
        origin: Origin,
        write: impl FnOnce(&Query, &mut Reply),
    ) {
        let Self { query, extras, route, addr: client, transport, asked, memory } = self;
        let write = |out: &mut Vec<u8>| {
            let query = query.query();
            let mut reply = Reply::to(&query, transport, out);
            reply.extras = extras;
            write(&query, &mut reply);
            let (rcode, took) = (reply.sent().unwrap_or_default(), clock::now() - asked);
            shared.stats[0].took(took, 1);
            let line = Line { client, transport, origin, rcode, took };
            shared.policy.load().note(&shared.stats[0], &query, line);
        };
        match route {
            Route::Datagram(socket, path) => outbox.push(socket, path, write),
            Route::Stream(place) => {
                let mut out = Vec::with_capacity(512);
                write(&mut out);
                place.send((out, memory));
            }
        }
    }
}
