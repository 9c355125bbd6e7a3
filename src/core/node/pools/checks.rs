//! The checks that this node makes, and the finding that their results give for each member.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use super::{MemberProbe, Probed};
use crate::core::node::Action;
use crate::core::node::context::Context;
use crate::core::pools::{PoolId, Pools, ServedPool};
use crate::core::wire::{Finding, Ticket};
use crate::util::time::Time;

/// The results in a row that it takes to change a member's state. A check ends before the next begins,
/// so a member is found to be down within three intervals of its death.
const FAILURES_FOR_DOWN: u8 = 2;
const SUCCESSES_FOR_UP: u8 = 3;
/// Checks go on for this long after the last node wanted them, so that a checker that was passed over
/// for a moment does not have to start again without results.
const LINGER: Duration = Duration::from_secs(5);
const MAX_FAULT: usize = 160;

struct CheckedMember {
    probe: MemberProbe,
    interval: Duration,
    due: Time,
    /// When a node last wanted this member to be checked.
    last_wanted: Time,
    /// The check that is in flight.
    open: Option<Ticket>,
    /// When the member was found to be up or down, or `None` while that is unknown.
    since: Option<Time>,
    /// For how long the member had been down already at `since`. This is kept apart, because a `Time`
    /// cannot go back to before this node's clock began.
    age_at_since: Duration,
    /// Why the member is down, or `None` if it is up.
    fault: Option<Arc<str>>,
    /// The results in a row that have contradicted that state.
    streak: u8,
    /// The checks in a row that this node could not make.
    not_made: u8,
    load: Option<f64>,
}

#[derive(Default)]
pub(super) struct Checks(BTreeMap<(PoolId, IpAddr), CheckedMember>);

impl CheckedMember {
    /// Returns whether the member's state has changed.
    fn record(&mut self, now: Time, fault: Option<Arc<str>>) -> bool {
        self.not_made = 0;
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
            self.age_at_since = Duration::ZERO;
        } else if self.since.is_none() {
            // An unchecked member counts as up, so a first failure is confirmed without waiting.
            self.due = now;
        }
        has_changed
    }

    /// Returns whether this node has just begun to abstain.
    fn record_not_made(&mut self) -> bool {
        let abstained = self.abstains();
        self.not_made = self.not_made.saturating_add(1);
        if self.not_made >= FAILURES_FOR_DOWN {
            (self.since, self.fault, self.streak, self.load) = (None, None, 0, None);
        }
        self.abstains() && !abstained
    }

    /// Whether this node cannot make the check, and has no earlier result that it still trusts.
    fn abstains(&self) -> bool {
        self.not_made > 0 && self.since.is_none()
    }
}

impl Checks {
    /// Starts to check the members of a pool, or goes on doing so for at least [`LINGER`].
    pub fn keep_checking(&mut self, now: Time, ServedPool { pool, id, .. }: &ServedPool) {
        for member in &pool.members {
            let target = self.0.entry((*id, member.addr)).or_insert_with(|| CheckedMember {
                probe: MemberProbe {
                    to: (member.addr, pool.check.port()).into(),
                    check: pool.check.clone(),
                    timeout: pool.timeout(),
                },
                interval: pool.period(),
                due: now,
                last_wanted: now,
                open: None,
                since: None,
                age_at_since: Duration::ZERO,
                fault: None,
                streak: 0,
                not_made: 0,
                load: None,
            });
            target.last_wanted = now;
            target.interval = pool.period();
            target.probe.timeout = pool.timeout();
            target.due = target.due.min(now + target.interval);
        }
    }

    /// Makes this node's findings say that a member has been down since the time that the vote has
    /// settled on. A new checker thus passes on the original time, and not that of its own first check.
    /// So does a checker that saw failures long before the majority did.
    pub fn sync_down_times(&mut self, cx: &Context, served: &ServedPool) {
        for (member, standing) in served.standings() {
            let target = self.0.get_mut(&(served.id, member)).filter(|it| it.fault.is_some());
            if let Some((target, since)) = target.zip(standing.down_since) {
                let age = Duration::from_micros(cx.unix_micros().saturating_sub(since));
                (target.since, target.age_at_since) = (Some(cx.now), age);
            }
        }
    }

    pub fn drop_unwanted(&mut self, now: Time, pools: &Pools) {
        let members: BTreeMap<_, _> = pools.iter().map(|it| (it.id, &it.pool.members)).collect();
        self.0.retain(|(pool, addr), target| {
            now - target.last_wanted < LINGER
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
            Probed::NotMade => target.record_not_made(),
        }
    }

    pub fn findings(&self, now: Time, pool: PoolId) -> impl Iterator<Item = Finding> {
        let from = self.0.range((pool, Ipv4Addr::UNSPECIFIED.into())..);
        from.take_while(move |((id, _), _)| *id == pool).filter_map(move |((_, member), target)| {
            let CheckedMember { since, age_at_since, fault, load, .. } = target;
            let abstains = target.abstains();
            let age = if abstains { Duration::ZERO } else { now - (*since)? + *age_at_since };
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
    checks.keep_checking(cx.now, served);
    for _ in 0..FAILURES_FOR_DOWN {
        checks.0.values_mut().for_each(|target| _ = target.record(cx.now, Some("refused".into())));
    }
    checks.sync_down_times(&cx, served);
    assert_eq!(Vec::from_iter(checks.findings(cx.now, served.id).map(|it| it.age)), [week]);
}
