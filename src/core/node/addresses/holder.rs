//! A node that holds an address: when it announces it, and when it gives way to another holder.

use std::cmp::Reverse;
use std::time::Duration;

use super::standby::Standby;
use super::{ADDRESS_LIFETIME, AddressAction, Reach, SILENCE, Scene};
use crate::core::node::Action;
use crate::core::node::context::Context;
use crate::core::ring::Id;
use crate::core::wire::{AddressClaim, Evidence, Standing};
use crate::util::time::Time;

/// A new holder keeps announcing for as long as the machine of the last may still answer for the address.
const BURST: Duration = ADDRESS_LIFETIME.saturating_add(Duration::from_secs(2));
/// The pause between those announcements grows from the first of these to the second.
const BURST_PAUSE: (Duration, Duration) = (Duration::from_millis(20), Duration::from_millis(200));
const REMIND_EVERY: Duration = Duration::from_secs(15);
/// A holder answers another machine's announcement at once, and the next after this long. That doubles each
/// time, so that two holders that cannot hear each other do not toss the clients to and fro.
const FIRST_DEFENCE: Duration = Duration::from_millis(40);
/// A holder asks this often whether another machine has the address too.
const PROBE_EVERY: Duration = Duration::from_secs(3);
/// A dispute is over once the other machine has not shown itself for this long.
const CALM_AFTER: Duration = Duration::from_secs(10);

/// Another machine has shown that it has the address.
struct Dispute {
    began: Time,
    latest: Time,
    /// This node has yet to answer its latest sign.
    is_challenged: bool,
    /// How often this node has answered, and when it may again.
    defences: u32,
    defend_at: Time,
}

pub(super) struct Holder {
    pub claim: AddressClaim,
    burst_began: Time,
    announce_at: Time,
    probe_at: Time,
    /// Whether a peer claims the address too.
    is_contested: bool,
    dispute: Option<Dispute>,
}

/// Of two holders, the one for which this is higher keeps the address.
fn merit(claim: &AddressClaim, standing: Standing, evidence: Evidence, id: Id) -> impl Ord + use<> {
    let Evidence { reached_upstream, first_query_ms } = evidence;
    (claim.offered == 0, standing, reached_upstream, first_query_ms.map(Reverse), claim.term, id)
}

impl Holder {
    pub fn new(now: Time, claim: AddressClaim) -> Self {
        let (probe_at, is_contested) = (now + BURST, false);
        Self { claim, burst_began: now, announce_at: now, probe_at, is_contested, dispute: None }
    }

    pub fn on_heard(&mut self, now: Time, is_announcement: bool) {
        self.claim.is_parted = false;
        // The last holder's machine may still have the address, and an heir is meant to announce it.
        if (!is_announcement && now - self.burst_began < BURST) || self.claim.offered > 0 {
            return;
        }
        self.dispute.take_if(|it| now - it.latest >= CALM_AFTER);
        let new =
            Dispute { began: now, latest: now, is_challenged: false, defences: 0, defend_at: now };
        let dispute = self.dispute.get_or_insert(new);
        (dispute.latest, dispute.is_challenged) = (now, true);
    }

    /// Whether a machine that is no peer has had the address too, for longer than a move takes.
    pub fn is_disputed(&self, now: Time) -> bool {
        self.dispute
            .as_ref()
            .is_some_and(|it| it.latest - it.began > BURST && now - it.latest < CALM_AFTER)
    }

    /// Returns the new role if this node is to give the address up.
    pub fn give_way(&mut self, cx: &Context, scene: &Scene) -> Option<Standby> {
        // Two nodes that know that they are cut off may take the address at once, and must not both drop it.
        let is_new = cx.now - self.burst_began < BURST;
        if let Some(dispute) = self.dispute.as_mut().filter(|it| it.is_challenged) {
            match scene.reach {
                Reach::CutOff if is_new => dispute.is_challenged = false,
                Reach::CutOff | Reach::Doubtful => return Some(Standby::displaced()),
                Reach::Unknown | Reach::Sure => {}
            }
        }
        let others =
            scene.rivals.claims(self.claim.addr).filter(|(by, _)| cx.now - by.heard < SILENCE);
        let others = Vec::from_iter(others);
        self.claim.is_parted &= !others.is_empty();
        // Each of two holders on parted segments may have clients that the other cannot serve.
        let is_parted = |it: &AddressClaim| it.is_parted || self.claim.is_parted;
        let meeting = others
            .into_iter()
            .filter(|(_, it)| !is_parted(it) || scene.standing == Standing::STOPPING);
        let best =
            meeting.map(|(by, it)| merit(it, by.beat.standing, by.beat.evidence, by.peer.id)).max();
        let ours = merit(&self.claim, scene.standing, scene.evidence, cx.ring.me().id);
        if best.as_ref().is_some_and(|theirs| *theirs > ours) {
            return Some(Standby::after_giving_way(cx.now));
        }
        // Clients may have followed the other holder.
        if std::mem::replace(&mut self.is_contested, best.is_some()) != best.is_some() {
            (self.burst_began, self.announce_at, self.dispute) = (cx.now, cx.now, None);
        }
        None
    }

    /// Whether to announce the address now. A node that may be cut off only finishes its first announcements,
    /// and does not answer another machine's.
    pub fn take_announcement(&mut self, now: Time, reach: Reach) -> bool {
        if let Some(dispute) = self.dispute.as_mut().filter(|it| it.is_challenged) {
            if reach != Reach::Sure {
                self.announce_at = self.announce_at.max(now + BURST_PAUSE.0);
                return false;
            }
            if now >= dispute.defend_at {
                dispute.defend_at =
                    now + REMIND_EVERY.min(FIRST_DEFENCE * (1 << dispute.defences.min(10)));
                (dispute.is_challenged, dispute.defences, self.announce_at) =
                    (false, dispute.defences + 1, now);
            }
        }
        if now < self.announce_at {
            return false;
        }
        let age = now - self.burst_began;
        self.announce_at =
            now + if age < BURST { age.clamp(BURST_PAUSE.0, BURST_PAUSE.1) } else { REMIND_EVERY };
        age < BURST || reach == Reach::Sure
    }

    /// Sends a probe if one is due, and returns when this holder next has something to do.
    pub fn probe(&mut self, cx: &mut Context) -> Time {
        if cx.now >= self.probe_at {
            self.probe_at = cx.now + PROBE_EVERY;
            cx.emit(Action::Address(AddressAction::Probe(self.claim.addr)));
        }
        let defence = self.dispute.iter().filter(|it| it.is_challenged && it.defend_at > cx.now);
        defence.map(|it| it.defend_at).fold(self.announce_at.min(self.probe_at), Time::min)
    }
}
