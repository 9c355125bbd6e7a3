//! Zones that work although some of their servers are broken or set up wrongly.

use super::*;

fn single() -> Net {
    let mut net = with_top("a.top NS ns.a.top.; ns.a.top A 192.0.2.11");
    net.serve(ONE, "a.top", A_ZONE);
    net
}

#[test]
fn a_dead_provider_does_not_take_down_a_zone_that_has_a_second() {
    let servers = |zone: &str| -> String {
        (0..4).map(|it| format!("{zone} NS h{it}.down.top.; {zone} NS h{it}.up.top.; ")).collect()
    };
    let providers = delegation("down.top", 1, 4) + &delegation("up.top", 2, 1);
    let mut net = with_top(&(servers("a.top") + &servers("b.top") + &providers));
    net.serve("10.2.0.0", "up.top", "h0.up.top A 192.0.2.11");
    net.serve(ONE, "a.top", A_ZONE);
    net.serve(ONE, "b.top", "b.top A 10.0.0.7");
    assert_eq!(ask_in_time(&mut net, "www.a.top").0, "10.0.0.1");
    let (outcome, took) = ask_in_time(&mut net, "b.top");
    assert!(outcome == "10.0.0.7" && took < Duration::from_millis(200), "{outcome} {took:?}");
}

#[test]
fn one_format_error_does_not_end_edns_with_a_server_that_has_it() {
    let mut net = single();
    net.script(ONE, |asked, parts| {
        if asked.edns && asked.key.name().to_string() == "mail.a.top." {
            *parts = Parts { rcode: Rcode::FORMERR, ..Parts::default() };
        }
        Quirk::None
    });
    assert_eq!([net.ask("www.a.top"), net.ask("mail.a.top")], ["10.0.0.1", "10.0.0.2"]);
    net.ask("other.a.top");
    assert!(net.asked.last().unwrap().edns);
}

#[test]
fn a_load_balancer_may_deny_a_type_in_the_name_of_its_parent() {
    let mut net = with_top("www.a.top NS lb.top.; lb.top A 192.0.2.11");
    net.script(ONE, |_, parts| {
        let authorities = records("a.top SOA . . 1 1 1 1 60; a.top NS lb.top.");
        *parts = Parts { authoritative: true, authorities, ..Parts::default() };
        Quirk::None
    });
    assert_eq!(net.ask("www.a.top AAAA"), "NOERROR");
}

#[test]
fn ds_is_found_at_the_parent_when_one_server_has_the_child_and_the_grandparent() {
    for has_soa in [true, false] {
        let mut net = single();
        net.settings.minimise = false;
        net.serve(ONE, "a.top", "b.a.top NS ns.b.a.top.; ns.b.a.top A 192.0.2.12");
        net.serve(ONE, "c.b.a.top", "c.b.a.top A 10.0.0.4");
        net.serve(TWO, "b.a.top", "c.b.a.top NS ns.a.top.; c.b.a.top DS 1 13 99 AB");
        net.script(ONE, move |_, parts| {
            parts.authorities.retain(|record| has_soa || record.rtype != Type::SOA);
            Quirk::None
        });
        assert_eq!(net.ask("c.b.a.top"), "10.0.0.4");
        assert_eq!(net.ask("c.b.a.top DS"), "1 13 99 AB");
    }
}

#[test]
fn a_server_that_ignores_some_types_is_still_asked_for_the_others() {
    let mut net = single();
    net.script(
        ONE,
        |asked, _| if asked.key.rtype() == Type::A { Quirk::None } else { Quirk::Silent },
    );
    let at = |millis, question: String| (Duration::from_millis(millis), question);
    let ignored = (0..20).map(|it| at(it * 300, format!("n{it}.a.top AAAA")));
    let questions = Vec::from_iter(ignored.chain([at(5_750, "www.a.top".into())]));
    assert_eq!(net.ask_together(&questions)[20].0, "10.0.0.1");
}

#[test]
fn a_dead_zone_does_not_block_others_under_the_same_two_labels() {
    let mut net = with_top("co.top NS ns.co.top.; ns.co.top A 192.0.2.11");
    net.serve(ONE, "co.top", &(delegation("dead.co.top", 1, 1) + &delegation("good.co.top", 2, 1)));
    net.serve("10.2.0.0", "good.co.top", "good.co.top A 10.0.0.5");
    let flood = (0..100).map(|it| (Duration::ZERO, format!("n{it}.dead.co.top")));
    let questions = Vec::from_iter(flood.chain([(secs(1), "good.co.top".into())]));
    assert_eq!(net.ask_together(&questions)[100].0, "10.0.0.5");
}

#[test]
fn glue_in_the_answer_section_of_a_referral_is_used_but_not_served() {
    let mut net = single();
    net.settings.minimise = false;
    net.serve(ONE, "a.top", "ns.a.top A 10.0.0.9");
    net.script(TOP, |_, parts| {
        parts.answers = std::mem::take(&mut parts.additionals);
        Quirk::None
    });
    assert_eq!(net.ask("ns.a.top"), "10.0.0.9");
}

#[test]
fn a_server_without_tcp_may_stop_giving_cookies() {
    for is_closed in [true, false] {
        let mut net = single();
        net.script(ONE, |asked, parts| {
            parts.cookie = asked.cookie.as_ref().map(|ours| [&ours[..8], &[1; 8]].concat());
            Quirk::None
        });
        assert_eq!(net.ask("www.a.top"), "10.0.0.1");
        net.script(ONE, move |asked, _| match asked.tcp {
            true if is_closed => Quirk::Closed,
            true => Quirk::Silent,
            false => Quirk::None,
        });
        assert_eq!(ask_in_time(&mut net, "mail.a.top").0, "10.0.0.2");
    }
}

#[test]
fn servers_may_refuse_or_drop_queries_that_have_a_cookie() {
    for refuses in [true, false] {
        let mut net = with_top(&delegation("a.top", 1, 4));
        for server in (0..4).map(|it| format!("10.1.0.{it}")) {
            net.serve(&server, "a.top", A_ZONE);
            net.script(&server, move |asked, parts| match asked.cookie {
                Some(_) if refuses => failing(Rcode::REFUSED)(asked, parts),
                Some(_) => Quirk::Silent,
                None => Quirk::None,
            });
        }
        let (outcome, took) = ask_in_time(&mut net, "www.a.top");
        assert_eq!(outcome, "10.0.0.1", "after {took:?}");
    }
}

#[test]
fn a_zone_whose_many_servers_are_all_slow_is_waited_for() {
    let mut net = with_top(&delegation("a.top", 1, 20));
    for server in (0..20).map(|it| format!("10.1.0.{it}")) {
        net.serve(&server, "a.top", A_ZONE);
        net.script(&server, |_, _| Quirk::Delay(Duration::from_millis(1_300)));
    }
    assert_eq!(ask_in_time(&mut net, "www.a.top").0, "10.0.0.1");
}

#[test]
fn many_servers_without_glue_may_have_only_ipv6_addresses() {
    let list = |line: fn(u8) -> String| (0..12).map(line).collect::<String>();
    let top = list(|it| format!("a.top NS ns{it}.host.top.; ns{it}.host.top AAAA 2001:db8::1; "));
    let mut net = with_top(&top);
    net.script(TOP, |_, parts| {
        parts.additionals.clear();
        Quirk::None
    });
    net.serve("2001:db8::1", "a.top", A_ZONE);
    assert_eq!(net.ask("www.a.top"), "10.0.0.1");
}

/// Asks for `count` ignored names at this pace, and for a good one at each of some moments.
fn assert_good_names_resolve(mut net: Net, count: u64, pace: u64) {
    for server in [ONE, TWO] {
        net.script(server, |asked, _| {
            let is_ignored = asked.key.name().to_string().starts_with("sip");
            if is_ignored { Quirk::Silent } else { Quirk::None }
        });
    }
    let at = |millis, question: String| (Duration::from_millis(millis), question);
    let good = (1..=4).map(|it| at(it * 4_870, format!("good{it}.a.top")));
    let ignored = (0..count).map(|it| at(it * pace, format!("sip{it}.a.top")));
    let outcomes = net.ask_together(&Vec::from_iter(good.chain(ignored)));
    for (outcome, took) in &outcomes[..4] {
        assert!(outcome == "NXDOMAIN" && *took < secs(2), "{pace}: {outcome} after {took:?}");
    }
}

#[test]
fn names_that_the_servers_ignore_do_not_make_the_others_fail() {
    // At the last pace, the ignored names fill the share of a stalled zone.
    for (count, pace) in [(40, 500), (100, 200), (200, 100)] {
        for is_cold in [true, false] {
            let mut net = usual("", "");
            if !is_cold {
                net.ask("www.a.top");
            }
            assert_good_names_resolve(net, count, pace);
        }
    }
}

#[test]
fn a_server_that_ignores_names_is_asked_before_those_that_are_dead() {
    let mut net = with_top(&format!("{}; {A_DELEGATION}", delegation("a.top", 1, 4)));
    net.serve(ONE, "a.top", A_ZONE);
    net.serve(TWO, "a.top", A_ZONE);
    assert_eq!(net.ask("www.a.top"), "10.0.0.1");
    assert_good_names_resolve(net, 40, 500);
}

#[test]
fn deleted_names_of_servers_do_not_use_up_the_lookups() {
    let deleted = |domain: &str| -> String {
        (0..8).map(|it| format!("b.top NS gone{it}.{domain}.; ")).collect()
    };
    // Each round has other random numbers, and nothing in its cache but the way to `a.top`.
    let found = |top: &str, round: usize| {
        let mut net = usual(top, "working.a.top A 192.0.2.21");
        net.serve("192.0.2.21", "b.top", "b.top A 10.0.0.7");
        (0..round).for_each(|_| _ = net.ask("www.a.top"));
        let first = net.ask("b.top");
        if first != "10.0.0.7" {
            assert!(first.ends_with("try again"), "{first}");
            assert_eq!(net.ask("b.top"), "10.0.0.7");
        }
        first == "10.0.0.7"
    };
    let elsewhere = deleted("0.top") + "b.top NS working.a.top.";
    assert!((0..40).all(|round| found(&elsewhere, round)));
    // Five of the nine names are tried.
    let beside = deleted("a.top") + "b.top NS working.a.top.";
    let count = (0..40).filter(|round| found(&beside, *round)).count();
    assert!(count >= 15, "{count}");
}

#[test]
fn a_server_that_edns_confuses_is_understood_or_asked_without_it() {
    type Mangle = fn(Vec<u8>, Vec<u8>) -> Vec<u8>;
    // Each makes a response of the plain answer and of an empty response with an OPT record.
    let mangles: [(Mangle, usize); 4] = [
        (|answer, _| [&answer[..11], &[1], &answer[12..]].concat(), 1),
        (|_, empty| [&empty[..3], &[1], &empty[4..12]].concat(), 2),
        (|answer, empty| [&answer[..11], &empty[11..], &answer[empty.len() - 11..]].concat(), 2),
        (|_, empty| empty[..empty.len() - 5].to_vec(), 3),
    ];
    for (number, (mangle, queries)) in mangles.into_iter().enumerate() {
        let mut net = single();
        net.script(ONE, move |asked, parts| {
            let write = |parts: Parts| parts.write(asked.id, &asked.key).unwrap();
            let answer = write(Parts { has_edns: false, ..parts.clone() });
            let empty = write(Parts { answers: Vec::new(), ..parts.clone() });
            if asked.edns { Quirk::Raw(mangle(answer, empty)) } else { Quirk::None }
        });
        assert_eq!(
            (net.ask("www.a.top"), net.count(ONE)),
            ("10.0.0.1".into(), queries),
            "{number}"
        );
        assert_eq!((net.ask("mail.a.top"), net.count(ONE)), ("10.0.0.2".into(), queries + 1));
    }
}

#[test]
fn a_server_without_tcp_whose_response_is_malformed_is_asked_without_edns() {
    for is_closed in [true, false] {
        let mut net = single();
        net.script(ONE, move |asked, parts| match asked.tcp {
            true if is_closed => Quirk::Closed,
            true => Quirk::Silent,
            false if asked.edns => {
                let whole = parts.write(asked.id, &asked.key).unwrap();
                Quirk::Raw(whole[..whole.len() - 5].to_vec())
            }
            false => Quirk::None,
        });
        assert_eq!(ask_in_time(&mut net, "www.a.top").0, "10.0.0.1");
    }
}
