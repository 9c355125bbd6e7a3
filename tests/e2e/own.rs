//! Zones, records and purges, through the commands that operators use.

use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use nix::sys::signal::Signal;

use crate::support::*;

pub const WEB: &str = "web.corp.test.";

pub fn zone(serial: u32, body: &str) -> String {
    format!("$TTL 1h\n@ SOA ns admin {serial} 4h 30m 2w 5m\n NS ns\nns A 192.0.2.53\n{body}\n")
}

pub fn with_zone(node: Node, content: impl AsRef<[u8]>) -> Node {
    let file = node.write("corp.test.zone", content);
    node.with("--zone", file.display())
}

pub fn serial(node: &Node) -> u32 {
    let RData::SOA(soa) = &node.ask("corp.test.", RecordType::SOA).answers[0].data else {
        panic!("no SOA")
    };
    soa.serial
}

/// A ring in which only the first node has the file.
pub fn ring_with_zone(
    size: usize,
    body: &str,
    adjust: impl Fn(Node) -> Node,
) -> (Vec<Node>, Upstream) {
    let (nodes, upstream) = ring_of(size, |index, node| {
        adjust(if index == 0 { with_zone(node, zone(1, body)) } else { node })
    });
    wait_until("every node has the zone", || nodes.iter().all(|node| node.status()["zones"] == 1));
    (nodes, upstream)
}

#[track_caller]
pub fn assert_everywhere(nodes: &[Node], name: &str, expected: &[&str]) {
    nodes.iter().for_each(|node| assert_eq!(node.addresses(name), expected));
}

#[apply(e2e_test!)]
fn the_shipped_zones_answer_forward_and_reverse_without_an_upstream() {
    let zones = Path::new(env!("CARGO_MANIFEST_DIR")).join("zones");
    let node = Node::new(free_addr()).with("--zone", zones.display()).started();
    assert_eq!(node.addresses("x.apps.example.internal."), ["192.0.2.80", "web.example.internal."]);
    assert_eq!(
        values(&node.ask("107.2.0.192.in-addr.arpa.", RecordType::PTR)),
        ["desk-107.example.internal."]
    );
    assert!(!node.log().contains("WARN"));
}

#[apply(e2e_test!)]
fn own_names_never_go_upstream_and_a_chain_that_leaves_them_follows_rd() {
    let (nodes, upstream) = ring_with_zone(2, &format!("out CNAME {HOST}"), |node| node);
    let missing = nodes[1].ask("no.corp.test.", RecordType::A);
    assert!(
        missing.authoritative
            && missing.response_code == ResponseCode::NXDomain
            && missing.authorities[0].ttl == 300
    );
    let mut ours_only = query("out.corp.test.", RecordType::A);
    ours_only.metadata.recursion_desired = false;
    assert_eq!(values(&over_udp(nodes[1].dns, &ours_only)), [HOST]);
    assert!(upstream.seen().is_empty());
    for _ in 0..2 {
        assert_eq!(nodes[1].addresses("out.corp.test."), [address_of(HOST), HOST.into()]);
    }
    assert_eq!(upstream.seen().len(), 1);
}

#[apply(e2e_test!)]
fn a_folder_may_hold_files_from_windows_fragments_and_backups() {
    let node = Node::new(free_addr());
    std::fs::create_dir(node.path("z")).unwrap();
    let windows = format!("\u{feff}{}", zone(1, "$INCLUDE hosts")).replace('\n', "\r\n");
    node.write(
        "z/corp.test.zone",
        windows.trim_end().encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    );
    node.write("z/hosts", b"; caf\xe9\nweb A 192.0.2.1");
    node.write("z/corp.test.zone~", "not a zone");
    let folder = node.path("z");
    let node = node.with("--zone", folder.display()).started();
    assert_eq!(node.addresses(WEB), ["192.0.2.1"]);

    node.write("z/db.corp.test", zone(2, ""));
    assert!(complaint(node.command("check").output().unwrap()).contains("is also in"));
}

#[apply(e2e_test!)]
fn a_bad_file_stops_check_and_a_first_start_but_not_a_reload_or_a_restart() {
    let bad = zone(3, "web A 192.0.2.256");
    let cause = "corp.test.zone:5: A record";
    let mut node = with_zone(Node::new(free_addr()), &bad);
    for verb in ["check", "serve"] {
        assert!(complaint(node.command(verb).output().unwrap()).contains(cause));
    }
    node.write("corp.test.zone", zone(1, "web A 192.0.2.1"));
    node.start();
    node.write("corp.test.zone", &bad);
    node.signal(Signal::SIGHUP);
    node.wait_for_log(cause);
    assert_eq!(node.addresses(WEB), ["192.0.2.1"]);
    node.stop();
    node.start();
    assert!(node.log().contains(cause) && node.addresses(WEB) == ["192.0.2.1"]);
}

#[apply(e2e_test!)]
fn reloads_reach_the_ring_without_dropping_a_query() {
    let (nodes, _upstream) = ring_with_zone(3, "web A 192.0.2.1", |node| node);
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let deadline = std::time::Instant::now() + PATIENCE;
            while !done.load(Ordering::Relaxed) && std::time::Instant::now() < deadline {
                nodes.iter().for_each(|node| assert_eq!(node.addresses(WEB).len(), 1));
            }
        });
        for next in 2..8 {
            nodes[0].write("corp.test.zone", zone(next, &format!("web A 192.0.2.{next}")));
            nodes[0].signal(Signal::SIGHUP);
            wait_until("every node has it", || nodes.iter().all(|node| serial(node) == next));
        }
        done.store(true, Ordering::Relaxed);
    });
}

#[apply(e2e_test!)]
fn the_reload_command_says_that_a_changed_file_with_the_same_serial_is_not_used() {
    let (nodes, _upstream) = ring_with_zone(1, "web A 192.0.2.1", |node| node);
    nodes[0].write("corp.test.zone", zone(1, "web A 192.0.2.2"));
    let said = nodes[0].must(&["reload"]);
    assert!(said.starts_with("reloaded\nwarning: ") && said.contains("is not used"), "{said}");
    nodes[0].write("corp.test.zone", zone(2, "web A 192.0.2.2"));
    assert_eq!(nodes[0].must(&["reload"]), "reloaded\n");
}

#[apply(e2e_test!)]
fn an_older_file_never_rolls_the_ring_back_and_the_same_serial_needs_force() {
    let (mut nodes, _upstream) = ring_with_zone(2, "web A 192.0.2.1", |node| node);
    let import = |serial, last: u8, flags: &[&str]| {
        let file = nodes[1].write("corp.test.zone", zone(serial, &format!("web A 192.0.2.{last}")));
        nodes[1].run(&[&["zone", "import", file.to_str().unwrap()], flags].concat())
    };
    stdout(import(5, 5, &[]));
    assert!(complaint(import(4, 4, &["--force"])).contains("newer file"));
    assert!(complaint(import(5, 6, &[])).contains("--force"));
    assert_everywhere(&nodes, WEB, &["192.0.2.5"]);
    stdout(import(5, 6, &["--force"]));
    assert_everywhere(&nodes, WEB, &["192.0.2.6"]);

    // With its data directory gone, the node that has serial 1 starts from that file alone.
    nodes[0].kill();
    std::fs::remove_file(nodes[0].path("data/records.redb")).unwrap();
    nodes[0].start();
    wait_until("it has caught up", || nodes[0].addresses(WEB) == ["192.0.2.6"]);
    assert_everywhere(&nodes, WEB, &["192.0.2.6"]);
}

#[apply(e2e_test!)]
fn records_are_set_listed_exported_and_deleted_on_any_node() {
    let (nodes, _upstream) = ring_with_zone(4, "web A 192.0.2.1", |node| node);
    spray(&nodes, &vec![HOST.into(); 4]);
    stdout(nodes[1].run(&["record", "set", HOST, "A", "192.0.2.7", "--ttl", "1m"]));
    assert_everywhere(&nodes, HOST, &["192.0.2.7"]);
    stdout(nodes[2].run(&["record", "set", WEB, "A", "192.0.2.8", "192.0.2.9"]));
    stdout(nodes[3].run(&["record", "set", WEB, "TXT", "a \"b\"; c"]));
    assert_everywhere(&nodes, WEB, &["192.0.2.8", "192.0.2.9"]);
    assert!(nodes.iter().all(|node| serial(node) == 3));
    assert!(
        complaint(nodes[0].run(&["record", "set", WEB, "CNAME", HOST]))
            .contains("cannot stand beside")
    );
    assert_eq!(nodes[0].json(&["explain", WEB])["zone"], "corp.test.");

    let listed = nodes[0].json(&["record", "list", HOST])["records"].clone();
    assert!(listed[0]["source"] == "override" && listed[0]["ttl"] == 60 && listed[1].is_null());
    let exported = stdout(nodes[1].run(&["zone", "export", "corp.test"]));
    let (other, _) = lone();
    stdout(other.run(&["zone", "import", other.write("copy", &exported).to_str().unwrap()]));
    assert_eq!(stdout(other.run(&["zone", "export", "corp.test"])), exported);

    stdout(nodes[0].run(&["record", "delete", HOST, "A"]));
    assert_everywhere(&nodes, HOST, &[&address_of(HOST)]);
    stdout(nodes[3].run(&["zone", "delete", "corp.test"]));
    assert_everywhere(&nodes, WEB, &[&address_of(WEB)]);
    assert_eq!(stdout(nodes[0].run(&["zone", "list"])), "no zones\n");
}

#[apply(e2e_test!)]
fn confirmed_changes_survive_a_power_cut_and_a_deletion_reaches_a_node_that_was_down() {
    let (mut nodes, _upstream) = ring(3);
    for name in ["kept.lan", "gone.lan"] {
        stdout(nodes[0].run(&["record", "set", name, "A", "192.0.2.1"]));
    }
    nodes[2].kill();
    stdout(nodes[1].run(&["record", "delete", "gone.lan"]));
    nodes.iter_mut().for_each(Node::kill);
    nodes.iter_mut().rev().for_each(Node::start);
    assert_everywhere(&nodes, "kept.lan.", &["192.0.2.1"]);
    wait_until("it is gone everywhere", || {
        nodes.iter().all(|node| node.addresses("gone.lan.") == [address_of("gone.lan.")])
    });
}

#[apply(e2e_test!)]
fn a_purge_clears_every_type_and_every_chain_through_the_name_on_every_node() {
    let (nodes, upstream) = ring(5);
    let alias = "alias.test.";
    let publish = |address: &str| {
        upstream.set(HOST, vec![a(HOST, 3_600, address), txt(HOST, address.into())]);
        upstream.set(alias, vec![cname(alias, HOST), a(HOST, 3_600, address)]);
    };
    let assert_served = |address: &str| {
        assert_everywhere(&nodes, HOST, &[address]);
        assert_everywhere(&nodes, alias, &[address, HOST]);
        nodes
            .iter()
            .for_each(|node| assert_eq!(values(&node.ask(HOST, RecordType::TXT)), [address]));
    };
    publish("192.0.2.1");
    assert_served("192.0.2.1");
    for (address, words) in
        [("192.0.2.2", &["purge", HOST][..]), ("192.0.2.3", &["purge", "example", "--subtree"])]
    {
        publish(address);
        assert_eq!(nodes[2].json(words)["nodes"], 5);
        assert_served(address);
    }
}

#[apply(e2e_test!)]
fn a_newcomer_says_that_its_file_is_not_used() {
    let (nodes, upstream) = ring_with_zone(1, "web A 192.0.2.1", |node| node);
    let joining = Node::new(upstream.addr).in_ring(SECRET, &[nodes[0].cluster]);
    let newcomer = with_zone(joining, zone(1, "web A 192.0.2.2")).started();
    newcomer.wait_for_log("other content under the same serial");
    assert_eq!(newcomer.addresses(WEB), ["192.0.2.1"]);
}

#[apply(e2e_test!)]
fn a_forced_import_of_an_export_brings_back_what_was_changed_or_deleted_since() {
    let body = "web A 192.0.2.1\ndc A 192.0.2.2\nwww CNAME web\nmail 60 A 192.0.2.3";
    let (nodes, _upstream) = ring_with_zone(2, body, |node| node);
    let export = || nodes[1].must(&["zone", "export", "corp.test"]);
    let before = export();
    let saved = nodes[0].write("saved.zone", &before).display().to_string();
    for change in [
        "delete dc.corp.test",
        "set dc.corp.test CNAME web.corp.test",
        "set web.corp.test A 192.0.2.8 192.0.2.9",
        "delete www.corp.test",
        "set www.corp.test TXT x",
        "set mail.corp.test A 192.0.2.3",
        "set corp.test NS ns.example",
        "set new.corp.test A 192.0.2.7",
    ] {
        nodes[0].must(&Vec::from_iter(format!("record {change}").split(' ')));
    }
    let said = nodes[0].must(&["zone", "import", &saved]);
    assert!(said.contains("changes still hide") && said.contains("dc.corp.test. A"), "{said}");

    let said = nodes[0].must(&["zone", "import", &saved, "--force"]);
    assert!(said.starts_with("imported") && said.contains("no longer served"), "{said}");
    let after = export();
    let kept = after.lines().skip(1).filter(|line| !line.starts_with("new."));
    assert_eq!(Vec::from_iter(kept), Vec::from_iter(before.lines().skip(1)));
    assert_eq!(nodes[1].addresses("new.corp.test."), ["192.0.2.7"]);
    let again = nodes[0].must(&["zone", "import", &saved, "--force"]);
    assert_eq!(again, "the ring has this file already\n");
}
