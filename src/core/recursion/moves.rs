//! Asking the parent again when the servers of a cached delegation fail, since the zone may have moved.

use std::time::Duration;

use super::Request;
use super::claims::Turn;
use super::delegation::Cut;
use super::exchange::Answered;
use super::knowledge::MARGIN;
use super::walk::Walk;
use crate::dns::{Fetched, Name};
use crate::util::recent::Recent;
use crate::util::time::Time;

/// The least time between two questions of this node to a parent about one failing zone.
const PAUSE: Duration = Duration::from_secs(10);
const MAX_ZONES: usize = 8_192;

/// When the parent of each failing zone was last asked.
pub(super) struct Rechecks(Recent<Name, Time>);

impl Default for Rechecks {
    fn default() -> Self {
        Self(Recent::new(MAX_ZONES))
    }
}

impl Rechecks {
    fn is_due(&self, now: Time, zone: &Name) -> bool {
        self.0.get(zone).is_none_or(|at| now - *at >= PAUSE)
    }

    /// Returns whether the parent may be asked now.
    fn spend(&mut self, now: Time, zone: &Name) -> bool {
        let is_due = self.is_due(now, zone);
        if is_due {
            self.0.insert(zone.clone(), now);
        }
        is_due
    }
}

impl Walk {
    /// The root is left out, since the hints are always among its servers.
    fn may_have_moved(&self, cut: &Cut) -> bool {
        cut.is_cached && !cut.zone.is_root() && self.job.may_recheck(&cut.zone)
    }

    /// Whether [`Self::find_move`] would ask the parent now.
    pub fn can_ask_parent(&self, cut: &Cut) -> bool {
        self.may_have_moved(cut)
            && self.recursor.memory.rechecks.lock().is_due(self.now(), &cut.zone)
    }

    /// Whether [`Self::find_move`] may learn anything new now.
    pub fn can_find_move(&self, cut: &Cut) -> bool {
        self.can_ask_parent(cut)
            || (self.may_have_moved(cut) && self.held_move(cut).is_some())
            || (cut.is_cached && self.job.has_moved(&cut.zone))
    }

    /// What another iteration, here or in the ring, has since heard from the parent.
    fn held_move(&self, cut: &Cut) -> Option<Fetched> {
        self.held(&self.delegation_key(&cut.zone)).filter(|held| self.differs(cut, held))
    }

    /// Finds out whether the parent has changed the delegation `cut`, whose servers are failing.
    pub async fn find_move(&mut self, cut: &Cut) -> Option<Answered> {
        let zone = &cut.zone;
        if self.may_have_moved(cut) {
            self.job.note_recheck(zone);
            let latest = match self.held_move(cut) {
                Some(held) => held,
                None => self.ask_parent(cut).await.filter(|it| self.differs(cut, it))?,
            };
            self.job.note_move(zone);
            match Cut::read(self.now(), latest) {
                Some(moved) => self.job.note_cut(&moved.just_learnt()),
                None => self.job.forget_cut(zone),
            }
        }
        // The lookup of a server's address inside the zone may have been the first to find this out.
        let has_moved = cut.is_cached && self.job.has_moved(zone);
        has_moved.then(|| Answered::Moved(self.job.cut(zone).filter(|it| !it.is_cached)))
    }

    async fn ask_parent(&mut self, cut: &Cut) -> Option<Fetched> {
        let key = &self.delegation_key(&cut.zone);
        let claim = match self.turn(key) {
            Turn::Lead(claim) => claim,
            Turn::Follow(follower, until) => return self.follow(key, follower, until).await,
        };
        if !self.recursor.memory.rechecks.lock().spend(self.now(), &cut.zone) {
            return None;
        }
        let was_groping = std::mem::replace(&mut self.is_groping, true);
        // The zone's own servers may have used up the patience of a hurried lookup.
        let timeouts_left = self.timeouts_left.take();
        let result = Box::pin(self.descend(key)).await;
        (self.is_groping, self.timeouts_left) = (was_groping, timeouts_left);
        // An unchanged delegation is not shared, so that a dead zone causes no traffic in the ring.
        let latest = result.ok().filter(|latest| self.differs(cut, latest))?;
        self.share(latest.clone(), Some(claim));
        if u64::from(latest.ttl) <= MARGIN.as_secs() {
            // It is too short-lived to be of use to others, but has to replace the old one.
            self.port.request(Request::Share(latest.clone()));
        }
        Some(latest)
    }

    /// Whether the parent names other servers in `latest` than in `cut`, or none.
    fn differs(&self, cut: &Cut, latest: &Fetched) -> bool {
        Cut::read(self.now(), latest.clone()).is_none_or(|it| it.hosts()[0] != cut.hosts()[0])
    }
}
