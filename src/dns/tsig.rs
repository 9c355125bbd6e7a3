//! Transaction signatures (RFC 8945): checking a request's, and signing the replies to it.

use std::fmt;

use ring::hmac;
use subtle::ConstantTimeEq;

use super::record::Span;
use super::{CLASS_ANY, Name, Type, be16, name};

const FUDGE: u16 = 300;
const BADSIG: u16 = 16;
const BADKEY: u16 = 17;
const BADTIME: u16 = 18;
const BADTRUNC: u16 = 22;

#[derive(Clone)]
pub struct TsigKey {
    pub name: Name,
    algorithm: Name,
    key: hmac::Key,
}

impl TsigKey {
    pub const ALGORITHMS: &str = "hmac-sha1, hmac-sha256, hmac-sha384 and hmac-sha512";

    /// Fails for an algorithm that is not among [`Self::ALGORITHMS`].
    pub fn new(name: Name, algorithm: &str, secret: &[u8]) -> Option<Self> {
        let algorithm: Name = algorithm.parse().ok()?;
        let hash = match algorithm.to_string().as_str() {
            "hmac-sha1." => hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY,
            "hmac-sha256." => hmac::HMAC_SHA256,
            "hmac-sha384." => hmac::HMAC_SHA384,
            "hmac-sha512." => hmac::HMAC_SHA512,
            _ => return None,
        };
        Some(Self { name, algorithm, key: hmac::Key::new(hash, secret) })
    }
}

impl fmt::Debug for TsigKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "TsigKey({})", self.name)
    }
}

/// The verdict on a signed request, and the state with which to sign the replies to it.
#[derive(Clone)]
pub struct Signer {
    pub name: Name,
    algorithm: Name,
    /// `None` if the request's key or signature was bad. The reply then has an empty signature.
    key: Option<hmac::Key>,
    /// The previous MAC, which the next signature covers: first the request's, then each reply's in
    /// turn.
    pub mac: Vec<u8>,
    /// Seconds since 1970.
    pub time: u64,
    error: u16,
    other: Vec<u8>,
    replies: usize,
}

fn time_bytes(time: u64) -> [u8; 6] {
    let [_, _, low @ ..] = time.to_be_bytes();
    low
}

impl Signer {
    /// Checks the TSIG record at `at` in `message`. `find` gives the key with a name. `None` means that the
    /// record is malformed.
    pub fn verify<'a>(
        find: impl FnOnce(&Name) -> Option<&'a TsigKey>,
        message: &[u8],
        at: usize,
        now: u64,
    ) -> Option<Self> {
        let span = Span::at(message, at).filter(|span| span.class == CLASS_ANY && span.ttl == 0)?;
        let mut owner = Vec::new();
        let mut algorithm = Vec::new();
        name::expand(message, at, &mut owner)?;
        let mut rest =
            message.get(name::expand(message, span.data.start, &mut algorithm)?..span.data.end)?;
        let timers = rest.split_off(..8)?;
        let mac_len = be16(rest.split_off(..2)?, 0)?;
        let mac = rest.split_off(..usize::from(mac_len))?;
        let id = rest.split_off(..2)?;
        (usize::from(be16(rest, 2)?) + 4 == rest.len()).then_some(())?;

        let name = Name::from_wire(&owner)?;
        let algorithm = Name::from_wire(&algorithm)?;
        let key = find(&name).filter(|key| key.algorithm == algorithm);
        let mut signer = Self {
            name,
            algorithm,
            key: None,
            mac: mac.into(),
            time: now,
            error: BADKEY,
            other: Vec::new(),
            replies: 0,
        };
        let Some(TsigKey { key, .. }) = key else { return Some(signer) };

        // The MAC covers the message as it was before the TSIG record was added.
        let additionals = be16(message, 10)?.checked_sub(1)?.to_be_bytes();
        let signed =
            [id, &message[2..10], &additionals, &message[12..at], &signer.names(), timers, rest]
                .concat();
        let expected = hmac::sign(key, &signed);
        let full = expected.as_ref().len();
        (mac.is_empty() || (full / 2..=full).contains(&mac.len())).then_some(())?;
        if mac.is_empty() || !bool::from(expected.as_ref()[..mac.len()].ct_eq(mac)) {
            return Some(Self { error: BADSIG, ..signer });
        }
        let signed_at = timers[..6].iter().fold(0, |time, byte| time << 8 | u64::from(*byte));
        signer.key = Some(key.clone());
        signer.error = if mac.len() < full { BADTRUNC } else { 0 };
        if now.abs_diff(signed_at) > be16(timers, 6)?.into() {
            signer.error = BADTIME;
            signer.time = signed_at;
            signer.other = time_bytes(now).into();
        }
        Some(signer)
    }

    /// What is wrong with the request's signature, if anything.
    pub fn fault(&self) -> Option<&'static str> {
        match self.error {
            0 => None,
            BADKEY => Some("this node has no key of that name and algorithm"),
            BADTIME => Some("the clocks of the client and this node are too far apart"),
            _ => Some("its signature is wrong"),
        }
    }

    fn names(&self) -> Vec<u8> {
        [self.name.wire(), &CLASS_ANY.to_be_bytes(), &[0; 4], self.algorithm.wire()].concat()
    }

    /// An upper bound on the bytes that [`Self::sign`] adds.
    pub(super) fn size(&self) -> usize {
        self.name.wire().len() + self.algorithm.wire().len() + 32 + self.mac.len().max(64)
    }

    /// Appends a TSIG record to the message that fills `out` from `start` on.
    pub(super) fn sign(&mut self, out: &mut Vec<u8>, start: usize) {
        let counted = |bytes: &[u8]| [&(bytes.len() as u16).to_be_bytes(), bytes].concat();
        let timers = [&time_bytes(self.time)[..], &FUDGE.to_be_bytes()].concat();
        let tail = [&self.error.to_be_bytes()[..], &counted(&self.other)].concat();
        // The later messages of a transfer cover only the timers (§5.3.1).
        let variables = if self.replies == 0 {
            [&self.names()[..], &timers, &tail].concat()
        } else {
            timers.clone()
        };
        let sign = |key| {
            hmac::sign(key, &[&counted(&self.mac), &out[start..], &variables].concat())
                .as_ref()
                .to_vec()
        };
        self.mac = self.key.as_ref().map(sign).unwrap_or_default();
        self.replies += 1;

        let data =
            [self.algorithm.wire(), &timers, &counted(&self.mac), &out[start..start + 2], &tail]
                .concat();
        out.extend_from_slice(self.name.wire());
        out.extend([Type::TSIG.0, CLASS_ANY, 0, 0].map(u16::to_be_bytes).as_flattened());
        out.extend(counted(&data));
        let additionals = be16(out, start + 10).unwrap_or(0) + 1;
        out[start + 10..start + 12].copy_from_slice(&additionals.to_be_bytes());
    }
}
