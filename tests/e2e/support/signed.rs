//! Signed zones to script an upstream with.

use std::time::SystemTime;

use hickory_proto::dnssec::crypto::Ed25519SigningKey;
use hickory_proto::dnssec::rdata::{DNSKEY, DNSSECRData, DS, NSEC, NSEC3, RRSIG, SigInput};
use hickory_proto::dnssec::{DigestType, Nsec3HashAlgorithm, PublicKey, SigningKey, TBS};
use hickory_proto::rr::{DNSClass, SerialNumber};
use ring::signature::Ed25519KeyPair;

use super::dns::*;
use super::{Rsa, Upstream};

pub const DAY: i32 = 86_400;

pub enum ZoneKey {
    /// With its seed.
    Ed25519(u8),
    Rsa(Rsa),
}

impl ZoneKey {
    fn pair(seed: u8) -> Ed25519SigningKey {
        Ed25519SigningKey::from_ed25519(Ed25519KeyPair::from_seed_unchecked(&[seed; 32]).unwrap())
    }

    fn dnskey(&self) -> DNSKEY {
        match self {
            Self::Ed25519(seed) => DNSKEY::from_key(&Self::pair(*seed).to_public_key().unwrap()),
            Self::Rsa(rsa) => rsa.dnskey(),
        }
    }

    fn sign(&self, signed: &TBS) -> Vec<u8> {
        match self {
            Self::Ed25519(seed) => Self::pair(*seed).sign(signed).unwrap(),
            Self::Rsa(rsa) => rsa.sign(signed.as_ref()),
        }
    }
}

/// A zone as one of its keys signs it.
pub struct Zone {
    apex: Name,
    key: ZoneKey,
}

fn record(owner: Name, data: DNSSECRData) -> Record {
    Record::from_rdata(owner, 300, RData::DNSSEC(data))
}

impl Zone {
    /// Has `upstream` serve its key, and a DS record that `parent` has signed.
    pub fn new(apex: &str, seed: u8, parent: Option<&Self>, upstream: &Upstream) -> Self {
        let zone = Self::with_key(apex, ZoneKey::Ed25519(seed));
        zone.publish(&[&zone], &[&zone], parent, upstream);
        zone
    }

    pub fn with_key(apex: &str, key: ZoneKey) -> Self {
        Self { apex: name(apex), key }
    }

    /// Has `upstream` serve the keys of `keys`, signed by this one, and DS records for those of `named`.
    pub fn publish(
        &self,
        keys: &[&Self],
        named: &[&Self],
        parent: Option<&Self>,
        upstream: &Upstream,
    ) {
        let set = |zones: &[&Self], data: fn(&Self) -> DNSSECRData| {
            zones.iter().map(|zone| record(self.apex.clone(), data(zone))).collect()
        };
        let keys =
            self.sign_set(set(keys, |zone| DNSSECRData::DNSKEY(zone.key.dnskey())), -DAY, DAY);
        let ds = set(named, |zone| DNSSECRData::DS(zone.ds()));
        let ds = parent.map(|parent| parent.sign_set(ds, -DAY, DAY)).unwrap_or_default();
        upstream.script(&self.apex.to_ascii(), move |query, reply| {
            let wants_ds = query.queries[0].query_type() == RecordType::DS;
            reply.answers.clone_from(if wants_ds { &ds } else { &keys });
            true
        });
    }

    pub fn key_record(&self) -> Record {
        record(self.apex.clone(), DNSSECRData::DNSKEY(self.key.dnskey()))
    }

    pub fn ds_record(&self) -> Record {
        record(self.apex.clone(), DNSSECRData::DS(self.ds()))
    }

    fn ds(&self) -> DS {
        DS::from_key(self.key.dnskey().public_key(), &self.apex, DigestType::SHA256).unwrap()
    }

    pub fn anchor(&self) -> String {
        format!("{} IN DS {}\n", self.apex, self.ds())
    }

    pub fn sign(&self, data: Record) -> Vec<Record> {
        self.sign_set(vec![data], -DAY, DAY)
    }

    /// The records, and a signature that holds from `start` to `end` seconds from now.
    pub fn sign_set(&self, mut set: Vec<Record>, start: i32, end: i32) -> Vec<Record> {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as u32;
        let owner = set[0].name.clone();
        let key = self.key.dnskey();
        let input = SigInput {
            type_covered: set[0].record_type(),
            algorithm: key.public_key().algorithm(),
            num_labels: owner.num_labels(),
            original_ttl: set[0].ttl,
            sig_expiration: SerialNumber::new(now.wrapping_add_signed(end)),
            sig_inception: SerialNumber::new(now.wrapping_add_signed(start)),
            key_tag: key.calculate_key_tag().unwrap(),
            signer_name: self.apex.clone(),
        };
        let signed = TBS::from_input(&owner, DNSClass::IN, &input, set.iter()).unwrap();
        set.push(record(owner, DNSSECRData::RRSIG(RRSIG::from_sig(input, self.key.sign(&signed)))));
        set
    }

    pub fn nsec(&self, owner: &str, next: &str, types: &[RecordType]) -> Vec<Record> {
        let nsec = NSEC::new_cover_self(name(next), types.to_vec());
        self.sign(record(name(owner), DNSSECRData::NSEC(nsec)))
    }

    pub fn opt_out(&self, subject: &str, types: Option<&[RecordType]>) -> Vec<Record> {
        self.hashed(subject, types, &[], true)
    }

    pub fn nsec3(&self, subject: &str, types: Option<&[RecordType]>, salt: &[u8]) -> Vec<Record> {
        self.hashed(subject, types, salt, false)
    }

    /// With `types` the record matches `subject`. Without, it covers it and nothing more.
    fn hashed(
        &self,
        subject: &str,
        types: Option<&[RecordType]>,
        salt: &[u8],
        opt_out: bool,
    ) -> Vec<Record> {
        let hash = Nsec3HashAlgorithm::SHA1.hash(salt, &name(subject), 0).unwrap();
        let mut owner = hash.as_ref().to_vec();
        let mut next = hash.as_ref().to_vec();
        next[18..].fill(0xff);
        if types.is_none() {
            owner[18..].fill(0);
        }
        let owner = self.apex.prepend_label(data_encoding::BASE32_DNSSEC.encode(&owner)).unwrap();
        let types = types.unwrap_or_default().to_vec();
        let nsec3 = NSEC3::try_new(Nsec3HashAlgorithm::SHA1, opt_out, 0, salt.into(), next, types);
        self.sign(record(owner, DNSSECRData::NSEC3(nsec3.unwrap())))
    }
}
