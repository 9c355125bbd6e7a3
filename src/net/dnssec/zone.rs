//! A zone whose keys are trusted, and the checking of what it has signed.

use std::sync::Arc;

use hickory_proto::dnssec::rdata::{DS, RRSIG};
use hickory_proto::dnssec::{DigestType, TBS};
use hickory_proto::rr::DNSClass;

use super::effort::{Fingerprint, Verified, fingerprint};
use super::key::ZoneKey;
use super::proofs::{Denial, Proofs, Proved};
use super::verify::{Checked, Expiry, Set, convert, data, to_hickory, window};
use crate::dns::{Ede, Name, Record, Type};

/// These limits bound the work that a hostile zone can cause (CVE-2023-50387). Legitimate zones
/// stay far below them.
const MAX_COLLISIONS: usize = 2;
const MAX_SIGNATURES: usize = 4;
const MAX_PROOF_SETS: usize = 8;
const MAX_DIGESTS: usize = 64;

#[derive(Clone)]
pub(super) struct Zone {
    pub apex: Name,
    keys: Vec<ZoneKey>,
    /// The earliest expiry among the signatures from the anchor down to these keys.
    pub expiry: Expiry,
    pub has_slow_key: bool,
    /// What has been verified, and the fingerprint of these keys, under which it is listed.
    memory: Option<(Arc<Verified>, Fingerprint)>,
}

impl Zone {
    /// Trusts all `keys` if they are signed by a key that matches a DS in `delegation`
    /// (RFC 4035 §5.2). Returns `None`, meaning that the zone is insecure, if all the matching keys
    /// are unsupported.
    pub fn new(delegation: &[DS], keys: &Set, expiry: Expiry) -> Result<Option<Self>, Ede> {
        let apex = keys.first().name.clone();
        let name = to_hickory(&keys.first().name);
        // SHA-1 counts only where there is nothing better (RFC 4509 §3).
        let weak = |ds: &DS| ds.digest_type() == DigestType::SHA1;
        let only_weak = delegation.iter().all(weak);
        let counted: Vec<_> = delegation.iter().filter(|ds| only_weak || !weak(ds)).collect();
        let all: Vec<_> = keys.0.iter().filter_map(ZoneKey::read).collect();
        let named_by = |ds: &&DS| {
            let candidates = all.iter().filter(|key| key.is(ds.key_tag(), ds.algorithm()));
            candidates.take(2 * MAX_COLLISIONS).find(|key| key.has_digest(&name, ds)).cloned()
        };
        let named: Vec<_> = counted.iter().take(MAX_DIGESTS).filter_map(named_by).collect();
        // The zone is insecure only if every DS has a matching key. Otherwise a forger could
        // downgrade it by omitting the one key that is supported.
        if named.len() == counted.len() && named.iter().all(ZoneKey::is_unsupported) {
            return Ok(None);
        }
        if named.is_empty() {
            return Err(Ede::DNSKEY_MISSING);
        }
        let expiry = Self::with_keys(apex.clone(), named, expiry).check_keys(keys)?.expiry;
        Ok(Some(Self::with_keys(apex, all, expiry)))
    }

    fn with_keys(apex: Name, keys: Vec<ZoneKey>, expiry: Expiry) -> Self {
        let has_slow_key = keys.iter().any(ZoneKey::is_slow);
        Self { apex, keys, expiry, has_slow_key, memory: None }
    }

    /// Makes a zone that was built from `keys` remember the proofs that it verifies.
    pub fn remembering(self, keys: &Set, verified: Arc<Verified>) -> Self {
        Self { memory: Some((verified, fingerprint(&[], keys))), ..self }
    }

    /// Whether `key` has signed the key set `keys`.
    pub fn is_signed_by(key: ZoneKey, keys: &Set) -> bool {
        Self::with_keys(keys.first().name.clone(), vec![key], Expiry::NEVER)
            .check_keys(keys)
            .is_ok()
    }

    /// The approximate memory that the zone's keys use, in bytes.
    pub fn size(&self) -> usize {
        self.keys.iter().map(ZoneKey::size).sum()
    }

    fn check_keys(&self, set: &Set) -> Result<Checked, Ede> {
        let signature = self.verify_exact(set).ok_or_else(|| set.fault())?;
        Ok(self.rests_on(&signature))
    }

    /// Validates `set`. If it was expanded from a wildcard, `authorities` must prove that the
    /// wildcard applies.
    pub fn check_set(&self, set: &Set, authorities: &[Record]) -> Result<Checked, Ede> {
        let Record { name, rtype, .. } = set.first();
        if *rtype == Type::DNSKEY {
            return self.check_keys(set);
        }
        let signature = self.verify(set).ok_or_else(|| set.fault())?;
        let mut checked = self.rests_on(&signature);
        let labels = signature.input().num_labels;
        if labels < to_hickory(name).num_labels() {
            let proved = self.proofs(authorities, &mut checked).wildcard(name, labels);
            if matches!(*rtype, Type::DS | Type::DNAME) {
                return Err(Ede::NSEC_MISSING);
            }
            checked.secure = proved.ok_or(Ede::NSEC_MISSING)? == Proved::Securely;
        }
        Ok(checked)
    }

    pub fn check_denial(
        &self,
        name: &Name,
        rtype: Type,
        authorities: &[Record],
    ) -> Result<(Checked, Denial), Ede> {
        let mut checked = Checked { expiry: self.expiry, ..Checked::secure() };
        let proved = self.proofs(authorities, &mut checked).denial(name, rtype);
        // The SOA is the first set in the authority section, so this finds it if it is unverified.
        let unproven =
            Set::split(authorities).into_iter().find(|set| !checked.vouches_for(set.first()));
        if let Some(set) = &unproven
            && set.first().rtype == Type::SOA
        {
            return Err(set.fault());
        }
        let proved = proved.ok_or_else(|| unproven.map_or(Ede::NSEC_MISSING, |set| set.fault()))?;
        Ok((Checked { secure: proved != Denial::OptedOut, ..checked }, proved))
    }

    /// Collects the sets in `authorities` that this zone has validly signed, and adds each to
    /// `checked`.
    fn proofs(&self, authorities: &[Record], checked: &mut Checked) -> Proofs {
        let mut proofs = Proofs::new(self.apex.clone());
        let is_single = |set: &Set| set.0.get(1).is_some_and(|second| second.rtype == Type::RRSIG);
        let sets = Set::split(authorities)
            .into_iter()
            .filter(|set| is_single(set) && self.signatures(set).next().is_some());
        for set in sets.take(MAX_PROOF_SETS) {
            if let Some(signature) = self.verify_proof(&set) {
                checked.and(self.rests_on(&signature));
                checked.proven.push((set.first().name.clone(), set.first().rtype));
                proofs.add(set.first());
            }
        }
        proofs
    }

    /// Like [`Self::verify_exact`], but does the cryptography only once for each set.
    fn verify_proof(&self, set: &Set) -> Option<RRSIG> {
        let Some((verified, keys)) = &self.memory else { return self.verify_exact(set) };
        let print = fingerprint(keys, set);
        let known = verified.get(&print).and_then(|place| data::<RRSIG>(set.0.get(place)?));
        known.filter(|signature| matches!(window(signature), (0.., 0..))).or_else(|| {
            let signature = self.verify_exact(set)?;
            let is_it = |record| data::<RRSIG>(record).is_some_and(|other| other == signature);
            verified.insert(print, set.0.iter().position(is_it)?);
            Some(signature)
        })
    }

    fn rests_on(&self, signature: &RRSIG) -> Checked {
        let checked = Checked::by(signature);
        Checked { expiry: checked.expiry.min(self.expiry), ..checked }
    }

    fn signers<'a>(&'a self, signature: &'a RRSIG) -> impl Iterator<Item = &'a ZoneKey> {
        let input = signature.input();
        self.keys.iter().filter(|key| key.is(input.key_tag, input.algorithm)).take(MAX_COLLISIONS)
    }

    /// The signatures in `set` that are within their validity period and name one of this zone's
    /// keys.
    fn signatures(&self, set: &Set) -> impl Iterator<Item = RRSIG> {
        let apex = to_hickory(&self.apex);
        let plausible = move |signature: &RRSIG| {
            signature.input().signer_name == apex
                && matches!(window(signature), (0.., 0..))
                && self.signers(signature).next().is_some()
        };
        set.0
            .iter()
            .filter(|record| record.rtype == Type::RRSIG)
            .filter_map(data)
            .filter(plausible)
            .take(MAX_SIGNATURES)
    }

    /// Returns the first signature that validates `set` (RFC 4035 §5.3).
    fn verify(&self, set: &Set) -> Option<RRSIG> {
        let Record { name, rtype, .. } = set.first();
        if !name.is_within(&self.apex) {
            return None;
        }
        let owner = to_hickory(name);
        let records = Vec::from_iter(set.0.iter().map(convert));
        for signature in self.signatures(set) {
            if u16::from(signature.input().type_covered) != rtype.0 {
                continue;
            }
            let signed = TBS::from_input(&owner, DNSClass::IN, signature.input(), records.iter());
            let Ok(signed) = signed else { continue };
            for key in self.signers(&signature) {
                if key.verify(signed.as_ref(), signature.sig()) {
                    return Some(signature.clone());
                }
                if key.is_costly() {
                    return None;
                }
            }
        }
        None
    }

    /// Like [`Self::verify`], for a set that must not have been expanded from a wildcard.
    fn verify_exact(&self, set: &Set) -> Option<RRSIG> {
        let labels = to_hickory(&set.first().name).num_labels();
        self.verify(set).filter(|signature| signature.input().num_labels == labels)
    }
}
