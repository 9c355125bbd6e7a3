//! The checks that this node makes, and what their results amount to.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use super::{Probe, Probed};
use crate::core::node::Action;
use crate::core::node::context::Context;
use crate::core::pools::{PoolId, Pools, ServedPool};
use crate::core::wire::{Finding, Ticket};
use crate::util::time::Time;

/// The results in a row that it takes to change a member's state. The second failure ends within three
/// intervals of the member's death.
const FAILURES_FOR_DOWN: u8 = 2;
const SUCCESSES_FOR_UP: u8 = 3;
/// Checks go on for this long after the last node wanted them, so that a checker that was passed over
/// for a moment still has its results.
const LINGER: Duration = Duration::from_secs(5);
const MAX_FAULT: usize = 160;

struct Target {
    probe: Probe,
    interval: Duration,
    due: Time,
    wanted: Time,
    open: Option<Ticket>,
    /// When it took its present state, or `None` while it has none.
    since: Option<Time>,
    /// For how long it had had that state by then. It may be longer than this node's clock goes back.
    earlier: Duration,
    fault: Option<Arc<str>>,
    /// The results in a row that have contradicted that state.
    streak: u8,
    /// The checks in a row that this node could not make.
    unmade: u8,
    load: Option<f64>,
}

#[derive(Default)]
pub(super) struct Checks(BTreeMap<(PoolId, IpAddr), Target>);

impl Target {
    /// Returns whether the member's state has changed.
    fn record(&mut self, now: Time, fault: Option<Arc<str>>) -> bool {
        self.unmade = 0;
        if self.since.is_some() && fault.is_some() == self.fault.is_some() {
            (self.fault, self.streak) = (fault, 0);
            return false;
        }
        self.streak += 1;
        let needed = match (&fault, self.since) {
            (Some(_), _) => FAILURES_FOR_DOWN,
            (None, Some(_)) => SUCCESSES_FOR_UP,
            (None, None) => 1,
        };
        let has_changed = self.streak >= needed;
        if has_changed {
            (self.since, self.fault, self.streak) = (Some(now), fault, 0);
            self.earlier = Duration::ZERO;
        } else if self.since.is_none() {
            // An unchecked member counts as up, so a first failure is confirmed without waiting.
            self.due = now;
        }
        has_changed
    }

    /// Returns whether this node has just begun to abstain.
    fn record_unmade(&mut self) -> bool {
        let abstained = self.abstains();
        self.unmade = self.unmade.saturating_add(1);
        if self.unmade >= FAILURES_FOR_DOWN {
            (self.since, self.fault, self.streak, self.load) = (None, None, 0, None);
        }
        self.abstains() && !abstained
    }

    fn abstains(&self) -> bool {
        self.unmade > 0 && self.since.is_none()
    }
}

impl Checks {
    pub fn want(&mut self, now: Time, ServedPool { pool, id, .. }: &ServedPool) {
        for member in &pool.members {
            let target = self.0.entry((*id, member.addr)).or_insert_with(|| Target {
                probe: Probe {
                    to: (member.addr, pool.check.port()).into(),
                    check: pool.check.clone(),
                    timeout: pool.timeout(),
                },
                interval: pool.period(),
                due: now,
                wanted: now,
                open: None,
                since: None,
                earlier: Duration::ZERO,
                fault: None,
                streak: 0,
                unmade: 0,
                load: None,
            });
            target.wanted = now;
            target.interval = pool.period();
            target.probe.timeout = pool.timeout();
            target.due = target.due.min(now + target.interval);
        }
    }

    /// Dates this node's findings from when it knows the members to have gone down, so that the time
    /// outlives the checkers that first saw it, and a vote that was long outvoted does not set it.
    pub fn backdate(&mut self, cx: &Context, served: &ServedPool) {
        for (member, standing) in served.standings() {
            let target = self.0.get_mut(&(served.id, member)).filter(|it| it.fault.is_some());
            if let Some((target, since)) = target.zip(standing.down_since) {
                let age = Duration::from_micros(cx.unix_micros().saturating_sub(since));
                (target.since, target.earlier) = (Some(cx.now), age);
            }
        }
    }

    pub fn drop_unwanted(&mut self, now: Time, pools: &Pools) {
        let members: BTreeMap<_, _> = pools.iter().map(|it| (it.id, &it.pool.members)).collect();
        self.0.retain(|(pool, addr), target| {
            now - target.wanted < LINGER
                && members.get(pool).is_some_and(|all| all.iter().any(|it| it.addr == *addr))
        });
    }

    /// Returns when the next check is due.
    pub fn start_due(&mut self, cx: &mut Context) -> Time {
        let now = cx.now;
        for target in self.0.values_mut().filter(|target| target.due <= now) {
            target.due = now + target.interval;
            if target.open.is_none() {
                let ticket = *target.open.insert(cx.ticket());
                cx.emit(Action::Probe { ticket, probe: target.probe.clone() });
            }
        }
        self.0.values().map(|target| target.due).min().unwrap_or(Time::NEVER)
    }

    /// Returns whether a finding has changed.
    pub fn record(&mut self, now: Time, ticket: Ticket, result: &Probed) -> bool {
        let Some(target) = self.0.values_mut().find(|target| target.open == Some(ticket)) else {
            return false;
        };
        target.open = None;
        match result {
            Probed::Up { load, .. } => {
                target.load = *load;
                target.record(now, None)
            }
            Probed::Down(fault) => {
                target.record(now, Some(fault[..fault.floor_char_boundary(MAX_FAULT)].into()))
            }
            Probed::NotMade => target.record_unmade(),
        }
    }

    pub fn findings(&self, now: Time, pool: PoolId) -> impl Iterator<Item = Finding> {
        let from = self.0.range((pool, Ipv4Addr::UNSPECIFIED.into())..);
        from.take_while(move |((id, _), _)| *id == pool).filter_map(move |((_, member), target)| {
            let Target { since, earlier, fault, load, .. } = target;
            let abstains = target.abstains();
            let age = if abstains { Duration::ZERO } else { now - (*since)? + *earlier };
            Some(Finding {
                pool,
                member: *member,
                fault: fault.clone(),
                age,
                load: *load,
                abstains,
            })
        })
    }
}

#[test]
fn a_finding_can_be_older_than_the_nodes_clock() {
    let cx = crate::core::node::testing::context(0, &[]);
    let pools = Pools::new(vec![crate::core::pools::tests::pool("192.0.2.1")], &Pools::default());
    let served = pools.iter().next().unwrap();
    let week = Duration::from_secs(7 * 86_400);
    let mut standings = served.standings();
    let down_since = Some(cx.unix_micros() - crate::util::time::micros(week));
    standings.values_mut().for_each(|standing| standing.down_since = down_since);
    served.set_standings(standings);
    let mut checks = Checks::default();
    checks.want(cx.now, served);
    for _ in 0..FAILURES_FOR_DOWN {
        checks.0.values_mut().for_each(|target| _ = target.record(cx.now, Some("refused".into())));
    }
    checks.backdate(&cx, served);
    assert_eq!(Vec::from_iter(checks.findings(cx.now, served.id).map(|it| it.age)), [week]);
}
