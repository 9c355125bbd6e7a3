//! Purge markers, and the marker version that a cached answer must carry to remain valid.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};

use super::item::Purge;
use crate::core::replication::Version;
use crate::dns::{Answer, Name, suffixes};
use crate::util::time::micros;

/// How long a marker is kept. After this time, every answer older than the marker has outlived both
/// the maximum TTL and the extra day for which stale answers are kept.
const LIFETIME: Duration = Duration::from_secs(3 * 86_400);
/// Purges that are this close in time count as concurrent, so that either may come first.
const CONCURRENT: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Default)]
struct Marker {
    version: Version,
    /// The marker's sequence number on this node: the value of `arrivals` just after it came.
    arrival: u64,
}

/// [`OwnRecords`] writes the markers, and the cache reads them.
#[derive(Clone, Default)]
pub struct SharedPurges(Arc<RwLock<Purges>>);

impl SharedPurges {
    pub fn read(&self) -> RwLockReadGuard<'_, Purges> {
        self.0.read()
    }

    /// Notes the mark of an answer from a peer. Its marker may never arrive, if that peer dies.
    pub fn note_mark(&self, mark: Version) {
        if mark > self.read().highest {
            let mut purges = self.write();
            purges.highest = mark;
            purges.unbacked_since = purges.unbacked_since.or(Some(purges.arrivals));
        }
    }

    pub(super) fn write(&self) -> RwLockWriteGuard<'_, Purges> {
        self.0.write()
    }
}

#[derive(Default)]
pub struct Purges {
    /// Two markers for each name: one for the name alone, and one for its subtree.
    markers: HashMap<Name, [Marker; 2]>,
    by_age: BTreeSet<(Version, Name, bool)>,
    arrivals: u64,
    highest: Version,
    /// A cached answer has a *mark*: the version of the highest marker that its fetcher knew. While `highest` comes
    /// from a mark, and no marker here has that version, this is the number of markers that had come before.
    unbacked_since: Option<u64>,
}

impl Purges {
    /// The part of a marker's lifetime that it can lose to a step of the clock without harm.
    pub const SPARE_LIFE: Duration = Duration::from_secs(86_400);

    pub fn len(&self) -> usize {
        self.by_age.len()
    }

    /// The highest version among all markers and marks since the start, including those that have expired.
    pub(super) fn highest_version(&self) -> Version {
        self.highest
    }

    /// The same purge above all other markers, if its writer did not know of a higher one. Answers that
    /// carry that one would otherwise stay.
    pub fn raised(&self, purge: &Purge) -> Option<Purge> {
        let is_below =
            purge.version.unix_micros() + micros(CONCURRENT) < self.highest.unix_micros();
        is_below.then(|| Purge { version: self.highest.after(purge.version.0), ..purge.clone() })
    }

    /// The same for the markers that have come since an answer with a higher mark did, whose own marker has not.
    pub fn raised_above_marks(&self) -> Vec<Purge> {
        let Some(known) = self.unbacked_since.filter(|known| *known < self.arrivals) else {
            return Vec::new();
        };
        let is_new = |name, subtree| {
            self.markers.get(name).is_some_and(|it| it[usize::from(subtree)].arrival > known)
        };
        let new = self.by_age.iter().filter(|(_, name, subtree)| is_new(name, *subtree));
        let version = self.highest.after(0);
        new.map(|(_, name, subtree)| Purge { name: name.clone(), subtree: *subtree, version })
            .collect()
    }

    /// Rises with each marker that this node learns of.
    pub fn arrivals(&self) -> u64 {
        self.arrivals
    }

    /// The highest version among the markers for any name in `answer`'s chain.
    pub fn mark(&self, answer: &Answer) -> Version {
        self.highest(answer, |marker| marker.version)
    }

    /// Whether a marker that covers `answer` has arrived since [`Self::arrivals`] returned `then`.
    pub fn arrived_since(&self, then: u64, answer: &Answer) -> bool {
        self.arrivals > then && self.highest(answer, |marker| marker.arrival) > then
    }

    fn highest<T: Ord + Default>(&self, answer: &Answer, of: impl Fn(Marker) -> T) -> T {
        if self.markers.is_empty() {
            return T::default();
        }
        let for_name = |wire: &[u8]| {
            let found =
                suffixes(wire).filter_map(|suffix| Some((suffix.len(), self.markers.get(suffix)?)));
            found
                .flat_map(|(len, markers)| &markers[usize::from(len < wire.len())..])
                .map(|marker| of(*marker))
                .max()
        };
        let aliased = answer.alias_targets().into_iter().filter_map(|name| for_name(name.wire()));
        aliased.chain(for_name(answer.name_wire())).max().unwrap_or_default()
    }

    pub(super) fn insert(&mut self, purge: &Purge) {
        self.arrivals += 1;
        if purge.version >= self.highest {
            (self.highest, self.unbacked_since) = (purge.version, None);
        }
        let marker =
            &mut self.markers.entry(purge.name.clone()).or_default()[usize::from(purge.subtree)];
        self.by_age.remove(&(marker.version, purge.name.clone(), purge.subtree));
        self.by_age.insert((purge.version, purge.name.clone(), purge.subtree));
        *marker = Marker { version: purge.version, arrival: self.arrivals };
    }

    pub fn is_expired(version: Version, unix_micros: u64) -> bool {
        version.unix_micros() + micros(LIFETIME) < unix_micros
    }

    /// The markers that came after the first `known`, and have used up their spare life.
    pub(super) fn aged(&self, known: u64, unix_micros: u64) -> impl Iterator<Item = (&Name, bool)> {
        let oldest = unix_micros.saturating_sub(micros(Self::SPARE_LIFE));
        let aged = self.by_age.iter().take_while(move |(it, ..)| it.unix_micros() < oldest);
        aged.map(|(_, name, subtree)| (name, *subtree)).filter(move |(name, subtree)| {
            self.markers.get(*name).is_some_and(|it| it[usize::from(*subtree)].arrival > known)
        })
    }

    pub(super) fn pop_expired(&mut self, unix_micros: u64) -> Option<Purge> {
        self.by_age.first().filter(|(version, ..)| Self::is_expired(*version, unix_micros))?;
        let (version, name, subtree) = self.by_age.pop_first()?;
        let markers = self.markers.get_mut(&name)?;
        markers[usize::from(subtree)] = Marker::default();
        if markers.iter().all(|marker| marker.arrival == 0) {
            self.markers.remove(&name);
        }
        Some(Purge { name, subtree, version })
    }
}
