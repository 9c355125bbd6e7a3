//! A client's way through the node: the store, the ring, legacy DNS, and stale data last.
//!
//! The ring may make an answer come sooner, but never later than a deadline, nor fail where this
//! node's own upstreams would have served.

use std::time::Duration;

use foldhash::HashMap;

use super::lookup::Asker;
use super::{Action, ClientId, Node, Outcome, Source, Timer};
use crate::dns::{Answer, Key};
use crate::ring::Id;
use crate::time::Time;
use crate::wire::{Failure, Replica, Reply};

/// Clients that may wait at once. More are answered from stale data, or fail.
const MAX_WAITING: usize = 32_768;
/// A home that is alive says `Slow` before this, so the lookup or its reply has been lost.
const RING_PATIENCE: Duration = Duration::from_millis(1_300);
const HEDGE_AFTER_TROUBLE: Duration = Duration::from_millis(200);
const JOIN_GRACE: Duration = Duration::from_millis(60);
/// The client response timer of RFC 8767 §5,
const STALE_AFTER: Duration = Duration::from_millis(1_800);
/// and its replacement when the upstreams have just failed on this question, or on all.
const STALE_AFTER_TROUBLE: Duration = Duration::from_millis(500);
/// Under the 5 s after which most stubs give up.
const GIVE_UP_AFTER: Duration = Duration::from_millis(3_800);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Leg {
    Untried,
    Waiting,
    Over,
}

/// The search for one answer, on behalf of all the clients that ask for it meanwhile.
struct Inquiry {
    clients: Vec<ClientId>,
    began: Time,
    /// When to try the way that has not been tried.
    hedge_at: Time,
    stale_at: Time,
    wake: Time,
    /// The lookup toward the home or, at the home, the request that a neighbour fetch instead.
    ring: Leg,
    legacy: Leg,
    /// An expired answer that the home has.
    stale: Option<Replica>,
    failure: Failure,
}

#[derive(Default)]
pub(super) struct Inquiries {
    open: HashMap<Key, Inquiry>,
    waiting: usize,
}

impl Inquiries {
    pub fn waiting(&self) -> usize {
        self.waiting
    }
}

impl Node {
    pub fn query(&mut self, now: Time, client: ClientId, key: Key) {
        self.set_time(now);
        self.note_miss();
        if let Some(object) = self.store.hit(now, &key) {
            let outcome = fresh(now, object.answer(), object.expires(), Source::Copy { hops: 0 });
            self.demand.found(1, 0);
            return self.actions.push_back(Action::Answer { client, outcome });
        }
        if self.inquiries.waiting >= MAX_WAITING {
            let outcome = self
                .stale(&key)
                .map_or(Outcome::Failed(Failure::Overload), |stale| Outcome::Stale(stale.answer));
            return self.actions.push_back(Action::Answer { client, outcome });
        }
        self.inquiries.waiting += 1;
        if let Some(inquiry) = self.inquiries.open.get_mut(&key) {
            inquiry.clients.push(client);
            return self.advance(&key);
        }
        let troubled = self.fetches.is_troubled(now, &key);
        let inquiry = Inquiry {
            clients: vec![client],
            began: now,
            hedge_at: self.joined_by(),
            stale_at: now + if troubled { STALE_AFTER_TROUBLE } else { STALE_AFTER },
            wake: Time::NEVER,
            ring: Leg::Untried,
            legacy: Leg::Untried,
            stale: None,
            failure: Failure::Silence,
        };
        self.inquiries.open.insert(key.clone(), inquiry);
        self.advance(&key);
    }

    /// A node that has only just started gives its ring a moment to answer, and so does not fetch
    /// what the ring has.
    pub(super) fn joined_by(&self) -> Time {
        if self.ring.has_doors() { self.started + JOIN_GRACE } else { Time::ZERO }
    }

    fn set_out(&mut self, key: &Key) {
        let Some(inquiry) = self.inquiries.open.get_mut(key) else { return };
        (inquiry.ring, inquiry.hedge_at) = (Leg::Waiting, self.now + RING_PATIENCE);
        match self.toward_home(key) {
            Some(next) => {
                let source = self.near_source(key);
                let to = self.steer(key, source, next);
                self.start_hop(key.clone(), Asker::Clients, 1, to);
            }
            None => self.ring_ends_here(key),
        }
    }

    /// This node is the home, or every node that is closer is out of reach.
    pub(super) fn ring_ends_here(&mut self, key: &Key) {
        let troubled = self.fetches.is_troubled(self.now, key);
        if let Some(inquiry) = self.inquiries.open.get_mut(key) {
            inquiry.ring = Leg::Untried;
            inquiry.hedge_at =
                self.now + if troubled { HEDGE_AFTER_TROUBLE } else { RING_PATIENCE };
        }
        match self.store.hit(self.now, key).map(|object| self.replica(object)) {
            Some(replica) => self.resolve_inquiry(key, &replica, Some(0)),
            None => self.ask_legacy(key),
        }
        self.advance(key);
    }

    /// Has the nearest neighbour fetch for this home.
    pub(super) fn ask_deputy(&mut self, key: &Key) {
        let deputy = self.deputy(Id::of(key)).filter(|_| !key.scope().unshared);
        let Some(inquiry) = self.inquiries.open.get_mut(key) else { return };
        inquiry.ring = if deputy.is_some() { Leg::Waiting } else { Leg::Over };
        match deputy {
            Some(deputy) => self.start_hop(key.clone(), Asker::StrandedClients, 1, deputy),
            None => self.advance(key),
        }
    }

    pub(super) fn on_ring_reply(&mut self, key: &Key, reply: Reply) {
        let Some(inquiry) = self.inquiries.open.get_mut(key) else { return };
        match reply {
            Reply::Taken => return,
            Reply::Found { replica, hops } => return self.resolve_inquiry(key, &replica, hops),
            Reply::Slow { stale } => inquiry.stale = stale,
            Reply::Failed { failure, stale } => {
                inquiry.stale = stale.or(inquiry.stale.take());
                inquiry.ring = Leg::Over;
                inquiry.stale_at = inquiry.stale_at.min(self.now + STALE_AFTER_TROUBLE);
                if inquiry.legacy != Leg::Over {
                    inquiry.failure = failure;
                }
            }
        }
        self.ask_legacy(key);
        self.advance(key);
    }

    fn ask_legacy(&mut self, key: &Key) {
        let untried = |inquiry: &&mut Inquiry| inquiry.legacy == Leg::Untried;
        let Some(inquiry) = self.inquiries.open.get_mut(key).filter(untried) else { return };
        inquiry.legacy = Leg::Waiting;
        self.count_miss(key);
        if let Err(failure) = self.fetch(key, None) {
            self.on_legacy_failure(key, failure);
        }
    }

    pub(super) fn on_legacy_failure(&mut self, key: &Key, failure: Failure) {
        if let Some(inquiry) = self.inquiries.open.get_mut(key) {
            (inquiry.legacy, inquiry.failure) = (Leg::Over, failure);
            // A peer may still do better, but is not waited for long if there is stale data.
            inquiry.stale_at = inquiry.stale_at.min(self.now + HEDGE_AFTER_TROUBLE);
            self.advance(key);
        }
    }

    /// `hops` is `None` if the answer had to be fetched.
    pub(super) fn resolve_inquiry(&mut self, key: &Key, replica: &Replica, hops: Option<u8>) {
        let source = hops.map_or(Source::Legacy, |hops| Source::Copy { hops });
        let clients = self
            .close_inquiry(key, fresh(self.now, &replica.answer, replica.lease.expires, source));
        if let Some(hops) = hops {
            self.demand.found(clients as u64, hops);
        }
        if clients > 1 {
            // The holder saw one lookup for all of them.
            self.count(&replica.answer.key(), clients as u32 - 1);
        }
    }

    /// Does what the time and the failures so far call for, and sets the next timer.
    pub(super) fn advance(&mut self, key: &Key) {
        let (now, Some(inquiry)) = (self.now, self.inquiries.open.get(key)) else { return };
        match (inquiry.ring, inquiry.legacy, now >= inquiry.hedge_at) {
            (Leg::Untried, Leg::Untried, true) => self.set_out(key),
            (_, Leg::Untried, true) => self.ask_legacy(key),
            (Leg::Untried, _, true) | (Leg::Untried, Leg::Over, _) => self.ask_deputy(key),
            _ => {}
        }
        let Some(inquiry) = self.inquiries.open.get(key) else { return };
        // The time in which this node stood still is not held against the upstreams.
        let deadline = inquiry.began.max(self.stall.end) + GIVE_UP_AFTER;
        let failed = inquiry.legacy == Leg::Over;
        if (failed && inquiry.ring == Leg::Over) || now >= inquiry.stale_at {
            let valid = |stale: &Replica| !self.is_purged(&stale.answer, stale.lease.purged);
            let stale = inquiry
                .stale
                .clone()
                .filter(valid)
                .or_else(|| self.stale(key))
                // Old data would hide from everyone that a name has stopped validating.
                .filter(|_| !matches!(inquiry.failure, Failure::Bogus(_)))
                .map(|stale| stale.answer);
            if (failed && inquiry.ring == Leg::Over) || now >= deadline {
                self.close_inquiry(
                    key,
                    stale.map_or(Outcome::Failed(inquiry.failure), Outcome::Stale),
                );
                return;
            }
            if let Some(stale) = stale {
                // The search goes on, to refresh the cache; later clients get this at once.
                self.answer_clients(key, &Outcome::Stale(stale));
            }
        }
        let Some(inquiry) = self.inquiries.open.get_mut(key) else { return };
        let untried = [inquiry.ring, inquiry.legacy].contains(&Leg::Untried);
        let hedge_at = if untried { inquiry.hedge_at } else { deadline };
        let wake = hedge_at.min(if inquiry.stale_at > now { inquiry.stale_at } else { deadline });
        if wake != inquiry.wake {
            self.timers
                .cancel(std::mem::replace(&mut inquiry.wake, wake), Timer::Inquiry(key.clone()));
            self.timers.set(wake, Timer::Inquiry(key.clone()));
        }
    }

    fn close_inquiry(&mut self, key: &Key, outcome: Outcome) -> usize {
        let clients = self.answer_clients(key, &outcome);
        if let Some((key, inquiry)) = self.inquiries.open.remove_entry(key) {
            self.timers.cancel(inquiry.wake, Timer::Inquiry(key));
        }
        clients
    }

    fn answer_clients(&mut self, key: &Key, outcome: &Outcome) -> usize {
        let Some(inquiry) = self.inquiries.open.get_mut(key) else { return 0 };
        let count = inquiry.clients.len();
        self.inquiries.waiting -= count;
        let answer = |client| Action::Answer { client, outcome: outcome.clone() };
        self.actions.extend(inquiry.clients.drain(..).map(answer));
        count
    }
}

fn fresh(now: Time, answer: &Answer, expires: Time, source: Source) -> Outcome {
    Outcome::Fresh { answer: answer.clone(), ttl: (expires - now).as_secs() as u32, source }
}
