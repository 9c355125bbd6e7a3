//! Bounds the questions that wait for one zone, so that a dead or hostile zone cannot take up all of
//! the node's fetches.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::Memory;
use crate::dns::{Name, suffixes};
use crate::time::Time;

/// A zone that has given no answer for this long counts as stalled.
const STALLED_AFTER: Duration = Duration::from_millis(500);
/// A stalled zone gets one part in this many of the node's fetches.
const STALLED_SHARE: usize = 32;
/// A second-level domain gets one part in this many, with all the zones in it, even while it answers.
/// Such a domain may be a public suffix such as `co.uk`, so its quiet zones get half as much again.
const DOMAIN_SHARE: usize = 4;
const LEAST: usize = 8;

#[derive(Default)]
pub(super) struct Quotas {
    /// The questions that wait for each zone, and when it last answered one.
    zones: HashMap<Name, (usize, Time)>,
    domains: HashMap<Name, usize>,
}

fn domain(zone: &Name) -> Option<&[u8]> {
    suffixes(zone.wire()).nth(suffixes(zone.wire()).count().checked_sub(3)?)
}

/// The right to ask one zone's servers, until it is dropped.
pub(super) struct Permit {
    zone: Name,
    memory: Arc<Memory>,
}

impl Permit {
    pub fn take(memory: &Arc<Memory>, now: Time, zone: &Name, fetches: usize) -> Option<Self> {
        let Quotas { zones, domains } = &mut *memory.quotas.lock();
        let limit = |share: usize| (fetches / share).max(LEAST);
        let is_stalled = zones.get(zone).is_some_and(|(open, answered)| {
            *open >= limit(STALLED_SHARE) && now - *answered >= STALLED_AFTER
        });
        let in_domain = domain(zone).and_then(|domain| domains.get(domain));
        let is_quiet = zones.get(zone).is_none_or(|(open, _)| *open < limit(STALLED_SHARE));
        let most = limit(DOMAIN_SHARE) * if is_quiet { 3 } else { 2 } / 2;
        if is_stalled || in_domain.is_some_and(|open| *open >= most) {
            return None;
        }
        zones.entry(zone.clone()).or_insert((0, now)).0 += 1;
        if let Some(domain) = domain(zone).and_then(Name::from_wire) {
            *domains.entry(domain).or_default() += 1;
        }
        Some(Self { zone: zone.clone(), memory: Arc::clone(memory) })
    }

    pub fn note_answer(&self, now: Time) {
        if let Some((_, answered)) = self.memory.quotas.lock().zones.get_mut(&self.zone) {
            *answered = now;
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
        if zones.get_mut(&self.zone).is_some_and(|(open, _)| release(open)) {
            zones.remove(&self.zone);
        }
        if let Some(domain) = domain(&self.zone)
            && domains.get_mut(domain).is_some_and(release)
        {
            domains.remove(domain);
        }
    }
}
