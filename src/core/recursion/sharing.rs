//! Finding what another iteration has learnt, on this node or in the ring, and passing on what this
//! one learns.
//!
//! The ring is asked only for copies that exist. No node fetches for such a lookup, so an iteration
//! can never come to wait for itself through its peers.

use std::time::Duration;

use super::claims::{Claim, Follower, Turn};
use super::knowledge::MARGIN;
use super::walk::Walk;
use super::{Event, Request, Step};
use crate::dns::{Fetched, Key};
use crate::util::time::Time;

/// The ring is given about as long as a name server would take, within these limits.
const MIN_PATIENCE: Duration = Duration::from_millis(30);
const MAX_PATIENCE: Duration = Duration::from_millis(150);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Reach {
    Node,
    Ring,
    /// As `Ring`, and also wait for an iteration on this node that is finding the same out.
    Everywhere,
}

pub(super) enum Found {
    Yes(Fetched),
    /// With a claim, other iterations wait for this one to find out.
    No(Option<Claim>),
}

impl Walk {
    /// Looks on this node alone, and adds nothing to the trace.
    pub fn held(&self, key: &Key) -> Option<Fetched> {
        let now = self.now();
        let knowledge = &self.recursor.knowledge;
        let recent = || {
            let mut claims = self.recursor.memory.claims.lock();
            claims.heed_purges(now, knowledge.purges()).recent(now, key)
        };
        // What has just been learnt about the job's own question is what it is meant to replace.
        let is_own =
            key.name_wire() == self.job.key().name_wire() && key.rtype() == self.job.key().rtype();
        let is_fresh = |fetched: &Fetched| !is_own || u64::from(fetched.ttl) >= MARGIN.as_secs();
        recent().filter(is_fresh).or_else(|| knowledge.held(now, key))
    }

    pub async fn find(&mut self, key: &Key, reach: Reach) -> Found {
        let began = self.now();
        let (source, found) = self.search(key, reach).await;
        if let Found::Yes(fetched) = &found {
            let took = self.now() - began;
            self.note_progress();
            self.trace(|| Step::new(key, source, took, Step::summary(fetched)));
        }
        found
    }

    async fn search(&mut self, key: &Key, reach: Reach) -> (&'static str, Found) {
        if let Some(fetched) = self.held(key) {
            return ("cache", Found::Yes(fetched));
        }
        let mut claim = None;
        if reach == Reach::Everywhere && !self.claimed.contains(key) {
            match self.turn(key) {
                Turn::Lead(ours) => claim = Some(ours),
                Turn::Follow(follower, until) => {
                    let result = self.follow(key, follower, until).await;
                    return ("cache", result.map_or(Found::No(None), Found::Yes));
                }
            }
        }
        if reach != Reach::Node
            && !key.scope().unshared
            && let Some(fetched) = self.ask_ring(key).await
        {
            self.recursor.memory.health.lock().counts.found_in_ring += 1;
            claim.into_iter().for_each(|claim| claim.fulfil(&fetched));
            return ("peer", Found::Yes(fetched));
        }
        ("cache", Found::No(claim))
    }

    /// Makes other iterations wait for this one to find `key` out, unless one is already doing so.
    pub fn claim(&mut self, key: &Key) -> Option<Claim> {
        if let Turn::Lead(claim) = self.turn(key) { Some(claim) } else { None }
    }

    /// Waits for what another iteration finds out about `key`.
    pub async fn follow(&self, key: &Key, mut follower: Follower, until: Time) -> Option<Fetched> {
        let result = self.port.wait(until, |waker| follower.poll(waker)).await;
        result.flatten().or_else(|| self.held(key))
    }

    pub fn turn(&mut self, key: &Key) -> Turn {
        let now = self.now();
        let memory = &self.recursor.memory;
        let mut claims = memory.claims.lock();
        let claims = claims.heed_purges(now, self.recursor.knowledge.purges());
        let turn = claims.turn(now, self.job.began(), key, memory);
        if matches!(turn, Turn::Lead(_)) {
            self.claimed.push(key.clone());
        }
        turn
    }

    async fn ask_ring(&mut self, key: &Key) -> Option<Fetched> {
        let typical = self.recursor.memory.servers.lock().typical_round_trip();
        let within = typical.clamp(MIN_PATIENCE, MAX_PATIENCE);
        let until = self.now() + within;
        let ticket = self.port.ticket();
        self.port.request(Request::Find { ticket, key: key.clone(), within });
        self.found(ticket, until).await.filter(|it| u64::from(it.ttl) >= MARGIN.as_secs())
    }

    /// Waits for the result of the request `ticket`.
    pub async fn found(&self, ticket: u32, until: Time) -> Option<Fetched> {
        loop {
            match self.port.event(until).await {
                Some(Event::Found(theirs, fetched)) if theirs == ticket => return fetched,
                Some(_) => {}
                None => {
                    self.port.request(Request::Cancel(ticket));
                    return None;
                }
            }
        }
    }

    pub fn share(&self, fetched: Fetched, claim: Option<Claim>) {
        if fetched.ttl > 0 {
            let now = self.now();
            let mut claims = self.recursor.memory.claims.lock();
            let claims = claims.heed_purges(now, self.recursor.knowledge.purges());
            claims.keep(now, self.job.began(), &fetched);
        }
        claim.into_iter().for_each(|claim| claim.fulfil(&fetched));
        if u64::from(fetched.ttl) > MARGIN.as_secs() {
            self.port.request(Request::Share(fetched));
        }
    }
}
