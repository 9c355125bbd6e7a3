//! A node that holds an address: when it announces it, and when it gives way to another holder.

use std::time::Duration;

use super::standby::Standby;
use super::{ADDRESS_LIFETIME, SILENCE, Scene};
use crate::core::node::context::Context;
use crate::core::ring::Id;
use crate::core::wire::{AddressClaim, Standing};
use crate::util::time::Time;

/// A new holder keeps announcing for as long as the machine of the last may still answer for the address.
const BURST: Duration = ADDRESS_LIFETIME.saturating_add(Duration::from_secs(2));
/// The pause between those announcements grows from the first of these to the second.
const BURST_PAUSE: (Duration, Duration) = (Duration::from_millis(20), Duration::from_millis(200));
const REMIND_EVERY: Duration = Duration::from_secs(15);
/// A holder answers another machine's announcements once they have paused for this long. That doubles each
/// time, so that two holders that cannot hear each other do not toss the clients to and fro.
const FIRST_DEFENCE: Duration = Duration::from_millis(300);
const CALM_AFTER: Duration = Duration::from_secs(60);

pub(super) struct Holder {
    pub claim: AddressClaim,
    burst_began: Time,
    announce_at: Time,
    /// Whether a peer claims the address too.
    is_contested: bool,
    /// When another machine last announced it, and how often this node has answered that.
    foreign_claim: Option<Time>,
    defences: u32,
    is_defending: bool,
}

/// Of two holders, the one for which this is higher keeps the address.
fn merit(claim: &AddressClaim, standing: Standing, alone: Option<u64>, id: Id) -> impl Ord + use<> {
    (claim.offered == 0, standing, alone.unwrap_or(u64::MAX), claim.term, id)
}

impl Holder {
    pub fn new(now: Time, claim: AddressClaim) -> Self {
        Self {
            claim,
            burst_began: now,
            announce_at: now,
            is_contested: false,
            foreign_claim: None,
            defences: 0,
            is_defending: false,
        }
    }

    pub fn on_foreign_claim(&mut self, now: Time) {
        if self.foreign_claim.replace(now).is_some_and(|last| now - last >= CALM_AFTER) {
            self.defences = 0;
        }
        if now - self.burst_began >= BURST {
            self.announce_at = now + REMIND_EVERY.min(FIRST_DEFENCE * (1 << self.defences.min(8)));
            self.is_defending = true;
        }
    }

    /// Whether a machine that is no peer has lately announced the address, long after this node took it.
    pub fn is_disputed(&self, now: Time) -> bool {
        let is_late = |at: Time| at - self.burst_began > BURST && now - at < 5 * CALM_AFTER;
        self.foreign_claim.is_some_and(is_late)
    }

    /// Returns the new role if this node is to give the address up.
    pub fn give_way(&mut self, cx: &Context, scene: &Scene) -> Option<Standby> {
        if scene.is_cut_off && self.is_defending {
            return Some(Standby::displaced());
        }
        let ours = merit(&self.claim, scene.standing, scene.queries_alone, cx.ring.me().id);
        let others =
            scene.rivals.claims(self.claim.addr).filter(|(by, _)| cx.now - by.heard < SILENCE);
        let best = others
            .map(|(by, it)| merit(it, by.beat.standing, by.beat.queries_alone, by.peer.id))
            .max();
        if best.as_ref().is_some_and(|theirs| *theirs > ours) {
            return Some(Standby::default());
        }
        // Clients may have followed the other holder.
        if std::mem::replace(&mut self.is_contested, best.is_some()) != best.is_some() {
            (self.burst_began, self.announce_at, self.is_defending) = (cx.now, cx.now, false);
        }
        None
    }

    /// Whether to announce the address now. A node that is cut off only finishes its first announcements.
    pub fn take_announcement(&mut self, now: Time, is_cut_off: bool) -> bool {
        if now < self.announce_at {
            return false;
        }
        let age = now - self.burst_began;
        self.announce_at =
            now + if age < BURST { age.clamp(BURST_PAUSE.0, BURST_PAUSE.1) } else { REMIND_EVERY };
        self.defences += u32::from(std::mem::take(&mut self.is_defending));
        age < BURST || !is_cut_off
    }

    pub fn next_announcement(&self) -> Time {
        self.announce_at
    }
}
