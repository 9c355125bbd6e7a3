//! Lists, rules, groups and pauses, as clients and operators see them.

use std::net::{Ipv4Addr, UdpSocket};

use nix::sys::signal::Signal;

use crate::support::*;

const ADS: &str = "ads.example.";

fn add(node: &Node, text: &str, flags: &[&str]) -> String {
    let file = node.write("ads.txt", text);
    node.must(&[&["blocklist", "add", file.to_str().unwrap()], flags].concat())
}

fn blocks_for(node: &Node, client: Ipv4Addr, qname: &str) -> bool {
    let socket = UdpSocket::bind((client, 0)).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.send_to(&query(qname, RecordType::A).to_vec().unwrap(), node.dns).unwrap();
    let mut buffer = [0; 512];
    let len = socket.recv(&mut buffer).unwrap();
    extended_error(&Message::from_vec(&buffer[..len]).unwrap()) == Some(15)
}

#[apply(e2e_test!)]
fn a_list_holds_on_every_node_when_its_command_returns_and_after_a_power_cut() {
    let (mut nodes, upstream) = ring(3);
    nodes.iter().for_each(|node| assert!(!node.blocks("cached.ads.example.")));
    let said = add(&nodes[0], "||ads.example^\nsite.example##.ad\n", &[]);
    assert!(
        said.starts_with("added the list ads for all clients on 3 nodes\ntook 1 name"),
        "{said}"
    );
    assert!(said.contains("such as line 2: site.example##.ad"));
    assert!(nodes.iter().all(|node| node.blocks(ADS) && node.blocks("cached.ads.example.")));
    assert_eq!(upstream.count(ADS), 0);
    assert_eq!(nodes[1].status()["blocking"]["lists"][0]["blocked"], 2);
    let metrics = nodes[1].get("/metrics", None).1;
    assert!(metrics.contains("beehive_blocked_total{cause=\"list\",list=\"ads\"} 2\n"));
    assert!(metrics.contains("beehive_queries_total{rcode=\"NOERROR\",source=\"blocked\"} 2\n"));
    assert_eq!(
        nodes[1].must(&["zone", "list"]) + &nodes[1].must(&["record", "list"]),
        "no zones\nno own records\n"
    );

    nodes.iter_mut().for_each(Node::kill);
    nodes[2].start();
    assert!(nodes[2].blocks(ADS));
    nodes[2].must(&["blocklist", "remove", "ads"]);
    assert!(!nodes[2].blocks(ADS));
    nodes[0].start();
    wait_until("the removal reaches a node that was down", || !nodes[0].blocks(ADS));
}

#[apply(e2e_test!)]
fn a_list_that_a_silent_node_did_not_confirm_still_comes_into_force() {
    let (nodes, _upstream) = ring(2);
    nodes[1].signal(Signal::SIGSTOP);
    let file = nodes[0].write("ads.txt", ADS);
    nodes[0].run(&["blocklist", "add", file.to_str().unwrap()]);
    nodes[1].signal(Signal::SIGCONT);
    wait_until("both nodes block", || nodes.iter().all(|node| node.blocks(ADS)));
}

#[apply(e2e_test!)]
fn lists_whose_files_have_one_name_both_stay_if_they_were_added_apart() {
    let (mut nodes, _upstream) = ring(2);
    nodes[1].kill();
    wait_until("the node is dropped", || nodes[0].status()["ring_size"] == 1);
    add(&nodes[0], "one.example\n", &[]);
    nodes[0].kill();
    nodes[1].start();
    add(&nodes[1], "two.example\n", &[]);
    nodes[0].start();
    let has_both = |node: &Node| node.blocks("one.example.") && node.blocks("two.example.");
    wait_until("both lists are in force", || nodes.iter().all(has_both));
}

#[apply(e2e_test!)]
fn a_blocked_name_gets_a_null_address_or_what_the_setting_says() {
    let upstream = Upstream::start();
    for (form, rcode, answers) in [
        ("null", ResponseCode::NoError, [&["0.0.0.0"][..], &["::"], &[]]),
        ("nxdomain", ResponseCode::NXDomain, [&[], &[], &[]]),
    ] {
        let node = Node::new(upstream.addr).with("--block-response", form).started();
        assert!(!node.blocks("use-application-dns.net."));
        node.must(&["block", "ads.example"]);
        for (rtype, expected) in
            [RecordType::A, RecordType::AAAA, RecordType::HTTPS].into_iter().zip(answers)
        {
            let reply = over_tcp(node.dns, &query("x.ADS.example.", rtype));
            assert_eq!((reply.response_code, extended_error(&reply)), (rcode, Some(15)));
            assert_eq!(values(&reply), expected);
            let records = reply.answers.iter().chain(&reply.authorities);
            assert_eq!(Vec::from_iter(records.map(|record| record.ttl)), [10]);
        }
        let canary = node.ask("use-application-dns.net.", RecordType::A);
        assert_eq!(canary.response_code, ResponseCode::NXDomain);
    }
}

#[apply(e2e_test!)]
fn every_alias_is_checked_unless_the_asked_name_is_allowed_or_own() {
    let (node, upstream) = lone();
    let shop = "stats.shop.example.";
    let chain = [cname(shop, "t.track.example."), cname("t.track.example.", "edge.cdn.example.")];
    upstream.set(shop, [&chain[..], &[a("edge.cdn.example.", 300, "192.0.2.1")]].concat());
    node.must(&["block", "track.example"]);
    // The first reply follows a miss, and the second is a hit.
    assert!(node.blocks(shop) && node.blocks(shop));
    assert_eq!(node.addresses(shop), ["0.0.0.0"]);
    let decision = &node.json(&["explain", shop])["blocking"];
    assert_eq!(
        [&decision["alias"], &decision["rule"]],
        ["t.track.example.", "block track.example"]
    );

    node.must(&["allow", shop]);
    assert!(!node.blocks("STATS.shop.example.") && node.blocks("t.track.example."));
    node.must(&["allow", shop, "--remove"]);
    assert!(node.blocks(shop));

    node.must(&["record", "set", "mine.lan", "CNAME", "u.track.example"]);
    node.must(&["record", "set", "t.track.example", "A", "10.0.0.1"]);
    assert!(!node.blocks("mine.lan.") && !node.blocks("t.track.example."));
    assert_eq!(node.addresses(shop), ["10.0.0.1", "t.track.example."]);
    assert_eq!(extended_error(&node.ask("t.track.example.", RecordType::MX)), None);
}

#[apply(e2e_test!)]
fn groups_share_a_cache_and_not_a_verdict() {
    let (nodes, upstream) = ring(2);
    let kid = Ipv4Addr::new(127, 0, 9, 5);
    assert!(complaint(nodes[0].run(&["block", ADS, "--group", "kids"])).contains("no group kids"));
    nodes[0].must(&["group", "set", "kids", "127.0.9.1/24"]);
    add(&nodes[1], ADS, &["--group", "kids"]);
    for node in nodes.iter().chain(&nodes) {
        assert!(blocks_for(node, kid, ADS) && !node.blocks(ADS));
    }
    assert_eq!(upstream.count(ADS), 1);
    let explained = nodes[0].must(&["explain", ADS, "--client", "127.0.9.5"]);
    assert!(
        explained.ends_with("blocked\ngroups    kids\nrule      ads.example\nlist      ads\n"),
        "{explained}"
    );

    nodes[0].must(&["block", "games.example", "--group", "kids"]);
    let said = nodes[0].must(&["allow", "a.games.example"]);
    assert!(said.contains("the group kids keeps its own rule `block games.example.`"), "{said}");

    nodes[0].must(&["blocklist", "pause", "1h", "--group", "kids"]);
    assert!(!blocks_for(&nodes[1], kid, ADS));
    nodes[0].must(&["blocklist", "resume", "--group", "kids"]);
    assert!(blocks_for(&nodes[1], kid, ADS));
    nodes[0].must(&["group", "delete", "kids"]);
    assert!(!blocks_for(&nodes[1], kid, ADS) && !nodes[1].blocks(ADS));
    assert!(nodes[1].must(&["status"]).contains("the group kids, which does not exist"));
}

#[apply(e2e_test!)]
fn a_pause_holds_on_every_node_and_ends_by_itself() {
    let (nodes, _upstream) = ring(2);
    nodes[0].must(&["block", ADS]);
    nodes[0].must(&["blocklist", "pause", "1h"]);
    assert!(nodes.iter().all(|node| !node.blocks(ADS)));
    nodes[1].must(&["blocklist", "pause", "1s"]);
    wait_until("blocking is back", || nodes.iter().all(|node| node.blocks(ADS)));
}

#[apply(e2e_test!)]
fn a_file_in_the_settings_is_followed_and_goes_with_its_setting() {
    let upstream = Upstream::start();
    let mut node = Node::new(upstream.addr).in_ring(SECRET, &[]);
    let config = node.write("beehive.toml", "blocklist = ['ads.txt']");
    node = node.with("--config", config.display());
    assert!(complaint(node.command("serve").output().unwrap()).contains("ads.txt"));
    node.write("ads.txt", ADS);
    node.start();
    assert!(node.blocks(ADS));
    let other = Node::new(upstream.addr).in_ring(SECRET, &[node.cluster]).started();
    wait_until("the list reaches a new node", || other.blocks(ADS));

    node.write("ads.txt", "new.example\n");
    wait_until("the edit holds", || other.blocks("new.example.") && !other.blocks(ADS));
    node.write("ads.txt", "<html>");
    wait_until("status says so", || node.status()["warnings"].to_string().contains("web page"));
    assert!(other.blocks("new.example."));

    let list = other.json(&["blocklist", "list"])["lists"][0]["name"].as_str().unwrap().to_owned();
    assert!(complaint(other.run(&["blocklist", "remove", &list])).contains("in the settings of"));
    node.write("beehive.toml", "");
    node.must(&["reload"]);
    wait_until("the list is gone", || !other.blocks("new.example."));
}

#[apply(e2e_test!)]
fn private_addresses_in_public_answers_are_refused_if_that_is_set() {
    let upstream = Upstream::start();
    let names = ["evil.example.", "a.plex.example.", "a.corp.example."];
    names.iter().for_each(|name| upstream.set(name, vec![a(name, 300, "192.168.1.1")]));
    let node = Node::new(upstream.addr)
        .with_switch("--refuse-private-answers")
        .with("--private-suffix", "plex.example")
        .with("--forward", format!("corp.example={}", upstream.addr))
        .started();
    for _ in 0..2 {
        assert_eq!(names.map(|name| node.addresses(name).len()), [0, 1, 1]);
    }
    assert_eq!(node.json(&["explain", names[0]])["source"], "blocked");

    node.must(&["record", "set", "nas.lan", "A", "10.0.0.7"]);
    node.must(&["record", "set", "mine.lan", "CNAME", "localhost"]);
    assert_eq!(node.addresses("mine.lan."), ["127.0.0.1", "localhost."]);
    for (number, (chain, is_refused)) in [
        (&["localhost."][..], true),
        (&["nas.lan."], true),
        (&["b.plex.example.", "inside.example."], true),
        (&["b.plex.example."], false),
    ]
    .into_iter()
    .enumerate()
    {
        let alias = format!("alias{number}.example.");
        let owners = std::iter::once(&*alias).chain(chain.iter().copied());
        let aliases = owners.zip(chain).map(|(owner, target)| cname(owner, target));
        upstream.set(&alias, aliases.chain([a(chain[chain.len() - 1], 300, "10.0.0.1")]).collect());
        assert_eq!(
            [(); 2].map(|()| node.addresses(&alias).is_empty()),
            [is_refused; 2],
            "{chain:?}"
        );
    }
    assert_eq!(Node::new(upstream.addr).started().addresses(names[0]), ["192.168.1.1"]);
}

#[apply(e2e_test!)]
fn explain_follows_aliases_across_sources_as_a_query_does_and_counts_nothing() {
    let (upstream, corp) = (Upstream::start(), Upstream::start());
    for (alias, target) in
        [("www.shop.example.", "in.corp.example."), ("db.shop.example.", "db.lan.")]
    {
        upstream.set(alias, vec![cname(alias, target), a(target, 300, "192.0.2.1")]);
    }
    corp.set(
        "in.corp.example.",
        vec![
            cname("in.corp.example.", "ads.corp.example."),
            a("ads.corp.example.", 300, "192.0.2.2"),
        ],
    );
    let node =
        Node::new(upstream.addr).with("--forward", format!("corp.example={}", corp.addr)).started();
    node.must(&["pool", "set", "db.lan", "127.0.7.1", "--check", "tcp:1"]);
    node.addresses("db.shop.example.");
    assert_eq!(node.json(&["explain", "db.shop.example"])["pool"]["name"], "db.lan.");

    for blocked in ["ads.corp.example.", "in.corp.example."] {
        node.must(&["block", blocked]);
        assert!(node.blocks("www.shop.example."));
        let explained = node.json(&["explain", "www.shop.example"]);
        assert_eq!([&explained["source"], &explained["blocking"]["alias"]], ["blocked", blocked]);
    }
    assert_eq!(node.status()["blocking"]["blocked_by_rules"], 2);
}
