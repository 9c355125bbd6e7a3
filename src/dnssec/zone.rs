//! A zone whose keys are trusted, and the checking of what it has signed.

use std::sync::Arc;

use futures_util::future::{Ready, ready};
use futures_util::stream::{Once, once};
use futures_util::{FutureExt, StreamExt};
use hickory_proto::dnssec::rdata::{DNSKEY, DS, RRSIG};
use hickory_proto::dnssec::{Algorithm, DigestType, PublicKey, TrustAnchors, Verifier};
use hickory_proto::op::{DnsRequest, DnsRequestOptions, DnsResponse, Message, OpCode, Query};
use hickory_proto::rr::{self, DNSClass, RData, RecordData, RecordType};
use hickory_resolver::net::dnssec::DnssecDnsHandle;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::net::xfer::DnsHandle;
use hickory_resolver::net::{DnsError, NetError};

use super::proofs::{Proofs, Proved};
use super::verify::{Checked, Set, convert, data, to_hickory, window};
use crate::dns::{Ede, Name, Rcode, Record, Type};

/// These bound the work that a hostile zone can cause (CVE-2023-50387). Honest zones stay far below.
const MAX_KEYS: usize = 16;
const MAX_KEY_BYTES: usize = 4_608;
const MAX_COLLISIONS: usize = 2;
const MAX_SIGNATURES: usize = 4;
const MAX_PROOF_SETS: usize = 8;

#[derive(Clone)]
pub(super) struct Zone {
    pub apex: Name,
    keys: Vec<DNSKEY>,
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
        let mut bytes = 0;
        let usable =
            |key: &DNSKEY| key.zone_key() && !key.revoke() && key.algorithm().is_supported();
        let fits = |key: &DNSKEY| {
            bytes += key.public_key().public_bytes().len();
            bytes <= MAX_KEY_BYTES
        };
        let all: Vec<DNSKEY> =
            keys.0.iter().filter_map(data).filter(usable).take_while(fits).take(MAX_KEYS).collect();
        let is_named = |key: &&DNSKEY| {
            let named = delegation
                .iter()
                .filter(|ds| (only_weak || !weak(ds)) && is_key(key, ds.key_tag(), ds.algorithm()));
            named.take(2 * MAX_COLLISIONS).any(|ds| ds.covers(&name, key).unwrap_or(false))
        };
        let entries = all.iter().filter(is_named).cloned().collect();
        let entry = Self { apex, keys: entries, expiry };
        if entry.keys.is_empty() {
            return Err(Ede::DNSKEY_MISSING);
        }
        Ok(Self { expiry: entry.check_keys(keys)?.expiry, keys: all, ..entry })
    }

    /// hickory's validator would take any set of trusted keys as complete, signed or not.
    fn check_keys(&self, set: &Set) -> Result<Checked, Ede> {
        let name = to_hickory(&set.first().name);
        let records: Vec<_> = set.0.iter().map(convert).collect();
        let holds = |signature: &RRSIG| {
            let verifies = |key: &DNSKEY| {
                key.verify_rrsig(&name, DNSClass::IN, signature, records.iter()).is_ok()
            };
            signature.input().num_labels == name.num_labels()
                && self.signers(signature).any(verifies)
        };
        let signature = self.signatures(set).find(holds).ok_or_else(|| set.fault())?;
        Ok(self.rests_on(&signature))
    }

    /// With `authorities`, for the proof that a wildcard was in order.
    pub fn check_set(&self, set: &Set, authorities: &[Record]) -> Result<Checked, Ede> {
        let Record { name, rtype, .. } = set.first();
        if *rtype == Type::DNSKEY {
            return self.check_keys(set);
        }
        let signature = self.verify(set).ok_or_else(|| set.fault())?;
        let (mut checked, labels) = (self.rests_on(&signature), signature.input().num_labels);
        if labels < to_hickory(name).num_labels() {
            let proved = self.proofs(authorities, &mut checked).wildcard(name, labels);
            let proved = proved.filter(|_| !matches!(*rtype, Type::DS | Type::DNAME));
            checked.secure = proved.ok_or(Ede::NSEC_MISSING)? == Proved::Securely;
        }
        Ok(checked)
    }

    pub fn check_denial(
        &self,
        name: &Name,
        rtype: Type,
        rcode: Rcode,
        authorities: &[Record],
    ) -> Result<(Checked, Proved), Ede> {
        let mut checked = Checked { expiry: self.expiry, ..Checked::secure() };
        let proved = self.proofs(authorities, &mut checked).denial(name, rtype, rcode);
        // The SOA comes first.
        let unproven =
            Set::split(authorities).into_iter().find(|set| !checked.vouches_for(set.first()));
        let proved =
            proved.filter(|_| unproven.as_ref().is_none_or(|set| set.first().rtype != Type::SOA));
        let proved = proved.ok_or_else(|| unproven.map_or(Ede::NSEC_MISSING, |set| set.fault()))?;
        Ok((Checked { secure: proved != Proved::Insecurely, ..checked }, proved))
    }

    /// The sets among `authorities` that this zone has signed, each noted in `checked`.
    fn proofs(&self, authorities: &[Record], checked: &mut Checked) -> Proofs {
        let mut proofs = Proofs::new(self.apex.clone());
        let is_single = |set: &Set| set.0.get(1).is_some_and(|second| second.rtype == Type::RRSIG);
        let sets = Set::split(authorities)
            .into_iter()
            .filter(|set| is_single(set) && self.signatures(set).next().is_some());
        for set in sets.take(MAX_PROOF_SETS) {
            let labels = to_hickory(&set.first().name).num_labels();
            if let Some(signature) =
                self.verify(&set).filter(|signature| signature.input().num_labels == labels)
            {
                checked.and(self.rests_on(&signature));
                checked.proven.push((set.first().name.clone(), set.first().rtype));
                proofs.add(set.first());
            }
        }
        proofs
    }

    fn rests_on(&self, signature: &RRSIG) -> Checked {
        let checked = Checked::by(signature);
        Checked { expiry: checked.expiry.min(self.expiry), ..checked }
    }

    fn signers<'a>(&'a self, signature: &'a RRSIG) -> impl Iterator<Item = &'a DNSKEY> {
        let input = signature.input();
        self.keys
            .iter()
            .filter(|key| is_key(key, input.key_tag, input.algorithm))
            .take(MAX_COLLISIONS)
    }

    /// Those of `set` that are in date, and claim to be by one of this zone's keys.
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

    /// Runs hickory's validator on one set, and returns the signature that holds.
    fn verify(&self, set: &Set) -> Option<RRSIG> {
        let (name, apex) = (to_hickory(&set.first().name), to_hickory(&self.apex));
        let record = |name: &rr::Name, data: RData| {
            rr::Record::from_rdata(name.clone(), set.first().ttl, data)
        };
        let question = Query::query(name.clone(), set.first().rtype.0.into());
        let (mut response, mut keys) =
            (reply(&question), reply(&Query::query(apex.clone(), RecordType::DNSKEY)));
        response
            .add_answers(set.0.iter().filter(|record| record.rtype != Type::RRSIG).map(convert));
        response.add_answers(
            self.signatures(set).map(|signature| record(&name, signature.into_rdata())),
        );
        let mut anchors = TrustAnchors::empty();
        for key in &self.keys {
            anchors.insert_with_name(key.public_key(), (&apex).into());
            keys.add_answer(record(&apex, key.clone().into_rdata()));
        }
        let validator = DnssecDnsHandle::with_trust_anchor(
            Prepared(Arc::new([response, keys])),
            Arc::new(anchors),
        );
        // `Ok` may hold bogus records, and a wildcard is an error for want of its proof.
        let response = match validator
            .lookup(question, DnsRequestOptions::default())
            .next()
            .now_or_never()??
        {
            Ok(response) => response,
            Err(NetError::Dns(DnsError::Nsec { response, .. })) => *response,
            Err(_) => return None,
        };
        let mut proven = response.answers.iter().filter(|record| record.proof.is_secure());
        proven.find_map(|record| RRSIG::try_borrow(&record.data)).cloned()
    }
}

fn is_key(key: &DNSKEY, tag: u16, algorithm: Algorithm) -> bool {
    key.algorithm() == algorithm && key.calculate_key_tag().ok() == Some(tag)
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
