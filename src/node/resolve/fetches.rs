//! Fetches from an upstream. A question has at most one fetch in flight, and is not fetched again
//! just after a failure.

use super::hops::{Asker, Caller};
use super::timeouts::{FETCH_IS_SLOW, FORGET_FETCH, HEDGE_IF_TROUBLED};
use super::{Env, Resolver};
use crate::dns::{Fetched, Key};
use crate::node::Action;
use crate::node::context::Context;
use crate::node::timer::Timer;
use crate::time::Time;
use crate::wire::{Failure, Replica, Reply};

/// Peers that may wait for one fetch. Others are turned away, and ask their own upstreams.
const MAX_CALLERS: usize = 256;

pub(super) struct Fetch {
    callers: Vec<Caller>,
    began: Time,
    /// When an upstream was last asked.
    asked: Time,
    /// The number of purge markers that had arrived when the upstream was last asked.
    purges: u64,
    wake: Time,
    slow: bool,
}

impl Resolver {
    /// Fetches an answer again before it expires.
    pub fn refresh(&mut self, env: &mut Env, key: &Key) {
        // If the fetch cannot start now, the first query after expiry tries again.
        let started = self.fetch(env, key, None).is_ok();
        env.cx.counters.refreshes += u64::from(started);
    }

    /// Starts a fetch of `key` unless one is in flight, and adds `caller` to the peers that wait
    /// for it.
    pub(super) fn fetch(
        &mut self,
        env: &mut Env,
        key: &Key,
        caller: Option<Caller>,
    ) -> Result<(), Failure> {
        let now = env.cx.now;
        if let Some(fetch) = self.fetches.get_mut(key) {
            let Some(caller) = caller.filter(|caller| !fetch.callers.contains(caller)) else {
                return Ok(());
            };
            if fetch.callers.len() >= MAX_CALLERS {
                return Err(Failure::Overload);
            }
            fetch.callers.push(caller);
            if fetch.slow {
                self.reply(env.cx, caller, Reply::Slow { stale: env.cache.stale(env.cx.now, key) });
            }
            return Ok(());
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
        let fetch = Fetch {
            callers: Vec::from_iter(caller),
            began: now,
            asked: now,
            purges: env.cache.purges_known(),
            wake,
            slow: false,
        };
        env.cx.timers.set(wake, Timer::Fetch(key.clone()));
        self.fetches.insert(key.clone(), fetch);
        let former_home = env.replication.former_home(env.cx, key);
        match former_home {
            Some(former) if !key.scope().unshared && env.cache.find(key).is_none() => {
                self.start_hop(env.cx, key.clone(), Asker::Fetch, 1, former)
            }
            _ => self.ask_upstream(env.cx, key),
        }
        Ok(())
    }

    pub(super) fn ask_upstream(&mut self, cx: &mut Context, key: &Key) {
        cx.counters.fetches += 1;
        cx.emit(Action::Fetch(key.clone()));
    }

    pub(super) fn on_peek_reply(&mut self, env: &mut Env, key: &Key, reply: Reply) {
        match reply {
            Reply::Found { replica, hops } => self.finish_fetch(env, key, &replica, hops),
            Reply::Failed { .. } => self.ask_upstream(env.cx, key),
            Reply::Taken | Reply::Slow { .. } => {}
        }
    }

    pub fn fetched(&mut self, env: &mut Env, key: &Key, result: Result<Fetched, Failure>) {
        let now = env.cx.now;
        let Some(fetch) = self.fetches.get_mut(key) else { return };
        // Ask again after a stall, since the result may have waited in a socket for an unknown
        // time. Also ask again if the name was purged meanwhile, since the result may be the purged
        // answer.
        let purged = |fetched: &Fetched| env.cache.is_purged_since(fetch.purges, &fetched.answer);
        if fetch.asked < env.cx.stall.end || result.as_ref().is_ok_and(purged) {
            fetch.asked = now;
            fetch.purges = env.cache.purges_known();
            return self.ask_upstream(env.cx, key);
        }
        match result {
            Ok(mut fetched) => {
                // On a busy node the response may have waited in its socket since just after the
                // request, so take the whole elapsed time off the TTL.
                let waited = (now - fetch.asked).as_secs() as u32;
                fetched.ttl = fetched.ttl.saturating_sub(waited);
                self.failures.note_success(key);
                let replica = env.publish(fetched);
                self.finish_fetch(env, key, &replica, None);
            }
            Err(failure) => self.fail_fetch(env, key, failure),
        }
    }

    /// Handles a late answer to a fetch that began at `asked` and was already reported as failed.
    pub fn fetched_late(&mut self, env: &mut Env, asked: Time, mut fetched: Fetched) {
        let now = env.cx.now;
        let key = fetched.answer.key();
        let superseded = env.cache.find(&key).is_some_and(|(_, object)| object.is_live(now));
        if superseded || asked <= self.reset || asked < env.cx.stall.end {
            return;
        }
        fetched.ttl = fetched.ttl.saturating_sub((now - asked).as_secs() as u32);
        self.failures.note_success(&key);
        let replica = env.publish(fetched);
        self.finish_fetch(env, &key, &replica, None);
    }

    fn finish_fetch(&mut self, env: &mut Env, key: &Key, replica: &Replica, hops: Option<u8>) {
        let callers = self.close_fetch(env.cx, key);
        for &caller in &callers {
            self.reply(env.cx, caller, Reply::Found { replica: replica.clone(), hops });
        }
        self.finish_query(env, key, replica, hops);
    }

    fn fail_fetch(&mut self, env: &mut Env, key: &Key, failure: Failure) {
        if !matches!(failure, Failure::Overload | Failure::OtherRules) {
            self.failures.note_failure(env.cx.now, key, failure);
        }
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
        fetch.wake = fetch.began.max(env.cx.stall.end) + FORGET_FETCH;
        if fetch.wake <= env.cx.now {
            // The upstream is not at fault, so this failure is not cached.
            return self.fail_fetch(env, key, Failure::Overload);
        }
        env.cx.timers.set(fetch.wake, Timer::Fetch(key.clone()));
        for caller in fetch.callers.clone() {
            self.reply(env.cx, caller, Reply::Slow { stale: env.cache.stale(env.cx.now, key) });
        }
    }
}
