//! The question that tells a dead upstream from a bad name, and finds forwarding loops.
//!
//! A healthy resolver denies a probe's name, since its top-level label does not exist. A node of
//! the ring that made it recognises it, and answers with a mark. So a probe that comes back marked
//! has been forwarded into the ring, by however many servers.

use ring::hmac;

use crate::dns::{Answer, Content, Key, Name, Rcode, Record, Type};

const SUFFIX: &[u8] = b"\x12beehive-loop-probe\0";
const MARK: &[u8] = b"\x07beehive\x04loop";
/// Hex digits of the random part of the first label, and of the tag that follows it.
const HALF: usize = 16;

#[derive(Clone)]
pub struct Probes(hmac::Key);

impl Probes {
    /// All members of a ring must use the same `secret`.
    pub fn new(secret: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, secret))
    }

    fn name(&self, nonce: &[u8]) -> Vec<u8> {
        let tag = hex::encode(&hmac::sign(&self.0, nonce).as_ref()[..HALF / 2]);
        [&[2 * HALF as u8], nonce, tag.as_bytes(), SUFFIX].concat()
    }

    pub(super) fn make(&self) -> Option<Key> {
        let name =
            Name::from_wire(&self.name(format!("{:016x}", rand::random::<u64>()).as_bytes()))?;
        Some(Key::new(&name, Type::HINFO, false))
    }

    /// The marked answer, if `key` is a probe of this ring's.
    pub fn mark(&self, key: &Key) -> Option<Answer> {
        let wire = Some(key.name_wire()).filter(|wire| wire.ends_with(SUFFIX))?;
        let record = Record::new(key.name(), Type::HINFO, 0, MARK);
        Answer::new(key, &Content::new(Rcode::NOERROR, vec![record]))
            .filter(|_| wire.get(1..=HALF).is_some_and(|nonce| self.name(nonce) == wire))
    }
}
