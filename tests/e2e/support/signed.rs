//! Signed zones to script an upstream with.

use std::time::SystemTime;

use hickory_proto::dnssec::crypto::Ed25519SigningKey;
use hickory_proto::dnssec::rdata::{DNSKEY, DNSSECRData, DS, NSEC, NSEC3, RRSIG, SigInput};
use hickory_proto::dnssec::{Algorithm, DigestType, Nsec3HashAlgorithm, SigningKey, TBS};
use hickory_proto::rr::{DNSClass, SerialNumber};
use ring::signature::Ed25519KeyPair;

use super::Upstream;
use super::dns::*;

pub struct Zone {
    apex: Name,
    key: Ed25519SigningKey,
}

fn record(owner: Name, data: DNSSECRData) -> Record {
    Record::from_rdata(owner, 300, RData::DNSSEC(data))
}

impl Zone {
    /// Has `upstream` serve its key, and a DS record that `parent` has signed.
    pub fn new(apex: &str, seed: u8, parent: Option<&Self>, upstream: &Upstream) -> Self {
        let key = Ed25519SigningKey::from_ed25519(
            Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap(),
        );
        let zone = Self { apex: name(apex), key };
        let keys = zone.sign(record(name(apex), DNSSECRData::DNSKEY(zone.dnskey())));
        let ds = parent
            .map(|parent| parent.sign(record(name(apex), DNSSECRData::DS(zone.ds()))))
            .unwrap_or_default();
        upstream.script(apex, move |query, reply| {
            reply.answers.clone_from(if query.queries[0].query_type() == RecordType::DS {
                &ds
            } else {
                &keys
            });
            true
        });
        zone
    }

    fn dnskey(&self) -> DNSKEY {
        DNSKEY::from_key(&self.key.to_public_key().unwrap())
    }

    fn ds(&self) -> DS {
        DS::from_key(&self.key.to_public_key().unwrap(), &self.apex, DigestType::SHA256).unwrap()
    }

    pub fn anchor(&self) -> String {
        format!("{} IN DS {}\n", self.apex, self.ds())
    }

    pub fn sign(&self, data: Record) -> Vec<Record> {
        self.sign_for(data, 86_400)
    }

    /// The record, and a signature that has `seconds` left.
    pub fn sign_for(&self, data: Record, seconds: i32) -> Vec<Record> {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as u32;
        let input = SigInput {
            type_covered: data.record_type(),
            algorithm: Algorithm::ED25519,
            num_labels: data.name.num_labels(),
            original_ttl: data.ttl,
            sig_expiration: SerialNumber::new(now.wrapping_add_signed(seconds)),
            sig_inception: SerialNumber::new(now - 86_400),
            key_tag: self.dnskey().calculate_key_tag().unwrap(),
            signer_name: self.apex.clone(),
        };
        let signed =
            TBS::from_input(&data.name, DNSClass::IN, &input, [&data].into_iter()).unwrap();
        let signature = RRSIG::from_sig(input, self.key.sign(&signed).unwrap());
        vec![data.clone(), record(data.name, DNSSECRData::RRSIG(signature))]
    }

    pub fn nsec(&self, owner: &str, next: &str, types: &[RecordType]) -> Vec<Record> {
        self.sign(record(
            name(owner),
            DNSSECRData::NSEC(NSEC::new_cover_self(name(next), types.to_vec())),
        ))
    }

    /// An opt-out record that matches `subject`, or else covers it and nothing more.
    pub fn opt_out(&self, subject: &str, types: Option<&[RecordType]>) -> Vec<Record> {
        let hash = Nsec3HashAlgorithm::SHA1.hash(&[], &name(subject), 0).unwrap();
        let (mut owner, mut next) = (hash.as_ref().to_vec(), hash.as_ref().to_vec());
        next[18..].fill(0xff);
        if types.is_none() {
            owner[18..].fill(0);
        }
        let owner = self.apex.prepend_label(data_encoding::BASE32_DNSSEC.encode(&owner)).unwrap();
        let types = types.unwrap_or_default().to_vec();
        self.sign(record(
            owner,
            DNSSECRData::NSEC3(
                NSEC3::try_new(Nsec3HashAlgorithm::SHA1, true, 0, Vec::new(), next, types).unwrap(),
            ),
        ))
    }
}
