//! Probe queries, which distinguish a dead upstream from a failing name and detect forwarding
//! loops.
//!
//! A probe asks for a name that does not exist, so a healthy resolver denies it. A node in the ring
//! that made the probe recognises the name and answers with a marker record. A marked answer
//! therefore shows that the upstream forwards into the ring, directly or through other servers.

use std::sync::Arc;

use arc_swap::ArcSwap;
use ring::hmac;

use crate::dns::{Answer, Content, Key, Name, Rcode, Record, Type};

const LABEL: &[u8] = b"\x12beehive-loop-probe";
const MARK: &[u8] = b"\x07beehive\x04loop";
/// Hex digits of the random part of the first label, and of the tag that follows it.
const HALF: usize = 16;

/// Makes and recognises probes. All clones share the same keys.
#[derive(Clone, Default)]
pub struct UpstreamProbes(Arc<ArcSwap<Vec<hmac::Key>>>);

fn labels(key: &hmac::Key, nonce: &[u8]) -> Vec<u8> {
    let tag = hex::encode(&hmac::sign(key, nonce).as_ref()[..HALF / 2]);
    [&[2 * HALF as u8], nonce, tag.as_bytes(), LABEL].concat()
}

impl UpstreamProbes {
    /// Probes are made with the first key, and recognised by any. A ring's members share them.
    pub fn set_keys(&self, keys: &[[u8; 32]]) {
        self.0.store(Arc::new(
            keys.iter().map(|key| hmac::Key::new(hmac::HMAC_SHA256, key)).collect(),
        ));
    }

    /// Makes a probe under the `suffix` that the upstream serves, since it may refuse any other
    /// name.
    pub(super) fn make(&self, suffix: Option<&Name>) -> Option<Key> {
        let labels =
            labels(self.0.load().first()?, format!("{:016x}", rand::random::<u64>()).as_bytes());
        Some(Key::new(
            &Name::from_wire(&[&labels[..], suffix.map_or(&[0][..], Name::wire)].concat())?,
            Type::HINFO,
            false,
        ))
    }

    /// The marked answer, if `key` is a probe of this ring's.
    pub fn mark(&self, key: &Key) -> Option<Answer> {
        let wire = key.name_wire();
        let ours = wire.get(1 + 2 * HALF..)?.starts_with(LABEL)
            && self.0.load().iter().any(|key| wire.starts_with(&labels(key, &wire[1..=HALF])));
        // Leave out the key's scope, so that every node makes an identical marked answer.
        let plain = ours.then(|| Key::new(&key.name(), key.rtype(), false))?;
        Answer::new(
            &plain,
            &Content::new(Rcode::NOERROR, vec![Record::new(key.name(), Type::HINFO, 0, MARK)]),
        )
    }
}
