//! Choosing a server, and coping with how it responds.

use super::*;

/// A zone with the one server [`ONE`].
fn single() -> Net {
    let mut net = with_top("a.top NS ns.a.top.; ns.a.top A 192.0.2.11");
    net.serve(ONE, "a.top", &format!("ns.a.top A 192.0.2.11; {A_ZONE}"));
    net
}

fn ask_many(net: &mut Net, count: usize) {
    (0..count).for_each(|it| assert_eq!(net.ask(&format!("n{it}.a.top")), "NXDOMAIN"));
}

#[test]
fn the_faster_server_gets_most_queries_and_the_slower_one_a_few() {
    for (slow, fast) in [(ONE, TWO), (TWO, ONE)] {
        let mut net = usual("", "");
        net.script(slow, |_, _| Quirk::Delay(Duration::from_millis(80)));
        ask_many(&mut net, 250);
        assert!((2..20).contains(&net.count(slow)) && net.count(fast) > 230, "{}", net.count(slow));
        let mut ids = Vec::from_iter(net.asked.iter().map(|asked| asked.id));
        ids.sort_unstable();
        ids.dedup();
        assert!(ids.len() > 245);
    }
}

#[test]
fn a_lame_silent_or_refusing_server_is_remembered_for_that_zone_alone() {
    // Silent, closed, refusing, referring upwards, and referring to itself.
    let referral = |list| Parts { authorities: records(list), ..Parts::default() };
    let refusal = Parts { rcode: Rcode::REFUSED, ..Parts::default() };
    let responses = [refusal, referral(". NS root."), referral("a.top NS ns1.a.top.")];
    let troubles = [Err(false), Err(true)].into_iter().chain(responses.map(Ok));
    for (number, trouble) in troubles.enumerate() {
        let mut net = usual("b.top NS ns1.a.top.", "");
        net.serve(ONE, "b.top", "www.b.top A 10.0.0.7");
        net.script(ONE, move |asked, parts| match &trouble {
            _ if asked.key.name().to_string().contains("b.top") => Quirk::None,
            Err(false) => Quirk::Silent,
            Err(true) => Quirk::Closed,
            Ok(response) => {
                *parts = response.clone();
                Quirk::None
            }
        });
        net.script(TWO, |_, _| Quirk::Delay(Duration::from_millis(120)));
        ask_many(&mut net, 100);
        assert!((1..=2).contains(&net.count(ONE)), "{number}: {}", net.count(ONE));
        assert_eq!(net.ask("www.b.top"), "10.0.0.7");
    }
}

#[test]
fn a_fault_says_which_server_of_which_zone_did_what() {
    let mut net = single();
    net.script(ONE, failing(Rcode::REFUSED));
    assert_eq!(net.ask("www.a.top"), "at a.top.: server 192.0.2.11 answered REFUSED");
    net.script(ONE, |_, _| Quirk::None);
    assert_eq!(net.ask("www.a.top"), "10.0.0.1", "the only server is asked whatever its record");
}

#[test]
fn either_address_family_may_be_missing() {
    for (works, broken) in [("2001:db8::1", ONE), (ONE, "2001:db8::1")] {
        for is_reported in [true, false] {
            let zones: String = (0..20).map(|it| format!("z{it}.top NS both.top.; ")).collect();
            let mut net =
                with_top(&format!("{zones}both.top A 192.0.2.11; both.top AAAA 2001:db8::1"));
            net.script(broken, move |_, _| if is_reported { Quirk::Closed } else { Quirk::Silent });
            for it in 0..20 {
                net.serve(works, &format!("z{it}.top"), "");
                assert_eq!(net.ask(&format!("www.z{it}.top")), "NXDOMAIN");
            }
            assert!(net.count(broken) <= 3, "{broken}: {}", net.count(broken));
        }
    }
}

#[test]
fn a_truncated_answer_or_referral_is_asked_again_over_tcp() {
    let mut net = single();
    for server in [TOP, ONE] {
        net.script(server, |asked, parts| {
            if asked.tcp {
                return Quirk::None;
            }
            parts.additionals.clear();
            parts.answers.iter_mut().for_each(|record| record.data[0] = 66);
            Quirk::Truncated
        });
    }
    assert_eq!(net.ask("www.a.top"), "10.0.0.1");
    assert_eq!(net.status().tcp_queries, 2);
}

#[test]
fn a_server_without_edns_or_cookies_is_asked_without_them_from_then_on() {
    for knows_edns in [false, true] {
        let mut net = single();
        net.script(ONE, move |asked, parts| {
            if asked.cookie.is_some() || (asked.edns && !knows_edns) {
                *parts = Parts { rcode: Rcode::FORMERR, has_edns: knows_edns, ..Parts::default() };
            }
            Quirk::None
        });
        ask_many(&mut net, 5);
        assert_eq!((net.count(ONE), net.asked.last().unwrap().edns), (6, knows_edns));
    }
}

#[test]
fn a_servers_cookie_is_sent_back_and_a_response_without_ours_is_not_taken() {
    const THEIRS: [u8; 8] = [9; 8];
    let mut net = single();
    net.script(ONE, |asked, parts| {
        let (ours, theirs) = asked.cookie.as_ref().unwrap().split_at(8);
        let forged = Parts { answers: records("www.a.top A 10.6.6.6"), ..parts.clone() };
        let forged = Parts { cookie: Some(vec![6; 16]), ..forged }.write(asked.id, &asked.key);
        if theirs != THEIRS {
            *parts = Parts { rcode: Rcode::BADCOOKIE, has_edns: true, ..Parts::default() };
        }
        parts.cookie = Some([ours, &THEIRS].concat());
        Quirk::Forged(forged.unwrap())
    });
    assert_eq!([net.ask("www.a.top"), net.ask("mail.a.top")], ["10.0.0.1", "10.0.0.2"]);
    assert_eq!((net.count(ONE), net.status().tcp_queries), (3, 0));
    let ours = |place: usize| net.asked[place].cookie.clone().unwrap()[..8].to_vec();
    assert_ne!(ours(0), ours(4), "each server gets a client cookie of its own");

    net.script(ONE, |asked, parts| {
        parts.answers.iter_mut().filter(|_| !asked.tcp).for_each(|record| record.data[0] = 66);
        Quirk::None
    });
    assert_eq!(net.ask("ns.a.top"), "192.0.2.11", "only over TCP may it give cookies up");
}

#[test]
fn a_response_with_another_id_or_question_is_ignored() {
    for (other_id, other_name) in [(1, "www.a.top"), (0, "wwx.a.top")] {
        let mut net = single();
        net.script(ONE, move |asked, parts| {
            let key = Key::new(&other_name.parse().unwrap(), Type::A, false);
            let forged = Parts { answers: records("www.a.top A 10.6.6.6"), ..parts.clone() };
            Quirk::Forged(forged.write(asked.id ^ other_id, &key).unwrap())
        });
        assert_eq!((net.ask("www.a.top"), net.count(ONE)), ("10.0.0.1".into(), 1));
    }
}

#[test]
fn an_answer_that_comes_after_its_timeout_is_still_taken() {
    let mut net = single();
    net.script(ONE, |_, _| Quirk::Delay(secs(2)));
    let (outcome, took) = net.ask_together(&[(Duration::ZERO, "www.a.top".into())]).remove(0);
    assert!(outcome == "10.0.0.1" && took < secs(3), "{outcome} {took:?}");
}

#[test]
fn a_root_that_is_silent_or_a_resolver_shows_in_the_status() {
    let mut net = single();
    net.script(ROOT, |_, _| Quirk::Silent);
    assert!(net.ask("www.a.top").starts_with("at the root: "));
    assert_eq!(net.status().root, RootState::Unreachable);

    net.now = net.now + secs(60);
    net.script(ROOT, |_, parts| {
        (parts.authoritative, parts.recursive) = (false, true);
        Quirk::None
    });
    net.ask(". SOA");
    assert_eq!(net.status().root, RootState::Intercepted);

    net.script(ROOT, |_, _| Quirk::None);
    assert_eq!(
        (net.ask("www.a.top"), net.status().root),
        ("10.0.0.1".into(), RootState::Reachable)
    );
}

#[test]
fn a_response_that_comes_after_the_last_timeout_may_still_call_for_another_query() {
    let mut net = single();
    net.script(ONE, |_, _| Quirk::Delay(Duration::from_millis(3_000)));
    assert_eq!(net.ask("none.a.top"), "NXDOMAIN");
    assert_eq!(net.count(ONE), 4, "three tries, and the first again without its cookie");
}
