//! Hashing and checking passwords with Argon2id. Each takes tens of milliseconds, so call them off the node's threads.

use std::borrow::Cow;

use argon2::password_hash::phc::PasswordHash;
use argon2::password_hash::{PasswordHasher, PasswordVerifier};
use argon2::{Argon2, Params};
use icu_normalizer::ComposingNormalizerBorrowed;

/// A hash from a backup may ask for this much memory, in KiB, and this many passes.
const MAX_MEMORY: u32 = 128 << 10;
const MAX_PASSES: u32 = 16;

/// Keyboards differ in whether a letter and its accent are one character or two.
fn composed(password: &str) -> Cow<'_, str> {
    ComposingNormalizerBorrowed::new_nfc().normalize(password)
}

pub fn hash(password: &str) -> Result<String, String> {
    let hash = Argon2::default()
        .hash_password_with_salt(composed(password).as_bytes(), &rand::random::<[u8; 16]>());
    hash.map(|it| it.to_string()).map_err(|cause| format!("cannot hash the password: {cause}"))
}

pub fn parse_hash(text: &str) -> Result<PasswordHash, &'static str> {
    let is_usable = |hash: &PasswordHash| {
        let is_cheap = |it: Params| it.m_cost() <= MAX_MEMORY && it.t_cost() <= MAX_PASSES;
        hash.algorithm.as_str() == "argon2id"
            && hash.hash.is_some()
            && Params::try_from(hash).is_ok_and(is_cheap)
    };
    let cause =
        "expected a hash that starts with $argon2id$, and takes at most 128 MB and 16 passes";
    PasswordHash::new(text).ok().filter(is_usable).ok_or(cause)
}

/// Without a hash it takes as long, so that nobody can tell which users exist.
pub fn is_right(password: &str, stored: Option<&str>) -> bool {
    match stored.map(parse_hash) {
        Some(Ok(stored)) => {
            Argon2::default().verify_password(composed(password).as_bytes(), &stored).is_ok()
        }
        _ => {
            _ = std::hint::black_box(hash(password));
            false
        }
    }
}

#[test]
fn only_the_password_fits_its_hash_and_a_hash_cannot_ask_for_all_memory() {
    let stored = hash("correct horse").unwrap();
    assert!(
        stored.starts_with("$argon2id$v=19$m=19456,t=2,")
            && stored != hash("correct horse").unwrap()
    );
    let tries = [
        ("correct horse", Some(&*stored)),
        ("Correct horse", Some(&*stored)),
        ("", None),
        ("x", Some("x")),
    ];
    assert_eq!(
        tries.map(|(password, stored)| is_right(password, stored)),
        [true, false, false, false]
    );
    assert!(is_right("a\u{308}", Some(&hash("ä").unwrap())));
    assert!(parse_hash(&stored.replace("m=19456", "m=4000000")).is_err());
}
