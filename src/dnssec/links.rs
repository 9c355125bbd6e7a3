//! The cache of the links in chains of trust.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{OnceCell, Semaphore};

use super::zone::Zone;
use crate::clock;
use crate::dns::Name;
use crate::recent::Recent;
use crate::time::Time;
use crate::wire::Failure;

const MAX_LINKS: usize = 16_384;
/// Of those, the zones whose keys take more than [`ORDINARY_BYTES`].
const MAX_LARGE_ZONES: usize = 64;
const ORDINARY_BYTES: usize = 4_608;
const MAX_TTL: u32 = 3_600;
/// A link that failed, or has no TTL, still serves the queries of the same moment.
const MIN_LIFE: Duration = Duration::from_secs(1);
/// After a bogus answer, older links are fetched again: the zone's keys may have changed.
const RECENT: Duration = Duration::from_secs(5);
/// A fetch that has taken longer is not waited for by others, since its query may have been lost.
const SHARE_FOR: Duration = Duration::from_secs(3);
/// Threads that check signatures. The node's own never does, so a costly zone holds up no peer.
const THREADS: usize = 4;

/// What lies at one name of a secure zone.
#[derive(Clone)]
pub(super) enum Link {
    SameZone,
    Nothing,
    Secure(Arc<Zone>),
    Insecure,
    /// A secure delegation to a zone whose keys cannot be had.
    Broken(Failure),
}

struct Entry {
    began: Time,
    /// The try at an answer for which it was fetched.
    turn: usize,
    /// With its expiry. Whoever needs it meanwhile waits for the same fetch.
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
    /// The oldest first.
    large: VecDeque<Name>,
}

pub(super) struct Links {
    entries: Mutex<Entries>,
    pub threads: Arc<Semaphore>,
}

impl Links {
    pub fn new() -> Self {
        let entries = Entries { by_name: Recent::new(MAX_LINKS), large: VecDeque::new() };
        Self { entries: Mutex::new(entries), threads: Arc::new(Semaphore::new(THREADS)) }
    }

    /// `find` runs unless the link is cached, and gives it with its TTL.
    pub async fn get(
        &self,
        name: &Name,
        turn: usize,
        find: impl Future<Output = Result<(Link, u32), Failure>>,
    ) -> Result<Link, Failure> {
        let entry = self.entry(name, turn);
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

    /// A slow fetch may have been replaced by another meanwhile, which has nothing better to offer.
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
