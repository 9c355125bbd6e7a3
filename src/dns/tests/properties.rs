use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::{RngExt, SeedableRng};

use super::*;

fn mutate(rng: &mut Rng, original: &[u8]) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..rng.random_range(1..4) {
        let at = rng.random_range(0..bytes.len());
        match rng.random_range(0..5) {
            0 => bytes.truncate(at + 1),
            1 => bytes.insert(at, rng.random()),
            2 => bytes[at] = [0, 1, 12, 63, 0xc0, 0xff][rng.random_range(0..6)],
            _ => bytes[at] = rng.random(),
        }
    }
    bytes
}

#[test]
fn a_damaged_answer_from_a_peer_is_refused_or_can_be_served() {
    let mut rng = Rng::seed_from_u64(3);
    let mut refused = 0;
    let answer =
        fetched(Type::A, vec![a(HOST, 60, 1), a(HOST, 60, 2), rrsig(HOST, Type::A, "example.")])
            .answer;
    let original = postcard::to_stdvec(&answer).unwrap();
    assert_eq!(postcard::from_bytes::<Answer>(&original).unwrap(), answer);
    for _ in 0..30_000 {
        let Ok(answer) = postcard::from_bytes::<Answer>(&mutate(&mut rng, &original)) else {
            refused += 1;
            continue;
        };
        let query = upstream_query(rng.random(), &answer.key(), rng.random());
        assert!(
            reply_bytes(&query, Transport::Stream, |reply| reply.fresh(&answer, 1)).len()
                >= query.len()
        );
    }
    assert!(refused > 10_000);
}

#[test]
fn any_name_survives_being_written_as_text() {
    let mut rng = Rng::seed_from_u64(4);
    for _ in 0..2_000 {
        let mut wire = Vec::new();
        for _ in 0..rng.random_range(0..4) {
            let len = rng.random_range(1..=63);
            wire.push(len);
            wire.extend((0..len).map(|_| rng.random::<u8>()));
        }
        wire.push(0);
        let name = Name::from_wire(&wire).unwrap();
        assert_eq!(name.to_string().parse(), Ok(name));
    }
    for bad in ["", "a..b", ".a", "a\\25", "a\\256", &"x".repeat(64), &"abcdefg.".repeat(32)] {
        assert!(bad.parse::<Name>().is_err(), "{bad}");
    }
}

#[test]
fn alias_targets_are_read_from_the_stored_bytes_as_from_the_records() {
    let mut rng = Rng::seed_from_u64(3);
    for _ in 0..2_000 {
        let label = |rng: &mut Rng| ["a.", "B.", "example.", "www."][rng.random_range(0..4)];
        let mut names = vec![HOST.to_owned()];
        for _ in 0..rng.random_range(0..6) {
            let name: String = (0..rng.random_range(1..5)).map(|_| label(&mut rng)).collect();
            if !names.iter().any(|known| known.eq_ignore_ascii_case(&name)) {
                names.push(name);
            }
        }
        let mut records: Vec<_> =
            names.windows(2).map(|pair| cname(&pair[0], 9, &pair[1])).collect();
        let complete = rng.random();
        records.extend(bool::then(complete, || a(&names[names.len() - 1], 9, 1)));
        let answer = fetched(Type::A, records).answer;
        let targets: Vec<Name> = names[1..].iter().map(|name| name.parse().unwrap()).collect();
        assert_eq!(answer.alias_targets(), targets);
        assert_eq!(answer.open_end(|_| true).as_ref(), targets.first());
        assert_eq!(
            answer.open_end(|_| false).as_ref(),
            if complete { None } else { targets.last() }
        );
    }
}
