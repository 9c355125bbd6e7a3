//! This node's own round trips to the members of pools with `nearest`, timed by opening a connection.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::Duration;

use super::{MemberProbe, Probed};
use crate::core::node::Action;
use crate::core::node::context::Context;
use crate::core::pools::{Check, Pools};
use crate::core::wire::Ticket;
use crate::util::time::Time;

const SAMPLES: usize = 3;
const INTERVAL: Duration = Duration::from_secs(30);
/// The interval while any of the latest samples is missing or has failed.
const SHORT_INTERVAL: Duration = Duration::from_secs(3);
const TIMEOUT: Duration = Duration::from_secs(2);
/// A distance is replaced only by one that differs by this much and by a fifth. Otherwise noise would
/// swap members that are equally near, and move all their clients.
const MIN_CHANGE: Duration = Duration::from_millis(1);

#[derive(Default)]
struct RoundTrips {
    /// When the latest measurement began.
    began: Option<Time>,
    open: Option<Ticket>,
    /// The latest first. `None` stands for one that failed, or has yet to be taken.
    samples: [Option<Duration>; SAMPLES],
    /// The shortest of the samples, as of the last time that it changed by enough.
    distance: Option<Duration>,
}

#[derive(Default)]
pub(super) struct Distances(BTreeMap<SocketAddr, RoundTrips>);

impl RoundTrips {
    fn due(&self) -> Time {
        let interval = if self.samples.contains(&None) { SHORT_INTERVAL } else { INTERVAL };
        self.began.map_or(Time::ZERO, |began| began + interval)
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
            let trips = self.0.entry(to).or_default();
            if trips.open.is_none() && trips.due() <= cx.now {
                trips.began = Some(cx.now);
                let ticket = *trips.open.insert(cx.ticket());
                let probe = MemberProbe { to, check: Check::Tcp(to.port()), timeout: TIMEOUT };
                cx.emit(Action::Probe { ticket, probe });
            }
        }
        let idle = self.0.values().filter(|trips| trips.open.is_none());
        idle.map(RoundTrips::due).min().unwrap_or(Time::NEVER)
    }

    /// Returns whether a distance has changed.
    pub fn record(&mut self, ticket: Ticket, result: &Probed) -> bool {
        let Some(trips) = self.0.values_mut().find(|trips| trips.open == Some(ticket)) else {
            return false;
        };
        trips.open = None;
        let sample = match result {
            Probed::Up { round_trip, .. } => Some(*round_trip),
            Probed::Down(_) => None,
            Probed::NotMade => return false,
        };
        trips.samples.rotate_right(1);
        trips.samples[0] = sample;
        let shortest = trips.samples.into_iter().flatten().min();
        let has_changed = match (shortest, trips.distance) {
            (Some(new), Some(old)) => new.abs_diff(old) > MIN_CHANGE.max(old / 5),
            (new, old) => new != old,
        };
        if has_changed {
            trips.distance = shortest;
        }
        has_changed
    }
}
