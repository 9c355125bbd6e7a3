//! One fetch: racing the upstreams for an answer, and reporting a failure if that takes too long.

use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use parking_lot::Mutex;
use tokio::time::{sleep, timeout};

use super::Upstreams;
use super::resolver::{Fault, Upstream};
use crate::core::recursion::{self, Job, OVERDUE_AFTER, Purpose, Recursor};
use crate::core::wire::Failure;
use crate::dns::{Ede, Fetched, Key, Name, Record, Response, Type, special_use};
use crate::net::clock;
use crate::net::dnssec::Fetcher;
use crate::util::time::Time;

/// How long to wait for one upstream before also asking the next.
const HEAD_START: Duration = Duration::from_millis(400);
/// The head start is shortened if necessary, so that every upstream is asked within this time.
const ALL_ASKED_WITHIN: Duration = Duration::from_millis(800);
/// When a fetch becomes overdue, an upstream that was asked less than this long ago is not counted
/// as having failed.
const FAIR_CHANCE: Duration = Duration::from_secs(2);
/// An answer that arrives within this time is still cached, even if the fetch is overdue.
const LISTEN_FOR: Duration = Duration::from_millis(10_500);
/// The limit that replaces [`LISTEN_FOR`] for a whole fetch with validation, which may need several
/// slow answers in sequence.
const VALIDATE_FOR: Duration = Duration::from_secs(35);
/// A peer that has asked for the check waits a little longer than this.
const CHECK_TIMEOUT: Duration = Duration::from_millis(1_500);

/// The rest of a fetch that has been reported as failed, and may yet bring an answer.
pub type Overdue = BoxFuture<'static, Option<Fetched>>;

/// An upstream that has been asked the current question.
struct Asked {
    upstream: Arc<Upstream>,
    at: Time,
    fault: Fault,
}

pub(super) struct Fetch {
    upstreams: Arc<Upstreams>,
    asked: Mutex<Vec<Asked>>,
    /// With validation, the upstreams that have supplied data, and how many at the start of that
    /// list did so in earlier attempts.
    used: Mutex<(Vec<Arc<Upstream>>, usize)>,
    /// The budget of a node that recurses.
    job: Option<Job>,
    began: Time,
    /// Whether the question itself has gone to name servers.
    has_recursed: AtomicBool,
    /// Whether the current attempt at validation has fetched the question itself.
    has_question: AtomicBool,
}

impl Upstreams {
    pub async fn fetch(self: Arc<Self>, key: Key) -> (Result<Fetched, Failure>, Option<Overdue>) {
        let limit = if self.validates() { VALIDATE_FOR } else { LISTEN_FOR };
        let job = self.recursor().map(|_| Job::new(clock::now(), key.clone()));
        let fetch = Arc::new(Fetch::new(self, job));
        let running = Arc::clone(&fetch);
        let mut work = async move {
            let upstreams = &running.upstreams;
            upstreams.resolve(&running, &key).await.map(|fetched| upstreams.bound(fetched))
        }
        .boxed();
        if let Some(result) = fetch.in_time(Duration::ZERO, &mut work).await {
            return (result, None);
        }
        let now = clock::now();
        fetch.asked.lock().retain(|asked| now - asked.at >= FAIR_CHANCE);
        let left = fetch.began + limit - now;
        let rest = async move { timeout(left, work).await.ok()?.ok() };
        let failure = fetch.blame(None).or_else(|| fetch.recursion_failure());
        (Err(failure.unwrap_or(Failure::Silence)), Some(rest.boxed()))
    }

    /// Asks a forward rule's servers on behalf of an iteration.
    pub(super) fn forward(self: &Arc<Self>, key: Key) -> BoxFuture<'static, Option<Fetched>> {
        let fetch = Fetch::new(Arc::clone(self), None);
        async move { fetch.ask_pool(&key).await.ok() }.boxed()
    }

    /// Asks for something that every resolver has cached. Returns whether any server responds in time.
    pub async fn respond(self: Arc<Self>) -> bool {
        let key = Key::scoped(&Name::root(), Type::SOA, false, self.scopes().of(&[0], Type::SOA));
        let fetch = Arc::clone(self.node()).posting(self.fetch(key));
        let result = timeout(CHECK_TIMEOUT, fetch).await.map(|(result, _)| result);
        matches!(result, Ok(Ok(_) | Err(Failure::Upstream(_) | Failure::Bogus(_))))
    }

    /// Like [`Self::answer`], but a failure gives no records.
    pub async fn records(self: &Arc<Self>, name: &Name, rtype: Type) -> Vec<Record> {
        self.answer(name, rtype).await.unwrap_or_default()
    }

    /// Resolves a question for the node's own use and returns the answer section.
    pub async fn answer(self: &Arc<Self>, name: &Name, rtype: Type) -> Option<Vec<Record>> {
        let key = Key::scoped(name, rtype, false, self.scopes().of(name.wire(), rtype));
        let fetched = match special_use(&key.to_buf(), self.scopes()) {
            Some(built_in) => Ok(built_in),
            None => Arc::clone(self.node()).posting(Arc::clone(self).fetch(key)).await.0,
        };
        fetched.ok().map(|fetched| fetched.answer.sections(false, 0).answers)
    }
}

impl Fetch {
    pub fn new(upstreams: Arc<Upstreams>, job: Option<Job>) -> Self {
        let (used, has_recursed, has_question) = Default::default();
        let asked = Mutex::new(Vec::with_capacity(1));
        Self { upstreams, asked, used, job, began: clock::now(), has_recursed, has_question }
    }

    pub fn has_recursed(&self) -> bool {
        self.has_recursed.load(Relaxed)
    }

    /// Gets the unvalidated answer to `key`, from name servers or from upstreams.
    pub async fn ask(&self, key: &Key) -> Result<Fetched, Failure> {
        match self.ask_unless_recursing(key, pin!(self.ask_pool(key))).await {
            Some(result) => result,
            None => self.recurse(key.clone(), Purpose::Question).await,
        }
    }

    fn recursion(&self) -> Option<(&Arc<Recursor>, &Job)> {
        self.upstreams.recursor().zip(self.job.as_ref())
    }

    /// Awaits the answer `from_pool`. `None` means that name servers have to be asked, because `key`
    /// has no upstreams, or because those of its forward rule have delegated it.
    async fn ask_unless_recursing(
        &self,
        key: &Key,
        from_pool: Pin<&mut impl Future<Output = Result<Fetched, Failure>>>,
    ) -> Option<Result<Fetched, Failure>> {
        let recursion = self.recursion();
        if let Some((recursor, _)) = recursion
            && (self.upstreams.recurses(key.name_wire(), key.rtype())
                || key.rtype() == Type::DELEGATION
                || recursor.holds_referral(clock::now(), key))
        {
            return None;
        }
        match (from_pool.await, recursion) {
            (Ok(referral), Some((_, job))) if referral.answer.rtype() == Type::DELEGATION => {
                job.note_referral(clock::now(), key, referral);
                None
            }
            (result, _) => Some(result),
        }
    }

    async fn recurse(&self, key: Key, purpose: Purpose) -> Result<Fetched, Failure> {
        let (recursor, job) = self.recursion().ok_or(Failure::OtherRules)?;
        self.has_recursed.fetch_or(purpose == Purpose::Question, Relaxed);
        let result = Box::pin(self.upstreams.iterate(recursor, job, key, purpose)).await;
        result.map_err(|fault| recursor.failure(Some(&fault)))
    }

    /// The failure to report for a recursion that has not ended yet.
    fn recursion_failure(&self) -> Option<Failure> {
        let (recursor, job) = self.recursion().filter(|_| self.has_recursed())?;
        Some(recursor.overdue(clock::now(), job.key()))
    }

    /// Asks the upstreams for `key`. This has no timeout: it waits for as long as one upstream is
    /// silent and no other has answered. On a node that recurses, the result may be a delegation.
    async fn ask_pool(&self, key: &Key) -> Result<Fetched, Failure> {
        let ranked = self.candidates(key);
        let winner = match ranked[..] {
            // Most fetches have a single upstream, and need no race.
            [only] => self.ask_one(only, key).await,
            _ => self.race(&ranked, key).await,
        };
        let Some((upstream, fetched)) = winner else {
            // An empty list means that every upstream is known to forward queries back to this
            // ring.
            let otherwise = if ranked.is_empty() { Failure::Loop } else { Failure::Silence };
            return Err(self.blame(None).unwrap_or(otherwise));
        };
        self.blame(Some(upstream));
        if self.upstreams.validates() {
            let (used, _) = &mut *self.used.lock();
            if !contains(used, upstream) {
                used.push(Arc::clone(upstream));
            }
        }
        Ok(fetched)
    }

    /// Returns the upstreams in the order to ask them: healthy before failing, fast before slow,
    /// and otherwise as configured. Upstreams whose data failed validation are left out if there
    /// are others, since they would win the race again.
    fn candidates(&self, key: &Key) -> Vec<&Arc<Upstream>> {
        let pool = self.upstreams.pool(key.name_wire(), key.rtype());
        let mut ranked: Vec<_> =
            pool.iter().filter_map(|upstream| Some((upstream.rank()?, upstream))).collect();
        let (used, earlier) = &*self.used.lock();
        let untried = |(_, upstream): &(_, &Arc<Upstream>)| !contains(&used[..*earlier], upstream);
        if ranked.iter().any(untried) {
            ranked.retain(untried);
        }
        ranked.sort_by_key(|(rank, _)| *rank);
        ranked.into_iter().map(|(_, upstream)| upstream).collect()
    }

    async fn ask_one<'a>(
        &self,
        upstream: &'a Arc<Upstream>,
        key: &Key,
    ) -> Option<(&'a Arc<Upstream>, Fetched)> {
        let asked =
            Asked { upstream: Arc::clone(upstream), at: clock::now(), fault: Fault::Silence };
        self.asked.lock().push(asked);
        let read = |response: &Response| {
            let recursor = self.upstreams.recursor();
            let referral = recursor.and_then(|it| it.read_referral(clock::now(), key, response));
            referral.map_or_else(|| response.clean(), Ok)
        };
        let fault = match upstream.ask(key, &read).await {
            Ok(fetched) => return Some((upstream, fetched)),
            Err(fault) => fault,
        };
        let mut all = self.asked.lock();
        all.iter_mut().find(|asked| Arc::ptr_eq(&asked.upstream, upstream))?.fault = fault;
        None
    }

    /// Asks the best upstream, then the next whenever one fails or takes too long. A late answer
    /// from an earlier one is still accepted.
    async fn race<'a>(
        &self,
        ranked: &[&'a Arc<Upstream>],
        key: &Key,
    ) -> Option<(&'a Arc<Upstream>, Fetched)> {
        let head_start = HEAD_START.min(ALL_ASKED_WITHIN / ranked.len().max(1) as u32);
        let mut waiting = ranked.iter();
        let mut attempts = FuturesUnordered::new();
        loop {
            attempts.extend(waiting.next().map(|upstream| self.ask_one(upstream, key)));
            tokio::select! {
                biased;
                attempt = attempts.next() => if let Some(winner) = attempt? {
                    return Some(winner);
                },
                () = sleep(head_start), if waiting.len() > 0 => {}
            }
        }
    }

    /// Ends the current question, and records a failure for each upstream that was asked before the
    /// `winner`, or for all if there is none. Returns the first failure that has an extended error,
    /// or else the last.
    fn blame(&self, winner: Option<&Arc<Upstream>>) -> Option<Failure> {
        let all = std::mem::take(&mut *self.asked.lock());
        let mut failure = None;
        for Asked { upstream, fault, .. } in all {
            if winner.is_some_and(|winner| Arc::ptr_eq(winner, &upstream)) {
                break;
            }
            upstream.blame(&fault, winner.is_some());
            if !matches!(failure, Some(Failure::Upstream(Some(_)))) {
                failure = Some(fault.failure());
            }
        }
        failure
    }
}

fn contains(upstreams: &[Arc<Upstream>], wanted: &Arc<Upstream>) -> bool {
    upstreams.iter().any(|upstream| Arc::ptr_eq(upstream, wanted))
}

impl Fetcher for Fetch {
    async fn fetch(&self, name: &Name, rtype: Type) -> Result<Fetched, Failure> {
        let key = Key::new(name, rtype, true);
        let is_question = !self.has_question.swap(true, Relaxed);
        let from_pool = async {
            let result = timeout(LISTEN_FOR, self.ask_pool(&key)).await;
            result.unwrap_or_else(|_| Err(self.blame(None).unwrap_or(Failure::Silence)))
        };
        match (self.ask_unless_recursing(&key, pin!(from_pool)).await, &self.job) {
            (Some(result), _) => result,
            (None, Some(job)) if is_question => {
                self.recurse(job.key().clone(), Purpose::Question).await
            }
            (None, _) => self.recurse(key.clone(), Purpose::Proof).await,
        }
    }

    fn time_left(&self) -> Duration {
        self.job.as_ref().map_or(self.began + OVERDUE_AFTER, Job::overdue_at) - clock::now()
    }

    fn doubts_denial(&self) -> bool {
        let doubts = self.recursion().is_some_and(|(it, job)| it.doubts_denial(clock::now(), job));
        self.has_question.fetch_and(!doubts, Relaxed);
        doubts
    }

    fn switch_servers(&self, name: &Name, rtype: Type) -> bool {
        let (used, earlier) = &mut *self.used.lock();
        *earlier = used.len();
        self.has_question.store(false, Relaxed);
        let has_servers = self.job.as_ref().is_some_and(Job::switch_servers);
        let pool = self.upstreams.pool(name.wire(), rtype);
        has_servers || pool.iter().any(|upstream| !contains(used, upstream))
    }

    fn note_bogus(&self, zone: &Name, ede: Ede) {
        if let Some((recursor, job)) = self.recursion() {
            recursor.note_trouble(clock::now(), job.key(), recursion::Fault::bogus(zone, ede));
        }
    }
}
