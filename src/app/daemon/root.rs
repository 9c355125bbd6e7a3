//! Keeps an eye on the root for a node that recurses: whether it can be reached, and its keys.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tokio::runtime::Handle;
use tokio::task::{JoinHandle, spawn_blocking};
use tracing::{info, warn};

use crate::core::recursion::{RecursionStatus, RootState};
use crate::dns::Fetched;
use crate::net::clock;
use crate::net::data_dir::DataDir;
use crate::net::dnssec::{Anchors, Rollover};
use crate::net::upstream::Upstreams;
use crate::util::error::Result;
use crate::util::time::Time;

/// While the root is not known to be reachable, the hints are asked this often.
const PRIME_EVERY: Duration = Duration::from_secs(15);
const DOUBT_FOR: Duration = Duration::from_secs(2);
/// The same trouble is logged again only after this long.
const QUIET_FOR: Duration = Duration::from_secs(3_600);
/// The root's keys are looked at twice in their TTL, within these limits (RFC 5011 §2.3).
const KEYS_AT_MOST_EVERY: Duration = Duration::from_secs(3_600);
const KEYS_AT_LEAST_EVERY: Duration = Duration::from_secs(12 * 3_600);
/// The pause after no key set could be fetched at all.
const KEYS_RETRY: Duration = Duration::from_secs(60);

pub(super) struct RootWatch {
    data: Arc<DataDir>,
    prime_at: Time,
    /// Since when a server has been silent and none has responded.
    doubted: Option<Time>,
    /// The last trouble that was logged and when, and whether its end has been logged too.
    logged: Option<(&'static str, Time, bool)>,
    rollover: Rollover,
    keys_at: Time,
    /// Whether `rollover` differs from the file.
    is_unsaved: bool,
    review: Option<BoxFuture<'static, Reviewed>>,
}

struct Reviewed {
    rollover: Rollover,
    is_unsaved: bool,
    pause: Duration,
}

impl RootWatch {
    pub fn new(data: Arc<DataDir>) -> Result<Self> {
        Ok(Self {
            rollover: data.root_keys()?,
            data,
            prime_at: Time::ZERO,
            doubted: None,
            logged: None,
            keys_at: Time::ZERO,
            is_unsaved: false,
            review: None,
        })
    }

    pub fn rollover(&self) -> &Rollover {
        &self.rollover
    }

    /// Starts afresh, since the hints or the anchors may have changed.
    pub fn reconfigure(&mut self) {
        self.prime_at = Time::ZERO;
        self.keys_at = Time::ZERO;
    }

    /// `anchors` are those of the settings. Questions to the root are asked on `runtime`.
    pub fn tend(
        &mut self,
        now: Time,
        upstreams: &Arc<Upstreams>,
        anchors: Option<&Anchors>,
        runtime: &Handle,
    ) {
        let Some(status) = upstreams.recursion() else { return };
        self.log(now, &status);
        // With the delegations cached, no question goes to the root. So when no server responds, the
        // root is asked, to tell a dead zone from a lost uplink.
        self.doubted = status.is_in_doubt.then(|| self.doubted.unwrap_or(now));
        let is_doubted = self.doubted.is_some_and(|since| now - since >= DOUBT_FOR);
        if (status.root != RootState::Reachable || is_doubted) && now >= self.prime_at {
            self.prime_at = now + PRIME_EVERY;
            runtime.spawn(Arc::clone(upstreams).prime());
        }
        if let Some(anchors) = anchors.filter(|anchors| Rollover::applies_to(anchors))
            && now >= self.keys_at
            && self.review.is_none()
        {
            let keys = runtime.spawn(Arc::clone(upstreams).root_keys());
            self.review = Some(self.start_review(keys, anchors.clone()));
        }
    }

    fn log(&mut self, now: Time, status: &RecursionStatus) {
        match (status.warning(), &mut self.logged) {
            (Some(warning), Some((before, at, has_ended)))
                if *before == warning && (!*has_ended || now - *at < QUIET_FOR) => {}
            (Some(warning), logged) => {
                warn!("{warning}");
                *logged = Some((warning, now, false));
            }
            (None, Some((_, _, has_ended @ false))) if status.root == RootState::Reachable => {
                info!("the root servers can be reached again");
                *has_ended = true;
            }
            (None, _) => {}
        }
    }

    fn start_review(
        &self,
        keys: JoinHandle<Option<Fetched>>,
        anchors: Anchors,
    ) -> BoxFuture<'static, Reviewed> {
        let data = Arc::clone(&self.data);
        let before = self.rollover.clone();
        let is_unsaved = self.is_unsaved;
        async move {
            let unchanged = Reviewed { rollover: before.clone(), is_unsaved, pause: KEYS_RETRY };
            let Ok(Some(keys)) = keys.await else { return unchanged };
            let review = move || {
                let mut rollover = before.clone();
                let mut pause = Duration::from_secs((keys.ttl / 2).into());
                if !rollover.observe(&anchors, &keys, clock::unix_micros() / 1_000_000) {
                    warn!("no trusted key has signed the root's keys; check the clock and --trust-anchor");
                    pause = Duration::ZERO;
                }
                let is_unsaved = (is_unsaved || rollover != before)
                    && data.save_root_keys(&rollover).inspect_err(|error| warn!("{error}")).is_err();
                let pause = pause.clamp(KEYS_AT_MOST_EVERY, KEYS_AT_LEAST_EVERY);
                Reviewed { rollover, is_unsaved, pause }
            };
            spawn_blocking(review).await.unwrap_or(unchanged)
        }
        .boxed()
    }

    /// Waits until a key has changed its state.
    pub async fn keys_changed(&mut self) {
        while let Some(review) = &mut self.review {
            let Reviewed { rollover, is_unsaved, pause } = review.await;
            self.review = None;
            self.keys_at = clock::now() + pause;
            self.is_unsaved = is_unsaved;
            let before = std::mem::replace(&mut self.rollover, rollover).describe();
            let mut news = self.rollover.describe();
            news.retain(|line| !before.contains(line));
            news.iter().for_each(|line| info!("the root's {line}"));
            if !news.is_empty() {
                return;
            }
        }
        std::future::pending().await
    }
}
