//! Rules from browsers' lists, which have much of their syntax in common with rules for DNS.

use rand::rngs::Xoshiro256PlusPlus as Rng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;

const SITES: [&str; 4] = ["news.example", "files.example", "ads.test", "x.co.uk"];

/// A rule that has at least one thing in it which only a browser can see.
fn browser_rule(rng: &mut Rng) -> String {
    let mut pick = |all: &[&'static str]| *all.choose(rng).unwrap();
    let [a, b, c] = [(); 3].map(|()| pick(&SITES));
    let exception = pick(&["", "", "@@"]);
    let start = pick(&["", "^", "^", "|", "||", "://", ".", "*", "-", "_"]);
    let body = pick(&[a, a, "ads", "ad*", "banner.gif", r"ads\.test", "(ad|x)", "[0-9]", "*"]);
    let end = pick(&["", "", "^", "|", "^|", "*"]);
    let of_url = pick(&["/ads/*", "?id=", "&ad=", "^slot=", "=1", ":8080", "%2F", "^*/x"]);
    let option = pick(&["script", "~third-party", "3p", "image", "popup", "document", "csp=a b"]);
    let beside = pick(&["", "important,", "dnstype=A,", "denyallow=a.example,"]);
    let element =
        pick(&["##.ad", "#@#.ad", "##div > a", "##a A 0.0.0.0", "#?#b:has(i)", "$$script"]);
    let pattern = match rng.random_range(0..4) {
        0 => format!("/{body}/"),
        _ => format!("{start}{body}{end}"),
    };
    match rng.random_range(0..6) {
        0 => format!("{exception}{pattern}${beside}{option}"),
        1 => format!("{exception}{pattern}${beside}domain={b}|~{a}|{c}"),
        2 => format!("{exception}{pattern}${option},domain={b}|{c}"),
        3 => format!("{exception}{start}{body}{of_url}{end}"),
        4 => format!("{exception}/{body}{of_url}|{b}/"),
        _ => format!("{a},~{b}{element}"),
    }
}

#[test]
fn no_rule_that_only_a_browser_can_apply_blocks_or_frees_anything() {
    let mut rng = Rng::seed_from_u64(1);
    for _ in 0..20_000 {
        let head = ["", "! Title: Ads\n", "[Adblock Plus 2.0]\n"].choose(&mut rng).unwrap();
        let rule = browser_rule(&mut rng);
        let reading = Reading { is_allowlist: rng.random(), may_be_cut: false };
        let parsed = parse_received(format!("{head}{rule}\n").into(), reading).unwrap();
        assert!(parsed.names.is_empty() && parsed.patterns.is_empty(), "{head}{rule}");
        assert_eq!(parsed.report.skipped.len(), 1, "{head}{rule}");
    }
}

#[test]
fn a_bare_word_after_a_caret_is_an_expression_only_where_nothing_points_to_a_browser() {
    Policies::with_list("# Regexes\n^advert\n").expect("adverts.example", "");
    Policies::with_list("! Ads\n^advert\n^pix[0-9]\n").expect("pix1.example", "adverts.example");
    Policies::with_list("[Adblock]\n^pix[0-9]\n^ads\\.\n/roa/\n")
        .expect("ads.example", "pix1.example roads.example");
}
