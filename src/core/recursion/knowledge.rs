//! What an iteration can know without asking anyone: this node's store, own records and rules.

use std::time::Duration;

use super::delegation::{Cut, Referral};
use crate::core::store::Reader;
use crate::core::zones::{SharedCatalog, SharedPurges};
use crate::dns::{Fetched, Key, Name, Record, Scope, Scopes, Type, holder, special_zone};
use crate::util::time::Time;

/// A stored object is not used once it has less than this left. Otherwise refreshing an answer
/// would only find that answer, or a part of it that is about to expire too.
pub(super) const MARGIN: Duration = Duration::from_secs(2);

#[derive(Clone)]
pub struct Knowledge {
    pub store: Reader,
    pub catalog: SharedCatalog,
    pub purges: SharedPurges,
    pub scopes: Scopes,
    /// Whether referrals' DS records and proofs are worth keeping.
    pub validates: bool,
}

impl Knowledge {
    /// The key under which an answer that has not been validated is shared. It is the key of a
    /// client that sets CD.
    pub(super) fn answer_key(&self, name: &Name, rtype: Type, unshared: bool) -> Key {
        let scope = self.scopes.of(name.wire(), rtype);
        Key::scoped(name, rtype, true, Scope { unshared: scope.unshared || unshared, ..scope })
    }

    pub(super) fn held(&self, now: Time, key: &Key) -> Option<Fetched> {
        let (answer, expires) = self.store.lasting(now + MARGIN, self.purges(), &key.to_buf())?;
        Some(Fetched::new(answer, (expires - now).as_secs() as u32))
    }

    /// Makes the object for a referral, which expires by `limit` at the latest.
    pub(super) fn to_cut(&self, now: Time, mut referral: Referral, limit: Time) -> Option<Cut> {
        if !self.validates {
            referral.proof.clear();
        }
        let key = self.scopes.delegation_key(&referral.zone);
        referral.into_cut(&key, now, limit)
    }

    /// The number of purges that this node has heard of.
    pub(super) fn purges(&self) -> u64 {
        self.purges.read().arrivals()
    }

    /// Whether a name is answered by own records, a forward rule or a built-in zone, so that no name
    /// server may be asked about it.
    pub(super) fn is_elsewhere(&self, name: &Name, rtype: Type) -> bool {
        self.scopes.forwarded_by(holder(name.wire(), rtype)).is_some()
            || special_zone(name.wire()).is_some()
            || self.own_answer(name, rtype).is_some()
    }

    /// The records, if own records have the say on this question.
    pub(super) fn own_answer(&self, name: &Name, rtype: Type) -> Option<Vec<Record>> {
        let own = self.catalog.read().resolve(name.wire(), rtype, false, &self.scopes)?;
        own.sections.authoritative.then_some(own.sections.answers)
    }

    /// The delegation by which an own zone hands this question to other servers.
    pub(super) fn own_referral(&self, name: &Name, rtype: Type) -> Option<Referral> {
        let own = self.catalog.read().resolve(name.wire(), rtype, false, &self.scopes)?.sections;
        let servers = own.authorities.iter().find(|record| record.rtype == Type::NS);
        let zone = servers.filter(|_| !own.authoritative)?.name.clone();
        Some(Referral::new(zone, &own.authorities, &own.additionals))
    }
}
