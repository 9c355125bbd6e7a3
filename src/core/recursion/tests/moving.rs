//! Zones that change their servers while the old delegation is still cached.

use super::*;

const NEW: &str = "192.0.2.31";
const MOVED: &str = "a.top NS ns.new.top.; ns.new.top A 192.0.2.31";

/// The zone has been resolved at `count` servers, which then begin to follow a script.
fn left_behind(
    count: u8,
    script: impl Fn(&net::Asked, &mut Parts) -> Quirk + Clone + 'static,
) -> Net {
    let mut net = with_top(&delegation("a.top", 1, count));
    let old = Vec::from_iter((0..count).map(|it| format!("10.1.0.{it}")));
    old.iter().for_each(|server| net.serve(server, "a.top", A_ZONE));
    assert_eq!(net.ask("www.a.top"), "10.0.0.1");
    old.iter().for_each(|server| net.script(server, script.clone()));
    net.serve(NEW, "a.top", A_ZONE);
    net.now = net.now + secs(1);
    net.asked.clear();
    net.shared.clear();
    net
}

fn refusing() -> Net {
    left_behind(2, |asked, parts| failing(Rcode::REFUSED)(asked, parts))
}

fn shared_delegations(net: &Net) -> usize {
    let key = net.scopes.delegation_key(&"a.top".parse().unwrap());
    net.shared.iter().filter(|shared| **shared == key).count()
}

#[test]
fn the_first_question_finds_the_new_servers_however_the_old_ones_fail() {
    let error = |rcode| Ok(Parts { rcode, ..Parts::default() });
    let upward = Ok(Parts { authorities: records(". NS root."), ..Parts::default() });
    let responses = [Rcode::REFUSED, Rcode::SERVFAIL, Rcode::NOERROR].map(error);
    for trouble in responses.into_iter().chain([upward, Err(true), Err(false)]) {
        for (count, name, data) in [
            (1, "mail.a.top", "10.0.0.2"),
            (13, "mail.a.top", "10.0.0.2"),
            (4, "x.y.z.a.top", "10.0.0.3"),
        ] {
            let response = trouble.clone();
            let mut net = left_behind(count, move |_, parts| match &response {
                Ok(response) => {
                    *parts = response.clone();
                    Quirk::None
                }
                Err(true) => Quirk::Closed,
                Err(false) => Quirk::Silent,
            });
            net.serve(TOP, "top", MOVED);
            assert_eq!(ask_in_time(&mut net, name).0, data, "{count} {trouble:?}");
            assert_eq!((net.count(TOP), shared_delegations(&net)), (1, 1));
            net.now = net.now + secs(1);
            net.take_log();
            assert_eq!(net.ask("www.a.top TXT"), "NOERROR");
            assert_eq!(net.take_log(), ["31 www.a.top. TXT"]);
        }
    }
}

#[test]
fn the_parent_of_a_dead_zone_is_asked_every_ten_seconds_and_nothing_is_shared() {
    let mut net = refusing();
    let flood = (0..250).map(|it| (Duration::from_millis(100 * it), format!("n{it}.a.top")));
    let outcomes = net.ask_together(&Vec::from_iter(flood));
    assert!(outcomes.iter().all(|(outcome, _)| outcome.ends_with("answered REFUSED")));
    assert_eq!((net.count(TOP), shared_delegations(&net)), (3, 0));
    net.serve(TOP, "top", MOVED);
    net.now = net.now + secs(10);
    assert_eq!(net.ask("mail.a.top"), "10.0.0.2");
}

#[test]
fn a_delegation_that_has_just_been_given_is_not_asked_for_again() {
    let mut net = with_top(A_DELEGATION);
    [ONE, TWO].into_iter().for_each(|server| net.script(server, failing(Rcode::REFUSED)));
    assert!(net.ask("www.a.top").ends_with("REFUSED"));
    assert_eq!(net.count(TOP), 1);
}

#[test]
fn questions_that_fail_together_ask_the_parent_once_and_all_follow() {
    for mut net in [refusing(), left_behind(8, |_, _| Quirk::Silent)] {
        net.serve(TOP, "top", MOVED);
        let many = (0..6).map(|it| (Duration::from_millis(it * it * 4), format!("n{it}.a.top")));
        for (outcome, took) in net.ask_together(&Vec::from_iter(many)) {
            assert!(outcome == "NXDOMAIN" && took < OVERDUE_AFTER, "{outcome} {took:?}");
        }
        assert_eq!(net.count(TOP), 1);
    }
}

#[test]
fn a_zone_may_be_removed_or_taken_into_its_parent_or_move_with_a_short_ttl() {
    let brief = "a.top 0 NS ns.new.top.; ns.new.top A 192.0.2.31";
    for (top, outcome) in
        [("", "NXDOMAIN"), ("mail.a.top A 10.0.0.8", "10.0.0.8"), (brief, "10.0.0.2")]
    {
        let mut net = refusing();
        net.serve(TOP, "top", top);
        for _ in 0..2 {
            assert_eq!(net.ask("mail.a.top"), outcome);
            net.now = net.now + secs(1);
        }
    }
}

#[test]
fn a_zone_is_found_when_the_names_of_its_old_servers_are_deleted_or_unreachable() {
    for is_silent in [false, true] {
        let servers: String = (0..4).map(|it| format!("a.top NS h{it}.old.top.; ")).collect();
        let provider = delegation("old.top", 1, 4);
        let mut net = with_top(&(servers + &provider));
        let hosts: String = (0..4).map(|it| format!("h{it}.old.top 5 A 192.0.2.11; ")).collect();
        (0..4).for_each(|it| net.serve(&format!("10.1.0.{it}"), "old.top", &hosts));
        [ONE, NEW].into_iter().for_each(|server| net.serve(server, "a.top", A_ZONE));
        assert_eq!(net.ask("www.a.top"), "10.0.0.1");

        net.now = net.now + secs(10);
        net.serve(TOP, "top", &(provider + MOVED));
        for server in (0..4).map(|it| format!("10.1.0.{it}")) {
            net.serve(&server, "old.top", "");
            net.script(&server, move |_, _| if is_silent { Quirk::Silent } else { Quirk::None });
        }
        assert_eq!(ask_in_time(&mut net, "x.y.z.a.top").0, "10.0.0.3");
    }
}

#[test]
fn a_zone_is_found_when_its_parent_has_moved_too() {
    let mut net = usual("", "sub.a.top NS ns.sub.a.top.; ns.sub.a.top A 192.0.2.21");
    net.serve("192.0.2.21", "sub.a.top", "");
    assert_eq!(net.ask("www.sub.a.top"), "NXDOMAIN");
    for server in [ONE, TWO, "192.0.2.21"] {
        net.script(server, failing(Rcode::REFUSED));
    }
    net.serve(TOP, "top", MOVED);
    net.serve(NEW, "a.top", "sub.a.top NS ns.sub.a.top.; ns.sub.a.top A 192.0.2.32");
    net.serve("192.0.2.32", "sub.a.top", "app.sub.a.top A 10.0.0.5");
    assert_eq!(net.ask("app.sub.a.top"), "10.0.0.5");
}

#[test]
fn the_parent_is_asked_again_after_a_bogus_answer() {
    let mut net = left_behind(2, |_, _| Quirk::None);
    net.serve(TOP, "top", MOVED);
    let job = Job::new(net.now, Key::new(&"mail.a.top".parse().unwrap(), Type::A, false));
    let mut attempt = || net.run(std::slice::from_ref(&job)).remove(0).0.unwrap().upstream.unwrap();
    assert!(attempt().starts_with("10.1.0."));
    job.switch_servers();
    assert!(attempt().starts_with(NEW));
}

#[test]
fn a_zone_is_found_when_the_domain_of_its_servers_has_moved() {
    let zone = "b.top NS host.a.top.; ";
    let mut net = usual(zone, "host.a.top 5 A 192.0.2.21");
    net.serve("192.0.2.21", "b.top", "b.top A 10.0.0.7; www.b.top A 10.0.0.8");
    assert_eq!(net.ask("b.top"), "10.0.0.7");
    net.now = net.now + secs(10);
    [ONE, TWO].into_iter().for_each(|server| net.script(server, |_, _| Quirk::Silent));
    net.serve(TOP, "top", &format!("{zone}{MOVED}"));
    net.serve(NEW, "a.top", "host.a.top A 192.0.2.21");
    assert_eq!(ask_in_time(&mut net, "www.b.top").0, "10.0.0.8");
}
