//! Forward rules whose servers give referrals.

use super::*;
use crate::dns::Scopes;

const CLUB: &str = "club.mesh NS ns.club.mesh.; ns.club.mesh A 192.0.2.11";

fn mesh(zone: &str) -> Net {
    let mut net = with_top("");
    net.scopes = Scopes::new([&"mesh".parse().unwrap()], &[], None);
    net.serve(FORWARDER, "mesh", &format!("{CLUB}; {zone}"));
    net.serve(ONE, "club.mesh", "www.club.mesh A 10.0.0.1; dns.club.mesh A 192.0.2.12");
    net
}

#[test]
fn a_referral_is_followed_and_kept_and_the_root_learns_nothing() {
    let mut net = mesh("www.mesh A 10.0.0.9; shop.mesh NS dns.club.mesh.");
    net.serve(TWO, "shop.mesh", "shop.mesh A 10.0.0.2");
    assert_eq!(net.ask("shop.mesh"), "10.0.0.2");
    let way = ["53 shop.mesh. A", "53 dns.club.mesh. A", "11 dns.club.mesh. A", "12 shop.mesh. A"];
    assert_eq!(net.take_log(), way);
    assert_eq!([net.ask("www.club.mesh"), net.ask("www.mesh")], ["10.0.0.1", "10.0.0.9"]);
    assert_eq!(net.take_log(), ["11 www.club.mesh. A", "53 www.mesh. A"]);
    assert_eq!(net.ask("club.mesh DS"), "NOERROR");
    assert_eq!(net.take_log(), ["53 club.mesh. DS"]);
}

#[test]
fn a_rules_servers_are_asked_again_when_the_zone_below_has_moved() {
    let mut net = mesh("");
    assert_eq!(net.ask("www.club.mesh"), "10.0.0.1");
    net.script(ONE, failing(Rcode::REFUSED));
    net.serve(FORWARDER, "mesh", "club.mesh NS ns.club.mesh.; ns.club.mesh A 192.0.2.12");
    net.serve(TWO, "club.mesh", "app.club.mesh A 10.0.0.2");
    assert_eq!(net.ask("app.club.mesh"), "10.0.0.2");
}

#[test]
fn a_rules_servers_have_no_say_outside_its_suffix() {
    for list in [". NS ns.club.mesh.", "other.mesh NS ns.club.mesh.", "club.mesh NS ns.top."] {
        let mut net = mesh("");
        net.script(FORWARDER, move |_, parts| {
            parts.authorities = records(list);
            parts.additionals.extend(records("ns.top A 192.0.2.11"));
            Quirk::None
        });
        assert!(net.ask("www.club.mesh").starts_with("at "), "{list}");
        assert_eq!(net.count(ONE), 0, "{list}");
    }
}

#[test]
fn a_referral_may_have_aa_but_a_denial_is_no_referral() {
    for (list, outcome) in [
        ("club.mesh NS ns.club.mesh.", "10.0.0.1"),
        ("mesh NS ns.club.mesh.", "NOERROR"),
        ("club.mesh NS ns.club.mesh.; club.mesh SOA . . 1 1 1 1 60", "NOERROR"),
    ] {
        let mut net = mesh("");
        net.script(FORWARDER, move |_, parts| {
            (parts.authoritative, parts.authorities) = (true, records(list));
            Quirk::None
        });
        assert_eq!(net.ask("www.club.mesh"), outcome, "{list}");
    }
}

#[test]
fn neither_a_resolver_nor_the_suffixs_own_ns_records_divert_later_questions() {
    for (list, is_resolver) in [
        ("mesh NS ns.club.mesh.", false),
        ("mesh NS ns.club.mesh.", true),
        ("club.mesh NS ns.club.mesh.", true),
    ] {
        let mut net = mesh("");
        net.script(FORWARDER, move |_, parts| {
            (parts.recursive, parts.authorities) = (is_resolver, records(list));
            Quirk::None
        });
        for name in ["www.club.mesh", "dns.club.mesh"] {
            assert!(net.ask(name).starts_with("at "), "{list}");
        }
        assert_eq!((net.count(FORWARDER), net.count(ONE)), (2, 0), "{list}");
    }
}
