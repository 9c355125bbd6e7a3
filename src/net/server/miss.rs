//! Queries and updates that a listener passes to the node, with the state needed to reply to their
//! clients later.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::OwnedSemaphorePermit;
use tokio::sync::mpsc::OwnedPermit;

use super::handler::Request;
use super::query_log::Line;
use super::stages::{Stages, follow};
use super::{Asker, Dropped, Origin, Outbox, Shared, udp};
use crate::core::node::{AnswerSource, Outcome};
use crate::core::policy::Block;
use crate::core::wire::Failure;
use crate::core::zones::Update;
use crate::dns::{Ede, Extras, Key, KeyBuf, Query, Rcode, Reply, SavedQuery, Transport};
use crate::net::clock;
use crate::util::mac::Mac;
use crate::util::time::Time;

pub struct Miss {
    pub key: Key,
    pub client: Client,
}

pub struct SignedUpdate {
    pub update: Update,
    /// The request's TSIG MAC. A retransmission or a replay has the same one, so it identifies
    /// duplicates.
    /// The name of the key that has signed it.
    pub key: crate::dns::Name,
    pub mac: Vec<u8>,
    pub client: Client,
}

pub(super) enum Route {
    Datagram(Arc<udp::Socket>, udp::Path),
    /// A slot in the reply queue of the connection's task, reserved so that replying never blocks.
    Stream(OwnedPermit<Queued>),
}

/// A reply that is queued for its connection. A large one holds a permit from the reply memory
/// budget.
pub(super) type Queued = (Vec<u8>, Option<OwnedSemaphorePermit>);

pub struct Client {
    query: SavedQuery,
    extras: Extras,
    route: Route,
    asker: Asker,
    transport: Transport,
    asked: Time,
    /// When it joined the queue of misses, which takes a long wait for a sign of overload.
    queued: Time,
    memory: Option<OwnedSemaphorePermit>,
}

impl Client {
    /// Takes over the reply that was begun for `query`.
    pub(super) fn new(
        request: Request,
        asker: Asker,
        query: &Query,
        reply: &mut Reply,
        route: Route,
    ) -> Self {
        Self {
            query: query.save(),
            extras: std::mem::take(&mut reply.extras),
            route,
            asker,
            transport: request.transport,
            asked: request.now,
            queued: request.now,
            memory: None,
        }
    }

    pub(super) fn waited(&self, now: Time) -> Duration {
        now - self.queued
    }

    /// Sends the reply to a dynamic update.
    pub fn conclude(mut self, rcode: Rcode, cause: &str, shared: &Shared) {
        let query = self.query.query();
        let mut message = Vec::new();
        let mut reply = Reply::to(&query, self.transport, &mut message);
        reply.extras = std::mem::take(&mut self.extras);
        reply.error(rcode, (!cause.is_empty()).then_some((Ede::OTHER, cause)));
        let codes = (rcode, reply.ede());
        let mut outbox = Outbox::default();
        self.send(message, codes, (Origin::None, None), shared, &mut outbox);
        outbox.flush();
    }

    fn send(
        self,
        message: Vec<u8>,
        (rcode, ede): (Rcode, Option<Ede>),
        (origin, block): (Origin, Option<Block>),
        shared: &Shared,
        outbox: &mut Outbox,
    ) {
        let Self { query, route, asker, transport, asked, memory, .. } = self;
        let took = clock::now() - asked;
        shared.stats[0].took(took, 1);
        let Asker { addr: client, hardware, .. } = asker;
        let line = Line { client, hardware, transport, origin, rcode, ede, asked, took, block };
        shared.note(&shared.settings.load(), &shared.stats[0], (&query.query(), &message), line);
        match route {
            Route::Datagram(socket, path) => outbox.push(socket, path, &message),
            Route::Stream(place) => _ = place.send((message, memory)),
        }
    }
}

impl Miss {
    /// Replies with the outcome of the node's lookup. If that ends in an alias whose target needs
    /// another lookup, returns a miss for the target instead. `trouble` says more about a failure.
    pub fn answer(
        self,
        mut outcome: &Outcome,
        trouble: Option<&str>,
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
        match outcome {
            Outcome::Fresh { source: AnswerSource::Copy { hops: hops @ 1.. }, .. } => {
                shared.stats[0].hopped(*hops)
            }
            Outcome::Failed(Failure::Overload) => shared.stats[0].dropped(Dropped::Overload),
            _ => {}
        }
        Self { key: asked, client }.go_on(shared, outbox, |stages, query, key, reply| {
            resume(stages, query, key, outcome, trouble, reply)
        })
    }

    /// Takes up a query that has waited for its client's hardware address. It has not been through any stage yet.
    pub fn identified(mut self, hardware: Option<Mac>, shared: &Shared, outbox: &mut Outbox) {
        self.client.asker.hardware = hardware;
        let miss = self.go_on(shared, outbox, |stages, query, key, reply| {
            stages.answer_locally(query, key, reply).unwrap_or(Origin::None)
        });
        let Some(mut miss) = miss else { return };
        miss.client.queued = clock::now();
        match shared.misses.reserve(miss.client.queued, miss.client.asker.addr) {
            Some(place) => place.send(miss),
            None => _ = miss.answer(&Outcome::Failed(Failure::Overload), None, shared, outbox),
        }
    }

    /// Sends the reply that `step` writes. If it writes none, returns a miss for the key that it has left.
    fn go_on(
        self,
        shared: &Shared,
        outbox: &mut Outbox,
        step: impl FnOnce(&Stages, &Query, &mut KeyBuf, &mut Reply) -> Origin,
    ) -> Option<Self> {
        let Self { key, mut client } = self;
        let query = client.query.query();
        let mut message = Vec::with_capacity(512);
        let mut reply = Reply::to(&query, client.transport, &mut message);
        reply.extras = std::mem::take(&mut client.extras);
        reply.rotate_by(client.asked.micros());
        let mut key = key.to_buf();
        let (catalog, settings) = (shared.catalog.read(), shared.settings.load());
        let stages = Stages::new(&catalog, &settings).for_client(client.asker, query.name_wire());
        let origin = step(&stages, &query, &mut key, &mut reply);
        let block = stages.block.take();
        drop(catalog);
        let Some(rcode) = reply.sent() else {
            client.extras = reply.extras;
            return Some(Self { key: key.to_key(), client });
        };
        let codes = (rcode, reply.ede());
        client.send(message, codes, (origin, block), shared, outbox);
        None
    }
}

/// Continues a query after the lookup of `key` has ended. If no reply is written, `key` is set to
/// the next key to look up.
fn resume(
    stages: &Stages,
    query: &Query,
    key: &mut KeyBuf,
    outcome: &Outcome,
    trouble: Option<&str>,
    reply: &mut Reply,
) -> Origin {
    let asked = key.clone();
    // A record, a zone, a rule or another upstream for the name may have arrived while the query waited.
    let local = stages.answer_locally(query, key, reply);
    if local.is_some() || key.bytes() != asked.bytes() {
        return local.unwrap_or(Origin::None);
    }
    let target = match outcome {
        Outcome::Fresh { answer, ttl, .. } => stages.answer_from(query, answer, Some(*ttl), reply),
        Outcome::Stale(answer) => stages.answer_from(query, answer, None, reply),
        Outcome::Failed(failure) => {
            let (ede, general) = failure.explain();
            reply.error(Rcode::SERVFAIL, Some((ede, trouble.unwrap_or(general))));
            None
        }
    };
    if target.is_some_and(|target| follow(&target, query, key, reply)) {
        stages.answer_locally(query, key, reply);
    }
    if reply.is_blocked() { Origin::Blocked } else { Origin::of(outcome) }
}
