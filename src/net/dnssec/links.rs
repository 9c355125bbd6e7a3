//! The cache of the links in chains of trust.

use std::collections::VecDeque;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::OnceCell;

use super::effort::{HeavyWork, Verified};
use super::zone::Zone;
use crate::core::wire::Failure;
use crate::dns::Name;
use crate::net::clock;
use crate::util::recent::Recent;
use crate::util::time::Time;

const MAX_LINKS: usize = 16_384;
/// The most cached zones whose keys take more than [`ORDINARY_BYTES`]. They count toward
/// [`MAX_LINKS`] too.
const MAX_LARGE_ZONES: usize = 64;
const ORDINARY_BYTES: usize = 4_608;
const MAX_TTL: u32 = 3_600;
/// Even a failed link or one with TTL 0 is cached for this long, so that concurrent queries share
/// it.
const MIN_LIFE: Duration = Duration::from_secs(1);
/// When a bogus answer is retried, links older than this are fetched again, since the zone's keys
/// may have changed.
const RECENT: Duration = Duration::from_secs(5);
/// Other queries stop joining a fetch once it has run for this long, since its query may have been
/// lost.
const SHARE_FOR: Duration = Duration::from_secs(3);

/// What the DS lookup for one name in a secure zone has shown.
#[derive(Clone)]
pub(super) enum Link {
    SameZone,
    Nothing,
    Secure(Arc<Zone>),
    Insecure,
    /// A secure delegation to a zone whose keys cannot be fetched or validated.
    Broken(Failure),
}

struct Entry {
    began: Time,
    /// The validation attempt, counted from 0, that fetched this entry.
    turn: usize,
    /// The outcome and its expiry time. Until it is set, all queries that need the link wait for
    /// the same fetch.
    result: OnceCell<(Result<Link, Failure>, Time)>,
}

impl Entry {
    fn serves(&self, now: Time, turn: usize) -> bool {
        let from_earlier_try = self.turn < turn;
        let Some((link, expires)) = self.result.get() else {
            return now - self.began < SHARE_FOR && !from_earlier_try;
        };
        let failed = matches!(link, Err(_) | Ok(Link::Broken(_)));
        let doubted = (turn > 0 && now - self.began >= RECENT) || (failed && from_earlier_try);
        now < *expires && !doubted
    }
}

struct Entries {
    by_name: Recent<Name, Option<Arc<Entry>>>,
    /// The cached zones whose keys exceed [`ORDINARY_BYTES`], oldest first.
    large: VecDeque<Name>,
}

pub(super) struct Links {
    entries: Mutex<Entries>,
    pub verified: Arc<Verified>,
    pub heavy: HeavyWork,
}

impl Links {
    pub fn new() -> Self {
        let entries = Entries { by_name: Recent::new(MAX_LINKS), large: VecDeque::new() };
        Self { entries: Mutex::new(entries), verified: Arc::default(), heavy: HeavyWork::new() }
    }

    /// Returns the link for `name`. If none is cached, awaits `find`, which yields the link and its
    /// TTL.
    pub async fn get(
        &self,
        name: &Name,
        turn: usize,
        find: impl Future<Output = Result<(Link, u32), Failure>>,
    ) -> Result<Link, Failure> {
        let entry = self.entry(name, turn);
        // Each layer that took this future by value would hold another copy of it.
        let find = pin!(find);
        let found = entry.result.get_or_init(async || {
            let result = find.await;
            let ttl = result.as_ref().map_or(0, |(_, ttl)| MAX_TTL.min(*ttl));
            if let Ok((link, _)) = &result
                && !matches!(link, Link::Broken(_))
            {
                self.keep(name, &entry, link);
            }
            let expires = clock::now() + MIN_LIFE.max(Duration::from_secs(ttl.into()));
            (result.map(|(link, _)| link), expires)
        });
        found.await.0.clone()
    }

    fn entry(&self, name: &Name, turn: usize) -> Arc<Entry> {
        let now = clock::now();
        let entries = &mut self.entries.lock().by_name;
        if let Some(Some(entry)) = entries.get(name)
            && entry.serves(now, turn)
        {
            return Arc::clone(entry);
        }
        let entry = Arc::new(Entry { began: now, turn, result: OnceCell::new() });
        entries.insert(name.clone(), Some(Arc::clone(&entry)));
        entry
    }

    /// Caches a link that was fetched successfully. If the fetch was slow, a newer one may have
    /// replaced its entry. That entry is overwritten, since its result would be no better.
    fn keep(&self, name: &Name, entry: &Arc<Entry>, link: &Link) {
        let Entries { by_name, large } = &mut *self.entries.lock();
        by_name.insert(name.clone(), Some(Arc::clone(entry)));
        if matches!(link, Link::Secure(zone) if zone.size() > ORDINARY_BYTES) {
            large.retain(|other| other != name);
            large.push_back(name.clone());
        }
        if large.len() > MAX_LARGE_ZONES
            && let Some(oldest) = large.pop_front().and_then(|oldest| by_name.get_mut(&oldest))
        {
            *oldest = None;
        }
    }
}
