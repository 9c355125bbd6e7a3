//! RSA keys that `ring` refuses, and so cannot sign with either.

use hickory_proto::dnssec::rdata::DNSKEY;
use hickory_proto::dnssec::{Algorithm, PublicKeyBuf};
use num_bigint::BigUint;
use ring::digest::{SHA256, digest};

pub struct Rsa {
    modulus: BigUint,
    public: BigUint,
    private: BigUint,
}

impl Rsa {
    /// With a modulus of `bits`, and an exponent of `exponent_bits`. Anyone can factor it.
    pub fn new(bits: u32, exponent_bits: u32) -> Self {
        let power = |bits: u32| BigUint::from(1u8) << bits;
        let odd_from = |start: BigUint| (0u32..).map(move |step| &start + (2 * step + 1));
        let is_prime = |n: &BigUint| BigUint::from(2u8).modpow(&(n - 1u8), n) == 1u8.into();
        let mut primes = odd_from(power(bits / 2 - 2) * 3u8).filter(is_prime);
        let p = primes.next().unwrap();
        let q = primes.next().unwrap();
        let totient = (&p - 1u8) * (&q - 1u8);
        let invertible = |public: BigUint| Some((public.modinv(&totient)?, public));
        let (private, public) = odd_from(power(exponent_bits - 1)).find_map(invertible).unwrap();
        Self { modulus: p * q, public, private }
    }

    pub fn dnskey(&self) -> DNSKEY {
        let exponent = self.public.to_bytes_be();
        let bytes = [vec![exponent.len() as u8], exponent, self.modulus.to_bytes_be()].concat();
        DNSKEY::with_flags(257, PublicKeyBuf::new(bytes, Algorithm::RSASHA256))
    }

    pub fn sign(&self, message: &[u8]) -> Vec<u8> {
        let info = hex::decode("003031300d060960864801650304020105000420").unwrap();
        let size = self.modulus.to_bytes_be().len();
        let padding = vec![0xff; size.saturating_sub(2 + info.len() + 32)];
        let block = [&[1], &padding[..], &info, digest(&SHA256, message).as_ref()].concat();
        let signature =
            BigUint::from_bytes_be(&block).modpow(&self.private, &self.modulus).to_bytes_be();
        [vec![0; size - signature.len()], signature].concat()
    }
}
