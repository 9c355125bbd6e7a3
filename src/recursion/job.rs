//! One client's question, with the budget that all the work for it shares.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::Step;
use super::delegation::Cut;
use super::fault::Cause;
use crate::dns::{Key, Name, Type};
use crate::time::Time;

pub const TIME_LIMIT: Duration = Duration::from_secs(10);
pub(super) const MAX_QUERIES: usize = 200;
/// The most name-server addresses that are looked up.
const MAX_LOOKUPS: usize = 48;
const MAX_CUTS: usize = 32;
const MAX_STEPS: usize = 1_000;

/// What the way to a job's own question may take from the cache and the ring.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reuse {
    Everything,
    Delegations,
    Nothing,
}

#[derive(Clone)]
pub struct Job(Arc<Shared>);

struct Shared {
    key: Key,
    began: Time,
    reuse: Reuse,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    queries: usize,
    lookups: usize,
    failed_lookups: Vec<Key>,
    /// The delegations that the job has passed, which validation will need again.
    cuts: Vec<Cut>,
    /// The servers that have given answers, each with its zone and the type that it was asked for.
    suppliers: Vec<(Name, Type, IpAddr)>,
    /// After a bogus answer, the number of `suppliers` that may have caused it.
    suspects: Option<usize>,
    /// Whether a zone that has answered in this attempt has a server that has not.
    has_untried: bool,
    steps: Option<Vec<Step>>,
}

impl Job {
    pub fn new(now: Time, key: Key) -> Self {
        let state = Mutex::default();
        Self(Arc::new(Shared { key, began: now, reuse: Reuse::Everything, state }))
    }

    /// A job that records its steps.
    pub fn traced(now: Time, key: Key, reuse: Reuse) -> Self {
        let state = Mutex::new(State { steps: Some(Vec::new()), ..State::default() });
        Self(Arc::new(Shared { key, began: now, reuse, state }))
    }

    pub fn key(&self) -> &Key {
        &self.0.key
    }

    pub fn began(&self) -> Time {
        self.0.began
    }

    pub fn take_steps(&self) -> Vec<Step> {
        self.0.state.lock().steps.take().unwrap_or_default()
    }

    pub fn trace(&self, step: impl FnOnce() -> Step) {
        if let Some(steps) = self.0.state.lock().steps.as_mut().filter(|it| it.len() < MAX_STEPS) {
            steps.push(step());
        }
    }

    /// Makes later iterations ask again, and prefer servers that have not answered so far. Returns
    /// false if there are none.
    pub fn switch_servers(&self) -> bool {
        let mut state = self.0.state.lock();
        let count = state.suppliers.len();
        state.suspects = Some(count);
        std::mem::take(&mut state.has_untried)
    }

    pub(super) fn reuse(&self) -> Reuse {
        self.0.reuse
    }

    pub(super) fn deadline(&self) -> Time {
        self.0.began + TIME_LIMIT
    }

    pub(super) fn spend_query(&self, now: Time) -> Result<(), Cause> {
        let mut state = self.0.state.lock();
        if now >= self.deadline() {
            return Err(Cause::OutOfTime);
        }
        if state.queries >= MAX_QUERIES {
            return Err(Cause::OutOfQueries);
        }
        state.queries += 1;
        Ok(())
    }

    /// Returns whether the address `key` may be looked up.
    pub(super) fn spend_lookup(&self, key: &Key) -> bool {
        let mut state = self.0.state.lock();
        let allowed = state.lookups < MAX_LOOKUPS && !state.failed_lookups.contains(key);
        state.lookups += usize::from(allowed);
        allowed
    }

    pub(super) fn note_failed_lookup(&self, key: Key) {
        self.0.state.lock().failed_lookups.push(key);
    }

    pub(super) fn note_cut(&self, cut: &Cut) {
        let cuts = &mut self.0.state.lock().cuts;
        cuts.retain(|known| known.zone != cut.zone);
        if cuts.len() < MAX_CUTS {
            cuts.push(cut.clone());
        }
    }

    pub(super) fn cut(&self, zone: &Name) -> Option<Cut> {
        self.0.state.lock().cuts.iter().find(|cut| cut.zone == *zone).cloned()
    }

    /// `has_others` says whether the zone has servers besides the suspects and this one.
    pub(super) fn note_supplier(&self, zone: &Name, rtype: Type, server: IpAddr, has_others: bool) {
        let supplier = (zone.clone(), rtype, server);
        let state = &mut *self.0.state.lock();
        if !state.suppliers.contains(&supplier) {
            state.suppliers.push(supplier);
            state.has_untried |= has_others;
        }
    }

    /// Whether an earlier answer was bogus.
    pub(super) fn is_retry(&self) -> bool {
        self.0.state.lock().suspects.is_some()
    }

    /// The servers of `zone` that may have given a bogus answer of this type. One that has only
    /// supplied the zone's keys may still have the right answer.
    pub(super) fn suspects(&self, zone: &Name, rtype: Type) -> Vec<IpAddr> {
        let state = self.0.state.lock();
        let earlier = &state.suppliers[..state.suspects.unwrap_or(0)];
        earlier.iter().filter(|it| it.0 == *zone && it.1 == rtype).map(|it| it.2).collect()
    }
}
