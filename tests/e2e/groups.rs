//! What each group sees, and how a client comes to be in one.

use std::net::UdpSocket;

use hickory_proto::rr::rdata::opt::EdnsOption;

use crate::own::ring_with_zone;
use crate::support::*;

const KID: &str = "127.0.9.1";
const ADULT: &str = "127.0.10.1";
const BLOCKED: &str = "0.0.0.0";

/// Runs each command, whose words are separated by spaces. Returns what they print.
#[track_caller]
pub fn run(node: &Node, commands: &[&str]) -> String {
    commands.iter().map(|it| node.must(&Vec::from_iter(it.split(' ')))).collect()
}

fn send(node: &Node, client: &str, query: &Message) -> Message {
    let socket = UdpSocket::bind((client, 0)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.send_to(&query.to_vec().unwrap(), node.dns).unwrap();
    let mut buffer = [0; 1_500];
    let len = socket.recv(&mut buffer).unwrap();
    Message::from_vec(&buffer[..len]).unwrap()
}

fn last_value(reply: &Message) -> String {
    reply.answers.last().map(|it| it.data.to_string()).unwrap_or_default()
}

/// The last value in the answer for each name.
pub fn seen(node: &Node, client: &str, rtype: RecordType, names: &str) -> Vec<String> {
    names.split(' ').map(|it| last_value(&send(node, client, &query(it, rtype)))).collect()
}

#[apply(e2e_test!)]
fn a_groups_records_reach_it_by_every_alias_and_reach_nobody_else() {
    let zone = "web A 192.0.2.1\nweb AAAA 2001:db8::1\nwww CNAME web\n@ MX 1 web";
    let (nodes, upstream) = ring_with_zone(2, zone, |node| node);
    upstream.set(
        "out.example.",
        vec![cname("out.example.", "cdn.example."), a("cdn.example.", 60, "192.0.2.9")],
    );
    run(
        &nodes[0],
        &[
            "group set vpn 127.0.9.0/24",
            "group set one 127.0.9.1",
            "record set web.corp.test A 100.64.0.1 --group vpn",
            "record set cdn.example A 100.64.0.2 --group vpn",
            "record set *.dev.corp.test CNAME web.corp.test --group vpn",
            "record set a.dev.corp.test A 100.64.0.3 --group one",
        ],
    );
    let names = "www.corp.test. out.example. b.dev.corp.test. a.dev.corp.test.";
    for node in [&nodes[0], &nodes[1], &nodes[1]] {
        assert_eq!(seen(node, ADULT, RecordType::A, names), ["192.0.2.1", "192.0.2.9", "", ""]);
        assert_eq!(
            seen(node, KID, RecordType::A, names),
            ["100.64.0.1", "100.64.0.2", "100.64.0.1", "100.64.0.3"]
        );
    }
    assert_eq!(seen(&nodes[1], KID, RecordType::AAAA, "web.corp.test."), [""]);
    let glue =
        |client| send(&nodes[1], client, &query("corp.test.", RecordType::MX)).additionals.len();
    assert_eq!([KID, ADULT].map(glue), [0, 2]);
    assert_eq!(
        send(&nodes[1], KID, &query("dev.corp.test.", RecordType::A)).response_code,
        ResponseCode::NoError
    );
    assert!(!run(&nodes[1], &["zone export corp.test"]).contains("100.64"));
    assert!(run(&nodes[1], &["explain cdn.example --client 127.0.9.7"]).contains("the group vpn"));
    let behind_alias = nodes[1].json(&["explain", "out.example", "--client", "127.0.9.7"]);
    assert_eq!(
        [&behind_alias["aliases"][0]["group"], &behind_alias["answer"][0]],
        ["vpn", "100.64.0.2"]
    );
    run(&nodes[1], &["record delete web.corp.test --group vpn"]);
    assert_eq!(seen(&nodes[0], KID, RecordType::A, "www.corp.test."), ["192.0.2.1"]);
}

#[apply(e2e_test!)]
fn hidden_names_show_by_no_alias_and_no_reverse_name() {
    let (nodes, _upstream) = ring_with_zone(1, "files CNAME nas.lan.", |node| node);
    let node = &nodes[0];
    run(
        node,
        &[
            "group set guests 127.0.9.0/24",
            "record set nas.lan A 10.0.0.7",
            "record set tv.lan A 10.0.0.8",
        ],
    );
    assert!(run(node, &["block lan --group guests"]).contains("only with --own-names"));
    let names = "nas.lan. files.corp.test. tv.lan.";
    assert_eq!(seen(node, KID, RecordType::A, names), ["10.0.0.7", "10.0.0.7", "10.0.0.8"]);
    run(
        node,
        &[
            "block lan --group guests --own-names",
            "block nas.lan --group guests",
            "allow tv.lan --group guests",
        ],
    );
    assert_eq!(seen(node, KID, RecordType::A, names), [BLOCKED, BLOCKED, "10.0.0.8"]);
    assert_eq!(
        [KID, ADULT].map(|it| seen(node, it, RecordType::PTR, "7.0.0.10.in-addr.arpa.")),
        [[""], ["nas.lan."]]
    );
    assert_eq!(seen(node, KID, RecordType::CNAME, "files.corp.test."), [""]);
    assert!(run(node, &["block --regex ^nas"]).contains("nas.lan."));
    assert!(run(node, &["blocklist pause 1m"]).contains("also lifts"));
    assert_eq!(seen(node, KID, RecordType::A, "nas.lan."), ["10.0.0.7"]);
}

#[apply(e2e_test!)]
fn safe_search_outlasts_a_new_member_and_an_allow_and_yields_to_a_block() {
    let (node, _upstream) = lone();
    run(
        &node,
        &["group set kids 127.0.9.2 --safe-search", "group set kids 127.0.9.1", "allow google.de"],
    );
    let names = "www.google.de. www.bing.com.";
    assert_eq!(
        seen(&node, ADULT, RecordType::A, names),
        ["www.google.de.", "www.bing.com."].map(address_of)
    );
    run(&node, &["block www.bing.com --exact"]);
    assert_eq!(
        seen(&node, KID, RecordType::A, names),
        [&address_of("forcesafesearch.google.com."), BLOCKED]
    );
    assert!(run(&node, &["explain www.google.de --client 127.0.9.1"]).contains("safe search"));
}

#[apply(e2e_test!)]
fn a_list_changes_its_clients_without_being_read_again() {
    let (nodes, _upstream) = ring(2);
    let file = nodes[0].write("ads.txt", "ads.example");
    run(
        &nodes[0],
        &[
            "group set kids 127.0.9.0/24",
            &format!("blocklist add {} --except-group kids", file.display()),
        ],
    );
    for (command, expected) in [
        ("blocklist list", [false, true]),
        ("blocklist set ads --all-clients", [true, true]),
        ("blocklist set ads --group kids --during daily", [true, false]),
        ("blocklist disable ads", [false, false]),
        ("blocklist enable ads", [true, false]),
    ] {
        run(&nodes[1], &[command]);
        assert_eq!(
            [KID, ADULT].map(|it| seen(&nodes[0], it, RecordType::A, "ads.example.") == [BLOCKED]),
            expected,
            "{command}"
        );
    }
    assert!(
        run(&nodes[0], &["config list"])
            .lines()
            .any(|it| it.starts_with("time-zone") && it.contains("ring"))
    );
}

#[apply(e2e_test!)]
fn a_device_is_known_by_its_name_by_a_peers_lease_and_through_a_trusted_forwarder() {
    let (nodes, _upstream) = ring_of(2, |index, node| {
        let leases = node.write(
            "leases",
            if index == 0 { "0 02:00:00:00:00:07 198.51.100.7 * *\n" } else { "" },
        );
        node.with("--hosts", leases.display())
    });
    run(
        &nodes[0],
        &[
            "group set kids tablet.lan 02-00-00-00-00-07",
            "block games.example --group kids",
            "config set trusted-forwarder 127.0.10.1",
        ],
    );
    let is_blocked = |sender: &str, code: u16, value: &[u8]| {
        let mut query = query("games.example.", RecordType::A);
        query.edns.as_mut().unwrap().options_mut().insert(EdnsOption::Unknown(code, value.into()));
        last_value(&send(&nodes[1], sender, &query)) == BLOCKED
    };
    let (leased, mac) = ([0, 1, 32, 0, 198, 51, 100, 7], [2, 0, 0, 0, 0, 7]);
    assert!(is_blocked(ADULT, 8, &leased) && is_blocked(ADULT, 65_001, &mac));
    assert!(!is_blocked(ADULT, 8, &[0, 1, 32, 0, 198, 51, 100, 8]));
    assert!(!is_blocked(KID, 8, &leased) && !is_blocked(KID, 65_001, &mac));
    nodes[1].write("leases", "0 02:00:00:00:00:07 198.51.100.8 phone *\n");
    wait_until("it has read the lease", || run(&nodes[1], &["record list"]).contains("phone"));
    assert!(is_blocked(ADULT, 8, &[0, 1, 32, 0, 198, 51, 100, 8]));
    run(&nodes[0], &["record set tablet.lan A 127.0.10.1"]);
    assert!(!is_blocked(ADULT, 65_001, &[2, 0, 0, 0, 0, 8]));
    for (addr, expected) in [(KID, true), ("127.0.9.2", false)] {
        run(&nodes[0], &[&format!("record set tablet.lan A {addr}")]);
        assert_eq!(is_blocked(KID, 65_002, &[]), expected);
    }
}
