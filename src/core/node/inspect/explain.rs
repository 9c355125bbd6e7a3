//! Tracing the route to an object's home. A trace fetches nothing and is not counted as a query.

use std::time::Duration;

use foldhash::HashMap;

use crate::core::node::cache::Cache;
use crate::core::node::context::Context;
use crate::core::node::timer::Timer;
use crate::core::node::{Action, ClientId, Ties};
use crate::core::ring::{Id, MAX_HOPS, Peer};
use crate::core::wire::{Holding, Message, Step, Ticket};
use crate::dns::Key;

const TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub struct Explanation {
    /// The nodes on the route, from this node to the home.
    pub route: Vec<Step>,
    /// False if the trace was lost on the way, and `route` is only its start.
    pub complete: bool,
    pub ties: Option<Ties>,
}

#[derive(Default)]
pub struct Traces {
    open: HashMap<Ticket, Pending>,
}

struct Pending {
    client: ClientId,
    ties: Option<Ties>,
    first: Step,
}

impl Traces {
    pub fn explain(
        &mut self,
        cx: &mut Context,
        cache: &Cache,
        client: ClientId,
        key: Key,
        ties: Option<Ties>,
    ) {
        let ticket = cx.ticket();
        let first = self.step(cx, cache, &key);
        let source = ties.as_ref().and_then(|ties| ties.source);
        let Some(next) = cx.toward_home(&key) else {
            return self.explained(cx, client, vec![first], true, ties);
        };
        cx.send(source.unwrap_or(next), Message::Trace { ticket, key, steps: vec![first.clone()] });
        self.open.insert(ticket, Pending { client, ties, first });
        cx.timers.set(cx.now + TIMEOUT, Timer::Trace(ticket));
    }

    fn step(&self, cx: &Context, cache: &Cache, key: &Key) -> Step {
        let usable = cache.find(key).filter(|(_, object)| object.is_usable(cx.now));
        let holding = usable.map(|(_, object)| Holding {
            rcode: object.answer().rcode(),
            version: object.stamp.version,
            level: object.level,
            ttl: object.is_live(cx.now).then(|| (object.expires() - cx.now).as_secs() as u32),
            age: (cx.now + Duration::from_secs(object.lifetime.into()) - object.expires()).as_secs()
                as u32,
            rate: cache.decay().rate(object.heat) as f32,
            provenance: object.provenance().cloned(),
        });
        Step { peer: cx.ring.me(), holding }
    }

    pub fn on_trace(
        &mut self,
        cx: &mut Context,
        cache: &Cache,
        from: Peer,
        ticket: Ticket,
        key: Key,
        mut steps: Vec<Step>,
    ) {
        // A node that listens on a wildcard does not know the address by which others reach it.
        let Some(last) = steps.last_mut() else { return };
        last.peer = from;
        let origin = steps[0].peer;
        steps.push(self.step(cx, cache, &key));
        match cx.ring.next_hop(Id::of(&key)) {
            Some(next) if steps.len() <= MAX_HOPS.into() => {
                cx.send(next, Message::Trace { ticket, key, steps })
            }
            Some(_) => {}
            None => cx.send(origin, Message::Traced { ticket, steps }),
        }
    }

    pub fn on_traced(
        &mut self,
        cx: &mut Context,
        from: Peer,
        ticket: Ticket,
        mut steps: Vec<Step>,
    ) {
        if let (Some(last), Some(pending)) = (steps.last_mut(), self.open.remove(&ticket)) {
            last.peer = from;
            self.explained(cx, pending.client, steps, true, pending.ties);
        }
    }

    pub fn on_trace_timer(&mut self, cx: &mut Context, ticket: Ticket) {
        if let Some(Pending { client, ties, first }) = self.open.remove(&ticket) {
            self.explained(cx, client, vec![first], false, ties);
        }
    }

    fn explained(
        &mut self,
        cx: &mut Context,
        client: ClientId,
        route: Vec<Step>,
        complete: bool,
        ties: Option<Ties>,
    ) {
        cx.emit(Action::Explained { client, explanation: Explanation { route, complete, ties } });
    }
}
