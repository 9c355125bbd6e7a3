//! The queries of this node's own clients: carrying out the steps that each [`PendingQuery`] asks
//! for.

use super::fetches::Wanted;
use super::hops::{Asker, Request};
use super::pending::{PendingQuery, Step};
use super::{Env, Resolver, way};
use crate::core::node::context::Context;
use crate::core::node::timer::Timer;
use crate::core::node::{Action, AnswerSource, ClientId, Outcome};
use crate::core::ring::Id;
use crate::core::wire::{Failure, Replica, Reply};
use crate::dns::{Answer, Key};
use crate::util::time::Time;

/// The most clients that may wait at once, and the most questions that they may wait for. Further
/// clients get stale data or a failure.
const MAX_WAITING: usize = 16_384;
const MAX_QUESTIONS: usize = 5_120;

impl Resolver {
    pub fn query(&mut self, env: &mut Env, client: ClientId, key: Key) {
        let now = env.cx.now;
        env.near.on_miss();
        if let Some(object) = env.cache.store().hit(now, &key) {
            let outcome =
                fresh(now, object.answer(), object.expires(), AnswerSource::Copy { hops: 0 });
            env.replication.found(1, 0);
            return env.cx.emit(Action::Answer { client, outcome });
        }
        let has_room = self.queries.len() < MAX_QUESTIONS || self.queries.contains_key(&key);
        if self.waiting_clients >= MAX_WAITING || !has_room {
            let stale = self.stale(env, &key).map(|stale| stale.answer);
            let outcome = stale.map_or(Outcome::Failed(Failure::Overload), Outcome::Stale);
            return env.cx.emit(Action::Answer { client, outcome });
        }
        let expired = self.expired(env, &key, env.cx.settings.serve_expired);
        let new = || {
            let query =
                PendingQuery::new(now, env.cx.joined_by(), self.failures.is_troubled(now, &key));
            if env.own.is_in_home_domain(&key) { query.brief() } else { query }
        };
        let query = self.queries.entry(key.clone()).or_insert_with(new);
        // A query without clients runs all the same, and refreshes the answer for the whole ring.
        if let Some(Replica { answer, .. }) = expired {
            env.cx.emit(Action::Answer { client, outcome: Outcome::Stale(answer) });
        } else {
            query.clients.push(client);
            self.waiting_clients += 1;
        }
        self.advance(env, &key);
    }

    /// Runs the steps that are due, until the query has to wait or has ended. No step calls this
    /// function recursively.
    pub fn advance(&mut self, env: &mut Env, key: &Key) {
        while let Some(query) = self.queries.get(key) {
            match query.step(env.cx.now, &env.cx.stalls) {
                Step::AskRing => self.ask_ring(env, key),
                Step::AskUpstream => self.fetch_for_clients(env, key),
                Step::AskNeighbour => _ = self.ask_neighbour(env.cx, key),
                Step::Wait => return self.set_query_timer(env.cx, key),
                Step::ServeStale => {
                    let stale = self.stale_answer(env, key, query).map(Outcome::Stale);
                    let failed = query.is_brief.then(|| Outcome::Failed(query.failure()));
                    if let Some(outcome) = stale.or(failed) {
                        self.answer_clients(env.cx, key, &outcome);
                    }
                    return self.set_query_timer(env.cx, key);
                }
                Step::GiveUp => {
                    let failed = Outcome::Failed(query.failure());
                    let outcome = self.stale_answer(env, key, query).map_or(failed, Outcome::Stale);
                    self.close_query(env.cx, key, outcome);
                }
            }
        }
    }

    fn ask_ring(&mut self, env: &mut Env, key: &Key) {
        let next = env.cx.toward_home(key).filter(|next| self.windows.has_room(next.id));
        let Some(next) = next else { return self.ring_ends_here(env, key) };
        let Some(query) = self.queries.get_mut(key) else { return };
        query.asked_ring(env.cx.now);
        let to = env.near.first_hop(env.cx, key, next);
        let patience = self.patience(env.cx, key, to);
        if way::is_hopeless(patience) {
            // A copy in the ring may still come first, and the lookup tells its holder of the demand.
            env.cx.counters.shortcuts += 1;
            self.start_hop(env.cx, key.clone(), Asker::Clients, Request::Copy, to);
            self.ring_ends_here(env, key);
        } else {
            self.start_hop(env.cx, key.clone(), Asker::Clients, Request::Answer(patience), to);
        }
    }

    /// Resolves `key` from the local cache or an upstream, because this node is the home, or the
    /// nodes that are closer to it are unreachable, far away or behind with its lookups.
    fn ring_ends_here(&mut self, env: &mut Env, key: &Key) {
        if let Some(query) = self.queries.get_mut(key) {
            query.ring_ended_here(env.cx.now, self.failures.is_troubled(env.cx.now, key));
        }
        match env.cache.hit(env.cx.now, key) {
            Some(replica) => self.finish_query(env, key, &replica, Some(0)),
            None => self.fetch_for_clients(env, key),
        }
    }

    /// Asks a neighbour to fetch `key`, because this node's upstreams are slow or have failed.
    /// Returns false if there is no neighbour to ask.
    fn ask_neighbour(&mut self, cx: &mut Context, key: &Key) -> bool {
        let Some(query) = self.queries.get_mut(key) else { return false };
        let neighbour = if key.scope().unshared { None } else { cx.nearest_neighbour(Id::of(key)) };
        let Some(neighbour) = neighbour.filter(|it| self.windows.has_room(it.id)) else {
            query.has_no_neighbour();
            return false;
        };
        query.asked_neighbour();
        self.start_hop(cx, key.clone(), Asker::Clients, Request::Fetch, neighbour);
        true
    }

    fn fetch_for_clients(&mut self, env: &mut Env, key: &Key) {
        if !self.queries.get_mut(key).is_some_and(PendingQuery::start_upstream) {
            return;
        }
        env.count_miss(key);
        if let Some(query) = self.queries.get(key) {
            env.cx.counters.ring_cost +=
                (env.cx.now - query.began) * (!query.clients.is_empty()).into();
        }
        if let Err(failure) = self.fetch(env, key, Wanted::ByClients)
            && let Some(query) = self.queries.get_mut(key)
        {
            query.upstream_failed(env.cx.now, failure);
        }
    }

    /// The lookup for the clients of `key` can go no further.
    pub(super) fn on_ring_lost(&mut self, env: &mut Env, key: &Key, request: Request) {
        match request {
            Request::Answer(_) => self.ring_ends_here(env, key),
            Request::Fetch => {
                if self.ask_neighbour(env.cx, key) {
                    return;
                }
            }
            // This node's upstream is being asked already.
            Request::Copy | Request::LocalCopy => return,
        }
        self.advance(env, key);
    }

    /// `is_progress` says that the peer's fetch, though slow, has got further.
    pub(super) fn on_ring_reply(
        &mut self,
        env: &mut Env,
        key: &Key,
        reply: Reply,
        is_progress: bool,
    ) {
        let Some(query) = self.queries.get_mut(key) else { return };
        if is_progress {
            query.ring_progressed(env.cx.now);
        }
        match reply {
            Reply::Taken => return,
            Reply::Found { replica, hops } => {
                return self.finish_from_ring(env, key, &replica, hops);
            }
            Reply::Slow { stale } => {
                // The home sends an expired answer at once if it may be served, and is not slow yet.
                let is_first = stale.is_some() && query.stale_from_ring().is_none();
                query.note_stale(stale);
                self.serve_expired(env, key);
                if is_first && self.expired(env, key, env.cx.settings.serve_expired).is_some() {
                    return;
                }
            }
            Reply::Failed { failure, stale } => {
                query.ring_failed(failure, stale);
                self.withdraw_if_bogus(env, key, failure);
                if !failure.is_bogus() {
                    self.serve_expired(env, key);
                }
            }
        }
        self.fetch_for_clients(env, key);
        self.advance(env, key);
    }

    /// Handles the reply to a lookup that was sent while this node's upstream was asked too.
    pub(super) fn on_race_reply(&mut self, env: &mut Env, key: &Key, reply: Reply) {
        let Some(query) = self.queries.get_mut(key) else { return };
        match reply {
            Reply::Taken => {}
            Reply::Found { replica, hops } => self.finish_from_ring(env, key, &replica, hops),
            Reply::Slow { stale } | Reply::Failed { stale, .. } => {
                query.note_stale(stale);
                self.serve_expired(env, key);
            }
        }
    }

    fn finish_from_ring(&mut self, env: &mut Env, key: &Key, replica: &Replica, hops: Option<u8>) {
        if let Some(query) = self.queries.get(key).filter(|query| !query.clients.is_empty()) {
            self.waits.note_reply(env.cx, replica, env.cx.now - query.began);
        }
        self.finish_query(env, key, replica, hops);
    }

    /// Call it when the upstream is asked again, with any `answer` that a purge has overtaken. That is still right for
    /// the clients that were waiting when it was asked for, and a name that is purged again and again would otherwise
    /// never be answered. Clients get it only on a second attempt, and may not cache it.
    pub(super) fn answer_earlier_clients(
        &mut self,
        cx: &mut Context,
        key: &Key,
        answer: Option<Answer>,
    ) {
        let Some(query) = self.queries.get_mut(key) else { return };
        if let Some(answer) = answer {
            self.waiting_clients -= query.earlier_clients;
            for client in query.clients.drain(..query.earlier_clients) {
                let outcome = Outcome::Fresh {
                    answer: answer.clone(),
                    ttl: 0,
                    source: AnswerSource::Upstream,
                };
                cx.emit(Action::Answer { client, outcome });
            }
        }
        query.earlier_clients = query.clients.len();
    }

    pub(super) fn on_upstream_failure(&mut self, env: &mut Env, key: &Key, failure: Failure) {
        if let Some(query) = self.queries.get_mut(key) {
            query.upstream_failed(env.cx.now, failure);
            self.advance(env, key);
        }
    }

    /// Answers the waiting clients with `replica`. `hops` is `None` if the answer had to be
    /// fetched.
    pub(super) fn finish_query(
        &mut self,
        env: &mut Env,
        key: &Key,
        replica: &Replica,
        hops: Option<u8>,
    ) {
        let source = hops.map_or(AnswerSource::Upstream, |hops| AnswerSource::Copy { hops });
        let outcome = fresh(env.cx.now, &replica.answer, replica.lease.expires, source);
        let clients = self.close_query(env.cx, key, outcome);
        if let Some(hops) = hops {
            env.replication.found(clients as u64, hops);
        }
        if clients > 0 && !env.cx.is_alone() {
            env.cache.note_awaited(&replica.answer.key());
        }
        if clients > 1 {
            // The holder counted a single lookup, so report the other clients' queries to the home.
            env.replication.count(env.cx, &replica.answer.key(), clients as u32 - 1);
        }
    }

    fn set_query_timer(&mut self, cx: &mut Context, key: &Key) {
        let Some(query) = self.queries.get_mut(key) else { return };
        let wake = query.next_wake(cx.now, &cx.stalls);
        if wake != query.wake {
            cx.timers.cancel(std::mem::replace(&mut query.wake, wake), Timer::Query(key.clone()));
            cx.timers.set(wake, Timer::Query(key.clone()));
        }
    }

    /// Returns the number of clients that were answered.
    fn close_query(&mut self, cx: &mut Context, key: &Key, outcome: Outcome) -> usize {
        let clients = self.answer_clients(cx, key, &outcome);
        if let Some((key, query)) = self.queries.remove_entry(key) {
            cx.timers.cancel(query.wake, Timer::Query(key));
        }
        clients
    }

    pub(super) fn answer_clients(
        &mut self,
        cx: &mut Context,
        key: &Key,
        outcome: &Outcome,
    ) -> usize {
        let Some(query) = self.queries.get_mut(key) else { return 0 };
        let count = query.clients.len();
        self.waiting_clients -= count;
        query.earlier_clients = 0;
        for client in query.clients.drain(..) {
            cx.emit(Action::Answer { client, outcome: outcome.clone() });
        }
        count
    }

    fn stale_answer(&self, env: &Env, key: &Key, query: &PendingQuery) -> Option<Answer> {
        // Serving stale data would hide the fact that the name now fails DNSSEC validation.
        if query.failure().is_bogus() {
            return None;
        }
        let from_ring = query.stale_from_ring().filter(|it| !env.cache.is_purged(it)).cloned();
        let stale = from_ring.or_else(|| env.cache.stale(env.cx.now, key))?.answer;
        (!self.leads_to_bogus(env, &stale)).then_some(stale)
    }
}

fn fresh(now: Time, answer: &Answer, expires: Time, source: AnswerSource) -> Outcome {
    Outcome::Fresh { answer: answer.clone(), ttl: (expires - now).as_secs() as u32, source }
}
