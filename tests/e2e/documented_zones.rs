//! The plainest case of each claim in `docs/zones.md` that no other test holds.

use std::fs;
use std::process::Output;
use std::time::SystemTime;

use RecordType::{A, MX, NS, SRV, TXT};
use ResponseCode::{NXDomain, NoError, ServFail};
use nix::sys::signal::Signal;
use ring::hmac;

use crate::documented_dns::without_rd;
use crate::own::{WEB, assert_everywhere, ring_with_zone, serial, with_zone, zone};
use crate::support::*;
use crate::updates::{keyed, send, update};

const FILE: &str = "corp.test.zone";

fn serving(body: &str) -> (Node, Upstream) {
    let upstream = Upstream::start();
    (with_zone(Node::new(upstream.addr), zone(1, body)).started(), upstream)
}

fn import(node: &Node, file: &str, content: impl AsRef<[u8]>, flags: &[&str]) -> Output {
    let path = node.write(file, content);
    node.run(&[&["zone", "import", path.to_str().unwrap()], flags].concat())
}

fn set(node: &Node, name: &str, rtype: &str, data: &str) -> String {
    stdout(node.run(&["record", "set", name, rtype, data]))
}

fn data(records: &[Record]) -> Vec<String> {
    records.iter().map(|record| record.data.to_string()).collect()
}

/// Two nodes that share a secret but have not met.
fn apart(upstream: &Upstream) -> [Node; 2] {
    [(); 2].map(|()| Node::new(upstream.addr).in_ring(SECRET, &[]).started())
}

/// Restarts the second node with the first as its seed, and waits until their digests agree.
fn join(nodes: &mut [Node; 2]) {
    let seed = nodes[0].cluster.to_string();
    nodes[1].stop();
    nodes[1].flags.extend(["--join".into(), seed]);
    nodes[1].start();
    wait_until("they agree", || nodes[0].status()["own_digest"] == nodes[1].status()["own_digest"]);
}

#[apply(e2e_test!)]
fn the_reload_command_loads_a_changed_zone_file() {
    let (node, _upstream) = serving("web A 192.0.2.1");
    node.write(FILE, zone(2, "web A 192.0.2.2"));
    stdout(node.run(&["reload"]));
    wait_until("it is served", || node.addresses(WEB) == ["192.0.2.2"]);
}

#[apply(e2e_test!)]
fn the_origin_flag_names_a_zone_and_must_agree_with_the_file() {
    let (node, _upstream) = lone();
    let text = zone(1, "web A 192.0.2.1");
    stdout(import(&node, "export.txt", &text, &["--origin", "corp.test"]));
    assert_eq!(node.addresses(WEB), ["192.0.2.1"]);
    let other = format!("$ORIGIN other.test.\n{text}");
    let said = complaint(import(&node, "export.txt", other, &["--origin", "corp.test"]));
    assert!(said.contains("the origin is given as"), "{said}");
}

#[apply(e2e_test!)]
fn a_root_zone_denies_every_name_that_it_lacks() {
    let (node, upstream) = lone();
    stdout(import(&node, "root.txt", zone(1, ""), &["--origin", "."]));
    assert_eq!(node.ask(HOST, A).response_code, NXDomain);
    assert!(upstream.seen().is_empty());
}

#[apply(e2e_test!)]
fn an_export_has_the_changes_and_the_list_has_both_serials() {
    let (node, _upstream) = serving("web A 192.0.2.1");
    set(&node, WEB, "A", "192.0.2.2");
    let exported = stdout(node.run(&["zone", "export", "corp.test"]));
    assert!(exported.contains("192.0.2.2") && !exported.contains("192.0.2.1"), "{exported}");
    let listed = stdout(node.run(&["zone", "list"]));
    let row: Vec<_> = listed.lines().nth(1).unwrap().split_whitespace().collect();
    assert_eq!(row[..3], ["corp.test.", "2", "1"]);
}

#[apply(e2e_test!)]
fn a_record_has_a_ttl_of_300_unless_one_is_given() {
    let (node, _upstream) = lone();
    set(&node, HOST, "A", "192.0.2.1");
    stdout(node.run(&["record", "set", HOST, "MX", "10 mail.example", "--ttl", "1h"]));
    assert_eq!([A, MX].map(|rtype| node.ask(HOST, rtype).answers[0].ttl), [300, 3_600]);
}

#[apply(e2e_test!)]
fn a_deletion_takes_one_set_if_it_names_a_type_and_else_all_of_them() {
    let (node, _upstream) = serving("web A 192.0.2.1\nweb TXT text\nweb MX 10 ns");
    let sizes = || [A, TXT, MX].map(|rtype| node.ask(WEB, rtype).answers.len());
    stdout(node.run(&["record", "delete", WEB, "A"]));
    assert_eq!(sizes(), [0, 1, 1]);
    stdout(node.run(&["record", "delete", WEB]));
    assert_eq!(sizes(), [0, 0, 0]);
}

#[apply(e2e_test!)]
fn a_list_has_up_to_10_000_records_at_and_below_its_name() {
    let (node, _upstream) =
        serving("web A 192.0.2.1\na.web A 192.0.2.2\n$GENERATE 1-10000 h$ A 192.0.2.3");
    let list = |words: &[&str]| {
        let listed = node.json(&[&["record", "list"], words].concat());
        (listed["records"].as_array().unwrap().len(), listed["truncated"] == true)
    };
    assert_eq!([list(&[WEB]), list(&[])], [(2, false), (10_000, true)]);
}

#[apply(e2e_test!)]
fn a_record_outside_a_zone_leaves_other_types_to_the_upstream_unless_it_is_an_alias() {
    let (node, upstream) = lone();
    set(&node, HOST, "TXT", "own");
    assert_eq!(values(&node.ask(HOST, TXT)), ["own"]);
    assert_eq!(node.addresses(HOST), [address_of(HOST)]);
    set(&node, "alias.example", "CNAME", HOST);
    for rtype in [A, MX, TXT] {
        assert_eq!(data(&node.ask("alias.example.", rtype).answers)[0], HOST);
    }
    assert_eq!(upstream.count("alias.example."), 0);
}

#[apply(e2e_test!)]
fn a_zone_file_may_be_utf_8_or_utf_16_with_any_line_ends() {
    let (node, _upstream) = lone();
    let encodings: [fn(&str) -> Vec<u8>; 3] = [
        |text| text.into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_be_bytes).collect(),
    ];
    let cases = encodings.iter().flat_map(|encode| ["\n", "\r\n", "\r"].map(|end| (encode, end)));
    for (number, (encode, end)) in (1..).zip(cases) {
        let text = zone(number, &format!("web A 192.0.2.{number}")).replace('\n', end);
        stdout(import(&node, FILE, encode(&text), &[]));
        assert_eq!(node.addresses(WEB), [format!("192.0.2.{number}")]);
    }
}

#[apply(e2e_test!)]
fn an_include_is_relative_to_the_file_that_has_it() {
    let (node, _upstream) = lone();
    fs::create_dir(node.path("parts")).unwrap();
    node.write("parts/all", "$INCLUDE hosts");
    node.write("parts/hosts", "web A 192.0.2.1");
    node.write("hosts", "web A 192.0.2.66");
    stdout(import(&node, FILE, zone(1, "$INCLUDE parts/all"), &[]));
    assert_eq!(node.addresses(WEB), ["192.0.2.1"]);
}

#[apply(e2e_test!)]
fn a_folder_passes_over_what_is_no_zone_and_prefers_a_signed_twin() {
    let upstream = Upstream::start();
    let node = Node::new(upstream.addr);
    let folder = node.path("z");
    fs::create_dir(&folder).unwrap();
    let others = ".hidden README README.md dsset-corp.test. a~ a.bak a.old a.inc a.key a.jnl";
    for file in others.split(' ') {
        node.write(&format!("z/{file}"), "not a zone");
    }
    node.write("z/corp.test.zone", zone(2, "web A 192.0.2.66"));
    node.write("z/corp.test.zone.signed", zone(1, "web A 192.0.2.1"));
    let node = node.with("--zone", folder.display()).started();
    assert_eq!(node.addresses(WEB), ["192.0.2.1"]);
}

#[apply(e2e_test!)]
fn a_zone_stays_when_its_file_is_taken_away() {
    let upstream = Upstream::start();
    let node = Node::new(upstream.addr);
    let folder = node.path("z");
    fs::create_dir(&folder).unwrap();
    let file = node.write("z/corp.test.zone", zone(1, "web A 192.0.2.1"));
    let mut node = node.with("--zone", folder.display()).started();
    fs::remove_file(file).unwrap();
    stdout(node.run(&["reload"]));
    assert_eq!(node.addresses(WEB), ["192.0.2.1"]);
    node.stop();
    node.start();
    assert_eq!(node.addresses(WEB), ["192.0.2.1"]);
}

#[apply(e2e_test!)]
fn a_zone_may_include_4096_files_and_go_8_deep_but_no_more() {
    let (node, _upstream) = lone();
    node.write("f1", "");
    for depth in 2..=9 {
        node.write(&format!("f{depth}"), format!("$INCLUDE f{}", depth - 1));
    }
    let load = |serial, body: &str| import(&node, FILE, zone(serial, body), &[]);
    stdout(load(1, "$INCLUDE f8"));
    assert!(complaint(load(2, "$INCLUDE f9")).contains("more than 8 files deep"));
    stdout(load(3, &"$INCLUDE f1\n".repeat(4_096)));
    assert!(complaint(load(4, &"$INCLUDE f1\n".repeat(4_097))).contains("more than 4096 files"));
}

#[apply(e2e_test!)]
fn a_record_set_may_have_60_000_bytes_and_no_more() {
    let (node, _upstream) = lone();
    // An address takes 16 bytes of a message.
    let load = |count: u32| {
        let lines = (0..count).map(|n| format!("web A 10.0.{}.{}\n", n >> 8, n & 255));
        import(&node, FILE, zone(count, &lines.collect::<String>()), &[])
    };
    stdout(load(3_750));
    assert_eq!(over_tcp(node.dns, &query(WEB, A)).answers.len(), 3_750);
    assert!(complaint(load(3_751)).contains("do not fit"));
}

#[apply(e2e_test!)]
fn a_chain_of_own_aliases_may_have_16_names_and_no_more() {
    let (node, _upstream) = serving("c1 A 192.0.2.1\n$GENERATE 2-17 c$ CNAME c${-1}");
    let codes = ["c16.corp.test.", "c17.corp.test."].map(|qname| node.ask(qname, A).response_code);
    assert_eq!(codes, [NoError, ServFail]);
}

#[apply(e2e_test!)]
fn the_addresses_of_ns_mx_and_srv_targets_come_with_the_answer() {
    let (node, _upstream) = serving("@ MX 10 web\n@ SRV 0 0 443 web\nweb A 192.0.2.1");
    for (rtype, address) in [(NS, "192.0.2.53"), (MX, "192.0.2.1"), (SRV, "192.0.2.1")] {
        let reply = node.ask("corp.test.", rtype);
        assert!(reply.authoritative);
        assert_eq!(data(&reply.additionals), [address], "{rtype}");
    }
}

#[apply(e2e_test!)]
fn a_delegated_name_is_resolved_with_rd_and_gets_a_referral_without() {
    let (node, _upstream) = serving("lab NS ns.lab\nns.lab A 127.0.0.1");
    let qname = "a.lab.corp.test.";
    assert_eq!(node.addresses(qname), [address_of(qname)]);
    let referral = without_rd(&node, qname, A);
    assert!(!referral.authoritative && referral.answers.is_empty());
    assert_eq!(data(&referral.authorities), ["ns.lab.corp.test."]);
    assert_eq!(data(&referral.additionals), ["127.0.0.1"]);
}

#[apply(e2e_test!)]
fn a_signed_file_gives_its_signatures_to_a_client_with_do_but_no_proof_of_a_denial() {
    let signature = "13 3 3600 20300101000000 20200101000000 1 corp.test. AAAA";
    let (node, _upstream) = serving(&format!(
        "web A 192.0.2.1\n RRSIG A {signature}\n NSEC @ A RRSIG NSEC\n RRSIG NSEC {signature}"
    ));
    let types = |rtype, dnssec_ok| {
        let mut asked = query(WEB, rtype);
        asked.edns.as_mut().unwrap().set_dnssec_ok(dnssec_ok);
        over_udp(node.dns, &asked).all_sections().map(Record::record_type).collect::<Vec<_>>()
    };
    assert_eq!(types(A, false), [A]);
    assert_eq!(types(A, true), [A, RecordType::RRSIG]);
    assert_eq!(types(TXT, true), [RecordType::SOA]);
}

#[apply(e2e_test!)]
fn a_forward_rule_takes_names_out_of_a_zone_only_for_queries_with_rd() {
    let upstream = Upstream::start();
    let inner = Upstream::start();
    let node = with_zone(Node::new(upstream.addr), zone(1, "web A 192.0.2.1"));
    let node = node.with("--forward", format!("{WEB}={}", inner.addr)).started();
    assert_eq!(node.addresses(WEB), [address_of(WEB)]);
    assert_eq!(values(&without_rd(&node, WEB, A)), ["192.0.2.1"]);
}

#[apply(e2e_test!)]
fn a_zone_goes_back_to_a_lower_serial_by_deletion_and_import() {
    let (mut nodes, _upstream) = ring_with_zone(2, "", |node| node);
    stdout(import(&nodes[0], FILE, zone(2_026, "web A 192.0.2.1"), &[]));
    let lower = zone(7, "web A 192.0.2.7");
    nodes[0].write(FILE, &lower);
    stdout(nodes[1].run(&["zone", "delete", "corp.test"]));
    stdout(import(&nodes[1], FILE, &lower, &[]));
    nodes[0].stop();
    nodes[0].start();
    assert_everywhere(&nodes, WEB, &["192.0.2.7"]);
    assert!(nodes.iter().all(|node| serial(node) == 7));
}

#[apply(e2e_test!)]
fn a_node_that_never_held_a_zone_wins_with_a_serial_more_than_half_the_range_above() {
    let upstream = Upstream::start();
    let mut nodes = apart(&upstream);
    let far = zone(3_000_000_000, "web A 192.0.2.2");
    stdout(import(&nodes[0], FILE, zone(1, "web A 192.0.2.1"), &[]));
    assert!(complaint(import(&nodes[0], FILE, &far, &[])).contains("newer file"));
    stdout(import(&nodes[1], FILE, &far, &[]));
    join(&mut nodes);
    assert_everywhere(&nodes, WEB, &["192.0.2.2"]);
}

#[apply(e2e_test!)]
fn of_an_alias_and_other_data_that_were_written_apart_the_later_hides_the_other() {
    let upstream = Upstream::start();
    let other = "other.corp.test.";
    let mut nodes = apart(&upstream);
    nodes.iter().for_each(|node| _ = stdout(import(node, FILE, zone(1, ""), &[])));
    set(&nodes[0], WEB, "A", "192.0.2.1");
    set(&nodes[1], WEB, "CNAME", "ns.corp.test");
    set(&nodes[1], other, "CNAME", "ns.corp.test");
    set(&nodes[0], other, "A", "192.0.2.2");
    join(&mut nodes);
    assert_everywhere(&nodes, WEB, &["192.0.2.53", "ns.corp.test."]);
    assert_everywhere(&nodes, other, &["192.0.2.2"]);
}

#[apply(e2e_test!)]
fn a_node_that_is_left_alone_confirms_a_write_on_1_node() {
    let (nodes, _upstream) = ring(2);
    nodes[1].signal(Signal::SIGTERM);
    settle(&nodes[..1]);
    assert_eq!(set(&nodes[0], HOST, "A", "192.0.2.1").trim(), "set host.example. A on 1 node");
}

/// The message with its length before it, signed with the key that is named after its algorithm.
fn sign(message: &Message, label: &str, algorithm: hmac::Algorithm) -> Vec<u8> {
    let mut bytes = message.to_vec().unwrap();
    let key = [&[label.len() as u8], label.as_bytes(), &[0]].concat();
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs();
    let head = [&key, &now.to_be_bytes()[2..], b"\x01\x2c"].concat();
    let covered = [&bytes, &key, &b"\0\xff\0\0\0\0"[..], &head, &[0; 4]].concat();
    let mac = hmac::sign(&hmac::Key::new(algorithm, b"secret"), &covered);
    let size = [0, mac.as_ref().len() as u8];
    let data = [&head, &size[..], mac.as_ref(), &bytes[..2], &[0; 4]].concat();
    bytes[11] += 1;
    bytes.extend([&key, &b"\0\xfa\0\xff\0\0\0\0"[..], &[0, data.len() as u8], &data].concat());
    [&(bytes.len() as u16).to_be_bytes()[..], &bytes].concat()
}

#[apply(e2e_test!)]
fn a_key_of_each_of_the_four_algorithms_may_update_a_zone() {
    let algorithms = [
        ("hmac-sha1", hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY),
        ("hmac-sha256", hmac::HMAC_SHA256),
        ("hmac-sha384", hmac::HMAC_SHA384),
        ("hmac-sha512", hmac::HMAC_SHA512),
    ];
    let keys = algorithms
        .map(|(label, _)| format!("key {label} {{ algorithm {label}; secret \"c2VjcmV0\"; }};\n"));
    let upstream = Upstream::start();
    let node = with_zone(Node::new(upstream.addr), zone(1, "")).with("--notify", "none");
    let file = node.write("keys", keys.concat());
    let node = node.with("--tsig-key-file", file.display()).started();
    for (label, algorithm) in algorithms {
        let owner = format!("{label}.corp.test.");
        let add = update(&[], &[a(&owner, 60, "192.0.2.1")]);
        assert_eq!(send(&node, &sign(&add, label, algorithm)), NoError, "{label}");
        assert_eq!(node.addresses(&owner), ["192.0.2.1"]);
    }
}

#[apply(e2e_test!)]
fn no_notify_is_sent_without_a_key() {
    let [upstream, untold, told] = [(); 3].map(|()| Upstream::start());
    let notifying = |to: &Upstream| Node::new(upstream.addr).with("--notify", to.addr);
    let nodes = [notifying(&untold).started(), keyed(notifying(&told)).started()];
    // The node with a key shows how long a NOTIFY takes. Two rounds leave the other time to spare.
    for serial in 1..=2 {
        let before = told.seen().len();
        nodes.iter().for_each(|node| _ = stdout(import(node, FILE, zone(serial, ""), &[])));
        wait_until("the node with a key has sent one", || told.seen().len() > before);
    }
    assert!(untold.seen().is_empty());

    let [mut node, _] = nodes;
    assert!(node.must(&["status"]).contains("no NOTIFY is sent"));
    node.must(&["key", "create", "secondary", "--read-only"]);
    for serial in 3..=4 {
        let before = untold.seen().len();
        stdout(import(&node, FILE, zone(serial, ""), &[]));
        wait_until("a key of the ring is enough", || untold.seen().len() > before);
        node.stop();
        node.start();
    }
}
