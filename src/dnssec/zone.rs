//! A zone whose keys are trusted, and the checking of what it has signed.

use std::sync::Arc;

use futures_util::future::{Ready, ready};
use futures_util::stream::{Once, once};
use futures_util::{FutureExt, StreamExt};
use hickory_proto::dnssec::rdata::{DNSKEY, DS, RRSIG};
use hickory_proto::dnssec::{DigestType, Proof, TrustAnchors, Verifier};
use hickory_proto::op::{DnsRequest, DnsRequestOptions, DnsResponse, Message, OpCode, Query};
use hickory_proto::rr::{self, DNSClass, RecordData, RecordType};
use hickory_resolver::net::dnssec::DnssecDnsHandle;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::net::xfer::DnsHandle;
use hickory_resolver::net::{DnsError, NetError};

use super::proofs::{MAX_ITERATIONS, Proofs, Standing};
use super::verify::{Checked, Set, convert, data, from_hickory, to_hickory, window};
use crate::dns::{Ede, Name, Rcode, Record, Type};

/// These bound the work that a hostile zone can cause (CVE-2023-50387). Honest zones stay far below.
const MAX_KEYS: usize = 16;
const MAX_SIGNATURES: usize = 4;
const MAX_PROOF_SETS: usize = 8;

#[derive(Clone)]
pub(super) struct Zone {
    pub apex: Name,
    keys: Vec<Record>,
    /// When the first signature expires, of those from the anchor down to these keys.
    pub expiry: u64,
}

impl Zone {
    /// Trusts all `keys` if they are signed by one that `delegation` names (RFC 4035 §5.2).
    pub fn new(delegation: &[DS], keys: &Set, expiry: u64) -> Result<Self, Ede> {
        let (apex, name) = (keys.first().name.clone(), to_hickory(&keys.first().name));
        // SHA-1 counts only where there is nothing better (RFC 4509 §3).
        let weak = |ds: &DS| ds.digest_type() == DigestType::SHA1;
        let only_weak = delegation.iter().all(weak);
        let usable = |record: &&Record| {
            data::<DNSKEY>(record).is_some_and(|key| key.zone_key() && !key.revoke())
        };
        let all: Vec<_> = keys.0.iter().filter(usable).take(MAX_KEYS).cloned().collect();
        let is_named = |key: &DNSKEY| {
            let fits = |ds: &&DS| {
                key.calculate_key_tag().ok() == Some(ds.key_tag())
                    && key.algorithm() == ds.algorithm()
            };
            let named = delegation.iter().filter(|ds| only_weak || !weak(ds)).filter(fits);
            named.take(MAX_KEYS).any(|ds| ds.covers(&name, key).unwrap_or(false))
        };
        let entries =
            all.iter().filter(|key| data(key).as_ref().is_some_and(is_named)).cloned().collect();
        let entry = Self { apex, keys: entries, expiry };
        if entry.keys.is_empty() {
            return Err(Ede::DNSKEY_MISSING);
        }
        Ok(Self { expiry: entry.check_keys(keys)?.expiry, keys: all, ..entry })
    }

    /// hickory's validator would take any set of trusted keys as complete, signed or not.
    fn check_keys(&self, set: &Set) -> Result<Checked, Ede> {
        let name = to_hickory(&set.first().name);
        let records: Vec<_> = set.0.iter().map(|record| convert(record, &[])).collect();
        let signatures = self.signatures(set).filter_map(data::<RRSIG>).filter(|signature| {
            matches!(window(signature), (0.., 0..))
                && signature.input().num_labels == name.num_labels()
        });
        let keys: Vec<DNSKEY> = self.keys.iter().filter_map(data).collect();
        for signature in signatures {
            let input = signature.input();
            let fits = |key: &&DNSKEY| {
                key.calculate_key_tag().ok() == Some(input.key_tag)
                    && key.algorithm() == input.algorithm
            };
            let holds = |key: &DNSKEY| {
                key.verify_rrsig(&name, DNSClass::IN, &signature, records.iter()).is_ok()
            };
            if keys.iter().filter(fits).take(2).any(holds) {
                return Ok(self.rests_on(&signature));
            }
        }
        Err(set.fault())
    }

    /// With `authorities`, for the proof that a wildcard was in order.
    pub fn check_set(&self, set: &Set, authorities: &[Record]) -> Result<Checked, Ede> {
        let Record { name, rtype, .. } = set.first();
        if *rtype == Type::DNSKEY {
            return self.check_keys(set);
        }
        let (message, _) = self.examine(name, *rtype, Rcode::NOERROR, Some(set), &[]);
        let signature = proven_signatures(&message.answers).next().ok_or_else(|| set.fault())?.1;
        let (mut checked, labels) = (self.rests_on(signature), signature.input().num_labels);
        if labels >= to_hickory(name).num_labels() {
            return Ok(checked);
        }
        // It came from a wildcard, so no nearer name may exist (RFC 4035 §5.3.4). hickory asks
        // instead that the wildcard be absent, which refuses the usual case.
        let depth = name.lineage().count() - 1;
        let next_closer = name.lineage().nth(depth - usize::from(labels) - 1);
        let next_closer =
            next_closer.filter(|name| *name != self.apex && name.is_within(&self.apex));
        let (message, _) = self.examine(name, *rtype, Rcode::NOERROR, None, authorities);
        let proofs = self.take_proofs(message, &mut checked);
        match proofs
            .are_too_costly()
            .then_some(Standing::OptedOut)
            .or_else(|| proofs.standing(&next_closer?))
        {
            _ if matches!(*rtype, Type::DS | Type::DNAME) => Err(Ede::BOGUS),
            Some(Standing::Absent) => Ok(checked),
            Some(Standing::OptedOut) => Ok(Checked { secure: false, ..checked }),
            _ => Err(Ede::NSEC_MISSING),
        }
    }

    /// Also says whether `name` is a delegation.
    pub fn check_denial(
        &self,
        name: &Name,
        rtype: Type,
        rcode: Rcode,
        authorities: &[Record],
    ) -> Result<(Checked, bool), Ede> {
        let (message, verdict) = self.examine(name, rtype, rcode, None, authorities);
        let mut checked = Checked { expiry: self.expiry, ..Checked::secure() };
        let proofs = self.take_proofs(message, &mut checked);
        let unproven = |set: &Set| !checked.vouches_for(set.first());
        let sets = Set::split(authorities);
        let fault = sets.iter().find(|set| unproven(set)).map_or(Ede::NSEC_MISSING, Set::fault);
        if sets.iter().any(|set| set.first().rtype == Type::SOA && unproven(set)) {
            return Err(fault);
        }
        if proofs.are_too_costly() {
            return Ok((Checked { secure: false, ..checked }, false));
        }
        match proofs.encloser(name, &self.apex) {
            // An unsigned zone may lie there, so nothing is proved (RFC 5155 §9.2).
            Some((Standing::Plain, Some(Standing::OptedOut))) => {
                Ok((Checked { secure: false, ..checked }, false))
            }
            _ if verdict != Proof::Secure => Err(fault),
            _ if proofs.exists(name) => {
                Ok((checked, proofs.standing(name) == Some(Standing::Delegation)))
            }
            // hickory lets a DNAME's record deny the names that it rewrites (RFC 6672 §5.3.2).
            Some((Standing::Rewritten | Standing::Delegation, _)) => Err(Ede::BOGUS),
            Some((Standing::Plain, Some(Standing::Absent))) => Ok((checked, false)),
            // And it takes opt-out at the name for proof, though a secure zone may lie between.
            _ if proofs.standing(name) == Some(Standing::OptedOut) => Err(Ede::NSEC_MISSING),
            _ => Ok((checked, false)),
        }
    }

    fn rests_on(&self, signature: &RRSIG) -> Checked {
        let checked = Checked::by(signature);
        Checked { expiry: checked.expiry.min(self.expiry), ..checked }
    }

    /// Those of `set` that this zone claims to have made, with an algorithm that can be checked.
    fn signatures<'a>(&self, set: &'a Set) -> impl Iterator<Item = &'a Record> {
        let apex = to_hickory(&self.apex);
        let ours = move |signature: RRSIG| {
            signature.input().signer_name == apex && signature.input().algorithm.is_supported()
        };
        set.0
            .iter()
            .filter(move |record| record.rtype == Type::RRSIG && data(record).is_some_and(&ours))
            .take(MAX_SIGNATURES)
    }

    fn take_proofs(&self, mut message: Message, checked: &mut Checked) -> Proofs {
        for (owner, signature) in proven_signatures(&message.authorities) {
            checked.and(self.rests_on(signature));
            checked.proven.extend(
                from_hickory(owner)
                    .map(|owner| (owner, Type(signature.input().type_covered.into()))),
            );
        }
        message.authorities.retain(|record| record.proof.is_secure());
        Proofs(message.authorities)
    }

    /// Runs hickory's validator on one response. Returns its records, each marked with its proof,
    /// and the verdict on it as a denial.
    fn examine(
        &self,
        name: &Name,
        rtype: Type,
        rcode: Rcode,
        answer: Option<&Set>,
        authorities: &[Record],
    ) -> (Message, Proof) {
        let records = |set: &Set, readable: &[Type]| -> Vec<rr::Record> {
            let data = set.0.iter().filter(|record| record.rtype != Type::RRSIG);
            data.chain(self.signatures(set)).map(|record| convert(record, readable)).collect()
        };
        let mut response = reply(&Query::query(to_hickory(name), rtype.0.into()));
        response.metadata.response_code = rcode.0.into();
        response.answers = answer.map_or_else(Vec::new, |set| records(set, &[Type::RRSIG]));
        let sets = Set::split(authorities);
        for set in
            sets.iter().filter(|set| self.signatures(set).next().is_some()).take(MAX_PROOF_SETS)
        {
            response.authorities.extend(records(set, &[Type::RRSIG, Type::NSEC, Type::NSEC3]));
        }

        let apex = to_hickory(&self.apex);
        let (mut keys, mut anchors) =
            (reply(&Query::query(apex.clone(), RecordType::DNSKEY)), TrustAnchors::empty());
        keys.answers = self.keys.iter().map(|key| convert(key, &[Type::DNSKEY])).collect();
        for key in keys.answers.iter().filter_map(|key| DNSKEY::try_borrow(&key.data)) {
            anchors.insert_with_name(key.public_key(), (&apex).into());
        }
        let question = response.queries[0].clone();
        let validator = DnssecDnsHandle::with_trust_anchor(
            Prepared(Arc::new([response, keys])),
            Arc::new(anchors),
        )
        .validation_cache_size(1)
        .nsec3_iteration_limits(Some(MAX_ITERATIONS), Some(u16::MAX));
        match validator
            .lookup(question.clone(), DnsRequestOptions::default())
            .next()
            .now_or_never()
            .flatten()
        {
            Some(Ok(response)) => (response.into_message(), Proof::Secure),
            Some(Err(NetError::Dns(DnsError::Nsec { response, proof, .. }))) => {
                (response.into_message(), proof)
            }
            _ => (reply(&question), Proof::Bogus),
        }
    }
}

fn proven_signatures(records: &[rr::Record]) -> impl Iterator<Item = (&rr::Name, &RRSIG)> {
    let proven = records.iter().filter(|record| record.proof.is_secure());
    proven.filter_map(|record| Some((&record.name, RRSIG::try_borrow(&record.data)?)))
}

fn reply(question: &Query) -> Message {
    let mut message = Message::response(0, OpCode::Query);
    message.add_query(question.clone());
    message
}

/// All of DNS, as hickory's validator gets to see it.
#[derive(Clone)]
struct Prepared(Arc<[Message]>);

impl DnsHandle for Prepared {
    type Response = Once<Ready<Result<DnsResponse, NetError>>>;
    type Runtime = TokioRuntimeProvider;

    fn send(&self, request: DnsRequest) -> Self::Response {
        let known = self.0.iter().find(|message| message.queries == request.queries);
        let response = known.and_then(|message| DnsResponse::from_message(message.clone()).ok());
        once(ready(response.ok_or_else(|| "outside the zone".into())))
    }
}
