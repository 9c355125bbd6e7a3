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

#[test]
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
    assert!(other.must(&["status"]).contains(&format!("beehive hosts forget {}", &id[..8])));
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

#[test]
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

#[test]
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

#[test]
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
