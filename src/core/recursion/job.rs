//! One client's question, with the budget that all the work for it shares.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::Step;
use super::delegation::Cut;
use super::fault::Cause;
use crate::dns::{Fetched, Key, Name, Type};
use crate::util::time::Time;

pub const TIME_LIMIT: Duration = Duration::from_secs(10);
/// After this long a fetch is reported as failed, which leaves the node time to tell its clients.
pub const OVERDUE_AFTER: Duration = Duration::from_millis(3_500);
/// A job that has reported progress has this long to do so again.
const PROGRESS_LASTS: Duration = Duration::from_secs(3);
/// Progress is reported only once a job is this old, since every job makes some at its start.
const REPORT_AFTER: Duration = Duration::from_millis(1_500);
const REPORT_EVERY: Duration = Duration::from_millis(500);
pub(super) const MAX_QUERIES: usize = 200;
/// The most name-server addresses that are looked up.
const MAX_LOOKUPS: usize = 48;
const MAX_CUTS: usize = 32;
/// The most zones whose parents are asked again.
const MAX_RECHECKS: usize = 8;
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
    /// The zones whose servers have failed, each with whether its parent has turned out to name others.
    rechecked: Vec<(Name, bool)>,
    /// The referral that a forward rule's servers have just given for a question, and when.
    referral: Option<(Key, Time, Fetched)>,
    /// The servers whose NXDOMAIN to a query with a cookie was left for validation to judge.
    deniers: Vec<IpAddr>,
    /// Whether such a denial has turned out to be insecure.
    doubts_denials: bool,
    /// When progress was last reported.
    reported: Option<Time>,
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

    /// When to report the job as failed, unless it makes progress before then.
    pub fn overdue_at(&self) -> Time {
        let reported = self.0.state.lock().reported;
        reported.map_or(self.0.began + OVERDUE_AFTER, |at| at + PROGRESS_LASTS)
    }

    /// Notes that the job has got further, and returns whether that is to be reported.
    pub(super) fn note_progress(&self, now: Time) -> bool {
        let reported = &mut self.0.state.lock().reported;
        let is_due = now >= reported.map_or(self.0.began + REPORT_AFTER, |at| at + REPORT_EVERY);
        if is_due {
            *reported = Some(now);
        }
        is_due
    }

    /// Spares the next iteration from asking a forward rule's servers for `question` again.
    pub fn note_referral(&self, now: Time, question: &Key, referral: Fetched) {
        self.0.state.lock().referral = Some((question.clone(), now, referral));
    }

    pub(super) fn take_referral(&self, question: &Key) -> Option<(Time, Fetched)> {
        let is_same =
            |key: &Key| key.name_wire() == question.name_wire() && key.rtype() == question.rtype();
        let (_, at, referral) = self.0.state.lock().referral.take_if(|it| is_same(&it.0))?;
        Some((at, referral))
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
        match self.0.reuse {
            Reuse::Everything if self.0.state.lock().doubts_denials => Reuse::Delegations,
            reuse => reuse,
        }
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

    pub(super) fn forget_cut(&self, zone: &Name) {
        self.0.state.lock().cuts.retain(|known| known.zone != *zone);
    }

    pub(super) fn may_recheck(&self, zone: &Name) -> bool {
        let rechecked = &self.0.state.lock().rechecked;
        rechecked.len() < MAX_RECHECKS && rechecked.iter().all(|(known, _)| known != zone)
    }

    pub(super) fn note_recheck(&self, zone: &Name) {
        self.0.state.lock().rechecked.push((zone.clone(), false));
    }

    pub(super) fn note_move(&self, zone: &Name) {
        if let Some(it) = self.0.state.lock().rechecked.iter_mut().find(|it| it.0 == *zone) {
            it.1 = true;
        }
    }

    pub(super) fn has_moved(&self, zone: &Name) -> bool {
        self.0.state.lock().rechecked.iter().any(|(known, has_moved)| known == zone && *has_moved)
    }

    /// Leaves a signed denial of `server` to validation. Returns false if that has had its chance.
    pub(super) fn defer_denial(&self, server: IpAddr) -> bool {
        let mut state = self.0.state.lock();
        let is_first_attempt = state.suspects.is_none() && !state.doubts_denials;
        state.deniers.extend(is_first_attempt.then_some(server));
        is_first_attempt
    }

    /// Returns the servers whose denials were left to validation. No later denial is.
    pub(super) fn doubt_deniers(&self) -> Vec<IpAddr> {
        let mut state = self.0.state.lock();
        state.doubts_denials |= !state.deniers.is_empty();
        std::mem::take(&mut state.deniers)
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
