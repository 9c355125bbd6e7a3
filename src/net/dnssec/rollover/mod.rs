//! Following the root's key-signing keys as they are replaced (RFC 5011).
//!
//! The state holds only what differs from the configured anchors: the keys that have been learnt, and
//! those that have been revoked. So an anchor that an operator removes is no longer trusted.

use std::time::Duration;

use hickory_proto::dnssec::rdata::{DNSKEY, DS};
use hickory_proto::dnssec::{Algorithm, DigestType, PublicKey};
use serde::{Deserialize, Serialize};

use super::Anchors;
use super::anchors::digest;
use super::key::ZoneKey;
use super::verify::{Expiry, Set, data, to_hickory};
use super::zone::Zone;
use crate::dns::{Fetched, Name, Record, Type};

/// A new key is trusted once it has been published for this long (RFC 5011 §2.4.1).
const HOLD_DOWN: Duration = Duration::from_secs(30 * 86_400);
const REVOKE: u16 = 0x0080;
/// The most keys that are learnt. A revocation is recorded whatever the number.
const MAX_KEYS: usize = 64;

/// What a node has learnt of the root's keys. It is kept in the data directory, as JSON.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Rollover {
    /// The digests of the configured anchors from which `keys` were learnt, in hex.
    anchors: Vec<String>,
    keys: Vec<Tracked>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Tracked {
    /// The data of its DNSKEY record without the REVOKE flag, in hex.
    dnskey: String,
    state: State,
    /// When it came into that state, in seconds since 1970.
    since: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
enum State {
    Pending,
    Trusted,
    Revoked,
}

fn read_key(dnskey: &str) -> Option<DNSKEY> {
    data(&Record::new(Name::root(), Type::DNSKEY, 0, hex::decode(dnskey).ok()?))
}

/// The form in which a published key is tracked.
fn unrevoked(record: &Record) -> Option<String> {
    let (flags, rest) = record.data.split_first_chunk()?;
    let flags = u16::from_be_bytes(*flags) & !REVOKE;
    Some(hex::encode([&flags.to_be_bytes(), rest].concat()))
}

fn is_named_by(dnskey: &str, ds: &DS) -> bool {
    let root = to_hickory(&Name::root());
    read_key(dnskey).is_some_and(|key| ds.covers(&root, &key).unwrap_or(false))
}

fn digests(anchors: &Anchors) -> Vec<String> {
    anchors.root().iter().map(|ds| hex::encode(ds.digest())).collect()
}

impl Rollover {
    pub fn parse(text: &str) -> Result<Self, String> {
        let rollover: Self = serde_json::from_str(text).map_err(|cause| cause.to_string())?;
        if rollover.keys.iter().any(|key| read_key(&key.dnskey).is_none()) {
            return Err("a key is malformed".into());
        }
        Ok(rollover)
    }

    pub fn to_text(&self) -> String {
        serde_json::to_string_pretty(self).unwrap_or_default() + "\n"
    }

    /// Whether `configured` has root keys, and so there is anything to follow.
    pub fn applies_to(configured: &Anchors) -> bool {
        !configured.root().is_empty()
    }

    /// The anchors to validate with. If every root key has been revoked, nothing validates.
    pub fn apply(&self, configured: &Anchors) -> Anchors {
        let mut trusted = self.trusted(configured);
        if trusted.is_empty() && Self::applies_to(configured) {
            // An empty list would turn validation off, so this names a key that cannot exist.
            trusted.push(DS::new(0, Algorithm::RSASHA256, DigestType::SHA256, vec![0; 32]));
        }
        configured.with_root(trusted)
    }

    fn trusted(&self, configured: &Anchors) -> Vec<DS> {
        let in_state = |state| self.keys.iter().filter(move |key| key.state == state);
        let is_revoked = |ds: &DS| in_state(State::Revoked).any(|key| is_named_by(&key.dnskey, ds));
        let mut trusted = configured.root().to_vec();
        trusted.retain(|ds| !is_revoked(ds));
        if self.descends_from(configured) {
            let learnt = in_state(State::Trusted).filter_map(|key| read_key(&key.dnskey));
            trusted.extend(learnt.filter_map(|key| digest(&Name::root(), &key)));
        }
        trusted
    }

    /// With anchors that have nothing in common with the earlier ones, what was learnt is void.
    fn descends_from(&self, configured: &Anchors) -> bool {
        digests(configured).iter().any(|digest| self.anchors.contains(digest))
            || configured
                .root()
                .iter()
                .any(|ds| self.keys.iter().any(|key| is_named_by(&key.dnskey, ds)))
    }

    /// Takes in the root's key set as of `now`, in seconds since 1970. Returns whether a trusted key
    /// has signed it. Revocations count even if none has.
    pub fn observe(&mut self, configured: &Anchors, fetched: &Fetched, now: u64) -> bool {
        let records = fetched.answer.sections(true, fetched.ttl).answers;
        let is_root_set =
            |set: &Set| set.first().rtype == Type::DNSKEY && set.first().name.is_root();
        let Some(set) = Set::split(&records).into_iter().find(is_root_set) else { return false };
        if !self.descends_from(configured) {
            self.keys.retain(|key| key.state == State::Revoked);
        }
        self.anchors = digests(configured);
        let published = set.0.iter().filter(|record| record.rtype == Type::DNSKEY);
        let published =
            published.filter_map(|record| Some((unrevoked(record)?, data::<DNSKEY>(record)?)));
        let (revoked, in_force): (Vec<_>, Vec<_>) = published.partition(|(_, key)| key.revoke());

        for (dnskey, key) in revoked {
            let is_trusted = self.trusted(configured).iter().any(|ds| is_named_by(&dnskey, ds));
            if is_trusted && ZoneKey::revoked(key).is_some_and(|key| Zone::is_signed_by(key, &set))
            {
                // The revoked key may be the only one that vouched for a pending key (§2.2).
                self.keys.retain(|known| known.dnskey != dnskey && known.state != State::Pending);
                self.keys.push(Tracked { dnskey, state: State::Revoked, since: now });
            }
        }
        let trusted = self.trusted(configured);
        if trusted.is_empty() || !matches!(Zone::new(&trusted, &set, Expiry::NEVER), Ok(Some(_))) {
            return false;
        }
        let is_entry_point = |key: &DNSKEY| {
            key.zone_key()
                && key.secure_entry_point()
                && key.public_key().algorithm().is_supported()
        };
        let entry_points = in_force.into_iter().filter(|(_, key)| is_entry_point(key));
        self.follow(&trusted, entry_points.map(|(dnskey, _)| dnskey).collect(), now);
        true
    }

    /// A trusted key that is missing stays trusted, but a pending one has to start again.
    fn follow(&mut self, trusted: &[DS], published: Vec<String>, now: u64) {
        self.keys.retain(|key| key.state != State::Pending || published.contains(&key.dnskey));
        for key in self.keys.iter_mut().filter(|key| key.state == State::Pending) {
            if now.saturating_sub(key.since) >= HOLD_DOWN.as_secs() {
                key.state = State::Trusted;
                key.since = now;
            }
        }
        for dnskey in published {
            let is_known = self.keys.iter().any(|key| key.dnskey == dnskey)
                || trusted.iter().any(|ds| is_named_by(&dnskey, ds));
            if !is_known && self.keys.len() < MAX_KEYS {
                self.keys.push(Tracked { dnskey, state: State::Pending, since: now });
            }
        }
    }

    /// The tag and the state of each key that has been learnt or revoked.
    pub fn describe(&self) -> Vec<String> {
        let describe = |key: &Tracked| {
            let tag = read_key(&key.dnskey)?.calculate_key_tag().ok()?;
            Some(match key.state {
                State::Pending => {
                    format!("key {tag} is new, and is trusted if it stays for 30 days")
                }
                State::Trusted => format!("key {tag} is trusted"),
                State::Revoked => format!("key {tag} is revoked"),
            })
        };
        self.keys.iter().filter_map(describe).collect()
    }
}

#[cfg(test)]
mod tests;
