//! The way of one query on a listener's thread.

use std::net::IpAddr;
use std::sync::Arc;

use super::Shared;
use super::miss::{Client, Miss, Route};
use super::signed::{self, Transfer};
use crate::dns::{self, CLASS_IN, Ede, Query, Rcode, Reply, Transport, Type};
use crate::node::Failure;
use crate::store::Reader;
use crate::time::Time;

#[derive(Clone)]
pub(super) struct Handler {
    shared: Arc<Shared>,
    reader: Reader,
}

/// A message and where it came from.
#[derive(Clone, Copy)]
pub(super) struct Request<'a> {
    pub message: &'a [u8],
    pub client: IpAddr,
    pub transport: Transport,
    pub now: Time,
}

impl Handler {
    pub fn new(shared: Arc<Shared>, reader: Reader) -> Self {
        Self { shared, reader }
    }

    pub fn allows(&self, client: IpAddr) -> bool {
        self.shared.policy.load().access.allows(client)
    }

    /// Appends the reply to `out`, or nothing if there is none to give now. For a miss, `route`
    /// says how to reach the client later. A zone transfer is left to the caller to send.
    pub fn handle(
        &self,
        request: Request,
        out: &mut Vec<u8>,
        route: impl FnOnce() -> Option<Route>,
    ) -> Option<Transfer> {
        let query = Query::read(request.message)?;
        let mut reply = Reply::to(&query, request.transport, out);
        if !self.allows(request.client) {
            // No text, so that a forged query is not much amplified.
            reply.error(Rcode::REFUSED, Some((Ede::PROHIBITED, "")));
        } else if query.signature_at().is_none()
            || signed::authenticate(&self.shared, request, &query, &mut reply)
        {
            if query.is_update() {
                signed::update(&self.shared, request, &query, &mut reply, route);
            } else if query.is_transfer() {
                return signed::transfer(&self.shared, request, &query, &mut reply);
            } else {
                self.resolve(request.now, &query, &mut reply, route);
            }
        }
        None
    }

    /// Own records, then what is built in, then the cache, then the node. A hit allocates nothing.
    fn resolve(
        &self,
        now: Time,
        query: &Query,
        reply: &mut Reply,
        route: impl FnOnce() -> Option<Route>,
    ) {
        let (mut key, rtype) = match query.question() {
            Ok(question) if let Some(rcode) = unsupported(question.class, question.rtype) => {
                return reply.error(rcode, Some((Ede::NOT_SUPPORTED, "")));
            }
            Ok(question) => (question.key, question.rtype),
            Err(rcode) => return reply.error(rcode, None),
        };
        let own = self.shared.catalog.read().lookup(key.name_wire(), rtype, query.wants_dnssec());
        if let Some(own) = own {
            let Some(rest) = own.rest.filter(|_| query.wants_recursion()) else {
                return reply.records(&own.sections);
            };
            (key, reply.extras.chain) = (query.key_for(&rest, rtype), own.sections.answers);
        }
        if let Some(built_in) = dns::special_use(&key) {
            return reply.authoritative(&built_in.answer, built_in.ttl);
        }
        if !query.wants_recursion() {
            // An answer would show what other clients have asked for.
            return reply.error(Rcode::REFUSED, Some((Ede::NOT_AUTHORITATIVE, "")));
        }
        if let Some(any) = (rtype == Type::ANY).then(|| dns::minimal_any(&key)).flatten() {
            return reply.fresh(&any.answer, any.ttl);
        }
        if self.reader.hit(now, &key, |answer, ttl| reply.fresh(answer, ttl)).is_some() {
            return;
        }
        match self.shared.misses.try_reserve().ok().and_then(|place| Some((place, route()?))) {
            Some((place, route)) => {
                place.send(Miss { key: key.to_key(), client: Client::new(query, reply, route) })
            }
            None => reply.error(Rcode::SERVFAIL, Some(Failure::Overload.explain())),
        }
    }
}

/// The code for a question that no resolver would look up.
fn unsupported(class: u16, rtype: Type) -> Option<Rcode> {
    match rtype {
        Type::OPT | Type::TSIG => Some(Rcode::FORMERR),
        _ if class != CLASS_IN => Some(Rcode::REFUSED),
        _ if !rtype.is_data() && rtype != Type::ANY => Some(Rcode::NOTIMP),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dns::testing::{answer, key, query};
    use crate::replication::Stamp;
    use crate::server::{AccessList, Policy};
    use crate::store::{Object, Store};

    #[test]
    fn a_hit_allocates_nothing() {
        let mut store = Store::new(1 << 20, 2);
        store.put(Object::new(
            answer(&key("a.example", Type::A), 1),
            Time::NEVER,
            1,
            Stamp::default(),
        ));
        let policy =
            Policy { access: AccessList::new(&["private".parse().unwrap()]), keys: Vec::new() };
        let (shared, _work) =
            Shared::new(policy, crate::zones::tests::ledger("").catalog().clone());
        let handler = Handler::new(shared, store.reader(1));
        let (message, mut out) =
            (query("A.example.", Type::A, Some(true)).to_vec().unwrap(), Vec::with_capacity(512));
        let mut ask = || {
            out.clear();
            let client = [127, 0, 0, 1].into();
            handler.handle(
                Request {
                    message: &message,
                    client,
                    transport: Transport::Datagram,
                    now: Time::ZERO,
                },
                &mut out,
                || None,
            );
            assert_eq!(out[7], 1, "one answer");
        };
        // The queues of objects with uncollected hits grow once, and then keep their room.
        (0..100).for_each(|_| ask());
        store.collect_hits(1);
        assert_eq!(allocation_counter::measure(|| (0..100).for_each(|_| ask())).count_total, 0);
    }
}
