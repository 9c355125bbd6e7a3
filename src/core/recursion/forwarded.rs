//! Names under a forward rule. Its servers take the place of the root: they are asked first, and any
//! referral that they give is followed.
//!
//! The delegations that are learnt in this way have the rule's scope in their keys, so they never mix
//! with those of the same names on the Internet.

use std::time::Duration;

use super::delegation::{Cut, Referral};
use super::fault::Cause;
use super::walk::Walk;
use super::{Fault, Recursor, Request};
use crate::dns::{Fetched, Key, Name, Rcode, Record, Response, Type, holder};
use crate::util::time::Time;

const PATIENCE: Duration = Duration::from_secs(2);

pub(super) enum Forwarded {
    Answer(Fetched),
    Referral(Cut),
}

impl Recursor {
    /// The suffix of the forward rule that covers `key`.
    pub(super) fn forward_suffix(&self, key: &Key) -> Option<Name> {
        Name::from_wire(self.knowledge.scopes.forwarded_by(holder(key.name_wire(), key.rtype()))?)
    }

    /// The names under its forward rule at which the zone that answers `key` may start, deepest first.
    pub(super) fn forwarded_zones(&self, key: &Key) -> impl Iterator<Item = Name> {
        let of_parent = matches!(key.rtype(), Type::DS | Type::DELEGATION);
        let zones = self.forward_suffix(key).map(|suffix| {
            let name = key.name();
            let above = name.lineage().skip(of_parent.into());
            Vec::from_iter(above.take_while(|zone| zone.is_within(&suffix)))
        });
        zones.into_iter().flatten()
    }

    /// Whether this node knows of a zone to which a forward rule's servers have delegated `key`.
    pub fn holds_referral(&self, now: Time, key: &Key) -> bool {
        let held = |zone| self.knowledge.held(now, &self.knowledge.scopes.delegation_key(&zone));
        self.forwarded_zones(key).filter_map(held).any(|it| Cut::read(now, it).is_some())
    }

    /// The delegation, if the servers of a forward rule have responded to `key` with a referral. They
    /// have no say on names outside the rule's suffix.
    pub fn read_referral(&self, now: Time, key: &Key, response: &Response) -> Option<Fetched> {
        let suffix = self.forward_suffix(key)?;
        let mut parts = response.parts().ok().filter(|_| !response.is_truncated())?;
        let is_denial = parts.authorities.iter().any(|record| record.rtype == Type::SOA);
        // A server that offers recursion has been asked for it, so whatever it says is its answer.
        let is_final = !parts.answers.is_empty() || is_denial || parts.recursive;
        if parts.rcode != Rcode::NOERROR || is_final {
            return None;
        }
        parts.authorities.retain(|record| record.name.is_within(&suffix));
        parts.additionals.retain(|record| record.name.is_within(&suffix));
        let name = key.name();
        // The suffix's own NS records are no referral: they would take the whole rule from its servers.
        let is_cut = |record: &&Record| {
            record.rtype == Type::NS && name.is_within(&record.name) && record.name != suffix
        };
        let cut = parts.authorities.iter().filter(is_cut).max_by_key(|it| it.name.wire().len())?;
        let referral = Referral::new(cut.name.clone(), &parts.authorities, &parts.additionals);
        Some(self.knowledge.to_cut(now, referral, Time::NEVER)?.to_fetched(now))
    }
}

impl Walk {
    /// Asks the servers of the forward rule for `suffix`, unless the driver has just done so.
    pub async fn ask_forwarder(&mut self, suffix: &Name, key: &Key) -> Result<Forwarded, Fault> {
        let failed = || Fault::new(suffix, Cause::Forwarder);
        let is_renewal = key.rtype() == Type::DELEGATION;
        let (at, fetched) = match self.job.take_referral(key) {
            Some(referral) => referral,
            None => {
                self.job.spend_query(self.now()).map_err(|cause| Fault::new(suffix, cause))?;
                let key =
                    if is_renewal { Key::new(&key.name(), Type::A, true) } else { key.clone() };
                let ticket = self.port.ticket();
                self.port.request(Request::Forward { ticket, key });
                let found =
                    self.found(ticket, self.job.deadline().min(self.now() + PATIENCE)).await;
                (self.now(), found.ok_or_else(failed)?)
            }
        };
        self.note_progress();
        if fetched.answer.rtype() == Type::DELEGATION {
            let cut = Cut::read(at, fetched).ok_or_else(failed)?.just_learnt();
            self.trace_cut(&cut, "upstream");
            return Ok(Forwarded::Referral(cut));
        }
        let answer = if is_renewal { Cut::absence(key, fetched.ttl) } else { Some(fetched) };
        answer.map(Forwarded::Answer).ok_or_else(failed)
    }
}
