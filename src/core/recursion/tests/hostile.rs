//! Servers that say what they have no say on, or try to cause work.

use super::*;

#[test]
fn records_outside_a_servers_zone_are_not_believed_in_any_section() {
    let top = "b.top NS ns.b.top.; ns.b.top A 192.0.2.21; c.top NS ns.b.top.";
    let mut net = usual(top, "alias.a.top CNAME www.b.top.; sub.a.top NS ns.b.top.");
    for zone in ["b.top", "c.top", "sub.a.top"] {
        net.serve("192.0.2.21", zone, &format!("www.{zone} A 10.0.0.7; ns.b.top A 192.0.2.21"));
    }
    for server in [ONE, TWO] {
        net.script(server, |_, parts| {
            if !parts.answers.is_empty() {
                parts.answers.extend(records("www.b.top A 10.6.6.6; top DNAME evil."));
            }
            parts.authorities.extend(records("b.top NS ns1.a.top.; top NS ns1.a.top."));
            parts.additionals.extend(records("ns.b.top A 192.0.2.66; ns.top A 192.0.2.66"));
            Quirk::None
        });
    }
    assert_eq!(net.ask("www.sub.a.top"), "10.0.0.7");
    assert_eq!(net.ask("alias.a.top"), "www.b.top. 10.0.0.7");
    assert_eq!(net.ask("www.c.top"), "10.0.0.7");
    assert_eq!(net.count("192.0.2.66"), 0);
}

#[test]
fn glue_is_never_an_answer_and_ranks_below_the_zones_own_address() {
    let mut net = with_top(
        "a.top NS ns.a.top.; ns.a.top A 192.0.2.11; b.top NS ns.a.top.; c.top NS ns.a.top.",
    );
    let zone = "a.top NS other.a.top.; ns.a.top A 192.0.2.12; www.a.top A 10.0.0.1";
    net.serve(ONE, "a.top", zone);
    net.serve(TWO, "a.top", zone);
    assert_eq!(net.ask("ns.a.top"), "192.0.2.12");
    assert_eq!(net.ask("a.top NS"), "other.a.top.");

    // The glue leads to a server that lacks this zone, so the address is looked up and kept.
    for zone in ["b.top", "c.top"] {
        net.serve(TWO, zone, &format!("www.{zone} A 10.0.0.7"));
    }
    assert_eq!(net.ask("www.b.top"), "10.0.0.7");
    net.take_log();
    assert_eq!(net.ask("www.c.top"), "10.0.0.7");
    assert_eq!(net.take_log(), ["2 c.top. A", "12 www.c.top. A"]);
}

#[test]
fn a_zone_that_its_parent_has_removed_cannot_keep_itself_alive() {
    let mut net = with_top("a.top 60 NS ns.a.top.; ns.a.top 86400 A 192.0.2.11");
    let own = "a.top 86400 NS ns2.a.top.; ns2.a.top 86400 A 192.0.2.11";
    net.serve(
        ONE,
        "a.top",
        "www.a.top A 10.0.0.1; sub.a.top 86400 NS ns.sub.a.top.; ns.sub.a.top 86400 A 192.0.2.12",
    );
    net.serve(TWO, "sub.a.top", "www.sub.a.top A 10.0.0.2");
    net.script(ONE, move |_, parts| {
        if parts.authoritative {
            parts.authorities.extend(&mut records(own).drain(..1));
            parts.additionals.extend(&mut records(own).drain(1..));
        }
        Quirk::None
    });
    assert_eq!(net.ask("www.a.top"), "10.0.0.1");
    net.serve(TOP, "top", "");
    net.now = net.now + secs(50);
    assert_eq!([net.ask("www.a.top"), net.ask("www.sub.a.top")], ["10.0.0.1", "10.0.0.2"]);
    net.now = net.now + secs(11);
    assert_eq!([net.ask("www.a.top"), net.ask("www.sub.a.top")], ["NXDOMAIN"; 2]);
}

#[test]
fn addresses_on_this_machine_are_not_asked_unless_that_is_allowed() {
    let local = ["A 127.0.0.1", "A 0.0.0.0", "AAAA ::1", "AAAA ::", "AAAA ::ffff:127.0.0.1"];
    for address in local.into_iter().chain(["A 224.0.0.1", "A 169.254.169.254", "AAAA fe80::1"]) {
        let top = format!("b.top NS ns.b.top.; ns.b.top {address}; c.top NS host.a.top.");
        let mut net = usual(&top, &format!("host.a.top {address}"));
        for name in ["www.b.top", "www.c.top"] {
            assert!(net.ask(name).contains("only loopback or other special"), "{address}");
        }
        assert!(net.asked.iter().all(|asked| asked.server.starts_with("192.0.2.")));
    }
    let mut net = with_top("b.top NS ns.b.top.; ns.b.top A 127.0.0.2");
    net.serve("127.0.0.2", "b.top", "www.b.top A 10.0.0.7");
    net.settings.allow_loopback = true;
    assert_eq!(net.ask("www.b.top"), "10.0.0.7");
}

#[test]
fn a_referral_to_many_made_up_servers_causes_few_queries_to_their_zone() {
    let servers: String = (0..100).map(|it| format!("evil.top NS n{it}.a.top.; ")).collect();
    let mut net = with_cookies(usual(&servers, ""));
    assert!(net.ask("www.evil.top").contains("names do not exist"));
    assert_eq!(net.count(ONE) + net.count(TWO), 5);
}

#[test]
fn one_budget_covers_aliases_and_the_lookups_of_servers() {
    // Each alias leads into a zone that is ten labels deep, and whose server's name is too.
    let deep = "x.".repeat(10);
    let mut top = String::new();
    let mut hosts = String::new();
    for it in 0..12 {
        top += &format!("z{it}.top NS {deep}h{it}.a.top.; ");
        hosts += &format!("{deep}h{it}.a.top A 192.0.2.21; ");
    }
    let mut net = usual(&top, &hosts);
    for it in 0..12 {
        let alias = format!("{deep}z{it}.top CNAME {deep}z{}.top.", it + 1);
        net.serve("192.0.2.21", &format!("z{it}.top"), &alias);
    }
    for server in [ONE, TWO, "192.0.2.21"] {
        net.script(server, |asked, _| if asked.tcp { Quirk::None } else { Quirk::Truncated });
    }
    assert!(net.ask(&format!("{deep}z0.top")).ends_with("gave up after 200 queries"));
    assert_eq!((net.asked.len(), net.status().over_budget), (200, 1));
}

#[test]
fn a_question_ends_after_ten_seconds() {
    let server = |it| format!("dead.top NS n{it}.dead.top.; n{it}.dead.top A 10.9.9.{it}; ");
    let mut net = with_top(&(1..20).map(server).collect::<String>());
    let (outcome, took) = net.ask_together(&[(Duration::ZERO, "www.dead.top".into())]).remove(0);
    assert!(
        outcome.starts_with("at dead.top.: server 10.9.9.") && outcome.ends_with("did not answer")
    );
    assert_eq!(took, TIME_LIMIT);
}

#[test]
fn a_dead_zone_gets_few_fetches_and_slows_no_other() {
    let mut net = usual("dead.top NS ns.dead.top.; ns.dead.top A 10.9.9.9", "");
    net.ask("www.a.top");
    let at = |it: u64| Duration::from_millis(5 * it);
    let mut flood = Vec::from_iter((0..400).map(|it| (at(it), format!("n{it}.dead.top"))));
    flood.push((at(300), "mail.a.top".into()));
    let mut outcomes = net.ask_together(&flood);
    assert_eq!(outcomes.pop().unwrap(), ("10.0.0.2".into(), Duration::from_millis(10)));
    let waited = outcomes.iter().filter(|(_, took)| *took > secs(1)).count();
    assert!(waited <= 256 / 4 + 8, "{waited}");
    assert!(outcomes[200].0.contains("too many questions") && net.status().over_zone_limit > 200);
}

#[test]
fn a_server_that_has_never_responded_gets_few_queries_of_a_flood() {
    let mut net = with_top("dead.top NS ns.dead.top.; ns.dead.top A 10.9.9.9");
    net.settings.max_fetches = 16_384;
    (0..3).for_each(|it| _ = net.ask(&format!("first{it}.dead.top")));
    net.take_log();
    let at = |it: u64| (Duration::from_millis(10 * it), format!("n{it}.dead.top"));
    net.ask_together(&Vec::from_iter((0..300).map(at)));
    assert!((32..=4 * 32).contains(&net.count("10.9.9.9")), "{}", net.count("10.9.9.9"));
}
