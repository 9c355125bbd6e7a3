//! Making, finding and sharing the delegations that a walk passes.

use std::time::Duration;

use super::Step;
use super::claims::Claim;
use super::delegation::{Cut, Referral};
use super::sharing::{Found, Reach};
use super::walk::Walk;
use crate::dns::{Key, Name};
use crate::util::time::Time;

impl Walk {
    pub fn share_absence(&self, name: &Name, zone: &Cut, ttl: u32, claim: Option<Claim>) {
        let ttl = ttl.min(zone.ttl(self.now()));
        if let Some(absence) = Cut::absence(&self.delegation_key(name), ttl) {
            self.share(absence, claim);
        }
    }

    pub fn to_cut(&self, referral: Referral, limit: Time) -> Option<Cut> {
        self.recursor.knowledge.to_cut(self.now(), referral, limit)
    }

    pub fn delegation_key(&self, name: &Name) -> Key {
        self.recursor.knowledge.scopes.delegation_key(name)
    }

    /// `Ok(None)` means that no zone starts at `name`, and an error that nobody knows.
    pub async fn find_cut(
        &mut self,
        name: &Name,
        reach: Reach,
    ) -> Result<Option<Cut>, Option<Claim>> {
        if let Some(cut) = self.job.cut(name) {
            return Ok(Some(cut));
        }
        match self.find(&self.delegation_key(name), reach).await {
            Found::Yes(fetched) => Ok(Cut::read(self.now(), fetched)),
            Found::No(claim) => Err(claim),
        }
    }

    /// The zone that starts at `name`, if this node holds its delegation.
    pub fn held_cut(&self, name: &Name) -> Option<Cut> {
        Cut::read(self.now(), self.held(&self.delegation_key(name))?)
    }

    pub async fn known_cut(&mut self, name: &Name) -> Option<Cut> {
        self.find_cut(name, Reach::Ring).await.ok().flatten()
    }

    pub fn trace_cut(&self, cut: &Cut, source: &str) {
        self.trace(|| {
            let fetched = cut.to_fetched(self.now());
            Step::new(&fetched.answer.key(), source, Duration::ZERO, Step::summary(&fetched))
        });
    }
}
