//! A candidate that does not hold an address, and waits for its turn.

use std::net::IpAddr;
use std::time::Duration;

use super::holder::Holder;
use super::{AddressAction, REJOIN, SILENCE, Scene};
use crate::core::node::Action;
use crate::core::node::context::Context;
use crate::core::wire::{AddressClaim, Standing};
use crate::util::time::Time;

/// Each candidate waits this much longer than the one before it.
const TURN: Duration = Duration::from_millis(40);
/// A node that has just become a candidate waits this long for the others to do so, or to say who holds
/// the address.
const INTRODUCTION: Duration = Duration::from_millis(300);
/// The news that a holder has let go may come before the news that its heir has taken over.
const VACANCY: Duration = Duration::from_millis(100);
const PROBE_EVERY: Duration = Duration::from_millis(200);
const UNANSWERED_FOR: Duration = Duration::from_millis(650);

#[derive(Default)]
pub(super) struct Standby {
    /// Since when nobody has claimed the address, and since when it has been offered to this node.
    vacant_since: Option<Time>,
    offered_since: Option<Time>,
    /// Since when this node has had no answer to its probes, and when it sends the next.
    probing: Option<(Time, Time)>,
    /// A machine that this node does not hear from has taken the address from it.
    is_displaced: bool,
}

fn why_offered(holder: Standing) -> &'static str {
    match holder {
        Standing::STOPPING => "was stopping",
        Standing::UNREADY => "was not ready",
        Standing::DRAINED => "was drained",
        Standing::NO_UPSTREAM => "had lost its upstreams",
        _ => "had more than its share",
    }
}

impl Standby {
    pub fn displaced() -> Self {
        Self { is_displaced: true, ..Self::default() }
    }

    pub fn on_answer(&mut self, now: Time) {
        self.probing.iter_mut().for_each(|(since, _)| *since = now);
    }

    /// Returns the new role if this node takes the address now, and otherwise when to look again. `term` is
    /// the highest so far, and `place` counts the nodes that come first if no holder has named any.
    pub fn take_turn(
        &mut self,
        cx: &mut Context,
        scene: &Scene,
        addr: IpAddr,
        term: u64,
        able_since: Time,
        place: usize,
    ) -> Result<Holder, Time> {
        let (now, me) = (cx.now, cx.ring.me().id);
        let claims = scene.rivals.claims(addr);
        let current = claims.filter(|(by, claim)| by.is_live(now) || claim.term >= term);
        let last = current.max_by_key(|(by, _)| by.heard);
        let named = last.and_then(|(_, claim)| claim.heirs.iter().position(|heir| *heir == me));
        let is_offered = last.zip(named).is_some_and(|((_, claim), named)| named < claim.offered);
        self.vacant_since = last.is_none().then(|| self.vacant_since.unwrap_or(now));
        self.offered_since = is_offered.then(|| self.offered_since.unwrap_or(now));

        let listened = scene.deaf_until.max(able_since + INTRODUCTION);
        let start = match (last, self.offered_since) {
            _ if scene.standing == Standing::STOPPING => return Err(Time::NEVER),
            (_, Some(offered)) => offered,
            (Some((by, _)), None) => listened.max(by.heard + SILENCE),
            (None, None) => {
                let joined = cx.started + REJOIN * cx.ring.has_bootstrap_peers().into();
                listened.max(joined).max(self.vacant_since.unwrap_or(now) + VACANCY)
            }
        };
        let heirs = last.map_or(0, |(_, claim)| claim.heirs.len());
        let turn = start + TURN * named.unwrap_or(heirs + place).min(64) as u32;
        if now < turn {
            self.is_displaced &= scene.is_cut_off;
            self.probing = None;
            return Err(turn);
        }
        // If the holder could resolve and this node cannot, the fault is probably here.
        let was_no_better = last.is_some_and(|(by, _)| by.beat.standing < Standing::FIT);
        if scene.is_cut_off && (self.is_displaced || !was_no_better) {
            self.probe(cx, addr)?;
        }
        let reason = match last {
            Some((by, _)) if is_offered => {
                format!("{} {}", by.beat.name, why_offered(by.beat.standing))
            }
            Some((by, _)) => format!("{} fell silent", by.beat.name),
            None => "nobody held it".into(),
        };
        let (term, since) = (term.saturating_add(1), cx.unix_micros() / 1_000_000);
        let (reason, heirs) = (reason.into(), Vec::new());
        Ok(Holder::new(now, AddressClaim { addr, term, since, reason, heirs, offered: 0 }))
    }

    /// Succeeds once no machine has answered for a while, and otherwise says when to look again.
    fn probe(&mut self, cx: &mut Context, addr: IpAddr) -> Result<(), Time> {
        let (since, next) = self.probing.get_or_insert((cx.now, cx.now));
        if cx.now - *since >= UNANSWERED_FOR {
            return Ok(());
        }
        if cx.now >= *next {
            *next = cx.now + PROBE_EVERY;
            cx.emit(Action::Address(AddressAction::Probe(addr)));
        }
        Err((*next).min(*since + UNANSWERED_FOR))
    }
}
