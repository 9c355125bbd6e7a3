//! The list of clients, and naming, grouping and pausing one.

use serde_json::{Value, json};

use crate::groups::{run, seen};
use crate::support::*;

const TABLET: &str = "127.0.9.1";
const LAPTOP: &str = "127.0.9.2";

fn blocked(node: &Node) -> [bool; 2] {
    [TABLET, LAPTOP]
        .map(|client| seen(node, client, RecordType::A, "games.example.") == ["0.0.0.0"])
}

fn listed(node: &Node, fields: &[&str]) -> Value {
    let list = node.json(&["client", "list"]);
    let row = |client: &Value| Value::from_iter(fields.iter().map(|field| client[field].clone()));
    list["clients"].as_array().unwrap().iter().map(row).collect()
}

#[apply(e2e_test!)]
fn a_client_is_named_grouped_and_paused_and_that_survives_a_backup() {
    let (nodes, _upstream) = ring_of(2, |_, node| node.with("--history", 100));
    run(
        &nodes[0],
        &[
            "group set lan 127.0.9.0/24",
            "group set kids 127.0.9.9 --safe-search",
            "block games.example --group kids",
            "record set laptop.lan A 127.0.9.2",
            "client set 127.0.9.1 --name Tablet --group kids",
            "client set laptop.lan --group kids",
        ],
    );
    assert_eq!(blocked(&nodes[1]), [true, true]);
    assert!(
        run(&nodes[0], &["client set 127.0.9.9 --group lan"])
            .contains("kids no longer has 127.0.9.9")
    );
    run(&nodes[0], &["blocklist pause 5m --client tablet"]);
    assert_eq!(blocked(&nodes[1]), [false, true]);
    seen(&nodes[0], TABLET, RecordType::A, "last.example.");
    assert_eq!(
        listed(&nodes[1], &["name", "groups", "member_of", "queries", "blocked", "last_name"]),
        json!([
            ["Tablet", ["kids", "lan"], ["kids"], 3, 1, "last.example."],
            ["laptop.lan", ["kids", "lan"], ["kids"], 2, 2, "games.example."],
            [null, ["lan"], ["lan"], 0, 0, null],
        ])
    );
    assert!(listed(&nodes[1], &["paused_until"])[0][0].is_string());
    assert!(run(&nodes[1], &["status"]).contains("paused for the client Tablet (127.0.9.1)"));
    assert_eq!(
        nodes[1].json(&["log", "--client", "Tablet"])["queries"][2]["client_name"],
        "Tablet"
    );
    run(&nodes[1], &["blocklist resume --client 127.0.9.1"]);
    assert_eq!(blocked(&nodes[0]), [true, true]);
    for (words, fault) in [
        ("client set laptop.lan --name tablet", "has that name already"),
        ("client set laptop.lan --name 10.0.0.1", "look like an address"),
        ("client set laptop.lan --group adults", "no group adults"),
        ("client set 127.0.9.0/24 --name all", "not a prefix"),
    ] {
        assert!(
            complaint(nodes[0].run(&Vec::from_iter(words.split(' ')))).contains(fault),
            "{words}"
        );
    }

    // A group that has lost its last member keeps its safe search and its rules.
    run(&nodes[0], &["client set Tablet --group=", "client set laptop.lan --group="]);
    assert_eq!(blocked(&nodes[1]), [false, false]);
    let (folder, (other, _upstream)) = (nodes[0].path("backup"), lone());
    nodes[0].must(&["export", folder.to_str().unwrap()]);
    other.must(&["apply", folder.to_str().unwrap()]);
    run(&other, &["client set Tablet --group kids"]);
    assert_eq!(blocked(&other), [true, false]);
    assert!(run(&other, &["group list"]).contains("127.0.9.1/32 (safe search)"));
}

/// Asks as a trusted forwarder does for the device with this last byte of its MAC address.
fn ask_for(node: &Node, device: u8, host: u8) -> bool {
    use hickory_proto::rr::rdata::opt::EdnsOption;
    let mut message = query("games.example.", RecordType::A);
    let options = message.edns.get_or_insert_default().options_mut();
    options.insert(EdnsOption::Unknown(65_001, vec![2, 0, 0, 0, 0, device]));
    options.insert(EdnsOption::Unknown(8, vec![0, 1, 32, 0, 10, 0, 0, host]));
    values(&over_udp(node.dns, &message)) == ["0.0.0.0"]
}

#[apply(e2e_test!)]
fn a_device_keeps_its_name_group_and_counts_at_each_address_and_a_name_stands_for_all_of_its_own() {
    let upstream = Upstream::start();
    let node = Node::new(upstream.addr)
        .with("--history", 100)
        .with("--trusted-forwarder", "127.0.0.0/8")
        .started();
    run(
        &node,
        &[
            "group set kids 10.9.9.9",
            "block games.example --group kids",
            "record set two.lan A 10.0.0.5 10.0.0.6",
        ],
    );
    assert_eq!(
        [(1, 19), (1, 9), (1, 9)].map(|(device, host)| ask_for(&node, device, host)),
        [false; 3]
    );
    run(
        &node,
        &[
            "client set 10.0.0.9 --name Phone --group kids",
            "client set 02:00:00:00:00:01 --group kids",
        ],
    );
    assert_eq!([ask_for(&node, 1, 19), ask_for(&node, 2, 19)], [true, false]);
    assert_eq!(
        node.json(&["log", "--client", "phone"])["queries"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|it| it["client_name"] == "Phone")
            .count(),
        4
    );
    let top = &node.json(&["stats"])["top"]["clients"];
    assert_eq!(
        json!([top[0]["client_name"], top[0]["count"], top[1]["count"]]),
        json!(["Phone", 4, 1])
    );

    run(&node, &["client set two.lan --group kids"]);
    assert_eq!([ask_for(&node, 5, 5), ask_for(&node, 6, 6)], [true; 2]);
    run(&node, &["blocklist pause 5m --client two.lan"]);
    assert_eq!([ask_for(&node, 5, 5), ask_for(&node, 6, 6)], [false; 2]);
    assert!(
        complaint(node.run(&["client", "set", "phone", "--name", "two.lan"]))
            .contains("in the DNS")
    );
}

#[apply(e2e_test!)]
fn a_lone_node_explains_itself_without_the_terms_of_a_ring() {
    let (node, _upstream) = lone();
    node.ask(HOST, RecordType::A);
    let said = node.must(&["explain", HOST]) + &node.must(&["status"]);
    assert!(
        said.contains("from the cache: it was fetched") && said.contains(&node.addresses(HOST)[0]),
        "{said}"
    );
    assert!(
        ["home", "hop", "level", "alpha", "trim", "digest"].iter().all(|it| !said.contains(it)),
        "{said}"
    );
}
