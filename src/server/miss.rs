//! What a listener cannot answer by itself, and the way back to its client.

use std::net::IpAddr;
use std::sync::Arc;

use tokio::sync::OwnedSemaphorePermit;
use tokio::sync::mpsc::OwnedPermit;

use super::handler::Request;
use super::query_log::Line;
use super::stages::{Stages, follow};
use super::{Origin, Outbox, Shared, udp};
use crate::clock;
use crate::dns::{Ede, Extras, Key, KeyBuf, Query, Rcode, Reply, SavedQuery, Transport};
use crate::node::{AnswerSource, Outcome};
use crate::time::Time;
use crate::wire::Failure;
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

    /// The reply to an update.
    pub fn conclude(mut self, rcode: Rcode, cause: &str, shared: &Shared) {
        let query = self.query.query();
        let mut message = Vec::new();
        let mut reply = Reply::to(&query, self.transport, &mut message);
        reply.extras = std::mem::take(&mut self.extras);
        reply.error(rcode, (!cause.is_empty()).then_some((Ede::OTHER, cause)));
        let mut outbox = Outbox::default();
        self.send(message, rcode, Origin::None, shared, &mut outbox);
        outbox.flush();
    }

    fn send(
        self,
        message: Vec<u8>,
        rcode: Rcode,
        origin: Origin,
        shared: &Shared,
        outbox: &mut Outbox,
    ) {
        let Self { query, route, addr: client, transport, asked, memory, .. } = self;
        let took = clock::now() - asked;
        shared.stats[0].took(took, 1);
        let line = Line { client, transport, origin, rcode, took };
        shared.policy.load().note(&shared.stats[0], &query.query(), line);
        match route {
            Route::Datagram(socket, path) => outbox.push(socket, path, &message),
            Route::Stream(place) => _ = place.send((message, memory)),
        }
    }
}

impl Miss {
    /// Replies with what the node has found. If that leads on to another name that the node has to
    /// find, returns the miss for that name instead.
    pub fn answer(
        self,
        mut outcome: &Outcome,
        shared: &Shared,
        outbox: &mut Outbox,
    ) -> Option<Self> {
        let Self { key: asked, mut client } = self;
        if let (Route::Stream(_), Outcome::Fresh { answer, .. } | Outcome::Stale(answer)) =
            (&client.route, outcome)
        {
            match shared.hold_reply(answer.size()) {
                Ok(memory) => client.memory = memory.or(client.memory),
                Err(_) => outcome = &Outcome::Failed(Failure::Overload),
            }
        }
        if let Outcome::Fresh { source: AnswerSource::Copy { hops: hops @ 1.. }, .. } = outcome {
            shared.stats[0].hopped(*hops);
        }
        let query = client.query.query();
        let mut message = Vec::with_capacity(512);
        let mut reply = Reply::to(&query, client.transport, &mut message);
        reply.extras = std::mem::take(&mut client.extras);
        reply.rotate_by(client.asked.micros());
        let mut key = asked.to_buf();
        let origin = resume(shared, &query, &mut key, outcome, &mut reply);
        let Some(rcode) = reply.sent() else {
            client.extras = reply.extras;
            return Some(Self { key: key.to_key(), client });
        };
        client.send(message, rcode, origin, shared, outbox);
        None
    }
}

/// Takes up a query whose lookup of `key` has ended. Unless it replies, `key` is the next to look up.
fn resume(
    shared: &Shared,
    query: &Query,
    key: &mut KeyBuf,
    outcome: &Outcome,
    reply: &mut Reply,
) -> Origin {
    let catalog = shared.catalog.read();
    let policy = shared.policy.load();
    let asked = key.clone();
    let stages = Stages { catalog: &catalog, scopes: &policy.scopes };
    // A record or a zone for the name may have arrived while the query waited.
    let local = stages.answer_locally(query, key, reply);
    if local.is_some() || key.name_wire() != asked.name_wire() {
        return local.unwrap_or(Origin::None);
    }
    let target = match outcome {
        Outcome::Fresh { answer, ttl, .. } => stages.answer_from(query, answer, Some(*ttl), reply),
        Outcome::Stale(answer) => stages.answer_from(query, answer, None, reply),
        Outcome::Failed(failure) => {
            reply.error(Rcode::SERVFAIL, Some(failure.explain()));
            None
        }
    };
    if target.is_some_and(|target| follow(&target, query, key, reply)) {
        stages.answer_locally(query, key, reply);
    }
    Origin::of(outcome)
}
