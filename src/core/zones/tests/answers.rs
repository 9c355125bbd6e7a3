use super::*;

const NODATA: &str = "NOERROR aa, [z. 30 SOA]";
const NXDOMAIN: &str = "NXDOMAIN aa, [z. 30 SOA]";

#[track_caller]
fn check(own_records: &OwnRecords, cases: &[(&str, Type, &str)]) {
    for (qname, rtype, expected) in cases {
        assert_eq!(own_records.ask(qname, *rtype), *expected, "{qname} {rtype}");
    }
}

#[test]
fn wildcards_follow_the_examples_of_rfc_4592() {
    let own_records = own_records(
        "* TXT w\nsub.* TXT s\nhost1 A 192.0.2.1\n_ssh._tcp.host1 TXT h\nsubdel NS ns.example.\n",
    );
    check(
        &own_records,
        &[
            ("host3.z", Type::TXT, "NOERROR aa, host3.z. 60 TXT \"w\""),
            ("foo.bar.z", Type::TXT, "NOERROR aa, foo.bar.z. 60 TXT \"w\""),
            ("host3.z", Type::A, NODATA),
            ("host1.z", Type::TXT, NODATA),
            ("sub.*.z", Type::A, NODATA),
            ("_tcp.host1.z", Type::TXT, NODATA),
            ("_telnet._tcp.host1.z", Type::TXT, NXDOMAIN),
            ("ghost.*.z", Type::TXT, NXDOMAIN),
            ("host.subdel.z", Type::TXT, "NOERROR, [subdel.z. 60 NS], -> host.subdel.z."),
            ("zz", Type::TXT, "-"),
        ],
    );
}

#[test]
fn chains_are_followed_through_our_zones_and_end_at_a_loop_or_the_edge() {
    let long = ["x".repeat(60), "y".repeat(60), "w".repeat(60)].join(".");
    let mut own_records = own_records(&format!(
        "a CNAME b.other.\nout CNAME x.test.\nl CNAME l\ngone CNAME no\nd DNAME other.\nbig DNAME {long}\n"
    ));
    own_records.load("other. 9 SOA a. a. 1 1 1 1 1\nb A 192.0.2.2").unwrap();
    check(
        &own_records,
        &[
            ("a.z", Type::A, "NOERROR aa, a.z. 60 CNAME b.other., b.other. 9 A 192.0.2.2"),
            ("a.z", Type::CNAME, "NOERROR aa, a.z. 60 CNAME b.other."),
            ("out.z", Type::A, "NOERROR aa, out.z. 60 CNAME x.test., -> x.test."),
            ("l.z", Type::A, "NOERROR aa, l.z. 60 CNAME l.z."),
            ("gone.z", Type::A, "NXDOMAIN aa, gone.z. 60 CNAME no.z., [z. 30 SOA]"),
            (
                "b.d.z",
                Type::A,
                "NOERROR aa, d.z. 60 DNAME other., b.d.z. 60 CNAME b.other., b.other. 9 A 192.0.2.2",
            ),
            ("d.z", Type::A, NODATA),
        ],
    );
    assert!(
        own_records
            .ask(&format!("{long}.big.z"), Type::A)
            .starts_with("YXDOMAIN aa, big.z. 60 DNAME")
    );
}

#[test]
fn a_delegation_hides_what_is_below_it_but_for_glue_and_the_ds() {
    let mut own_records =
        own_records("sub NS ns.sub\n DS 1 13 9 ab\nns.sub A 192.0.2.9\n@ MX 1 ns\n");
    check(
        &own_records,
        &[
            ("ns.sub.z", Type::A, "NOERROR, [sub.z. 60 NS], +ns.sub.z., -> ns.sub.z."),
            ("sub.z", Type::NS, "NOERROR, [sub.z. 60 NS], +ns.sub.z., -> sub.z."),
            ("z", Type::MX, "NOERROR aa, z. 60 MX 1 ns.z., +ns.z."),
        ],
    );
    own_records.load("sub.z. 9 SOA a. a. 1 1 1 1 1\nns A 192.0.2.10").unwrap();
    check(
        &own_records,
        &[
            ("ns.sub.z", Type::A, "NOERROR aa, ns.sub.z. 9 A 192.0.2.10"),
            ("sub.z", Type::DS, "NOERROR aa, sub.z. 60 DS 1 13 9 AB"),
        ],
    );
}

#[test]
fn changes_make_and_unmake_names_and_empty_non_terminals() {
    let mut own_records = own_records("a.b A 192.0.2.1\n");
    own_records.apply(&set("c.d.z", Type::A, "192.0.2.2")).unwrap();
    own_records.apply(&delete("a.b.z")).unwrap();
    check(
        &own_records,
        &[
            ("c.d.z", Type::A, "NOERROR aa, c.d.z. 5 A 192.0.2.2"),
            ("d.z", Type::A, NODATA),
            ("a.b.z", Type::A, NXDOMAIN),
            ("b.z", Type::A, NXDOMAIN),
        ],
    );
}

#[test]
fn an_override_covers_one_name_and_type_unless_it_is_an_alias_an_address_or_a_wildcard() {
    let mut own_records = OwnRecords::default();
    for edit in [
        set("a.lan", Type::A, "192.0.2.1"),
        set("b.lan", Type::CNAME, "a.lan"),
        set("*.dev", Type::A, "192.0.2.3"),
    ] {
        own_records.apply(&edit).unwrap();
    }
    check(
        &own_records,
        &[
            ("a.lan", Type::AAAA, "NOERROR aa"),
            ("a.lan", Type::MX, "-"),
            ("x.a.lan", Type::A, "-"),
            ("b.lan", Type::A, "NOERROR aa, b.lan. 5 CNAME a.lan., a.lan. 5 A 192.0.2.1"),
            ("b.lan", Type::AAAA, "NOERROR aa, b.lan. 5 CNAME a.lan."),
            ("b.lan", Type::MX, "NOERROR aa, b.lan. 5 CNAME a.lan., -> a.lan."),
            ("x.y.dev", Type::A, "NOERROR aa, x.y.dev. 5 A 192.0.2.3"),
            ("dev", Type::A, "-"),
        ],
    );
    own_records.apply(&delete("*.dev")).unwrap();
    check(&own_records, &[("x.dev", Type::A, "-")]);
}

#[test]
fn an_edit_that_would_break_a_name_or_a_zone_is_refused() {
    let mut own_records = own_records("www CNAME ns\n");
    for edit in [
        set("www.z", Type::A, "192.0.2.1"),
        set("ns.z", Type::CNAME, "a."),
        set("x.z", Type::SOA, "a. a. 1 1 1 1 1"),
        Edit::Delete { name: name("z"), rtype: Some(Type::NS) },
    ] {
        assert_eq!(own_records.apply(&edit), Err(Rcode::REFUSED), "{edit:?}");
    }
    own_records.apply(&delete("z")).unwrap();
    assert_eq!(
        (own_records.ask("z", Type::NS), own_records.serial()),
        ("NOERROR aa, z. 60 NS ns.z., +ns.z.".into(), 10)
    );
}

#[test]
fn signatures_go_to_clients_with_do_while_their_set_is_unchanged() {
    let mut own_records =
        own_records("ns RRSIG A 13 2 60 20300101000000 20200101000000 1 z. AAAA\n");
    let count = |own_records: &OwnRecords, dnssec_ok| {
        own_records
            .catalog()
            .read()
            .lookup(name("ns.z").wire(), Type::A, dnssec_ok)
            .unwrap()
            .sections
            .answers
            .len()
    };
    assert_eq!([count(&own_records, false), count(&own_records, true)], [1, 2]);
    own_records.apply(&set("ns.z", Type::A, "192.0.2.1")).unwrap();
    assert_eq!(count(&own_records, true), 1);
}

#[test]
fn a_wildcard_override_covers_names_that_have_other_types() {
    let mut own_records = OwnRecords::default();
    own_records.apply(&set("*.lan", Type::A, "192.0.2.1")).unwrap();
    for owner in ["a.lan", "*.b.lan"] {
        own_records.apply(&set(owner, Type::TXT, "hi")).unwrap();
    }
    for owner in ["a.lan", "x.b.lan"] {
        assert_eq!(own_records.ask(owner, Type::A), format!("NOERROR aa, {owner}. 5 A 192.0.2.1"));
    }
}

#[test]
fn a_chain_that_is_too_long_fails() {
    let own_records = own_records("$GENERATE 1-20 c$ CNAME c${1}\nc21 A 192.0.2.1");
    assert!(own_records.ask("c1.z", Type::A).starts_with("SERVFAIL"));
    assert!(own_records.ask("c6.z", Type::A).ends_with("192.0.2.1"));
}

#[test]
fn an_own_address_hides_the_alias_of_a_wildcard_above_it() {
    let mut own_records = OwnRecords::default();
    own_records.apply(&set("*.lan", Type::CNAME, "proxy.example")).unwrap();
    own_records.apply(&set("db.lan", Type::A, "192.0.2.1")).unwrap();
    check(
        &own_records,
        &[
            ("db.lan", Type::AAAA, "NOERROR aa"),
            ("db.lan", Type::CNAME, "NOERROR aa"),
            ("db.lan", Type::MX, "-"),
        ],
    );
}

#[test]
fn the_secondaries_are_the_name_servers_but_for_the_primary() {
    let body = "@ NS two\n@ NS ns.sub\n@ NS ns.example.\ntwo A 192.0.2.2\ntwo AAAA ::2\nsub NS ns.sub\nns.sub A 192.0.2.3";
    let found = own_records(body).catalog().read().secondaries(&name("z")).unwrap();
    assert_eq!(
        lines(found.own_addresses),
        ["ns.sub.z. 60 A 192.0.2.3", "two.z. 60 A 192.0.2.2", "two.z. 60 AAAA ::2"]
    );
    assert_eq!(found.other_hosts, [name("ns.example")]);
}
