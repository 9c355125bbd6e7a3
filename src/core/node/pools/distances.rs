//! This node's own round trips to the members of pools with `nearest`, timed by opening a connection.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use super::{Probe, Probed};
use crate::core::node::Action;
use crate::core::node::context::Context;
use crate::core::pools::{Check, Pools};
use crate::core::wire::Ticket;
use crate::util::time::Time;

const SAMPLES: usize = 3;
const EVERY: Duration = Duration::from_secs(30);
/// The pause until there are enough samples, and after one that has failed.
const SOON: Duration = Duration::from_secs(3);
const TIMEOUT: Duration = Duration::from_secs(2);
/// A distance is replaced only by one that differs by this much and by a fifth. Otherwise noise would
/// swap members that are equally near, and move all their clients.
const LEAST_CHANGE: Duration = Duration::from_millis(1);

#[derive(Default)]
struct Way {
    began: Option<Time>,
    open: Option<Ticket>,
    /// The latest first. `None` stands for one that failed, or has yet to be taken.
    samples: [Option<Duration>; SAMPLES],
    distance: Option<Duration>,
}

#[derive(Default)]
pub(super) struct Distances(BTreeMap<SocketAddr, Way>);

impl Way {
    fn due(&self) -> Time {
        let pause = if self.samples.contains(&None) { SOON } else { EVERY };
        self.began.map_or(Time::ZERO, |began| began + pause)
    }
}

impl Distances {
    pub fn to(&self, member: SocketAddr) -> Option<Duration> {
        self.0.get(&member)?.distance
    }

    /// Returns when the next measurement is due.
    pub fn start_due(&mut self, cx: &mut Context, pools: &Pools) -> Time {
        let mut members = BTreeSet::new();
        for pool in pools.iter().map(|it| &it.pool).filter(|pool| pool.nearest.is_some()) {
            let port = pool.check.port();
            members.extend(pool.members.iter().map(|member| SocketAddr::new(member.addr, port)));
        }
        self.0.retain(|member, _| members.contains(member));
        for to in members {
            let way = self.0.entry(to).or_default();
            if way.open.is_none() && way.due() <= cx.now {
                way.began = Some(cx.now);
                let ticket = *way.open.insert(cx.ticket());
                let probe = Probe { to, check: Check::Tcp(to.port()), timeout: TIMEOUT };
                cx.emit(Action::Probe { ticket, probe });
            }
        }
        let idle = self.0.values().filter(|way| way.open.is_none());
        idle.map(Way::due).min().unwrap_or(Time::NEVER)
    }

    /// Returns whether a distance has changed.
    pub fn record(&mut self, ticket: Ticket, result: &Probed) -> bool {
        let Some(way) = self.0.values_mut().find(|way| way.open == Some(ticket)) else {
            return false;
        };
        way.open = None;
        let sample = match result {
            Probed::Up { round_trip, .. } => Some(*round_trip),
            Probed::Down(_) => None,
            Probed::NotMade => return false,
        };
        way.samples.rotate_right(1);
        way.samples[0] = sample;
        let least = way.samples.into_iter().flatten().min();
        let has_changed = match (least, way.distance) {
            (Some(new), Some(old)) => new.abs_diff(old) > LEAST_CHANGE.max(old / 5),
            (new, old) => new != old,
        };
        if has_changed {
            way.distance = least;
        }
        has_changed
    }
}
