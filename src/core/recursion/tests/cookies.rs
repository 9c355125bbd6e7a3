//! Servers that fail or deny a name only when the query has a cookie.

use super::*;
use crate::dns::Record;

/// A zone whose one server gives `rcode` to every query with a cookie, and signs that if `is_signed`.
fn allergic(rcode: Rcode, is_signed: bool) -> Net {
    let mut net = with_top("a.top NS ns.a.top.; ns.a.top A 192.0.2.11");
    net.serve(ONE, "a.top", A_ZONE);
    net.script(ONE, move |asked, parts| {
        if asked.cookie.is_some() {
            (parts.rcode, parts.answers) = (rcode, Vec::new());
            parts.authorities = records("a.top SOA . . 1 1 1 1 60");
            let data = [&Type::NSEC.0.to_be_bytes()[..], &[0; 17]].concat();
            let signature = Record::new("a.top".parse().unwrap(), Type::RRSIG, 60, data);
            parts.authorities.extend(is_signed.then_some(signature));
        }
        Quirk::None
    });
    net
}

#[test]
fn such_a_server_is_asked_without_a_cookie_once_and_from_then_on() {
    for rcode in [Rcode::SERVFAIL, Rcode::NXDOMAIN] {
        // A name that really does not exist must not clear the server of suspicion.
        for (first, outcome) in [("www.a.top", "10.0.0.1"), ("none.a.top", "NXDOMAIN")] {
            let mut net = allergic(rcode, false);
            assert_eq!((net.ask(first), net.count(ONE)), (outcome.into(), 2));
            net.now = net.now + secs(3_600);
            assert_eq!([net.ask("mail.a.top"), net.ask("other.a.top")], ["10.0.0.2", "NXDOMAIN"]);
            assert_eq!(net.count(ONE), 4);
            assert!(net.asked.last().unwrap().edns);
        }
    }
}

#[test]
fn questions_that_are_under_way_together_are_all_asked_again() {
    let both = ["www.a.top", "mail.a.top"].map(|name| (Duration::ZERO, name.into()));
    let outcomes = allergic(Rcode::NXDOMAIN, false).ask_together(&both);
    assert_eq!([&outcomes[0].0, &outcomes[1].0], ["10.0.0.1", "10.0.0.2"]);
}

#[test]
fn a_server_that_returns_a_cookie_is_believed_at_once() {
    let mut net = with_cookies(usual("", ""));
    assert_eq!((net.ask("none.a.top"), net.count(ONE) + net.count(TWO)), ("NXDOMAIN".into(), 1));
}

#[test]
fn a_signed_denial_is_asked_again_only_if_it_is_not_shown_to_be_secure() {
    assert_eq!(allergic(Rcode::NXDOMAIN, true).ask("www.a.top"), "10.0.0.1", "without validation");
    for is_bogus in [true, false] {
        let mut net = allergic(Rcode::NXDOMAIN, true);
        net.validates = true;
        let job = Job::new(net.now, Key::new(&"www.a.top".parse().unwrap(), Type::A, false));
        let attempt =
            |net: &mut Net| net.run(std::slice::from_ref(&job)).remove(0).0.unwrap().answer.rcode();
        assert_eq!((attempt(&mut net), net.count(ONE)), (Rcode::NXDOMAIN, 1));
        if is_bogus {
            job.switch_servers();
        } else {
            assert!(net.recursor.as_ref().unwrap().doubts_denial(net.now, &job));
        }
        assert_eq!(attempt(&mut net), Rcode::NOERROR);
    }
}

#[test]
fn each_server_that_replays_another_clients_cookie_gets_only_one() {
    let mut net = usual("", "");
    for server in [ONE, TWO] {
        net.script(server, |asked, parts| {
            parts.cookie = asked.cookie.as_ref().map(|_| vec![6; 24]);
            Quirk::None
        });
    }
    (0..200).for_each(|_| assert_eq!(net.ask("www.a.top"), "10.0.0.1"));
    let with_cookie =
        |server| net.asked.iter().filter(|it| it.server == server && it.cookie.is_some()).count();
    assert_eq!([ONE, TWO].map(with_cookie), [1, 1]);
}
