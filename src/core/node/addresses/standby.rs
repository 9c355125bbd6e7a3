//! A candidate that does not hold an address, and waits for its turn.

use std::net::IpAddr;
use std::time::Duration;

use super::holder::Holder;
use super::rivals::Rival;
use super::{AddressAction, REJOIN, Reach, SILENCE, Scene};
use crate::core::node::Action;
use crate::core::node::context::Context;
use crate::core::ring::Id;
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
/// After so many probes without an answer, no machine on this segment has the address.
const PROBES: u32 = 3;
/// Beats may travel on another network than the clients'. So the first heir probes too, after this pause.
const WATCH_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Standby {
    /// Since when nobody has claimed the address, and since when it has been offered to this node.
    vacant_since: Option<Time>,
    offered_since: Option<Time>,
    /// The probes that have had no answer, and when this node sent the last.
    probing: (u32, Time),
    last_holder: Option<Id>,
    /// A machine that this node does not hear from has taken the address from it.
    is_displaced: bool,
    /// Until then it takes the address only if that is offered.
    rests_until: Time,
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

    /// The node that it has given way to may give way in turn, to a holder that this one cannot hear. Without a
    /// rest, the address would then go back and forth as fast as beats travel.
    pub fn after_giving_way(now: Time) -> Self {
        Self { rests_until: now + 2 * SILENCE, ..Self::default() }
    }

    pub fn is_displaced(&self) -> bool {
        self.is_displaced
    }

    pub fn on_answer(&mut self) {
        self.probing.0 = 0;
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

        let listened = scene.deaf_until.max(able_since + INTRODUCTION).max(self.rests_until);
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
        self.last_holder = last.map(|(by, _)| by.peer.id).or(self.last_holder);
        let is_parted = now < turn;
        if is_parted {
            self.is_displaced &= scene.reach != Reach::Sure;
            let is_first = |(by, claim): (&Rival, &AddressClaim)| {
                now - by.heard < SILENCE && claim.heirs.first() == Some(&me) && claim.offered == 0
            };
            if now < listened || !scene.rivals.claims(addr).any(is_first) {
                self.probing.0 = 0;
                return Err(turn);
            }
            self.probe(cx, addr, WATCH_PAUSE).map_err(|next| next.min(turn))?;
        }
        // If the holder could resolve and this node cannot, the fault is probably here.
        let was_no_better = last.is_some_and(|(by, _)| by.beat.standing < Standing::FIT);
        if (self.is_displaced && scene.reach != Reach::Sure)
            || (scene.reach == Reach::CutOff && !was_no_better)
        {
            self.probe(cx, addr, PROBE_EVERY)?;
        }
        let unable =
            self.last_holder.and_then(|id| scene.rivals.get(id)).filter(|it| !it.is_able(addr));
        let reason = match last {
            Some((by, _)) if is_offered => {
                format!("{} {}", by.beat.name, why_offered(by.beat.standing))
            }
            Some((by, _)) if is_parted => format!("{} did not answer on the subnet", by.beat.name),
            Some((by, _)) => format!("{} fell silent", by.beat.name),
            None => unable.map_or("nobody held it".into(), |by| {
                format!("{} could no longer hold it", by.beat.name)
            }),
        };
        let (term, since) = (term.saturating_add(1), cx.unix_micros() / 1_000_000);
        let (reason, heirs) = (reason.into(), Vec::new());
        Ok(Holder::new(
            now,
            AddressClaim { addr, term, since, reason, heirs, offered: 0, is_parted },
        ))
    }

    /// Succeeds once no machine answers, and otherwise says when to look again. It waits for `pause` after a
    /// probe that has been answered.
    fn probe(&mut self, cx: &mut Context, addr: IpAddr, pause: Duration) -> Result<(), Time> {
        let (unanswered, sent) = &mut self.probing;
        let due = *sent + if *unanswered == 0 { pause } else { PROBE_EVERY };
        if cx.now < due {
            return Err(due);
        }
        if *unanswered >= PROBES {
            return Ok(());
        }
        (*unanswered, *sent) = (*unanswered + 1, cx.now);
        cx.emit(Action::Address(AddressAction::Probe(addr)));
        Err(cx.now + PROBE_EVERY)
    }
}
