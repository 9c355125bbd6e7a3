//! Fetches from an upstream. A question has at most one fetch in flight, and is not fetched again
//! just after a failure.

use std::time::Duration;

use super::hops::{Asker, Request};
use super::lookups::Caller;
use super::timeouts::{
    FETCH_IS_SLOW, FORGET_FETCH, GIVE_UP_AT_HOME, HEDGE_IF_TROUBLED, HOLD_LATE_ANSWER, LONGEST_WALK,
};
use super::way::Fetcher;
use super::{Env, Resolver};
use crate::core::node::Action;
use crate::core::node::context::Context;
use crate::core::node::timer::Timer;
use crate::core::wire::{Failure, Replica, Reply};
use crate::dns::{Fetched, Key};
use crate::util::time::Time;

/// Peers that may wait for one fetch. Others are turned away, and ask their own upstreams.
const MAX_CALLERS: usize = 256;

pub(super) struct Fetch {
    callers: Vec<Caller>,
    /// When it last reported progress, or else when it began.
    progressed: Time,
    /// When an upstream was last asked.
    asked: Time,
    /// The number of purge markers that had arrived when the upstream was last asked.
    purges: u64,
    wake: Time,
    slow: bool,
    /// Whether it waits for this node's own upstream. A peer may be tried first.
    is_upstream: bool,
    /// It has been counted as slow in the times of the upstream.
    is_timed: bool,
    /// Nobody has waited for it so far.
    is_refresh: bool,
}

/// Who wants a fetch.
#[derive(Clone, Copy)]
pub(super) enum Wanted {
    ByClients,
    /// The peer's lookup is to be answered, with the upstream of this `Fetcher`.
    ByPeer(Caller, Fetcher),
    AheadOfNeed,
}

impl Resolver {
    /// Fetches an answer before a client needs it. Half of the fetches are left for clients.
    pub fn refresh(&mut self, env: &mut Env, key: &Key) {
        // If the fetch cannot start now, the next query for it tries again.
        if self.fetches.len() < env.cx.settings.max_fetches.div_ceil(2)
            && !self.fetches.contains_key(key)
            && self.fetch(env, key, Wanted::AheadOfNeed).is_ok()
        {
            env.cx.counters.refreshes += 1;
            env.cache.budget_mut().spend();
        }
    }

    /// Starts a fetch of `key` unless one is in flight, and adds any peer that wants it to those that
    /// wait for it.
    pub(super) fn fetch(
        &mut self,
        env: &mut Env,
        key: &Key,
        wanted: Wanted,
    ) -> Result<(), Failure> {
        let now = env.cx.now;
        let caller = if let Wanted::ByPeer(caller, _) = wanted { Some(caller) } else { None };
        if self.fetches.contains_key(key) {
            return self.join_fetch(env, key, caller);
        }
        if env.own.is_own(key) {
            return Err(Failure::Own);
        }
        if let Some(failure) = self.failures.cached(now, key) {
            return Err(failure);
        }
        if self.fetches.len() >= env.cx.settings.max_fetches {
            return Err(Failure::Overload);
        }
        let troubled = self.failures.is_troubled(now, key);
        let wake = now + if troubled { HEDGE_IF_TROUBLED } else { FETCH_IS_SLOW };
        let is_refresh = matches!(wanted, Wanted::AheadOfNeed);
        let fetch = Fetch {
            callers: Vec::from_iter(caller),
            progressed: now,
            asked: now,
            purges: env.cache.purges_known(),
            wake,
            slow: false,
            is_upstream: false,
            is_timed: false,
            is_refresh,
        };
        env.cx.timers.set(wake, Timer::Fetch(key.clone()));
        self.fetches.insert(key.clone(), fetch);
        let held = env.cache.find(key).map(|(_, object)| object.homed);
        if held == Some(true) && !is_refresh {
            env.cache.budget_mut().earn();
        }
        match (wanted, env.replication.former_home(env.cx, key)) {
            (Wanted::ByPeer(caller, fetcher @ (Fetcher::Asker | Fetcher::Both)), _) => {
                self.start_hop(env.cx, key.clone(), Asker::Fetch, Request::Fetch, caller.peer);
                if fetcher == Fetcher::Both {
                    self.ask_upstream(env.cx, key);
                }
                return Ok(());
            }
            // A new home may not have been handed the object yet.
            (_, Some(former)) if !key.scope().unshared && held.is_none() => {
                self.start_hop(env.cx, key.clone(), Asker::Fetch, Request::LocalCopy, former)
            }
            _ => self.ask_upstream(env.cx, key),
        }
        if !is_refresh {
            self.fetch_companions(env, key);
        }
        Ok(())
    }

    fn join_fetch(
        &mut self,
        env: &mut Env,
        key: &Key,
        caller: Option<Caller>,
    ) -> Result<(), Failure> {
        let Some(fetch) = self.fetches.get_mut(key) else { return Ok(()) };
        if std::mem::take(&mut fetch.is_refresh) {
            env.cache.budget_mut().refund();
        }
        let Some(caller) = caller.filter(|caller| !fetch.callers.contains(caller)) else {
            return Ok(());
        };
        if fetch.callers.len() >= MAX_CALLERS {
            return Err(Failure::Overload);
        }
        fetch.callers.push(caller);
        if fetch.slow {
            let stale = self.stale(env, key);
            caller.reply(env.cx, Reply::Slow { stale });
        }
        Ok(())
    }

    /// Whether a fetch of `key` is waiting for this node's own upstream.
    pub(super) fn is_asking_upstream(&self, key: &Key) -> bool {
        self.fetches.get(key).is_some_and(|fetch| fetch.is_upstream)
    }

    /// Does nothing if the fetch has ended, or has asked the upstream already.
    pub(super) fn ask_upstream(&mut self, cx: &mut Context, key: &Key) {
        if let Some(fetch) = self.fetches.get_mut(key).filter(|fetch| !fetch.is_upstream) {
            fetch.is_upstream = true;
            fetch.asked = cx.now;
            cx.counters.fetches += 1;
            cx.emit(Action::Fetch(key.clone()));
        }
    }

    /// Handles the reply of the peer that a fetch has tried before its upstream.
    pub(super) fn on_fetch_reply(&mut self, env: &mut Env, key: &Key, reply: Reply) {
        match reply {
            Reply::Found { replica, hops } => self.finish_fetch(env, key, &replica, hops),
            Reply::Failed { .. } | Reply::Slow { .. } => self.ask_upstream(env.cx, key),
            Reply::Taken => {}
        }
    }

    pub fn fetched(&mut self, env: &mut Env, key: &Key, result: Result<Fetched, Failure>) {
        let now = env.cx.now;
        let Some(fetch) = self.fetches.get_mut(key).filter(|it| it.is_upstream) else { return };
        fetch.is_upstream = false;
        // Ask again after a stall, since the result may have waited in a socket for an unknown
        // time. Also ask again if the name was purged meanwhile, since the result may be the purged
        // answer.
        let purged = |fetched: &Fetched| env.cache.is_purged_since(fetch.purges, &fetched.answer);
        let has_stalled = env.cx.stalls.any_since(fetch.asked);
        if has_stalled || result.as_ref().is_ok_and(purged) {
            fetch.purges = env.cache.purges_known();
            self.answer_earlier_clients(
                env.cx,
                key,
                result.ok().filter(|_| !has_stalled).map(|it| it.answer),
            );
            return self.ask_upstream(env.cx, key);
        }
        match result {
            Ok(mut fetched) => {
                // On a busy node the response may have waited in its socket since just after the
                // request, so take the whole elapsed time off the TTL.
                let took = now - fetch.asked;
                fetched.ttl = fetched.ttl.saturating_sub(took.as_secs() as u32);
                if !fetch.is_timed {
                    env.cx.upstream_times.add(now, key, took);
                }
                let is_refresh = fetch.is_refresh;
                self.failures.note_success(key);
                hold_for_retry(env, &mut fetched, took);
                let replica = env.publish(fetched);
                if is_refresh {
                    env.cache.note_prefetched(key);
                }
                self.finish_fetch(env, key, &replica, None);
            }
            Err(failure) => self.fail_fetch(env, key, failure),
        }
    }

    /// Makes the clients and peers that wait for a fetch go on waiting. Peers are told again that it
    /// is slow, which does no harm to those that know nothing of progress.
    pub fn fetch_progressed(&mut self, env: &mut Env, key: &Key) {
        let now = env.cx.now;
        let Some(fetch) = self.fetches.get_mut(key).filter(|it| it.is_upstream) else { return };
        fetch.progressed = now;
        if fetch.slow {
            let before = std::mem::replace(&mut fetch.wake, now + FORGET_FETCH);
            env.cx.timers.cancel(before, Timer::Fetch(key.clone()));
            env.cx.timers.set(fetch.wake, Timer::Fetch(key.clone()));
            self.report_slow(env, key, true);
        }
        if let Some(query) = self.queries.get_mut(key) {
            query.upstream_progressed(now);
        }
    }

    fn report_slow(&mut self, env: &mut Env, key: &Key, has_progressed: bool) {
        for caller in self.fetches.get(key).map(|it| it.callers.clone()).unwrap_or_default() {
            let stale = self.stale(env, key);
            caller.report(env.cx, Reply::Slow { stale }, has_progressed);
        }
    }

    /// Handles a late answer to a fetch that began at `asked` and was already reported as failed.
    pub fn fetched_late(&mut self, env: &mut Env, asked: Time, mut fetched: Fetched) {
        let now = env.cx.now;
        let key = fetched.answer.key();
        let superseded = env.cache.find(&key).is_some_and(|(_, object)| object.is_live(now));
        if superseded || asked <= self.reset || env.cx.stalls.any_since(asked) {
            return;
        }
        fetched.ttl = fetched.ttl.saturating_sub((now - asked).as_secs() as u32);
        hold_for_retry(env, &mut fetched, now - asked);
        self.failures.note_success(&key);
        let replica = env.publish(fetched);
        self.finish_fetch(env, &key, &replica, None);
    }

    pub(super) fn finish_fetch(
        &mut self,
        env: &mut Env,
        key: &Key,
        replica: &Replica,
        hops: Option<u8>,
    ) {
        // If the answer has come from elsewhere, the upstream's is still to come. The fetch stays open
        // for it, or it could be taken for the answer to a later fetch, made after a purge.
        let callers = match self.fetches.get_mut(key).filter(|fetch| fetch.is_upstream) {
            Some(fetch) => std::mem::take(&mut fetch.callers),
            None => self.close_fetch(env.cx, key),
        };
        for &caller in &callers {
            caller.reply(env.cx, Reply::Found { replica: replica.clone(), hops });
        }
        self.finish_query(env, key, replica, hops);
    }

    fn fail_fetch(&mut self, env: &mut Env, key: &Key, failure: Failure) {
        // A recursion that got further until its time ran out has left its steps in the cache, and the
        // next goes on from there.
        let is_unfinished = self.fetches.get(key).is_some_and(|fetch| {
            fetch.progressed > fetch.asked && env.cx.now - fetch.asked >= LONGEST_WALK
        });
        let is_lasting = !matches!(
            failure,
            Failure::Overload | Failure::Abandoned | Failure::OtherRules | Failure::Unfinished
        );
        if failure.is_bogus() || (is_lasting && !is_unfinished) {
            self.failures.note_failure(env.cx.now, key, failure);
        }
        self.withdraw_if_bogus(env, key, failure);
        for caller in self.close_fetch(env.cx, key) {
            self.refuse(env, caller, key, failure);
        }
        self.on_upstream_failure(env, key, failure);
    }

    fn close_fetch(&mut self, cx: &mut Context, key: &Key) -> Vec<Caller> {
        let Some((key, fetch)) = self.fetches.remove_entry(key) else { return Vec::new() };
        cx.timers.cancel(fetch.wake, Timer::Fetch(key));
        fetch.callers
    }

    pub fn on_fetch_timer(&mut self, env: &mut Env, key: &Key) {
        let Some(fetch) = self.fetches.get_mut(key) else { return };
        fetch.slow = true;
        // A silent upstream would otherwise never be timed.
        let waited = env.cx.now - env.cx.stalls.wait_start(fetch.asked);
        if fetch.is_upstream
            && waited >= FETCH_IS_SLOW
            && !std::mem::replace(&mut fetch.is_timed, true)
        {
            env.cx.upstream_times.add(env.cx.now, key, waited);
        }
        // A question that a purge or a stall has made this node ask again gets its full time too.
        fetch.wake = env.cx.stalls.wait_start(fetch.progressed.max(fetch.asked)) + FORGET_FETCH;
        if fetch.wake <= env.cx.now {
            // The upstream is not at fault, so this failure is not cached.
            return self.fail_fetch(env, key, Failure::Abandoned);
        }
        env.cx.timers.set(fetch.wake, Timer::Fetch(key.clone()));
        self.report_slow(env, key, false);
        self.ask_upstream(env.cx, key);
    }
}

/// An answer under a home domain that `took` too long has missed its clients. Routers give such answers
/// a TTL of 0, so it is kept for their retries.
fn hold_for_retry(env: &Env, fetched: &mut Fetched, took: Duration) {
    if took >= GIVE_UP_AT_HOME && env.own.is_in_home_domain(&fetched.answer.key()) {
        fetched.ttl = fetched.ttl.max(HOLD_LATE_ANSWER.as_secs() as u32);
    }
}
