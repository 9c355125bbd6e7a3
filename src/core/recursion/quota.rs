//! Bounds the questions that wait for one zone, so that a dead or hostile zone cannot take up all of
//! the node's fetches.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::Memory;
use crate::dns::{Name, suffixes};
use crate::util::time::Time;

/// A zone that has given no answer for this long counts as stalled.
const STALLED_AFTER: Duration = Duration::from_millis(500);
/// A stalled zone gets one part in this many of the node's fetches. It gets as many again for brief
/// tries, since its servers may only be ignoring the names that wait.
const STALLED_SHARE: usize = 32;
/// A second-level domain gets one part in this many, with all the zones in it, even while it answers.
/// Such a domain may be a public suffix such as `co.uk`, so its quiet zones get half as much again.
const DOMAIN_SHARE: usize = 4;
const LEAST: usize = 8;

#[derive(Default)]
pub(super) struct Quotas {
    zones: HashMap<Name, Waiting>,
    domains: HashMap<Name, usize>,
}

/// The questions that wait for one zone.
struct Waiting {
    open: usize,
    /// How many of them have only a brief try.
    brief: usize,
    /// When the zone last answered one.
    answered: Time,
}

fn domain(zone: &Name) -> Option<&[u8]> {
    suffixes(zone.wire()).nth(suffixes(zone.wire()).count().checked_sub(3)?)
}

/// The right to ask one zone's servers, until it is dropped.
pub(super) struct Permit {
    zone: Name,
    /// Whether it has to be given back after one timeout.
    pub is_brief: bool,
    memory: Arc<Memory>,
}

impl Permit {
    pub fn take(memory: &Arc<Memory>, now: Time, zone: &Name, fetches: usize) -> Option<Self> {
        let Quotas { zones, domains } = &mut *memory.quotas.lock();
        let limit = |share: usize| (fetches / share).max(LEAST);
        let is_quiet = zones.get(zone).is_none_or(|it| it.open < limit(STALLED_SHARE));
        let stalled = zones.get(zone).filter(|it| !is_quiet && now - it.answered >= STALLED_AFTER);
        let is_brief = stalled.is_some();
        let in_domain = domain(zone).and_then(|domain| domains.get(domain));
        let most = limit(DOMAIN_SHARE) * if is_quiet || is_brief { 3 } else { 2 } / 2;
        if stalled.is_some_and(|it| it.brief >= limit(STALLED_SHARE))
            || in_domain.is_some_and(|open| *open >= most)
        {
            return None;
        }
        let waiting =
            zones.entry(zone.clone()).or_insert(Waiting { open: 0, brief: 0, answered: now });
        waiting.open += 1;
        waiting.brief += usize::from(is_brief);
        if let Some(domain) = domain(zone).and_then(Name::from_wire) {
            *domains.entry(domain).or_default() += 1;
        }
        Some(Self { zone: zone.clone(), is_brief, memory: Arc::clone(memory) })
    }

    pub fn note_answer(&self, now: Time) {
        if let Some(waiting) = self.memory.quotas.lock().zones.get_mut(&self.zone) {
            waiting.answered = now;
        }
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        let Quotas { zones, domains } = &mut *self.memory.quotas.lock();
        let release = |open: &mut usize| {
            *open -= 1;
            *open == 0
        };
        if let Some(waiting) = zones.get_mut(&self.zone) {
            waiting.brief -= usize::from(self.is_brief);
            if release(&mut waiting.open) {
                zones.remove(&self.zone);
            }
        }
        if let Some(domain) = domain(&self.zone)
            && domains.get_mut(domain).is_some_and(release)
        {
            domains.remove(domain);
        }
    }
}
