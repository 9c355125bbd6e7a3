//! RSA keys that `ring` refuses: those under 1,024 bits, and those with a long exponent.
//!
//! Zones still use both. Only public data passes through here, so nothing needs constant time.

use hickory_proto::dnssec::Algorithm;
use num_bigint::BigUint;
use ring::digest;

/// RFC 3110 §3 and RFC 5702 §2.
const MODULUS_BITS: std::ops::RangeInclusive<u64> = 512..=4_096;
/// As in OpenSSL, a modulus longer than this may have an exponent of 64 bits at most.
const SMALL_MODULUS_BITS: u64 = 3_072;

pub(super) struct RsaKey {
    exponent: BigUint,
    modulus: BigUint,
    /// Whether both numbers were encoded without a leading zero byte.
    minimal: bool,
    digest: &'static digest::Algorithm,
    /// What comes before the digest in a signature (RFC 8017 §9.2).
    digest_info: &'static [u8],
}

impl RsaKey {
    /// `None` for another algorithm's key, or a malformed one (RFC 3110 §2).
    pub fn parse(algorithm: Algorithm, bytes: &[u8]) -> Option<Self> {
        let (digest, digest_info): (_, &[u8]) = match u8::from(algorithm) {
            5 | 7 => (
                &digest::SHA1_FOR_LEGACY_USE_ONLY,
                b"\x30\x21\x30\x09\x06\x05\x2b\x0e\x03\x02\x1a\x05\x00\x04\x14",
            ),
            8 => (
                &digest::SHA256,
                b"\x30\x31\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x01\x05\x00\x04\x20",
            ),
            10 => (
                &digest::SHA512,
                b"\x30\x51\x30\x0d\x06\x09\x60\x86\x48\x01\x65\x03\x04\x02\x03\x05\x00\x04\x40",
            ),
            _ => return None,
        };
        let (len, rest) = match bytes {
            [0, high, low, rest @ ..] => (u16::from_be_bytes([*high, *low]), rest),
            [len, rest @ ..] => (u16::from(*len), rest),
            [] => return None,
        };
        let (exponent, modulus) = rest.split_at_checked(len.into())?;
        Some(Self {
            minimal: *exponent.first()? != 0 && *modulus.first()? != 0,
            exponent: BigUint::from_bytes_be(exponent),
            modulus: BigUint::from_bytes_be(modulus),
            digest,
            digest_info,
        })
    }

    /// The length of a signature, in bytes.
    pub fn size(&self) -> usize {
        self.modulus.bits().div_ceil(8) as usize
    }

    pub fn suits_ring(&self) -> bool {
        self.minimal && (1_024..=8_192).contains(&self.modulus.bits()) && self.exponent.bits() <= 33
    }

    /// Whether [`Self::verify`] supports this key.
    pub fn is_supported(&self) -> bool {
        let modulus = self.modulus.bits();
        let exponent = self.exponent.bits();
        let longest = if modulus <= SMALL_MODULUS_BITS { modulus } else { 64 };
        MODULUS_BITS.contains(&modulus) && (2..=longest).contains(&exponent) && self.modulus.bit(0)
    }

    /// Whether verifying one signature with this key takes as long as several with an ordinary key.
    pub fn is_costly(&self) -> bool {
        self.exponent.bits() > 256
    }

    /// RFC 8017 §8.2.2: the whole padded block is built and compared, and none of it is parsed.
    pub fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        let digest = digest::digest(self.digest, message);
        let tail = [&[0], self.digest_info, digest.as_ref()].concat();
        let padding = self.size().saturating_sub(2 + tail.len());
        let expected = BigUint::from_bytes_be(&[&[1], &vec![0xff; padding][..], &tail].concat());
        let signature = BigUint::from_bytes_be(signature);
        self.is_supported()
            && padding >= 8
            && signature < self.modulus
            && signature.modpow(&self.exponent, &self.modulus) == expected
    }
}
