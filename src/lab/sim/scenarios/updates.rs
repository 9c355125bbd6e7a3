//! Measures updates on a stable ring: which nodes receive each, how many times, and how soon.
//!
//! After the levels have settled, every name's data changes and its TTL expires. Homes refetch the
//! names that are in demand. The nodes that each update reaches are then compared with the nodes
//! that should hold it.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::RngExt;
use serde::Serialize;

use super::timeline::Timeline;
use crate::core::replication::{Level, Stamp};
use crate::core::ring::Id;
use crate::core::wire::Update;
use crate::lab::sim::run::{Policy, Progress, Run, Setup};
use crate::lab::sim::world::World;
use crate::util::time::Time;

/// TTL expiries are spread over this many seconds, so that updates do not all share batches.
const SPREAD_SECONDS: u32 = 1_800;

#[derive(Debug, Serialize)]
pub struct Updates {
    pub updates: usize,
    pub copies: usize,
    /// The number of times that a holder missed an update. `repeated` counts duplicate deliveries.
    pub missed: usize,
    pub repeated: usize,
    pub levels: Vec<LevelRow>,
    /// The percentage of copies reached over time, for updates that go to every node.
    pub progress: Vec<Reach>,
}

/// Statistics for one level. Delays are measured from the home's fetch and, except for
/// `slowest_ms`, averaged over the updates.
#[derive(Debug, Default, Serialize)]
pub struct LevelRow {
    pub level: Option<u8>,
    pub updates: usize,
    pub copies_each: f64,
    pub ms_to_98_percent: f64,
    pub ms_to_all: f64,
    pub slowest_ms: f64,
}

#[derive(Debug, Serialize)]
pub struct Reach {
    pub ms: f64,
    pub percent_of_copies: usize,
}

/// The times at which one update arrived at each host.
struct Spread {
    stamp: Stamp,
    level: Level,
    arrivals: BTreeMap<usize, Vec<Time>>,
}

pub fn updates(setup: &Setup, progress: Progress) -> Updates {
    let mut rng = setup.rng(3);
    let settled = setup.span().as_secs() as u32 + 60;
    let mut run =
        Run::placed(setup, Policy::Beehive, |_| settled + rng.random_range(0..SPREAD_SECONDS));
    Timeline::new(setup.span(), progress).play_to(&mut run, 1.0);
    let world = &mut run.world;
    (0..world.authority.len()).for_each(|name| world.authority.change(name));
    world.batches = Some(Vec::new());
    world.run_for(Duration::from_secs((SPREAD_SECONDS + 120).into()));

    let mut report = Updates {
        updates: 0,
        copies: 0,
        missed: 0,
        repeated: 0,
        levels: Vec::new(),
        progress: Vec::new(),
    };
    let mut delays = BTreeMap::<Level, Vec<Vec<f64>>>::new();
    for (name, spread) in spreads(world) {
        let holders = holders(world, name, spread.level);
        let delay = |host: &usize| {
            Some(
                (*spread.arrivals.get(host)?.first()? - world.authority.fetched_at(name))
                    .as_secs_f64()
                    * 1e3,
            )
        };
        let mut reached: Vec<_> = holders.iter().filter_map(delay).collect();
        reached.sort_by(f64::total_cmp);
        report.updates += usize::from(!holders.is_empty());
        report.copies += holders.len();
        report.missed += holders.len() - reached.len();
        report.repeated += spread.arrivals.values().map(|times| times.len() - 1).sum::<usize>();
        if !reached.is_empty() {
            delays.entry(spread.level).or_default().push(reached);
        }
    }
    let mean = |updates: &[Vec<f64>], percent: usize| {
        updates
            .iter()
            .map(|reached| reached[(reached.len() * percent).div_ceil(100) - 1])
            .sum::<f64>()
            / updates.len() as f64
    };
    for (level, updates) in &delays {
        report.levels.push(LevelRow {
            level: level.digits(),
            updates: updates.len(),
            copies_each: updates.iter().map(Vec::len).sum::<usize>() as f64 / updates.len() as f64,
            ms_to_98_percent: mean(updates, 98),
            ms_to_all: mean(updates, 100),
            slowest_ms: updates.iter().flatten().copied().fold(0.0, f64::max),
        });
    }
    if let Some(updates) = delays.get(&Level::EVERYWHERE) {
        report.progress.extend(
            (1..=50).map(|step| Reach { ms: mean(updates, 2 * step), percent_of_copies: 2 * step }),
        );
    }
    report
}

/// Collects, for each name, the arrivals of the first update that carried the new data. A name that
/// its home has refetched is included even if no update arrived anywhere.
fn spreads(world: &mut World) -> BTreeMap<usize, Spread> {
    let mut spreads = BTreeMap::new();
    for (at, host, updates) in world.batches.take().into_iter().flatten() {
        for update in updates.iter() {
            let (Update::Copy(replica) | Update::Custody(replica)) = update else { continue };
            let name = world.authority.number(&replica.answer.key());
            let lease = replica.lease.clone();
            if world.authority.is_current(name, &replica.answer) {
                let first =
                    || Spread { stamp: lease.stamp, level: lease.level, arrivals: BTreeMap::new() };
                let spread = spreads.entry(name).or_insert_with(first);
                if spread.stamp == lease.stamp {
                    spread.arrivals.entry(host).or_default().push(at);
                }
            }
        }
    }
    for node in world.nodes() {
        for object in node.store().iter().filter(|object| object.homed) {
            let name = world.authority.number(&object.key());
            if world.authority.is_current(name, object.answer()) {
                spreads.entry(name).or_insert(Spread {
                    stamp: object.stamp,
                    level: object.level,
                    arrivals: BTreeMap::new(),
                });
            }
        }
    }
    spreads
}

/// The hosts, other than the home, that should hold `name` at `level`.
fn holders(world: &World, name: usize, level: Level) -> Vec<usize> {
    let id = Id::of(&world.authority.key(name));
    let holds = |(place, host): &(usize, usize)| {
        *place <= world.settings.backups || level.reaches(world.hosts[*host].peer.id, id)
    };
    world
        .closest(name)
        .into_iter()
        .enumerate()
        .skip(1)
        .filter(holds)
        .map(|(_, host)| host)
        .collect()
}
