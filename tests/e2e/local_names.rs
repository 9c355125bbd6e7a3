//! `--hosts`: names from hosts and lease files.

use std::time::{SystemTime, UNIX_EPOCH};

use crate::support::*;

fn with_hosts(node: Node, text: &str, domain: &str) -> Node {
    let file = node.write("hosts", text);
    node.with("--hosts", file.display()).with("--hosts-domain", domain)
}

#[track_caller]
fn wait_for(node: &Node, qname: &str, address: &str) {
    wait_until(&format!("{qname} is {address}"), || node.addresses(qname) == [address]);
}

#[apply(e2e_test!)]
fn names_follow_their_file_stay_while_their_node_is_down_and_yield_to_records() {
    let text = "10.0.0.7 nas files\nfd00::7 nas\n";
    let adjust = |index, node| if index == 0 { with_hosts(node, text, "lan") } else { node };
    let (mut nodes, upstream) = ring_of(2, adjust);
    let other = nodes.remove(1);
    let first = &mut nodes[0];
    assert_eq!(first.addresses("nas.lan."), ["10.0.0.7"]);
    assert_eq!(first.ask("nas.lan.", RecordType::MX).response_code, ResponseCode::NoError);
    assert_eq!(upstream.count("nas.lan."), 0);
    wait_for(&other, "files.lan.", "10.0.0.7");
    assert_eq!(values(&other.ask("nas.lan.", RecordType::AAAA)), ["fd00::7"]);
    assert_eq!(values(&other.ask("7.0.0.10.in-addr.arpa.", RecordType::PTR)), ["nas.lan."]);

    first.write("hosts", "10.0.0.8 nas\n");
    wait_for(&other, "nas.lan.", "10.0.0.8");
    assert_eq!(other.addresses("files.lan."), [address_of("files.lan.")]);

    other.must(&["block", "lan"]);
    other.must(&["record", "set", "*.lan", "A", "10.0.0.1"]);
    assert_eq!(first.addresses("nas.lan."), ["10.0.0.8"]);
    other.must(&["record", "set", "nas.lan", "A", "10.0.0.9"]);
    assert_eq!(first.addresses("nas.lan."), ["10.0.0.9"]);
    other.must(&["record", "delete", "nas.lan"]);

    let id = first.status()["id"].as_str().unwrap().to_owned();
    assert!(complaint(other.run(&["hosts", "forget", &id])).contains("is still in the ring"));
    first.kill();
    wait_until("the node is dropped", || other.status()["ring_size"] == 1);
    assert_eq!(other.addresses("nas.lan."), ["10.0.0.8"]);
    assert!(other.must(&["status"]).contains(&format!("beehive node forget {}", &id[..8])));
    other.must(&["hosts", "forget", &id[..8]]);
    assert_eq!(other.addresses("nas.lan."), ["10.0.0.1"]);

    first.start();
    wait_for(&other, "nas.lan.", "10.0.0.8");
    first.kill();
    let flag = first.flags.iter().position(|flag| flag == "--hosts").unwrap();
    first.flags.drain(flag..flag + 2);
    first.start();
    wait_for(&other, "nas.lan.", "10.0.0.1");
}

#[apply(e2e_test!)]
fn a_local_name_fills_a_gap_in_an_own_zone_and_can_be_an_aliases_target() {
    let upstream = Upstream::start();
    upstream.set(HOST, vec![cname(HOST, "git.example."), a("git.example.", 300, "192.0.2.1")]);
    let node = with_hosts(
        Node::new(upstream.addr),
        "10.0.0.7 nas\n10.0.0.8 git.example\n10.0.0.9 a.rack.lan\n",
        "lan",
    );
    let zone = node
        .write("lan.zone", "$ORIGIN lan.\n@ 60 SOA ns admin 1 1 1 1 1\n NS ns\nwww CNAME nas\n");
    let node = node.with("--zone", zone.display()).started();
    assert_eq!(node.addresses("www.lan."), ["10.0.0.7", "nas.lan."]);
    assert_eq!(node.ask("nas.lan.", RecordType::TXT).response_code, ResponseCode::NoError);
    let above = ["rack.lan.", "other.lan."].map(|it| node.ask(it, RecordType::A).response_code);
    assert_eq!(above, [ResponseCode::NoError, ResponseCode::NXDomain]);
    assert_eq!(node.addresses(HOST), ["10.0.0.8", "git.example."]);
    upstream.set("git.example.", vec![txt("git.example.", "public".into())]);
    assert_eq!(values(&node.ask("git.example.", RecordType::TXT)), ["public"]);
}

#[apply(e2e_test!)]
fn a_lease_ends_on_time_and_keas_earlier_files_count() {
    const HEADER: &str = "address,valid_lifetime,expire,hostname,state\n";
    let upstream = Upstream::start();
    let node = with_hosts(Node::new(upstream.addr), HEADER, "lan").started();
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    let (soon, late) = (now + 3, now + 3_600);
    node.write("hosts.2", format!("{HEADER}10.0.0.1,9,{soon},guest,0\n10.0.0.2,9,{late},desk,0\n"));
    wait_for(&node, "desk.lan.", "10.0.0.2");
    wait_for(&node, "guest.lan.", &address_of("guest.lan."));
}

#[apply(e2e_test!)]
fn under_a_public_domain_a_lease_cannot_have_a_name_that_public_dns_has() {
    let upstream = Upstream::start();
    upstream.otherwise(|query, reply| {
        let owner = query.queries[0].name().to_string();
        reply.answers = vec![match owner.split('.').next().unwrap() {
            "mail" => a(&owner, 300, "192.0.2.25"),
            "vpn" => a(&owner, 300, "10.8.0.1"),
            "desk" => a(&owner, 300, "10.0.0.5"),
            "shop" => cname(&owner, "gone.example."),
            _ => a(&owner, 300, "192.0.2.80"),
        }];
        true
    });
    let leases = "0 aa 10.0.0.1 mail *\n0 bb 10.0.0.2 laptop *\n0 cc 10.0.0.3 vpn *\n0 dd 10.0.0.4 shop *\n0 ee 10.0.0.5 desk *\n";
    let node = with_hosts(Node::new(upstream.addr), leases, "example.com").started();
    wait_for(&node, "laptop.example.com.", "10.0.0.2");
    for label in ["mail", "vpn", "shop"] {
        node.wait_for_log(&format!("calls itself {label}.example.com., which is a public name"));
    }
    assert_eq!(values(&node.ask("5.0.0.10.in-addr.arpa.", RecordType::PTR)), ["desk.example.com."]);
    assert_eq!(node.addresses("mail.example.com."), ["192.0.2.25"]);
}

#[apply(e2e_test!)]
fn a_name_without_a_dot_is_answered_bare_too_for_addresses_alone() {
    let text = "10.0.0.7 nas\n10.0.0.8 full.lan\n0 aa 10.0.0.1 phone *\n0 bb 10.0.0.2 com *\n0 cc 10.0.0.3 ai *\n";
    let adjust = |index, node| if index == 0 { with_hosts(node, text, "lan") } else { node };
    let (nodes, upstream) = ring_of(2, adjust);
    let node = &nodes[1];
    wait_for(node, "ai.lan.", "10.0.0.3");
    assert_eq!(node.ask("nas.", RecordType::A).answers, [a("nas.", 30, "10.0.0.7")]);
    assert_eq!(node.addresses("phone."), ["10.0.0.1"]);
    assert_eq!((node.ask("nas.", RecordType::AAAA).answers, upstream.count("nas.")), (vec![], 0));
    node.ask("nas.", RecordType::NS);
    assert_ne!(upstream.count("nas."), 0);
    for other in ["full.", "com.", "ai."] {
        assert_eq!(node.addresses(other), [address_of(other)]);
    }
    node.must(&["record", "set", "nas.lan", "A", "10.0.0.9"]);
    assert_eq!(node.addresses("nas."), ["10.0.0.9"]);
}

#[apply(e2e_test!)]
fn no_node_asks_the_root_for_a_name_under_any_nodes_private_domain() {
    let (root, router) = (Upstream::name_server(free_addr()), Upstream::start());
    let recursing = || {
        let node = Node::recursing(root.addr).with_switch("--allow-loopback-servers");
        node.with("--forward", format!("k8s.lan={}", router.addr))
    };
    let first = recursing().with("--hosts-domain", "lan").in_ring(SECRET, &[]).started();
    let mut other = recursing().in_ring(SECRET, &[first.cluster]).started();
    wait_until("the domain has arrived", || other.must(&["hosts", "list"]).contains("lan."));
    first.must(&["record", "set", "_http._tcp.lan", "TXT", "x"]);
    for _ in 0..2 {
        for node in [&first, &other] {
            assert_eq!(node.ask("_tcp.lan.", RecordType::A).response_code, ResponseCode::NoError);
            let denial = node.ask("printer.lan.", RecordType::A);
            assert_eq!(
                (denial.response_code, denial.authorities[0].ttl),
                (ResponseCode::NXDomain, 30)
            );
            assert_eq!(node.ask("lan.", RecordType::A).response_code, ResponseCode::NoError);
            assert_eq!(node.addresses("a.k8s.lan."), [address_of("a.k8s.lan.")]);
        }
        other.stop();
        other.start();
    }
    assert_eq!(root.count("lan.") + root.count("printer.lan."), 0);
}

#[apply(e2e_test!)]
fn a_private_upstream_is_believed_about_the_private_domain_although_the_root_denies_it() {
    let upstream = Upstream::start();
    let node =
        Node::new(upstream.addr).with_switch("--dnssec").with("--hosts-domain", "lan").started();
    assert_eq!(node.addresses("printer.lan."), [address_of("printer.lan.")]);
    assert_eq!(node.ask(HOST, RecordType::A).response_code, ResponseCode::ServFail);
}

#[apply(e2e_test!)]
fn a_file_that_is_of_no_use_says_so() {
    let upstream = Upstream::start();
    let node = with_hosts(Node::new(upstream.addr), "", "lan");
    let checked = String::from_utf8(node.command("check").output().unwrap().stderr).unwrap();
    assert!(checked.contains("it gives no names"), "{checked}");
    let node = node.started();
    node.wait_for_log("it gives no names");
    let warns = |text: &str| node.status()["problems"].to_string().contains(text);
    node.write("hosts", "0.0.0.0 ads.example\n");
    wait_until("it points to the right flag", || warns("give it to --blocklist"));

    std::fs::create_dir(node.path("hosts.1")).unwrap();
    node.write("hosts", "address,valid_lifetime,expire,hostname\n");
    wait_until("Kea's earlier file is named", || warns("hosts.1"));
}

#[apply(e2e_test!)]
fn an_own_private_address_is_answered_in_reverse_unless_something_covers_it() {
    let (upstream, router) = (Upstream::start(), Upstream::start());
    let body = "@ A 10.0.0.1\ndc A 10.0.0.1\n* A 10.0.0.2\nsix AAAA fd00::6\nsub NS glue.sub\nglue.sub A 10.0.0.3";
    let node = crate::own::with_zone(Node::new(upstream.addr), crate::own::zone(1, body));
    let node = node.with("--forward", format!("9.10.in-addr.arpa={}", router.addr)).started();
    let pointer =
        |labels: &str| values(&node.ask(&format!("{labels}.arpa."), RecordType::PTR)).join(" ");
    node.must(&[
        "record",
        "set",
        "wiki.lan",
        "A",
        "10.0.0.8",
        "10.9.0.8",
        "10.8.0.8",
        "198.18.0.8",
    ]);
    node.must(&["record", "set", "*.dev.lan", "A", "10.0.0.9"]);
    let reverse = node.write(
        "db.8.10.in-addr.arpa",
        "$ORIGIN 8.10.in-addr.arpa.\n@ 5 SOA a. b. 1 1 1 1 1\n NS a.\n",
    );
    node.must(&["zone", "import", reverse.to_str().unwrap()]);

    assert_eq!(pointer("8.0.0.10.in-addr"), "wiki.lan.");
    assert_eq!(pointer("1.0.0.10.in-addr"), "dc.corp.test.");
    assert_eq!(pointer(&format!("6.{}d.f.ip6", "0.".repeat(29))), "six.corp.test.");
    assert_eq!(
        node.ask("8.0.0.10.in-addr.arpa.", RecordType::TXT).response_code,
        ResponseCode::NoError
    );
    for other in ["2.0.0.10", "3.0.0.10", "9.0.0.10", "8.0.9.10", "8.0.8.10", "8.0.18.198"] {
        assert_eq!(pointer(&format!("{other}.in-addr")), "", "{other}");
    }
    assert!(!node.must(&["record", "list"]).contains("PTR"));

    node.must(&["record", "delete", "dc.corp.test"]);
    assert_eq!(pointer("1.0.0.10.in-addr"), "corp.test.");
    node.must(&["record", "set", "1.0.0.10.in-addr.arpa", "PTR", "mine.lan"]);
    assert_eq!(pointer("1.0.0.10.in-addr"), "mine.lan.");
    node.must(&["record", "set", "wiki.lan", "A", "10.0.0.7"]);
    assert_eq!([pointer("7.0.0.10.in-addr"), pointer("8.0.0.10.in-addr")], ["wiki.lan.", ""]);
}
