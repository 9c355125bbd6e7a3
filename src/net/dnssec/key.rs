//! One key of a zone, and the checking of one signature with it.

use hickory_proto::dnssec::rdata::{DNSKEY, DS};
use hickory_proto::dnssec::{Algorithm, PublicKey, Verifier};
use hickory_proto::rr;

use super::rsa::RsaKey;
use super::verify::data;
use crate::dns::Record;

#[derive(Clone)]
pub(super) struct ZoneKey {
    key: DNSKEY,
    tag: u16,
}

impl ZoneKey {
    /// `None` for a key that may not sign the zone, or whose algorithm is unknown.
    pub fn read(record: &Record) -> Option<Self> {
        let key = data::<DNSKEY>(record)?;
        let tag = key.calculate_key_tag().ok()?;
        let usable = key.zone_key() && !key.revoke() && key.algorithm().is_supported();
        usable.then_some(Self { key, tag })
    }

    /// A revoked key may sign only its own revocation (RFC 5011 §2.1).
    pub fn revoked(key: DNSKEY) -> Option<Self> {
        Some(Self { tag: key.calculate_key_tag().ok()?, key })
    }

    pub fn is(&self, tag: u16, algorithm: Algorithm) -> bool {
        self.tag == tag && self.key.algorithm() == algorithm
    }

    pub fn has_digest(&self, apex: &rr::Name, ds: &DS) -> bool {
        ds.covers(apex, &self.key).unwrap_or(false)
    }

    /// The approximate memory that the key uses, in bytes.
    pub fn size(&self) -> usize {
        size_of::<Self>() + self.key.public_key().public_bytes().len()
    }

    fn rsa(&self) -> Option<RsaKey> {
        RsaKey::parse(self.key.algorithm(), self.key.public_key().public_bytes())
    }

    /// Whether this is a well-formed RSA key of a size that neither `ring` nor [`RsaKey`] can
    /// verify.
    pub fn is_unsupported(&self) -> bool {
        self.rsa().is_some_and(|rsa| !rsa.suits_ring() && !rsa.is_supported())
    }

    /// Whether `ring` cannot verify with this key, which makes it many times slower.
    pub fn is_slow(&self) -> bool {
        self.rsa().is_some_and(|rsa| !rsa.suits_ring())
    }

    pub fn is_costly(&self) -> bool {
        self.rsa().is_some_and(|rsa| rsa.is_costly())
    }

    pub fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        match self.rsa() {
            Some(rsa) if !rsa.suits_ring() || signature.len() != rsa.size() => {
                rsa.verify(message, signature)
            }
            _ => self.key.verify(message, signature).is_ok(),
        }
    }
}
