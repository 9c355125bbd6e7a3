//! The shortcuts for many patterns and many lists change no verdict.

use rand::rngs::Xoshiro256PlusPlus;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::super::patterns::Shape;
use super::*;
use crate::util::name_regex::compile;

fn word(rng: &mut Xoshiro256PlusPlus) -> String {
    (0..rng.random_range(2..5)).map(|_| *['a', 'b', 'c', 'd'].choose(rng).unwrap()).collect()
}

#[test]
fn a_name_is_blocked_exactly_if_one_of_the_patterns_matches_by_itself() {
    let shapes = [
        r"^(.+[_.-])?X[0-9]*[_.-]",
        r"^X[0-9]*\.",
        r"X.*Y\.",
        r"^(X|Y)\.",
        r"(X)?Y-Z",
        r"(X)+\.Y",
        r"X[a-b]Y",
        r"^[X]Y\.",
        r"(X|Y[0-9])Z$",
        r"X{0,2}\.YZ",
        r"^X\.(Y|)\.?Z",
        r"XY(Z)*\.com$",
    ];
    let (mut rng, mut blocked) = (Xoshiro256PlusPlus::seed_from_u64(1), 0);
    for _ in 0..40 {
        let regexes = Vec::from_iter((0..8).map(|_| {
            let shape = shapes.choose(&mut rng).unwrap().to_string();
            let regex = ["X", "Y", "Z"]
                .into_iter()
                .fold(shape, |it, mark| it.replace(mark, &word(&mut rng)));
            if rng.random() { regex.to_uppercase() } else { regex }
        }));
        let policies =
            Policies::with_list(&String::from_iter(regexes.iter().map(|it| format!("/{it}/\n"))));
        let plain = compile(&regexes, true).unwrap();
        for _ in 0..1_000 {
            let [a, b, c] = [(); 3].map(|()| word(&mut rng));
            let qname = format!(
                "{a}{}{b}.{c}{}",
                ["", "-", ".", "1"].choose(&mut rng).unwrap(),
                [".com", ""].choose(&mut rng).unwrap()
            );
            assert_eq!(
                policies.blocks_for(ANYONE, &qname),
                plain.is_match(&qname),
                "{qname} {regexes:?}"
            );
            blocked += usize::from(plain.is_match(&qname));
        }
    }
    assert!((300..30_000).contains(&blocked), "{blocked}");
}

#[test]
fn the_usual_shapes_are_searched_for_by_their_rarest_text() {
    for (regex, expected) in [
        (r"^(.+[_.-])?Track[0-9]*[_.-]", "track"),
        (r"^pixel.*\.com$", "pixel"),
        (r"^(beacon|metrics)[0-9]\.", "beacon metrics"),
        (r"^ad[0-9]\.com$", ""),
        (r"(tracker)?[0-9]+", ""),
    ] {
        let literals = Shape::Regex(regex.into()).literals().unwrap_or_default();
        assert_eq!(String::from_utf8(literals.join(&b' ')).unwrap(), expected);
    }
}

#[test]
fn each_of_many_lists_applies_to_its_own_clients_also_after_it_has_changed() {
    let mut policies = Policies::default();
    policies.put(&Group {
        name: "kids".into(),
        prefixes: vec![([10, 0, 0, 1].into(), 32)],
        ..Group::default()
    });
    let mut add = |number: usize, version| {
        let text = format!(
            "||{version}{number}.example^\n/^{version}-{number}-[0-9]/\n/^.{{{}}}q$/\n",
            9 + number
        );
        policies.add(&format!("l{number}"), &text, if number % 2 == 1 { &["kids"] } else { &[] });
    };
    (0..12).for_each(|number| add(number, "old"));
    (0..12).for_each(|number| add(number, "new"));
    for number in 0..12 {
        let names = |version| format!("a.{version}{number}.example {version}-{number}-7.test");
        let listed = format!("{} {}q", names("new"), "x".repeat(9 + number));
        policies.expect_for("10.0.0.1", &listed, &names("old"));
        if number % 2 == 1 { policies.expect("", &listed) } else { policies.expect(&listed, "") }
    }
}
