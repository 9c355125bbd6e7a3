use super::*;
use crate::dns::testing::key;
use crate::dns::{Answer, Content, Rcode, Record, Scopes, Type};

impl Policies {
    fn rule(&mut self, ruling: Ruling, qname: &str, group: Option<&str>) {
        let name = Rule::parse_name(qname).unwrap();
        self.put(&Rule::new(name, group.map(String::from), ruling));
    }

    fn group(&mut self, name: &str, networks: &[&str]) {
        let networks = networks.iter().map(|it| it.parse::<ipnet::IpNet>().unwrap());
        let prefixes = networks.map(|it| (it.addr(), it.prefix_len())).collect();
        self.put(&Group { name: name.into(), prefixes, ..Group::default() });
    }
}

#[test]
fn the_longest_rule_decides_and_any_rule_outranks_the_lists() {
    let mut policies =
        Policies::with_list("||a.shop.example^$important\n@@||a.ads.example^$important\n");
    policies.rule(Ruling::Allow, "shop.example", None);
    policies.rule(Ruling::Block, "*.Ads.example", None);
    policies.rule(Ruling::Block, "b.shop.example", None);
    policies.expect("ads.example a.ads.example x.b.shop.example", "a.shop.example bads.example");
    policies.rule(Ruling::Allow, "ads.example", None);
    policies.expect("", "a.ads.example");
    for text in ["https://ads.example/", "||ads.example^", "ad*.example", "192.0.2.1", ""] {
        assert!(Rule::parse_name(text).is_err(), "{text}");
    }
}

#[test]
fn a_client_gets_the_lists_of_all_its_groups_and_the_rules_of_the_narrowest_first() {
    let mut policies = Policies::with_list("ads.example");
    policies.group("kids", &["10.0.0.0/24", "2001:db8::/64"]);
    policies.group("tablet", &["10.0.0.5/32"]);
    policies.group("free", &["10.0.1.0/24"]);
    policies.add("games", "games.example\nchat.example", &["kids"]);
    policies.rule(Ruling::Allow, "a.video.example", None);
    policies.rule(Ruling::Block, "video.example", Some("kids"));
    policies.rule(Ruling::Allow, "video.example", Some("tablet"));
    policies.rule(Ruling::Allow, ".", Some("free"));
    for kid in ["10.0.0.4", "::ffff:10.0.0.4", "2001:db8::1"] {
        policies.expect_for(kid, "ads.example games.example a.video.example", "");
    }
    policies.expect_for("10.0.0.5", "ads.example games.example", "video.example");
    policies.expect_for("10.0.1.1", "", "ads.example use-application-dns.net");
    policies.expect("ads.example", "games.example video.example");
}

#[test]
fn a_groups_badfilter_cancels_nothing_for_other_clients() {
    let mut policies = Policies::with_list("||a.example^\n||b*.example^\n");
    policies.group("kids", &["10.0.0.0/24"]);
    policies.add("fixes", "||a.example^$badfilter\n||b*.example^$badfilter\n", &["kids"]);
    policies.expect("a.example b1.example", "");
    policies.expect_for("10.0.0.1", "", "a.example");
}

#[test]
fn a_pause_holds_for_its_group_and_its_time_only() {
    const HOUR: u64 = 3_600_000_000;
    let mut policies = Policies::with_list("ads.example");
    policies.group("kids", &["10.0.0.0/24"]);
    policies.put(&Pause { group: Some("kids".into()), from: HOUR, until: 2 * HOUR });
    for (now, is_paused) in [(HOUR, true), (2 * HOUR, false), (0, false), (2 * HOUR - 1, true)] {
        assert!(!policies.policy.is_valid_at(|| now));
        policies.unix_micros = now;
        policies.compile();
        assert!(policies.policy.is_valid_at(|| now));
        assert_eq!(policies.blocks_for("10.0.0.1", "ads.example"), !is_paused);
        assert_eq!(policies.blocks_for("10.0.0.1", "use-application-dns.net"), !is_paused);
        policies.expect("ads.example", "");
    }
}

#[test]
fn a_verdict_names_its_rule() {
    let policies = Policies::with_list(
        "0.0.0.0 a.example\naddress=/b.example/#\n@@.c.example^$important\n||d*.example^\n/^e[0-9]/\n",
    );
    for (qname, rule) in [
        ("a.example", "a.example"),
        ("x.b.example", "||b.example^"),
        ("x.c.example", "@@.c.example^$important"),
        ("d1.example", "||d*.example^"),
        ("e1.example", "/^e[0-9]/"),
    ] {
        let (policy, qname) = (&policies.policy, name(qname));
        let subject = Subject::asked(qname.wire(), Type::A);
        let cause =
            policy.verdict(policy.audience(ANYONE.parse().unwrap()), subject).unwrap().cause();
        assert_eq!(Block { cause, alias: None }.grounds(qname.wire()).rule.unwrap(), rule);
    }
}

#[test]
fn odd_bytes_in_a_label_neither_hide_a_blocked_parent_nor_fake_one() {
    Policies::with_list("||ads.example^")
        .expect(r"a\032b.ads.example \000.ads.example", r"ads\.example x\.ads.example .");
}

#[test]
fn the_rebinding_guard_refuses_private_addresses_outside_the_exempt_suffixes() {
    let guard = RebindingGuard::new(&[name("plex.example")]);
    let scopes = Scopes::new([&name("corp.example")], &[], None);
    let refuses = |qname: &str, rtype, data: &[u8]| {
        let record = Record::new(name(qname), rtype, 0, data);
        let content = Content::new(Rcode::NOERROR, vec![record]);
        guard.refuses(&Answer::new(&key(qname, rtype), &content).unwrap(), &scopes)
    };
    let address = |qname, text: &str| match text.parse().unwrap() {
        IpAddr::V4(ip) => refuses(qname, Type::A, &ip.octets()),
        IpAddr::V6(ip) => refuses(qname, Type::AAAA, &ip.octets()),
    };
    for inside in
        ["10.0.0.1", "127.0.0.1", "0.0.0.0", "169.254.1.1", "::", "fd00::1", "::ffff:192.168.0.1"]
    {
        assert!(address("evil.example", inside), "{inside}");
        for exempt in ["a.plex.example", "a.corp.example", "nas.home.arpa"] {
            assert!(!address(exempt, inside), "{exempt}");
        }
    }
    assert!(!address("good.example", "192.0.2.1") && !address("good.example", "2001:db8::1"));
    let hint = |first: u8| [0, 1, 0, 0, 3, 0, 2, 1, 187, 0, 4, 0, 8, 192, 0, 2, 1, first, 0, 0, 1];
    assert!(
        refuses("evil.example", Type::HTTPS, &hint(10))
            && !refuses("a.example", Type::HTTPS, &hint(11))
    );
}
