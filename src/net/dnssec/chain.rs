//! The chain of trust, followed a label at a time from an anchor down.

use std::sync::Arc;

use hickory_proto::dnssec::rdata::{DS, RRSIG};

use super::anchors::is_supported;
use super::effort::is_light;
use super::key::ZoneKey;
use super::links::{Link, Links};
use super::proofs::Denial;
use super::verify::{Checked, Expiry, Set, data, from_hickory};
use super::zone::Zone;
use super::{Anchors, Fetcher};
use crate::core::wire::Failure;
use crate::dns::{Ede, Name, Rcode, Record, Sections, Type};

/// The number of labels that may be skipped on the way down because their DS query fails or gets
/// NXDOMAIN. Many servers mishandle empty non-terminals.
const MAX_SKIPPED: usize = 4;

/// One attempt to validate one answer.
pub(super) struct Chain<'a, S> {
    pub anchors: &'a Anchors,
    pub links: &'a Links,
    pub source: &'a S,
    pub turn: usize,
}

impl<S: Fetcher> Chain<'_, S> {
    pub async fn check_set(&self, set: Set, authorities: &[Record]) -> Result<Checked, Failure> {
        let Record { name, rtype, .. } = set.first();
        let Some(zone) = self.zone_for(name, *rtype, &set.0).await? else {
            return Ok(Checked::insecure());
        };
        self.verify_set(zone, set, authorities.to_vec()).await
    }

    /// Validates a denial. If it is secure, also returns the rcode that the proof implies.
    pub async fn check_denial(
        &self,
        name: &Name,
        rtype: Type,
        authorities: &[Record],
    ) -> Result<(Checked, Option<Rcode>), Failure> {
        // Use only the SOA's signatures to find the zone. The others may belong to the proof for a
        // wildcard alias, signed by a zone above the one that gives the denial.
        let soa: Vec<_> = authorities
            .iter()
            .filter(|record| record.covers() == Some(Type::SOA))
            .cloned()
            .collect();
        let Some(zone) = self.zone_for(name, rtype, &soa).await? else {
            return Ok((Checked::insecure(), None));
        };
        let (checked, denial) = self.verify_denial(zone, name, rtype, authorities.to_vec()).await?;
        Ok((checked, denial.rcode()))
    }

    /// Returns the secure zone that must have signed `name`, or `None` if the name is provably
    /// insecure. The signatures in `records` are only a hint, which saves looking for zone cuts
    /// below their signer.
    async fn zone_for(
        &self,
        name: &Name,
        rtype: Type,
        records: &[Record],
    ) -> Result<Option<Arc<Zone>>, Failure> {
        // A DS record belongs to the parent.
        let Some(name) = name.lineage().nth((rtype == Type::DS).into()) else { return Ok(None) };
        let Some((anchor, delegation)) = self.anchors.above(&name) else { return Ok(None) };
        let signers = (records.iter().filter(|record| record.rtype == Type::RRSIG))
            .filter_map(|record| from_hickory(&data::<RRSIG>(record)?.input().signer_name))
            .filter(|signer| name.is_within(signer) && signer.is_within(anchor));
        let target = signers.max_by_key(|signer| signer.wire().len()).unwrap_or(name);

        let entered = self.enter(anchor, delegation.to_vec(), Expiry::NEVER);
        let Link::Secure(mut zone) = self.links.get(anchor, self.turn, entered).await? else {
            return Err(self.bogus(anchor, Ede::DNSKEY_MISSING));
        };
        let way: Vec<_> = target.lineage().take_while(|name| name != anchor).collect();
        // Skipping a label is safe, because the next link must still be signed by `zone`.
        let mut skipped = 0;
        let mut denied = false;
        let mut failure = None;
        for name in way.iter().rev() {
            match self.links.get(name, self.turn, self.descend(Arc::clone(&zone), name)).await {
                Ok(Link::SameZone) => (denied, failure) = (false, None),
                Ok(Link::Secure(child)) => (zone, denied, failure) = (child, false, None),
                Ok(Link::Insecure) => return Ok(None),
                Ok(Link::Nothing) => (skipped, denied) = (skipped + 1, true),
                Ok(Link::Broken(Failure::Bogus(ede))) if failure.is_none() => {
                    return Err(self.bogus(name, ede));
                }
                Ok(Link::Broken(cause)) => return Err(failure.unwrap_or(cause)),
                Err(_) if denied => break,
                Err(cause @ (Failure::Bogus(_) | Failure::Upstream(_))) => {
                    failure.get_or_insert(cause);
                    skipped += 1;
                }
                Err(cause) => return Err(cause),
            }
            if skipped > MAX_SKIPPED {
                break;
            }
        }
        failure.map_or(Ok(Some(zone)), Err)
    }

    async fn descend(&self, parent: Arc<Zone>, name: &Name) -> Result<(Link, u32), Failure> {
        let fetched = self.source.fetch(name, Type::DS).await?;
        let Sections { answers, authorities, .. } = fetched.answer.sections(true, fetched.ttl);
        let ttl = |checked: &Checked| fetched.ttl.min(checked.lifetime().unwrap_or(0));
        let Some(set) = Set::split(&answers).into_iter().next() else {
            let (checked, denial) = self.verify_denial(parent, name, Type::DS, authorities).await?;
            let link = match denial {
                Denial::NoName => Link::Nothing,
                Denial::NoData => Link::SameZone,
                Denial::NoDataAtCut | Denial::OptedOut => Link::Insecure,
            };
            return Ok((link, ttl(&checked)));
        };
        let aliased = set.first().rtype != Type::DS;
        let delegation: Vec<DS> = set.0.iter().filter_map(data).filter(is_supported).collect();
        let checked = self.verify_set(parent, set, authorities).await?;
        if aliased {
            return Ok((Link::SameZone, ttl(&checked)));
        }
        if delegation.is_empty() {
            return Ok((Link::Insecure, ttl(&checked)));
        }
        Ok(match self.enter(name, delegation, checked.expiry).await {
            Ok((link, keys_ttl)) => (link, keys_ttl.min(ttl(&checked))),
            Err(cause) => (Link::Broken(cause), 0),
        })
    }

    async fn enter(
        &self,
        apex: &Name,
        delegation: Vec<DS>,
        expiry: Expiry,
    ) -> Result<(Link, u32), Failure> {
        let fetched = self.source.fetch(apex, Type::DNSKEY).await?;
        let keys =
            Set::split(&fetched.answer.sections(true, fetched.ttl).answers).into_iter().next();
        let keys = keys
            .filter(|set| set.first().rtype == Type::DNSKEY)
            .ok_or_else(|| self.bogus(apex, Ede::DNSKEY_MISSING))?;
        let is_light =
            is_light(&keys.0) && !keys.0.iter().filter_map(ZoneKey::read).any(|key| key.is_slow());
        let verified = Arc::clone(&self.links.verified);
        let trust = move || {
            Ok(Zone::new(&delegation, &keys, expiry)?.map(|zone| zone.remembering(&keys, verified)))
        };
        let Some(zone) = self.compute(apex, is_light, trust).await? else {
            return Ok((Link::Insecure, fetched.ttl));
        };
        let ttl = fetched.ttl.min(zone.expiry.lifetime().unwrap_or(0));
        Ok((Link::Secure(Arc::new(zone)), ttl))
    }

    async fn verify_set(
        &self,
        zone: Arc<Zone>,
        set: Set,
        authorities: Vec<Record>,
    ) -> Result<Checked, Failure> {
        let is_light = !zone.has_slow_key && is_light(set.0.iter().chain(&authorities));
        self.compute(&zone.apex.clone(), is_light, move || zone.check_set(&set, &authorities)).await
    }

    async fn verify_denial(
        &self,
        zone: Arc<Zone>,
        name: &Name,
        rtype: Type,
        authorities: Vec<Record>,
    ) -> Result<(Checked, Denial), Failure> {
        let is_light = !zone.has_slow_key && is_light(&authorities);
        let (apex, name) = (zone.apex.clone(), name.clone());
        self.compute(&apex, is_light, move || zone.check_denial(&name, rtype, &authorities)).await
    }

    /// Light work is done at once, since waking another thread would take longer.
    async fn compute<T: Send + 'static>(
        &self,
        zone: &Name,
        is_light: bool,
        work: impl FnOnce() -> Result<T, Ede> + Send + 'static,
    ) -> Result<T, Failure> {
        let done = if is_light { Some(work()) } else { self.links.heavy.run(work).await };
        done.unwrap_or(Err(Ede::BOGUS)).map_err(|ede| self.bogus(zone, ede))
    }

    fn bogus(&self, zone: &Name, ede: Ede) -> Failure {
        self.source.note_bogus(zone, ede);
        Failure::Bogus(ede)
    }
}
