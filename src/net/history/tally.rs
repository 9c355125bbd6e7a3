//! What is counted in one period: queries by outcome and list, by client, and by name.
//!
//! These types are stored in the tagged encoding, so fields may be added but not changed.

use std::hash::Hash;

use foldhash::HashMap;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::{Client, Row};
use crate::dns::Rcode;
use crate::net::server::{Counts, Origin};

/// `own` includes built-in names, pools and local names. `failed` has refusals too.
pub const OUTCOMES: [&str; 7] = ["cache", "peer", "own", "blocked", "stale", "upstream", "failed"];

pub type Outcomes = [u64; OUTCOMES.len()];

/// A period keeps the busiest of its clients and names, up to these numbers.
const KEPT_CLIENTS: usize = 2_000;
const KEPT_NAMES: usize = 200;
/// In memory, the less busy half is dropped when there are this many.
const MAX_OPEN: usize = 8_192;

pub trait Tally: Clone + Default + Serialize + DeserializeOwned {
    const TABLE: &str;

    fn add(&mut self, other: Self);

    /// Drops what is not worth storing.
    fn shorten(&mut self) {}
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Totals {
    pub outcomes: Outcomes,
    /// The queries that each list has blocked.
    pub lists: HashMap<String, u64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Activity {
    pub outcomes: Outcomes,
    /// When the last query came, in microseconds since 1970.
    pub last: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Clients(pub HashMap<Client, Activity>);

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Names {
    /// The number of queries that these were counted from.
    pub queries: u64,
    pub asked: HashMap<String, u64>,
    pub blocked: HashMap<String, u64>,
    /// When each client last asked, and for which name.
    pub last: HashMap<Client, (u64, String)>,
}

/// `None` for a reply that answers no question: it confirms an update, gives a cookie, or asks for a retry over TCP.
fn outcome(origin: Origin, rcode: Rcode) -> Option<usize> {
    Some(match origin {
        Origin::Cache => 0,
        Origin::Peer => 1,
        Origin::Own | Origin::BuiltIn => 2,
        Origin::Blocked => 3,
        Origin::Stale => 4,
        Origin::Upstream => 5,
        Origin::None if rcode == Rcode::NOERROR => return None,
        Origin::None => 6,
    })
}

pub fn outcomes_of(counts: &Counts<u64>) -> Outcomes {
    let mut sums = Outcomes::default();
    for (origin, replies) in Origin::ALL.into_iter().zip(&counts.replies) {
        for (count, rcode) in replies.iter().zip(0..) {
            outcome(origin, Rcode(rcode)).into_iter().for_each(|kind| sums[kind] += count);
        }
    }
    sums
}

pub fn add_outcomes(sums: &mut Outcomes, more: &Outcomes) {
    sums.iter_mut().zip(more).for_each(|(sum, count)| *sum = sum.saturating_add(*count));
}

fn add_counts(sums: &mut HashMap<String, u64>, more: HashMap<String, u64>) {
    for (key, count) in more {
        let sum = sums.entry(key).or_default();
        *sum = sum.saturating_add(count);
    }
}

/// The keys with the highest sums of their counts, highest first.
pub fn highest<K: Ord + Hash>(
    counts: impl IntoIterator<Item = (K, u64)>,
    limit: usize,
) -> Vec<(K, u64)> {
    let mut sums = HashMap::<K, u64>::default();
    for (key, count) in counts {
        let sum = sums.entry(key).or_default();
        *sum = sum.saturating_add(count);
    }
    let mut all = Vec::from_iter(sums);
    all.sort_unstable_by(|a, b| b.1.cmp(&a.1).then_with(|| a.0.cmp(&b.0)));
    all.truncate(limit);
    all
}

fn keep_heaviest<K: Hash + Eq, V>(map: &mut HashMap<K, V>, limit: usize, weight: fn(&V) -> u64) {
    if map.len() > limit {
        let mut all = Vec::from_iter(std::mem::take(map));
        all.select_nth_unstable_by_key(limit, |(_, value)| std::cmp::Reverse(weight(value)));
        map.extend(all.into_iter().take(limit));
    }
}

fn bound<K: Hash + Eq, V>(map: &mut HashMap<K, V>, weight: fn(&V) -> u64) {
    if map.len() >= MAX_OPEN {
        keep_heaviest(map, MAX_OPEN / 2, weight);
    }
}

impl Tally for Totals {
    const TABLE: &str = "totals";

    fn add(&mut self, other: Self) {
        add_outcomes(&mut self.outcomes, &other.outcomes);
        add_counts(&mut self.lists, other.lists);
    }

    fn shorten(&mut self) {
        keep_heaviest(&mut self.lists, KEPT_NAMES, |count| *count);
    }
}

impl Activity {
    pub fn queries(&self) -> u64 {
        self.outcomes.iter().fold(0, |sum, count| sum.saturating_add(*count))
    }

    pub fn blocked(&self) -> u64 {
        outcome(Origin::Blocked, Rcode::NOERROR).map_or(0, |kind| self.outcomes[kind])
    }

    pub fn add(&mut self, other: &Self) {
        add_outcomes(&mut self.outcomes, &other.outcomes);
        self.last = self.last.max(other.last);
    }
}

impl Clients {
    pub(super) fn count(&mut self, row: &Row) {
        let Some(kind) = outcome(row.origin, row.rcode) else { return };
        let activity = self.0.entry(row.client).or_default();
        activity.outcomes[kind] += 1;
        activity.last = activity.last.max(row.unix_micros);
        bound(&mut self.0, Activity::queries);
    }
}

impl Tally for Clients {
    const TABLE: &str = "clients";

    fn add(&mut self, other: Self) {
        other.0.into_iter().for_each(|(client, more)| self.0.entry(client).or_default().add(&more));
        bound(&mut self.0, Activity::queries);
    }

    fn shorten(&mut self) {
        keep_heaviest(&mut self.0, KEPT_CLIENTS, Activity::queries);
    }
}

impl Names {
    pub(super) fn count(&mut self, row: &Row) {
        let Some(name) = row.name.as_ref().filter(|_| outcome(row.origin, row.rcode).is_some())
        else {
            return;
        };
        self.queries += 1;
        let counts =
            if row.origin == Origin::Blocked { &mut self.blocked } else { &mut self.asked };
        match counts.get_mut(name) {
            Some(count) => *count += 1,
            None => _ = counts.insert(name.clone(), 1),
        }
        let last = self.last.entry(row.client).or_default();
        if last.0 <= row.unix_micros {
            last.0 = row.unix_micros;
            last.1.clone_from(name);
        }
        self.bound();
    }

    fn bound(&mut self) {
        [&mut self.asked, &mut self.blocked].into_iter().for_each(|it| bound(it, |count| *count));
        bound(&mut self.last, |(time, _)| *time);
    }
}

impl Tally for Names {
    const TABLE: &str = "names";

    fn add(&mut self, other: Self) {
        self.queries = self.queries.saturating_add(other.queries);
        add_counts(&mut self.asked, other.asked);
        add_counts(&mut self.blocked, other.blocked);
        for (client, last) in other.last {
            let held = self.last.entry(client).or_default();
            *held = last.max(std::mem::take(held));
        }
        self.bound();
    }

    fn shorten(&mut self) {
        [&mut self.asked, &mut self.blocked]
            .into_iter()
            .for_each(|it| keep_heaviest(it, KEPT_NAMES, |count| *count));
        keep_heaviest(&mut self.last, KEPT_CLIENTS, |(time, _)| *time);
    }
}
