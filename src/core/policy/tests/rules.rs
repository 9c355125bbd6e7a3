//! Rules that are exact, are patterns or have a schedule, and lists with terms.

use super::*;

const HOUR: u64 = 3_600_000_000;

/// Such as `block =exact.example`, `allow /pattern` and `block name.example sat`.
fn rule(text: &str) -> Rule {
    let words = Vec::from_iter(text.splitn(3, ' '));
    let (subject, reach) = match words[1].split_at(1) {
        ("=", exact) => (exact, Reach::Exact),
        ("/", regex) => (".", Reach::Pattern(regex.into())),
        _ => (words[1], Reach::Subtree),
    };
    let ruling = if words[0] == "block" { Ruling::Block } else { Ruling::Allow };
    Rule {
        reach,
        during: words.get(2).map(|it| it.parse().unwrap()),
        ..Rule::new(name(subject), None, ruling)
    }
}

#[test]
fn the_very_name_comes_first_and_a_pattern_blocks_nothing_that_is_allowed() {
    let mut policies = Policies::default();
    for text in [
        "block a.test",
        "allow =a.test",
        "allow /^cdn[0-9]\\.",
        "block cdn1.a.test",
        "block /^ad[0-9]\\.",
        "allow ok.test",
        "block =one.test",
    ] {
        policies.put(&rule(text));
    }
    policies.expect(
        "x.a.test cdn1.a.test ad1.test ad1.a.test one.test",
        "a.test cdn2.a.test ad1.ok.test x.one.test bad1.test",
    );
}

#[test]
fn a_schedule_outranks_the_rule_for_all_times_and_follows_the_rings_zone() {
    let mut policies = Policies::with_list("listed.test");
    let terms =
        ListTerms { during: Some("thu 10:00-11:00".parse().unwrap()), ..ListTerms::default() };
    policies.put(&Definition { terms, ..policies.policy.lists[0].definition() });
    ["block games.test", "allow games.test thu 10:00-11:00"]
        .map(rule)
        .iter()
        .for_each(|it| policies.put(it));
    policies.put(&RingSetting {
        name: "time-zone".into(),
        values: vec!["Asia/Tokyo".into()],
        is_forced: false,
    });
    // 1970 began on a Thursday, at nine in Tokyo.
    for (hour, blocked, passed) in [
        (0, "games.test", "listed.test"),
        (1, "listed.test", "games.test"),
        (2, "games.test", "listed.test"),
    ] {
        assert_eq!(policies.policy.is_valid_at(|| hour * HOUR), hour == 0);
        policies.unix_micros = hour * HOUR;
        policies.compile();
        policies.expect(blocked, passed);
    }
}

#[test]
fn a_pattern_that_cannot_be_meant_is_refused() {
    for regex in ["(", ".*", "", "/ads/", "ads\\.example\\.$", "a{2000}", "ads;querytype=A"] {
        let rule = Rule { reach: Reach::Pattern(regex.into()), ..rule("block .") };
        assert!(rule.validate().is_err(), "{regex}");
    }
}
