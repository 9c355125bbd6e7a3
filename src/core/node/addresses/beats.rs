//! When a candidate sends its beat, and to whom. Only a holder's beats to other candidates are quick.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::rivals::{Rival, Rivals};
use crate::core::node::context::Context;
use crate::core::ring::Peer;
use crate::core::wire::{Beat, Message};
use crate::util::time::Time;

const FROM_HOLDER: Duration = Duration::from_millis(50);
const TO_HOLDER: Duration = Duration::from_millis(100);
/// Every leaf hears this often, so that it can say who holds what.
const TO_ALL: Duration = Duration::from_secs(1);
/// Many holders answer each other's news with news of their own. So after a few such beats, each waits its turn.
const NEWS_BURST: u32 = 6;

#[derive(Default)]
pub(super) struct Beats {
    last: Option<Arc<Beat>>,
    /// When the next beat is due for each of the three periods.
    due: [Time; 3],
    /// The beat has changed, and has yet to be sent early.
    has_news: bool,
    /// Each early beat moves this on by one period, and none is sent while it is a whole burst ahead.
    rate_limit: Time,
    /// The peers that may not know of this node yet.
    newcomers: BTreeSet<Peer>,
}

impl Beats {
    pub fn answer(&mut self, peer: Peer) {
        self.newcomers.insert(peer);
    }

    /// A beat that differs from the last goes to everyone at once. Returns when the next is due.
    pub fn send_due(&mut self, cx: &mut Context, rivals: &Rivals, beat: Beat) -> Time {
        let (now, beat) = (cx.now, Arc::new(beat));
        let mut to = std::mem::take(&mut self.newcomers);
        let last =
            std::mem::replace(&mut self.last, (!beat.able.is_empty()).then(|| Arc::clone(&beat)));
        if last.is_none() && beat.able.is_empty() {
            return Time::NEVER;
        }
        self.has_news |= last.is_none_or(|last| {
            (last.standing, &last.able, &last.claims) != (beat.standing, &beat.able, &beat.claims)
        });
        let is_new = self.has_news && self.rate_limit - now < FROM_HOLDER * NEWS_BURST;
        if is_new {
            (self.has_news, self.rate_limit) = (false, now.max(self.rate_limit) + FROM_HOLDER);
        }
        let is_heir = |it: &&Rival| beat.claims.iter().any(|claim| it.is_able(claim.addr));
        let is_holder = |it: &&Rival| beat.able.iter().any(|addr| it.beat.claim(*addr).is_some());
        let leaves = cx.ring.leaves().others().map(|leaf| leaf.peer);
        let groups: [Vec<_>; 3] = [
            rivals.live(now).filter(is_heir).map(|it| it.peer).collect(),
            rivals.live(now).filter(is_holder).map(|it| it.peer).collect(),
            rivals.live(now).map(|it| it.peer).chain(leaves).collect(),
        ];
        let mut next = if self.has_news { now + FROM_HOLDER } else { Time::NEVER };
        for ((peers, period), due) in
            groups.iter().zip([FROM_HOLDER, TO_HOLDER, TO_ALL]).zip(&mut self.due)
        {
            if is_new || now >= *due {
                to.extend(peers);
                // The periods are multiples of each other, so one wake-up serves them all.
                *due = (now + period).floor(period);
            }
            next = if peers.is_empty() { next } else { next.min(*due) };
        }
        to.retain(|peer| !cx.older_peers.has(peer.id));
        to.into_iter().for_each(|peer| cx.send(peer, Message::Beat(Arc::clone(&beat))));
        next
    }
}
