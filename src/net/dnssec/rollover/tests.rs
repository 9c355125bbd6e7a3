use hickory_proto::dnssec::crypto::Ed25519SigningKey;
use hickory_proto::dnssec::rdata::{RRSIG, SigInput};
use hickory_proto::dnssec::{SigningKey, TBS};
use hickory_proto::rr::{DNSClass, RecordType, SerialNumber};
use hickory_proto::serialize::binary::BinEncodable;
use ring::signature::Ed25519KeyPair;

use super::*;
use crate::dns::{Key, Rcode};
use crate::net::clock;
use crate::net::dnssec::verify::convert;

const DAY: u64 = 86_400;

/// A key is its seed, which is negative once it is revoked.
fn signer(key: i8) -> Ed25519SigningKey {
    let seed = [key.unsigned_abs(); 32];
    Ed25519SigningKey::from_ed25519(Ed25519KeyPair::from_seed_unchecked(&seed).unwrap())
}

fn dnskey(key: i8) -> DNSKEY {
    DNSKEY::new(true, true, key < 0, signer(key).to_public_key().unwrap())
}

fn anchors(keys: &[i8]) -> Anchors {
    let digests = keys.iter().filter_map(|key| digest(&Name::root(), &dnskey(*key)));
    Anchors::default().with_root(digests.collect())
}

fn key_set(keys: &[i8], signers: &[i8]) -> Fetched {
    let record = |rtype, data| Record::new(Name::root(), rtype, 300, data);
    let keys = keys.iter().map(|key| record(Type::DNSKEY, dnskey(*key).to_bytes().unwrap()));
    let mut records: Vec<_> = keys.collect();
    let signed: Vec<_> = records.iter().map(convert).collect();
    let root = to_hickory(&Name::root());
    let now = (clock::unix_micros() / 1_000_000) as u32;
    for key in signers {
        let input = SigInput {
            type_covered: RecordType::DNSKEY,
            algorithm: Algorithm::ED25519,
            num_labels: 0,
            original_ttl: 300,
            sig_expiration: SerialNumber::new(now + 9_000),
            sig_inception: SerialNumber::new(now),
            key_tag: dnskey(*key).calculate_key_tag().unwrap(),
            signer_name: root.clone(),
        };
        let message = TBS::from_input(&root, DNSClass::IN, &input, signed.iter()).unwrap();
        let signature = RRSIG::from_sig(input, signer(*key).sign(&message).unwrap());
        records.push(record(Type::RRSIG, signature.to_bytes().unwrap()));
    }
    let key = Key::new(&Name::root(), Type::DNSKEY, true);
    Fetched::from_records(&key, Rcode::NOERROR, &records, &[]).unwrap()
}

/// Which keys are trusted after these days, each with the keys that it published and their signers.
fn after(configured: &[i8], days: &[(u64, &[i8], &[i8])]) -> (Vec<i8>, Rollover) {
    let mut rollover = Rollover::default();
    for (day, keys, signers) in days {
        rollover.observe(&anchors(configured), &key_set(keys, signers), day * DAY);
        rollover = Rollover::parse(&rollover.to_text()).unwrap();
    }
    (trusted(&rollover, configured), rollover)
}

fn trusted(rollover: &Rollover, configured: &[i8]) -> Vec<i8> {
    let applied = rollover.apply(&anchors(configured));
    assert!(!applied.root().is_empty(), "validation stays on");
    (1..5).filter(|key| applied.root().contains(&anchors(&[*key]).root()[0])).collect()
}

#[test]
fn a_new_key_is_trusted_once_it_has_been_vouched_for_over_thirty_days() {
    let both = |day| (day, &[1, 2][..], &[1][..]);
    assert_eq!(after(&[1], &[both(0), both(29)]).0, [1]);
    assert_eq!(after(&[1], &[both(0), both(30)]).0, [1, 2]);
    assert_eq!(after(&[1], &[both(0), (10, &[1], &[1]), both(11), both(40)]).0, [1]);
    assert_eq!(after(&[1], &[(0, &[1, 2], &[2]), (30, &[1, 2], &[2])]).0, [1]);
    assert_eq!(after(&[1], &[both(0), (30, &[1, 2], &[2])]).0, [1]);
    assert_eq!(
        after(&[1], &[both(0), both(30), (31, &[1], &[1])]).0,
        [1, 2],
        "missing is not revoked"
    );
}

#[test]
fn a_key_is_revoked_only_by_its_own_signature_and_for_good() {
    assert_eq!(after(&[1, 2], &[(0, &[-1, 2], &[2])]).0, [1, 2]);
    assert_eq!(after(&[1, 2], &[(0, &[-1, 2], &[-1, 2])]).0, [2]);
    let again = |day| (day, &[1, 2][..], &[1, 2][..]);
    assert_eq!(after(&[1, 2], &[(0, &[-1, 2], &[-1]), again(1), again(90)]).0, [2]);
    assert_eq!(after(&[1], &[(0, &[-1, 3], &[-1]), (40, &[-1, 3], &[-1, 3])]).0, [0; 0]);
}

#[test]
fn a_revocation_makes_pending_keys_wait_again() {
    let rolled = |day| (day, &[-1, 2, 3][..], &[-1, 2][..]);
    assert_eq!(after(&[1, 2], &[(0, &[1, 2, 3], &[1]), rolled(20), rolled(31)]).0, [2]);
    assert_eq!(after(&[1, 2], &[(0, &[1, 2, 3], &[1]), rolled(20), rolled(50)]).0, [2, 3]);
}

#[test]
fn what_was_learnt_outlasts_a_change_of_anchors_only_if_they_are_related() {
    let days: [(u64, &[i8], &[i8]); 2] = [(0, &[1, 2, 3], &[1]), (30, &[1, 2, 3], &[1])];
    let (_, rollover) = after(&[1, 2], &days);
    assert_eq!(trusted(&rollover, &[2]), [2, 3]);
    assert_eq!(trusted(&rollover, &[4]), [4]);
}
