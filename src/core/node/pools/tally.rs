//! Counts the checkers' votes on whether each member is up, and records the result as its standing.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::distances::Distances;
use crate::core::node::Action;
use crate::core::node::context::Context;
use crate::core::pools::{PoolDefinition, PoolId, Pools, ServedPool, Standing, Vote};
use crate::core::replication::watermarks::{Gauge, Load};
use crate::core::ring::Id;
use crate::core::wire::Finding;
use crate::dns::Name;
use crate::util::time::micros;

/// A change in a member's share of the answers shows in its load only after clients' copies have
/// expired and a check has reported it. In that time, the share moves this fraction of the way to its
/// equilibrium. A larger fraction would overshoot.
const GAIN: f64 = 0.6;

/// The number of votes that count for each member.
const CHECKERS: usize = 3;
/// The most nodes that are asked to check a pool, including those that abstain on some member.
const MAX_ASKED: usize = 8;

/// One checker's findings for one pool.
pub(super) struct Ballot {
    pub checker: Id,
    pub node: Arc<str>,
    pub findings: Vec<Finding>,
}

impl Ballot {
    fn on(&self, member: IpAddr) -> Option<&Finding> {
        self.findings.iter().find(|finding| finding.member == member)
    }
}

/// The ballots that count for `member`: the first few whose checkers do not abstain on it.
fn ballots_for(ballots: &[Ballot], member: IpAddr) -> impl Iterator<Item = &Ballot> {
    let can_check = move |ballot: &&Ballot| ballot.on(member).is_none_or(|it| !it.abstains);
    ballots.iter().filter(can_check).take(CHECKERS)
}

/// Takes ballots until each member has enough that count. A checker that abstains stays among those
/// that are asked, so that it goes on trying and notices when it can check again.
pub(super) fn take_enough(
    candidates: impl Iterator<Item = Ballot>,
    pool: &PoolDefinition,
) -> Vec<Ballot> {
    let mut ballots = Vec::new();
    for ballot in candidates.take(MAX_ASKED) {
        ballots.push(ballot);
        if pool.members.iter().all(|it| ballots_for(&ballots, it.addr).count() == CHECKERS) {
            break;
        }
    }
    ballots
}

/// A member has gone down or come up.
#[derive(Debug)]
pub struct MemberChange {
    pub pool: Name,
    pub member: IpAddr,
    pub standing: Standing,
}

#[derive(Default)]
pub(super) struct Tally {
    /// For pools with `nearest`, what share of the answers each member can take at its load.
    gauges: BTreeMap<PoolId, BTreeMap<IpAddr, Gauge>>,
}

/// Whether most votes are that the member is down. `None` leaves it as it was: there are no votes, or
/// they are tied and a checker has yet to give its own.
fn is_down(votes: &[(&Ballot, &Finding)], checkers: usize) -> Option<bool> {
    let down_votes = votes.iter().filter(|(_, finding)| finding.fault.is_some()).count();
    let are_all_in = votes.len() == checkers && checkers > 0;
    (2 * down_votes != votes.len() || are_all_in).then_some(2 * down_votes > votes.len())
}

impl Tally {
    pub fn forget_removed_pools(&mut self, pools: &Pools) {
        self.gauges.retain(|id, _| pools.iter().any(|served| served.id == *id));
    }

    /// Updates the standings of a pool's members. `elapsed` is the time by which the gauges advance.
    pub fn count(
        &mut self,
        cx: &mut Context,
        served: &ServedPool,
        ballots: &[Ballot],
        distances: &Distances,
        elapsed: Duration,
    ) {
        let pool = &served.pool;
        let port = pool.check.port();
        let mut standings = served.standings();
        let gauges = self.gauges.entry(served.id).or_default();
        gauges.retain(|addr, it| standings.contains_key(addr) && Some(it.marks()) == pool.nearest);
        for (&member, standing) in &mut standings {
            let checkers = ballots_for(ballots, member).count();
            let votes = ballots_for(ballots, member).filter_map(|it| Some((it, it.on(member)?)));
            let votes: Vec<_> = votes.collect();
            standing.has_no_checker = checkers == 0;
            let was_down = standing.down_since.is_some();
            let is_first_count = standing.votes.is_empty();
            let is_down = is_down(&votes, checkers).unwrap_or(was_down);
            if !votes.is_empty() {
                note_votes(standing, &votes);
            }
            standing.distance = distances.to((member, port).into());
            standing.load = match standing.reported_load.filter(|_| !is_down).zip(pool.nearest) {
                Some((load, marks)) => {
                    let gauge = gauges.entry(member).or_insert_with(|| Gauge::new(marks));
                    advance_gauge(gauge, pool, load, elapsed)
                }
                None => gauges.remove(&member).and(None),
            };
            if is_down != was_down {
                let down_votes = votes.iter().filter(|(_, finding)| finding.fault.is_some());
                // The member went down when the newest vote completed the majority. A node that counts
                // for the first time has not seen that happen, and the newest vote may be from a
                // replacement checker, so it goes by the oldest.
                let ages = down_votes.map(|(_, finding)| finding.age);
                let age = if is_first_count { ages.max() } else { ages.min() }.unwrap_or_default();
                standing.down_since = is_down.then(|| cx.unix_micros().saturating_sub(micros(age)));
                let (pool, standing) = (pool.name.clone(), standing.clone());
                cx.emit(Action::Member(Box::new(MemberChange { pool, member, standing })));
            }
        }
        served.set_standings(standings);
    }
}

fn note_votes(standing: &mut Standing, votes: &[(&Ballot, &Finding)]) {
    let vote = |(ballot, finding): &(&Ballot, &Finding)| Vote {
        node: Arc::clone(&ballot.node),
        fault: finding.fault.clone(),
    };
    standing.votes = votes.iter().map(vote).collect();
    let up = votes.iter().map(|(_, finding)| finding).filter(|finding| finding.fault.is_none());
    let loads: Vec<_> = up.filter_map(|it| it.load).filter(|it| (0.0..1e18).contains(it)).collect();
    standing.reported_load =
        (!loads.is_empty()).then(|| loads.iter().sum::<f64>() / loads.len() as f64);
}

fn advance_gauge(
    gauge: &mut Gauge,
    pool: &PoolDefinition,
    load: f64,
    elapsed: Duration,
) -> Option<Load> {
    let lag = f64::from(pool.ttl) + pool.period().as_secs_f64();
    gauge.measured_slowly(load, GAIN * elapsed.as_secs_f64() / lag);
    gauge.load()
}
