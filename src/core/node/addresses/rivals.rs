//! What the other candidates have said, and how steadily they have been there.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::SILENCE;
use crate::core::ring::{Id, Peer};
use crate::core::wire::{AddressClaim, Beat, Standing};
use crate::util::time::Time;

const MAX_RIVALS: usize = 64;
/// More than twice the addresses that a ring may have, which writes that cross can exceed.
const MAX_ADDRESSES: usize = 64;
/// A candidate sends a beat to every leaf once a second, and to a holder ten times as often.
const GONE_AFTER: Duration = Duration::from_millis(2_500);
const OVERDUE_AFTER: Duration = Duration::from_millis(600);
/// A node is steady once it has been fit for this long. That doubles with each return but the first.
const STEADY_AFTER: Duration = Duration::from_secs(20);
const MAX_DOUBLINGS: u32 = 5;
/// Its returns are forgotten once it has stayed for this long.
const FORGIVEN_AFTER: Duration = Duration::from_secs(900);

pub(super) struct Rival {
    pub peer: Peer,
    pub beat: Arc<Beat>,
    pub heard: Time,
    /// When its last beat was sent, by its own clock.
    sent: Time,
    /// This node has noticed that the two have lost touch.
    is_missed: bool,
    fit_since: Time,
    returns: u32,
}

#[derive(Default)]
pub(super) struct Rivals(BTreeMap<Id, Rival>);

impl Rival {
    pub fn is_able(&self, addr: IpAddr) -> bool {
        self.beat.able.contains(&addr)
    }

    pub fn is_live(&self, now: Time) -> bool {
        now - self.heard < GONE_AFTER
    }

    fn is_parted(&self) -> bool {
        self.beat.claims.iter().any(|claim| claim.is_parted)
    }

    /// Only a holder can tell.
    pub fn is_overdue(&self, now: Time) -> bool {
        now - self.heard >= OVERDUE_AFTER
    }

    pub fn is_steady(&self, now: Time) -> bool {
        let wait = STEADY_AFTER * (1 << self.returns.saturating_sub(1).min(MAX_DOUBLINGS));
        now - self.fit_since >= wait
    }
}

impl Rivals {
    /// Returns whether the beat brings any news.
    pub fn on_beat(&mut self, now: Time, peer: Peer, sent: Time, beat: Arc<Beat>) -> bool {
        if beat.able.len().max(beat.claims.len()) > MAX_ADDRESSES {
            return false;
        }
        if self.0.len() >= MAX_RIVALS && !self.0.contains_key(&peer.id) {
            let oldest = self.0.values().min_by_key(|it| it.heard).map(|it| it.peer.id);
            oldest.inspect(|id| _ = self.0.remove(id));
        }
        let mut rival =
            Rival { peer, beat, heard: now, sent, is_missed: false, fit_since: now, returns: 0 };
        let mut is_news = true;
        if let Some(before) = self.0.get(&peer.id) {
            if before.peer == peer && before.is_live(now) && sent < before.sent {
                return false;
            }
            let is_dropped =
                |it: &AddressClaim| it.offered == 0 && rival.beat.claim(it.addr).is_none();
            // A node that is away only briefly shows by the claim that it makes and then has to drop.
            let has_returned = before.peer != peer
                || !before.is_live(now)
                || before.beat.claims.iter().any(is_dropped);
            rival.is_missed = before.is_missed && before.is_parted() && rival.is_parted();
            let is_forgiven = before.heard - before.fit_since >= FORGIVEN_AFTER;
            rival.returns =
                (before.returns * u32::from(!is_forgiven)).saturating_add(has_returned.into());
            if !has_returned && rival.beat.standing >= Standing::FIT {
                rival.fit_since = before.fit_since;
            }
            is_news = has_returned || rival.beat != before.beat;
        }
        self.0.insert(peer.id, rival);
        is_news
    }

    pub fn get(&self, id: Id) -> Option<&Rival> {
        self.0.get(&id)
    }

    pub fn live(&self, now: Time) -> impl Iterator<Item = &Rival> {
        self.0.values().filter(move |it| it.is_live(now) && !it.beat.able.is_empty())
    }

    /// Whether a holder of the addresses that are `held` has newly lost touch with one of their candidates.
    pub fn take_missed(&mut self, now: Time, held: &[IpAddr]) -> bool {
        let heirs = self.0.values_mut().filter(|it| held.iter().any(|addr| it.is_able(*addr)));
        let missed =
            heirs.filter(|it| !it.is_missed && (now - it.heard >= SILENCE || it.is_parted()));
        missed.map(|it| it.is_missed = true).count() > 0
    }

    /// The last claim of each rival that has one, even if it has long been silent.
    pub fn claims(&self, addr: IpAddr) -> impl Iterator<Item = (&Rival, &AddressClaim)> {
        self.0.values().filter_map(move |it| Some((it, it.beat.claim(addr)?)))
    }
}
