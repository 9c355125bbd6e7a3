//! Fetches from legacy DNS: one for each question at a time, and none just after a failure.

use std::time::Duration;

use foldhash::HashMap;

use super::lookup::{Asker, Caller};
use super::{Action, Node, Timer};
use crate::dns::{Fetched, Key};
use crate::recent::Recent;
use crate::ring::Id;
use crate::time::Time;
use crate::wire::{Failure, Replica, Reply};

/// Peers that may wait for one fetch. Others are turned away, and ask their own upstreams.
const MAX_CALLERS: usize = 256;
/// Long enough to fail over to another upstream. After it, waiting peers try their own.
const SLOW_AFTER: Duration = Duration::from_millis(1_100);
const SLOW_AFTER_TROUBLE: Duration = Duration::from_millis(200);
/// The driver reports well before this; the limit holds even if it does not.
const MAX_AGE: Duration = Duration::from_secs(5);
/// A failure is cached for this long, then twice as long each time it repeats (RFC 9520 §3.2).
const FAILURE_TTL: Duration = Duration::from_secs(2);
const MAX_FAILURE_TTL: Duration = Duration::from_secs(8);
/// For this long after that, the question counts as troubled.
const FAILURE_MEMORY: Duration = Duration::from_secs(30);
const MAX_FAILURES: usize = 16_384;
/// Names in a row that reach no upstream, after which every question counts as troubled.
const OUTAGE_FAILURES: u32 = 3;

struct Fetch {
    callers: Vec<Caller>,
    began: Time,
    /// When legacy DNS was last asked.
    asked: Time,
    /// The purge markers that had arrived by then.
    purges: u64,
    wake: Time,
    slow: bool,
}

struct PastFailure {
    failure: Failure,
    until: Time,
    ttl: Duration,
}

pub(super) struct Fetches {
    open: HashMap<Key, Fetch>,
    failures: Recent<Key, Option<PastFailure>>,
    /// Names in a row that reached no upstream, and the last of them.
    unanswered: (u32, Option<Id>),
    /// The last purge or change of upstreams. What was asked for before may be what they are to end.
    reset: Time,
}

impl Fetches {
    pub fn new() -> Self {
        Self {
            open: HashMap::default(),
            failures: Recent::new(MAX_FAILURES),
            unanswered: (0, None),
            reset: Time::ZERO,
        }
    }

    pub fn len(&self) -> usize {
        self.open.len()
    }

    fn past_failure(&self, now: Time, key: &Key) -> Option<&PastFailure> {
        self.failures.get(key)?.as_ref().filter(|past| now < past.until + FAILURE_MEMORY)
    }

    /// Whether a fetch of `key` is likely to fail, and so not worth a long wait.
    pub fn is_troubled(&self, now: Time, key: &Key) -> bool {
        self.unanswered.0 >= OUTAGE_FAILURES || self.past_failure(now, key).is_some()
    }

    fn note_failure(&mut self, now: Time, key: &Key, failure: Failure) {
        let unanswered = matches!(failure, Failure::Silence | Failure::Network | Failure::Loop);
        let (count, name) = (self.unanswered.0, Some(Id::of(key)));
        self.unanswered = (
            if unanswered { count.saturating_add((name != self.unanswered.1).into()) } else { 0 },
            name,
        );
        let ttl = self
            .past_failure(now, key)
            .map_or(FAILURE_TTL, |past| MAX_FAILURE_TTL.min(past.ttl * 2));
        self.failures.insert(key.compact(), Some(PastFailure { failure, until: now + ttl, ttl }));
    }

    fn note_success(&mut self, key: &Key) {
        self.unanswered = (0, None);
        if let Some(past) = self.failures.get_mut(key) {
            *past = None;
        }
    }
}

impl Node {
    /// After a purge, or a change of upstreams, what failed before deserves another try.
    pub fn forget_failures(&mut self, now: Time) {
        self.fetches.reset = now;
        (self.fetches.failures, self.fetches.unanswered) = (Recent::new(MAX_FAILURES), (0, None));
    }

    /// Makes sure that `key` is being fetched, for `caller` too.
    pub(super) fn fetch(&mut self, key: &Key, caller: Option<Caller>) -> Result<(), Failure> {
        let now = self.now;
        if let Some(fetch) = self.fetches.open.get_mut(key) {
            let Some(caller) = caller.filter(|caller| !fetch.callers.contains(caller)) else {
                return Ok(());
            };
            if fetch.callers.len() >= MAX_CALLERS {
                return Err(Failure::Overload);
            }
            fetch.callers.push(caller);
            if fetch.slow {
                self.reply(caller, Reply::Slow { stale: self.stale(key) });
            }
            return Ok(());
        }
        if self.is_own(key) {
            return Err(Failure::Own);
        }
        if let Some(past) = self.fetches.past_failure(now, key).filter(|past| now < past.until) {
            return Err(match past.failure {
                Failure::Bogus(_) => past.failure,
                Failure::Upstream(ede) => Failure::Cached(ede),
                _ => Failure::Cached(None),
            });
        }
        if self.fetches.open.len() >= self.settings.max_fetches {
            return Err(Failure::Overload);
        }
        let troubled = self.fetches.is_troubled(now, key);
        let wake = now + if troubled { SLOW_AFTER_TROUBLE } else { SLOW_AFTER };
        let fetch = Fetch {
            callers: Vec::from_iter(caller),
            began: now,
            asked: now,
            purges: self.own.ledger.purges().arrivals(),
            wake,
            slow: false,
        };
        self.timers.set(wake, Timer::Fetch(key.clone()));
        self.fetches.open.insert(key.clone(), fetch);
        match self
            .former_home(Id::of(key))
            .filter(|_| !key.scope().unshared && self.store.find(key).is_none())
        {
            Some(former) => self.start_hop(key.clone(), Asker::Fetch, 1, former),
            None => self.ask_upstream(key),
        }
        Ok(())
    }

    pub(super) fn ask_upstream(&mut self, key: &Key) {
        self.counters.fetches += 1;
        self.actions.push_back(Action::Fetch(key.clone()));
    }

    pub(super) fn on_peek_reply(&mut self, key: &Key, reply: Reply) {
        match reply {
            Reply::Found { replica, hops } => self.finish_fetch(key, &replica, hops),
            Reply::Failed { .. } => self.ask_upstream(key),
            Reply::Taken | Reply::Slow { .. } => {}
        }
    }

    pub fn fetched(&mut self, now: Time, key: &Key, result: Result<Fetched, Failure>) {
        self.set_time(now);
        let Some(fetch) = self.fetches.open.get_mut(key) else { return };
        // Nothing says how long a result has lain in a socket during a stall, and one that was
        // asked for before a purge may be the very answer that was purged.
        let purges = self.own.ledger.purges();
        if fetch.asked < self.stall.end
            || result
                .as_ref()
                .is_ok_and(|fetched| purges.arrived_since(fetch.purges, &fetched.answer))
        {
            (fetch.asked, fetch.purges) = (now, purges.arrivals());
            return self.ask_upstream(key);
        }
        match result {
            Ok(mut fetched) => {
                // On a busy node, the response may have lain in its socket for all that time.
                let waited = (now - fetch.asked).as_secs() as u32;
                fetched.ttl = fetched.ttl.saturating_sub(waited);
                self.fetches.note_success(key);
                let replica = self.publish_fetched(fetched);
                self.finish_fetch(key, &replica, None);
            }
            Err(failure) => self.fail_fetch(key, failure),
        }
    }

    /// An answer to a fetch that began at `asked`, and has already been reported as failed.
    pub fn fetched_late(&mut self, now: Time, asked: Time, mut fetched: Fetched) {
        self.set_time(now);
        let key = fetched.answer.key();
        let superseded = self.store.find(&key).is_some_and(|(_, object)| object.is_live(now));
        if superseded || asked <= self.fetches.reset || asked < self.stall.end {
            return;
        }
        fetched.ttl = fetched.ttl.saturating_sub((now - asked).as_secs() as u32);
        self.fetches.note_success(&key);
        let replica = self.publish_fetched(fetched);
        self.finish_fetch(&key, &replica, None);
    }

    fn finish_fetch(&mut self, key: &Key, replica: &Replica, hops: Option<u8>) {
        let callers = self.close_fetch(key);
        for &caller in &callers {
            self.reply(caller, Reply::Found { replica: replica.clone(), hops });
        }
        self.resolve_inquiry(key, replica, hops);
    }

    fn fail_fetch(&mut self, key: &Key, failure: Failure) {
        if !matches!(failure, Failure::Overload | Failure::OtherRules) {
            self.fetches.note_failure(self.now, key, failure);
        }
        for caller in self.close_fetch(key) {
            self.refuse(caller, key, failure);
        }
        self.on_legacy_failure(key, failure);
    }

    fn close_fetch(&mut self, key: &Key) -> Vec<Caller> {
        let Some((key, fetch)) = self.fetches.open.remove_entry(key) else { return Vec::new() };
        self.timers.cancel(fetch.wake, Timer::Fetch(key));
        fetch.callers
    }

    pub(super) fn on_fetch_timer(&mut self, key: &Key) {
        let Some(fetch) = self.fetches.open.get_mut(key) else { return };
        (fetch.slow, fetch.wake) = (true, fetch.began.max(self.stall.end) + MAX_AGE);
        if fetch.wake <= self.now {
            // The upstream is not at fault, so this is not cached.
            return self.fail_fetch(key, Failure::Overload);
        }
        self.timers.set(fetch.wake, Timer::Fetch(key.clone()));
        for caller in fetch.callers.clone() {
            self.reply(caller, Reply::Slow { stale: self.stale(key) });
        }
    }
}
