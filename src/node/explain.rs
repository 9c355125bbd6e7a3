//! Tracing the route to an object's home. A trace fetches nothing and counts as no query.

use std::time::Duration;

use super::{Action, ClientId, Node, Ties, Timer};
use crate::dns::Key;
use crate::ring::{Id, MAX_HOPS, Peer};
use crate::time::Time;
use crate::wire::{Holding, Message, Step, Ticket};

const TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub struct Explanation {
    /// From this node to the home.
    pub route: Vec<Step>,
    /// False if the trace was lost on the way, and `route` is only its start.
    pub complete: bool,
    pub ties: Option<Ties>,
}

pub(super) struct Pending {
    client: ClientId,
    ties: Option<Ties>,
    first: Step,
}

impl Node {
    pub fn explain(&mut self, now: Time, client: ClientId, key: Key) {
        self.set_time(now);
        let (ticket, first, ties) = (self.ticket(), self.step(&key), self.ties(&key));
        let source = ties.as_ref().and_then(|ties| ties.source);
        let Some(next) = self.toward_home(&key) else {
            return self.explained(client, vec![first], true, ties);
        };
        self.send(
            source.unwrap_or(next),
            Message::Trace { ticket, key, steps: vec![first.clone()] },
        );
        self.traces.insert(ticket, Pending { client, ties, first });
        self.timers.set(now + TIMEOUT, Timer::Trace(ticket));
    }

    fn step(&self, key: &Key) -> Step {
        let usable = self.store.find(key).filter(|(_, object)| object.is_usable(self.now));
        let holding = usable.map(|(_, object)| Holding {
            rcode: object.answer().rcode(),
            version: object.stamp.version,
            level: object.level,
            ttl: object.is_live(self.now).then(|| (object.expires() - self.now).as_secs() as u32),
            age: (self.now + Duration::from_secs(object.lifetime.into()) - object.expires())
                .as_secs() as u32,
            rate: self.demand.decay.rate(object.heat) as f32,
        });
        Step { peer: self.ring.me(), holding }
    }

    pub(super) fn on_trace(&mut self, from: Peer, ticket: Ticket, key: Key, mut steps: Vec<Step>) {
        // A node that listens on a wildcard does not know the address by which others reach it.
        let Some(last) = steps.last_mut() else { return };
        last.peer = from;
        let origin = steps[0].peer;
        steps.push(self.step(&key));
        match self.ring.next_hop(Id::of(&key)) {
            Some(next) if steps.len() <= MAX_HOPS.into() => {
                self.send(next, Message::Trace { ticket, key, steps })
            }
            Some(_) => {}
            None => self.send(origin, Message::Traced { ticket, steps }),
        }
    }

    pub(super) fn on_traced(&mut self, from: Peer, ticket: Ticket, mut steps: Vec<Step>) {
        if let (Some(last), Some(pending)) = (steps.last_mut(), self.traces.remove(&ticket)) {
            last.peer = from;
            self.explained(pending.client, steps, true, pending.ties);
        }
    }

    pub(super) fn on_trace_timer(&mut self, ticket: Ticket) {
        if let Some(Pending { client, ties, first }) = self.traces.remove(&ticket) {
            self.explained(client, vec![first], false, ties);
        }
    }

    fn explained(
        &mut self,
        client: ClientId,
        route: Vec<Step>,
        complete: bool,
        ties: Option<Ties>,
    ) {
        self.actions.push_back(Action::Explained {
            client,
            explanation: Explanation { route, complete, ties },
        });
    }
}
