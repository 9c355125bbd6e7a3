//! Choosing the members that go into an answer for a pool.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use arc_swap::ArcSwap;

use super::{Member, PoolDefinition, PoolId};
use crate::core::replication::watermarks::{Load, choose};
use crate::dns::{NameMap, Record, Type};

/// 2³² divided by the golden ratio. Adding it again and again gives evenly spread points, so even a
/// short run of answers is divided among the members according to their shares.
const POINT_STEP: u32 = 0x9e37_79b9;

/// What this node knows of one member.
#[derive(Clone, Debug, Default)]
pub struct Standing {
    /// When it went down, as the ring's time in microseconds. `None` if it is up or unchecked.
    pub down_since: Option<u64>,
    pub votes: Vec<Vote>,
    /// No node that was asked can make the check, so the state is the last that was known.
    pub has_no_checker: bool,
    /// The round trip from this node, which is measured only for a pool with `nearest`.
    pub distance: Option<Duration>,
    /// The mean of the loads that the member has reported to its checkers.
    pub reported_load: Option<f64>,
    /// The smoothed load that sets its share of the answers. `None` if it can take them all.
    pub load: Option<Load>,
}

/// What one checker has found.
#[derive(Clone, Debug)]
pub struct Vote {
    pub node: Arc<str>,
    /// Why the member is down, or `None` if it is up.
    pub fault: Option<Arc<str>>,
}

/// The members of one address family that may go into an answer.
struct Candidates {
    records: Vec<Record>,
    /// If set, the records are ordered by distance, and an answer has one of them.
    loads: Option<Vec<Option<Load>>>,
}

struct State {
    standings: BTreeMap<IpAddr, Standing>,
    v4: Candidates,
    v6: Candidates,
}

pub struct ServedPool {
    pub pool: PoolDefinition,
    pub id: PoolId,
    state: ArcSwap<State>,
    /// Selects the member for the next answer that has only one. See [`POINT_STEP`].
    next_point: AtomicU32,
}

impl State {
    fn new(pool: &PoolDefinition, mut known: BTreeMap<IpAddr, Standing>) -> Self {
        let standing = |it: &Member| (it.addr, known.remove(&it.addr).unwrap_or_default());
        let standings: BTreeMap<_, _> = pool.members.iter().map(standing).collect();
        let is_up = |member: &&Member| standings[&member.addr].down_since.is_none();
        let is_any_up = pool.members.iter().any(|member| is_up(&member));
        let primaries = || pool.members.iter().filter(|member| !member.is_backup);
        let is_by_distance = pool.nearest.is_some() && is_any_up;
        let candidates = |is_v4| {
            let in_family = |member: &&Member| member.addr.is_ipv4() == is_v4;
            // A client may have only one address family, so a family's backups are used once its own
            // primaries are down. A family without primaries waits until those of the other are down.
            let has_primaries = primaries().any(|member| in_family(&member));
            let needs_backups =
                !primaries().filter(is_up).any(|member| in_family(&member) || !has_primaries);
            // If every member is down, all are given, since the checks may be what is broken.
            let is_given =
                |it: &&Member| !is_any_up || (is_up(it) && it.is_backup == needs_backups);
            let given = pool.members.iter().filter(in_family).filter(is_given);
            let mut members: Vec<_> = given.map(|member| &member.addr).collect();
            members.sort_by_key(|addr| standings[addr].distance.unwrap_or(Duration::MAX));
            let is_measured = members.iter().any(|addr| standings[addr].distance.is_some());
            let record = |addr: &&IpAddr| Record::of_address(pool.name.clone(), pool.ttl, **addr);
            Candidates {
                records: members.iter().map(record).collect(),
                loads: (is_by_distance && is_measured)
                    .then(|| members.iter().map(|addr| standings[addr].load).collect()),
            }
        };
        Self { v4: candidates(true), v6: candidates(false), standings }
    }
}

impl ServedPool {
    pub fn standings(&self) -> BTreeMap<IpAddr, Standing> {
        self.state.load().standings.clone()
    }

    /// Replaces the standings. The listeners answer by the new ones from now on.
    pub fn set_standings(&self, standings: BTreeMap<IpAddr, Standing>) {
        self.state.store(Arc::new(State::new(&self.pool, standings)));
    }

    /// The fraction of the answers for its address family that contain this member.
    pub fn share(&self, addr: IpAddr) -> f64 {
        const POINTS: u8 = 200;
        let state = self.state.load();
        let Candidates { records, loads } = if addr.is_ipv4() { &state.v4 } else { &state.v6 };
        match (records.iter().position(|record| record.address() == Some(addr)), loads) {
            (None, _) => 0.0,
            (Some(_), None) => 1.0,
            (Some(place), Some(loads)) => {
                let points = (0..POINTS).map(|point| (f64::from(point) + 0.5) / f64::from(POINTS));
                points.filter(|it| choose(loads, *it) == place).count() as f64 / f64::from(POINTS)
            }
        }
    }

    /// The records for one answer. The reply rotates them.
    pub fn answer(&self, rtype: Type) -> Vec<Record> {
        let state = self.state.load();
        let pick = |Candidates { records, loads }: &Candidates| match loads {
            None => records.clone(),
            Some(loads) => {
                let point =
                    f64::from(self.next_point.fetch_add(POINT_STEP, Relaxed)) / 2f64.powi(32);
                Vec::from_iter(records.get(choose(loads, point)).cloned())
            }
        };
        match rtype {
            Type::A => pick(&state.v4),
            Type::AAAA => pick(&state.v6),
            Type::ANY => [pick(&state.v4), pick(&state.v6)].concat(),
            _ => Vec::new(),
        }
    }
}

#[derive(Default)]
pub struct Pools {
    /// Sorted by name.
    all: Vec<Arc<ServedPool>>,
    by_name: NameMap<Arc<ServedPool>>,
}

impl Pools {
    /// A pool that has been changed keeps what was known of the members that it still has.
    pub fn new(mut pools: Vec<PoolDefinition>, previous: &Self) -> Self {
        pools.sort_by_cached_key(|pool| pool.name.to_string());
        let mut served = Self::default();
        for pool in pools {
            let pool = match previous.by_name.get(pool.name.wire()) {
                Some(same) if same.pool == pool => Arc::clone(same),
                before => {
                    let known = before.map(|before| before.standings()).unwrap_or_default();
                    let state = ArcSwap::from_pointee(State::new(&pool, known));
                    Arc::new(ServedPool {
                        id: pool.id(),
                        pool,
                        state,
                        next_point: AtomicU32::new(0),
                    })
                }
            };
            served.by_name.insert(pool.pool.name.clone(), Arc::clone(&pool));
            served.all.push(pool);
        }
        served
    }

    #[inline]
    pub fn get(&self, wire: &[u8]) -> Option<&ServedPool> {
        self.by_name.get(wire).map(|pool| &**pool)
    }

    pub fn iter(&self) -> impl Iterator<Item = &ServedPool> {
        self.all.iter().map(|pool| &**pool)
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }
}
