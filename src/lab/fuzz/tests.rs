use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;

fn damage(rng: &mut Rng, original: &[u8]) -> Vec<u8> {
    let mut bytes = original.to_vec();
    for _ in 0..rng.random_range(1..4) {
        let at = rng.random_range(0..bytes.len());
        match rng.random_range(0..6) {
            0 => bytes.truncate(at + 1),
            1 => bytes.insert(at, rng.random()),
            2 | 3 => {
                bytes[at] = *b"\0\x01\x0c\x3f\x7f\xc0\xff \n\"\\();$@.09=,#".choose(rng).unwrap()
            }
            _ => bytes[at] = rng.random(),
        }
    }
    bytes
}

#[test]
fn every_parser_takes_its_samples_and_survives_damage_to_them() {
    for Target { name, check, seeds } in TARGETS {
        let mut rng = Rng::seed_from_u64(1);
        let seeds = seeds();
        assert!(
            seeds.iter().filter(|seed| !check(seed)).count() <= usize::from(name == "query"),
            "{name}"
        );
        let runs = match name {
            "peer" => 500,
            "referral" | "list" => 5_000,
            _ => 20_000,
        };
        let damaged = |_| {
            let seed = seeds.choose(&mut rng).unwrap();
            damage(&mut rng, seed)
        };
        let accepted = (0..runs).map(damaged).filter(|bytes| check(bytes)).count();
        assert!(accepted > runs / 50 && accepted < runs, "{name}: {accepted}");
    }
}

#[test]
fn a_service_parameter_by_number_must_be_well_formed() {
    let zone = |value: &str| format!("{}h HTTPS 1 . key3={value}", files::ZONE);
    assert!(files::zone(zone("xx").as_bytes()) && !files::zone(zone("x").as_bytes()));
}
