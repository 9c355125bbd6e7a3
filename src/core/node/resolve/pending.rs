//! The state of one question that is being resolved, shared by all the clients that ask it
//! meanwhile.
//!
//! This module only tracks state and chooses the next step. Using the ring may make an answer
//! arrive sooner. It never delays the reply past the deadline, and never makes a query fail that
//! this node's own upstreams would have answered.

use super::timeouts::{
    AWAIT_PROGRESS, GIVE_UP, GIVE_UP_AT_HOME, HEDGE_IF_TROUBLED, RING_IS_SILENT, SERVE_STALE,
    STALE_IF_TROUBLED,
};
use crate::core::node::ClientId;
use crate::core::node::stall::Stalls;
use crate::core::wire::{Failure, Replica};
use crate::util::time::Time;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Attempt {
    Untried,
    Waiting,
    Failed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    AskRing,
    AskUpstream,
    /// Ask a neighbour to fetch, because this node is the home and its upstreams are slow or have
    /// failed.
    AskNeighbour,
    Wait,
    /// Answer the clients with stale data if there is any, and keep resolving to refresh the cache.
    ServeStale,
    /// Answer the clients with stale data or the failure, and stop resolving.
    GiveUp,
}

pub(super) struct PendingQuery {
    pub clients: Vec<ClientId>,
    /// How many of them, from the first, were waiting when the upstream was last asked again.
    pub earlier_clients: usize,
    /// The time for which this query's timer is set.
    pub wake: Time,
    pub began: Time,
    /// When to start whichever attempt, `ring` or `upstream`, is still untried.
    hedge_at: Time,
    stale_at: Time,
    /// The state of the lookup toward the home. At the home, it is the state of the request for a
    /// neighbour to fetch instead.
    ring: Attempt,
    upstream: Attempt,
    /// Until when each of the two attempts is waited for, because it has reported progress.
    ring_until: Time,
    upstream_until: Time,
    /// An expired answer that the home has sent.
    stale: Option<Replica>,
    failure: Failure,
    /// Its clients do not wait past `stale_at`, even if there is no stale data.
    pub is_brief: bool,
}

impl PendingQuery {
    /// Nothing is tried before `start_at`.
    pub fn new(now: Time, start_at: Time, troubled: bool) -> Self {
        Self {
            clients: Vec::new(),
            earlier_clients: 0,
            wake: Time::NEVER,
            began: now,
            hedge_at: start_at,
            stale_at: now + if troubled { STALE_IF_TROUBLED } else { SERVE_STALE },
            ring: Attempt::Untried,
            upstream: Attempt::Untried,
            ring_until: Time::ZERO,
            upstream_until: Time::ZERO,
            stale: None,
            failure: Failure::Silence,
            is_brief: false,
        }
    }

    pub fn brief(self) -> Self {
        Self { is_brief: true, stale_at: self.began + GIVE_UP_AT_HOME, ..self }
    }

    /// What to do now.
    pub fn step(&self, now: Time, stalls: &Stalls) -> Step {
        use Attempt::{Failed, Untried};
        let hedge = now >= self.hedge_at;
        match (self.ring, self.upstream) {
            (Untried, Untried) if hedge => Step::AskRing,
            (_, Untried) if hedge => Step::AskUpstream,
            (Untried, upstream) if hedge || upstream == Failed => Step::AskNeighbour,
            (Failed, Failed) => Step::GiveUp,
            _ if now >= self.deadline(stalls) => Step::GiveUp,
            _ if now >= self.stale_at => Step::ServeStale,
            _ => Step::Wait,
        }
    }

    /// The time at which [`Self::step`] next returns a different step, unless a reply comes first.
    pub fn next_wake(&self, now: Time, stalls: &Stalls) -> Time {
        let deadline = self.deadline(stalls);
        let untried = [self.ring, self.upstream].contains(&Attempt::Untried);
        let hedge_at = if untried { self.hedge_at } else { deadline };
        hedge_at.min(if self.stale_at > now { self.stale_at } else { deadline })
    }

    /// The deadline restarts after a stall, so that a stall of this node does not count as an
    /// upstream timeout.
    fn deadline(&self, stalls: &Stalls) -> Time {
        let attempts = [(self.ring, self.ring_until), (self.upstream, self.upstream_until)];
        let open = attempts.into_iter().filter(|(attempt, _)| *attempt == Attempt::Waiting);
        open.map(|(_, until)| until).fold(stalls.client_wait_start(self.began) + GIVE_UP, Time::max)
    }

    pub fn ring_progressed(&mut self, now: Time) {
        self.ring_until = now + AWAIT_PROGRESS;
    }

    pub fn upstream_progressed(&mut self, now: Time) {
        self.upstream_until = now + AWAIT_PROGRESS;
    }

    pub fn failure(&self) -> Failure {
        self.failure
    }

    pub fn stale_from_ring(&self) -> Option<&Replica> {
        self.stale.as_ref()
    }

    pub fn asked_ring(&mut self, now: Time) {
        self.ring = Attempt::Waiting;
        self.hedge_at = now + RING_IS_SILENT;
    }

    /// Records that this node is the home, or that every closer node is unreachable. A neighbour
    /// can still be asked to fetch.
    pub fn ring_ended_here(&mut self, now: Time, troubled: bool) {
        self.ring = Attempt::Untried;
        self.hedge_at = now + if troubled { HEDGE_IF_TROUBLED } else { RING_IS_SILENT };
    }

    pub fn asked_neighbour(&mut self) {
        self.ring = Attempt::Waiting;
    }

    pub fn has_no_neighbour(&mut self) {
        self.ring = Attempt::Failed;
    }

    /// A peer has replied, without a fresh answer.
    pub fn note_stale(&mut self, stale: Option<Replica>) {
        self.stale = stale.or(self.stale.take());
    }

    /// This node's own upstream may be working, so it gets as long as it would on a lone node.
    pub fn ring_failed(&mut self, failure: Failure, stale: Option<Replica>) {
        self.note_stale(stale);
        self.ring = Attempt::Failed;
        if self.upstream != Attempt::Failed {
            self.failure = failure;
        }
    }

    /// Returns false if the upstreams have been asked already.
    pub fn start_upstream(&mut self) -> bool {
        let untried = self.upstream == Attempt::Untried;
        if untried {
            self.upstream = Attempt::Waiting;
        }
        untried
    }

    pub fn upstream_failed(&mut self, now: Time, failure: Failure) {
        self.upstream = Attempt::Failed;
        self.failure = failure;
        // A peer may still find an answer, but wait only briefly for it if there is stale data to
        // serve.
        self.stale_at = self.stale_at.min(now + HEDGE_IF_TROUBLED);
    }
}
