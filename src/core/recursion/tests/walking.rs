//! The way from the root to an answer.

use super::*;
use crate::dns::Scopes;

/// The questions in a log, without their servers.
fn questions(log: Vec<String>) -> Vec<String> {
    log.iter().map(|line| line.split_once(' ').unwrap().1.into()).collect()
}

#[test]
fn each_server_is_told_one_more_label_and_nothing_is_asked_twice() {
    let mut net = with_cookies(usual("", ""));
    assert_eq!(net.ask("www.a.top"), "10.0.0.1");
    assert!(net.asked.iter().all(|asked| !asked.recurse));
    assert_eq!(questions(net.take_log()), [". NS", "top. A", "a.top. A", "www.a.top. A"]);
    assert_eq!(net.ask("mail.a.top MX"), "NOERROR");
    assert_eq!(net.ask("none.a.top"), "NXDOMAIN");
    assert_eq!(questions(net.take_log()), ["mail.a.top. MX", "none.a.top. A"]);
    assert_eq!(net.ask("x.y.z.a.top"), "10.0.0.3");
    assert_eq!(net.ask("w.y.z.a.top"), "NXDOMAIN");
    let expected = ["z.a.top. A", "y.z.a.top. A", "x.y.z.a.top. A", "w.y.z.a.top. A"];
    assert_eq!(questions(net.take_log()), expected);
    assert_eq!(net.status().root, RootState::Reachable);
}

#[test]
fn without_minimisation_every_server_gets_the_whole_question() {
    let mut net = usual("", "");
    net.settings.minimise = false;
    assert_eq!(net.ask("x.y.z.a.top TXT"), "NOERROR");
    assert_eq!(questions(net.take_log())[1..], ["x.y.z.a.top. TXT"; 3]);
}

#[test]
fn a_long_name_is_revealed_in_ten_steps() {
    let name = format!("{}a.top", "x.".repeat(40));
    let mut net = usual("", &format!("{name} A 10.0.0.9"));
    assert_eq!(net.ask(&name), "10.0.0.9");
    assert_eq!(net.asked.len(), 1 + 10);
}

#[test]
fn servers_that_get_empty_non_terminals_wrong_are_asked_the_whole_name() {
    for wrong in [Some(Rcode::NXDOMAIN), Some(Rcode::REFUSED), Some(Rcode::SERVFAIL), None] {
        let mut net = usual("", "");
        for server in [ONE, TWO] {
            net.script(server, move |_, parts| {
                if !parts.answers.is_empty() {
                    return Quirk::None;
                }
                wrong.map(|rcode| parts.rcode = rcode).map_or(Quirk::Silent, |()| Quirk::None)
            });
        }
        assert_eq!(net.ask("x.y.z.a.top"), "10.0.0.3", "{wrong:?}");
    }
}

#[test]
fn priming_finds_servers_that_the_hints_lack_and_the_hints_stand_in_if_it_fails() {
    let mut net = usual("", "");
    let moved = ". NS new.; new A 192.0.2.99; top NS ns.top.; ns.top A 192.0.2.2";
    net.serve(ROOT, ".", moved);
    net.serve("192.0.2.99", ".", moved);
    assert_eq!(net.ask("www.a.top"), "10.0.0.1");
    assert_eq!(net.take_log()[..2], ["1 . NS", "99 top. A"]);

    let mut net = usual("", "");
    net.script(ROOT, |asked, parts| match asked.key.rtype() {
        Type::NS => failing(Rcode::SERVFAIL)(asked, parts),
        _ => Quirk::None,
    });
    assert_eq!(net.ask("www.a.top"), "10.0.0.1");
}

#[test]
fn aliases_and_dnames_restart_at_their_targets() {
    let zone = "alias.a.top CNAME www.old.top.; gone.a.top CNAME none.a.top.";
    let mut net = usual("old.top DNAME a.top.", zone);
    assert_eq!(net.ask("alias.a.top"), "www.old.top. a.top. www.a.top. 10.0.0.1");
    assert_eq!(net.ask("gone.a.top"), "none.a.top. NXDOMAIN");
    assert_eq!(net.ask("gone.a.top CNAME"), "none.a.top.");
}

#[test]
fn eleven_aliases_are_followed_and_twelve_or_a_loop_are_not() {
    let link = |number| format!("n{number}.a.top CNAME n{}.a.top.; ", number + 1);
    let chain: String = (0..12).map(link).collect();
    let loops = "p.a.top CNAME q.a.top.; q.a.top CNAME p.a.top.; self.a.top CNAME self.a.top.";
    let mut net = usual("", &format!("{chain}n12.a.top A 10.0.0.9; {loops}"));
    assert!(net.ask("n1.a.top").ends_with("n12.a.top. 10.0.0.9"));
    for name in ["n0.a.top", "p.a.top", "self.a.top"] {
        assert!(net.ask(name).ends_with("the aliases loop, or are more than 11"), "{name}");
    }
}

#[test]
fn the_parent_is_asked_for_ds_records() {
    let digest = "AB".repeat(32);
    for minimise in [true, false] {
        let mut net = usual(&format!("a.top DS 1 13 2 {digest}"), "");
        net.settings.minimise = minimise;
        net.ask("www.a.top");
        net.take_log();
        assert_eq!(net.ask("a.top DS"), format!("1 13 2 {digest}"));
        assert_eq!(net.take_log(), ["2 a.top. DS"]);
    }
}

#[test]
fn glueless_delegations_are_followed_and_cycles_end() {
    let top = "b.top NS ns.c.top.; c.top NS host.a.top.; \
        x.top NS ns.y.top.; y.top NS ns.x.top.; z.top NS ns.z.top.; \
        half.top NS ns.x.top.; half.top NS host.a.top.";
    let mut net = usual(top, "host.a.top A 192.0.2.21");
    net.serve("192.0.2.21", "c.top", "ns.c.top AAAA 2001:db8::1");
    net.serve("192.0.2.21", "half.top", "half.top A 10.0.0.8");
    net.serve("2001:db8::1", "b.top", "www.b.top A 10.0.0.7");
    assert_eq!(net.ask("www.b.top"), "10.0.0.7");
    assert_eq!(net.ask("half.top"), "10.0.0.8");
    for zone in ["x.top.", "z.top."] {
        net.take_log();
        let expected = format!("at {zone}: no address was found for any server");
        assert_eq!(net.ask(&format!("www.{zone}")), expected);
        assert!(net.asked.len() <= 2, "{:?}", net.take_log());
    }
}

#[test]
fn questions_that_wait_for_each_others_servers_all_end() {
    let mut net = with_top("x.top NS ns.y.top.; y.top NS ns.x.top.");
    let both = ["www.x.top", "www.y.top"].map(|name| (Duration::ZERO, name.into()));
    for (outcome, took) in net.ask_together(&both) {
        assert!(outcome.contains("no address") && took < secs(3), "{outcome} {took:?}");
    }
}

#[test]
fn questions_that_come_together_share_the_way_down() {
    let mut net = with_cookies(usual("", ""));
    let many = Vec::from_iter((0..20).map(|it| (Duration::ZERO, format!("n{it}.a.top"))));
    assert!(net.ask_together(&many).iter().all(|(outcome, _)| outcome == "NXDOMAIN"));
    assert_eq!([net.count(ROOT), net.count(TOP), net.count(ONE) + net.count(TWO)], [2, 1, 20]);
}

#[test]
fn a_servers_address_comes_from_a_forward_rule_or_own_records_where_they_cover_it() {
    let mut net = with_top("b.top NS ns.corp.; c.top NS ns.z.");
    net.scopes = Scopes::new([&"corp".parse().unwrap()], &[], None);
    net.serve(FORWARDER, "corp", "ns.corp A 192.0.2.21");
    net.own
        .load("$ORIGIN z.\n@ 60 SOA ns admin 1 1 1 1 1\n NS ns\nns A 192.0.2.21\nsub NS ns")
        .unwrap();
    for zone in ["b.top", "c.top", "sub.z"] {
        net.serve("192.0.2.21", zone, &format!("www.{zone} A 10.0.0.7"));
        assert_eq!(net.ask(&format!("www.{zone}")), "10.0.0.7", "{zone}");
    }
    assert_eq!(net.count(ROOT), 2, "{:?}", net.take_log());
}

#[test]
fn after_a_bogus_answer_the_other_server_is_asked() {
    let mut net = usual("", "");
    let job = Job::new(net.now, Key::new(&"www.a.top".parse().unwrap(), Type::A, false));
    let mut attempt = || net.run(std::slice::from_ref(&job)).remove(0).0.unwrap().upstream;
    let first = attempt();
    assert!(job.switch_servers());
    assert_ne!(attempt(), first);
    assert!(!job.switch_servers(), "there is no third");
}

#[test]
fn a_long_walk_reports_progress_and_one_that_is_stuck_does_not() {
    let link = |number| format!("n{number}.a.top CNAME n{}.a.top.; ", number + 1);
    let chain: String = (0..9).map(link).collect();
    // Each of the dead zone's servers has an address that has to be looked up.
    let server = |it| format!("dead.top NS h{it}.top.; h{it}.top A 10.9.9.{it}; ");
    let dead: String = (0..12).map(server).collect();
    let mut net = usual(&dead, &format!("{chain}n9.a.top A 10.0.0.9"));
    net.script(TOP, |_, parts| {
        parts.additionals.retain(|record| record.data[0] != 10);
        Quirk::None
    });
    for server in [ONE, TWO] {
        net.script(server, |_, _| Quirk::Delay(Duration::from_millis(700)));
    }
    let job =
        |net: &Net, name: &str| Job::new(net.now, Key::new(&name.parse().unwrap(), Type::A, false));
    let long = job(&net, "n0.a.top");
    let (result, took) = net.run(std::slice::from_ref(&long)).remove(0);
    assert!(result.is_ok() && took > 2 * OVERDUE_AFTER && long.overdue_at() > net.now);
    let times = Vec::from_iter([long.began()].into_iter().chain(net.progress.drain(..)));
    assert!(times.windows(2).all(|pair| pair[1] - pair[0] < secs(3)), "{times:?}");

    // The second time, the parent is asked again and says the same.
    for _ in 0..2 {
        let stuck = job(&net, "www.dead.top");
        assert!(net.run(std::slice::from_ref(&stuck))[0].0.is_err());
        assert_eq!(stuck.overdue_at(), stuck.began() + OVERDUE_AFTER);
    }
    assert_eq!(net.progress, []);
}
